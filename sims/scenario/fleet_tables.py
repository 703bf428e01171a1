"""Fleets read from a table: a row is a device, and a column is one of its keys."""

import re
from datetime import UTC, datetime, time, timedelta, timezone, tzinfo
from difflib import get_close_matches
from typing import Any

import numpy as np

from flexcosim.sims.errors import InputError
from flexcosim.sims.horizon import Horizon
from flexcosim.sims.keys import Table, nearest
from flexcosim.sims.readers.column_units import SHARE, mentioned_units, own_unit
from flexcosim.sims.readers.entries import offering_entries
from flexcosim.sims.readers.keys import SessionFile, TableFile
from flexcosim.sims.readers.sessions import as_evs, read_sessions, session_columns
from flexcosim.sims.readers.tables.numbers import is_number
from flexcosim.sims.readers.tables.stamps import parse_span
from flexcosim.sims.readers.tables.table import TextTable, bare, open_table
from flexcosim.sims.readers.times.dates import (
    is_day_first,
    read_spans,
    wall_time,
    with_stated_times,
)
from flexcosim.sims.readers.times.zones import choose_zone
from flexcosim.sims.readers.units import doubt, find_unit, unit_of_key
from flexcosim.sims.scenario.devices import Ev
from flexcosim.sims.scenario.limits import MAX_DEVICES
from flexcosim.sims.validation import check_given, validated

_TRUTH = {
    **dict.fromkeys(("true", "yes", "y", "1", "wahr", "waar", "vrai", "ja"), True),
    **dict.fromkeys(("false", "no", "n", "0", "falsch", "onwaar", "faux", "nein", "nee"), False),
}


def read_fleet(
    entry: dict[str, Any], kind: type[Table], horizon: Horizon
) -> tuple[list[dict[str, Any]], dict[str, Any]]:
    """Returns the devices in the entry's `file`, and how it was read.

    The entry's other keys fill in what a row leaves empty.
    """
    with offering_entries(entry, horizon.local[0].year):
        return _read_fleet(entry, kind, horizon)


def _read_fleet(
    entry: dict[str, Any], kind: type[Table], horizon: Horizon
) -> tuple[list[dict[str, Any]], dict[str, Any]]:
    form = SessionFile if kind is Ev else TableFile
    spec = validated(form, {key: entry[key] for key in entry if key in form.model_fields})
    shared = {key: value for key, value in entry.items() if key not in form.model_fields}
    for key in shared.keys() - kind.model_fields.keys():
        hint = nearest(str(key), [*kind.model_fields, *form.model_fields])
        raise InputError(f"{key} is not a known key. {hint}")
    check_given(kind, shared)
    table = open_table(spec)
    record = spec.model_dump(mode="json", exclude_defaults=True)
    if isinstance(spec, SessionFile) and (columns := session_columns(table, spec)):
        for key in shared.keys() & {"name", "arrival", "departure", "expected_kwh"}:
            raise InputError(f"{key} comes from the sessions, so the entry cannot set it.")
        log = read_sessions(table, spec, columns, horizon.zone, shared.get("power_kw"))
        evs = [
            shared | ev for ev in as_evs(log, horizon, spec.first_day, shared.get("efficiency", 1))
        ]
        for ev in evs:
            validated(kind, ev)
        return evs, record | log.counts | {"in_horizon": len(evs), "notes": log.notes}
    for key in entry.keys() & {"impossible", "first_day", "energy_unit", "power_unit"}:
        raise InputError(f"{key} is for a log of sessions. Name the log's columns in `columns`.")
    return read_devices(table, spec, kind, shared, horizon.zone), record | {"notes": table.notes}


def read_devices(
    whole: TextTable, spec: TableFile, kind: type[Table], shared: dict[str, Any], zone: tzinfo
) -> list[dict[str, Any]]:
    if not whole.named:
        raise InputError(f"{whole.path} has no header: add a first line of column names.")
    table = whole.filtered(spec.where)
    if len(table.rows) > MAX_DEVICES:
        raise InputError(
            f"{table.path} has {len(table.rows):,} devices, above the limit of {MAX_DEVICES:,}."
        )
    keys = _keys(table, kind, [table.column(name) for name in spec.where])
    _check_total(table, [column for column, key in keys.items() if re.search("_[km]wh?$", key)])
    columns = [_values(table, column, key, kind, spec, zone) for column, key in keys.items()]
    devices = [
        shared
        | {k: value for k, value in zip(keys.values(), row, strict=True) if value is not None}
        for row in zip(*columns, strict=True)
    ]
    for line, device in zip(table.lines, devices, strict=True):
        try:
            validated(kind, device)
        except InputError as error:
            raise InputError(f"{table.path}, line {line}: {error}") from None
    return devices


def _check_total(table: TextTable, sizes: list[int]) -> None:
    """A row of sums under any label would double the fleet."""
    if len(table.rows) < 4 or not sizes:
        return
    values = np.nan_to_num([table.numbers(column) for column in sizes])
    last, rest = values[:, -1], values[:, :-1].sum(axis=1)
    if last.any() and np.allclose(last[last != 0], rest[last != 0], rtol=1e-3, atol=0):
        raise InputError(
            f"{table.path}, line {table.lines[-1]}, holds the sums of the rows above. Remove it, "
            "or move it up if it is a device."
        )


def key_of(name: str, kind: type[Table]) -> str:
    """`Power kW`, `PowerKw` and `power_kw [kW]` all name the key power_kw."""
    word = re.sub(r"[(\[].*", "", name).strip().casefold()
    return next((key for key in kind.model_fields if bare(key) == bare(word)), word)


def _keys(table: TextTable, kind: type[Table], filters: list[int]) -> dict[int, str]:
    keys, known = dict[int, str](), list(kind.model_fields)
    for column, name in enumerate(table.header):
        key = key_of(name, kind)
        if key in keys.values():
            raise InputError(f'{table.path} has the column "{key}" twice.')
        if key in known:
            keys[column] = key
        elif column in filters or not (name or (column and any(table.cells(column)))):
            continue
        elif _is_remark(table, column) and not get_close_matches(key, known, cutoff=0.75):
            table.notes.append(f'The column "{name}" is no key, and was not read.')
        else:
            advice = " For a log of sessions, set `columns`." * (kind is Ev)
            raise InputError(
                f'{table.path}: the column "{name}" is no key. {nearest(key, known)}{advice}'
            )
    if not keys:
        raise InputError(f"{table.path} has no column that is a key. {nearest('', known)}")
    return keys


def _is_remark(table: TextTable, column: int) -> bool:
    """Any other column may be a key that is misspelt, and its values would be lost."""
    truths = any(cell.casefold() in _TRUTH for cell in table.cells(column))
    return table.kind(column) in ("text", "gap") and not truths


def _values(
    table: TextTable, column: int, key: str, kind: type[Table], spec: TableFile, zone: tzinfo
) -> list[Any]:
    if key == "name":
        return [" ".join(cell.split()) or None for cell in table.names(column)]
    if key in ("arrival", "departure"):
        return _times(table, column, spec, zone)
    if kind.model_fields[key].annotation is bool:
        for row, cell in enumerate(table.cells(column)):
            if cell and cell.casefold() not in _TRUTH:
                raise table.fault(row, column, "is neither true nor false")
        return [_TRUTH.get(cell.casefold()) for cell in table.cells(column)]
    numbers = table.numbers(column) * _factor(table, column, key)
    for row in np.flatnonzero(np.isnan(numbers)).tolist():
        if table.rows[row][column]:
            raise table.fault(row, column, "is not a number. Leave a cell empty for the default")
    whole = kind.model_fields[key].annotation is int
    values = [None if np.isnan(number) else number for number in numbers.tolist()]
    return [int(v) if whole and v is not None and v.is_integer() else v for v in values]


def _factor(table: TextTable, column: int, key: str) -> float:
    """Returns the factor from a unit in brackets or in a row of units to the key's own."""
    brackets = re.search(r"[(\[].*", table.title(column))
    unit, wanted = brackets and find_unit(brackets[0]), unit_of_key(key)
    if own_unit(table, column) == SHARE:
        unit = SHARE
    if brackets and wanted and not unit and "_per_" not in key:
        for other, text in mentioned_units(table.with_columns([column]), 0).items():
            if text == table.title(column) and other.factor != wanted.factor:
                raise InputError(
                    f'{table.path}: "{text}" has a unit that is not converted to {key}. Give the '
                    f'values in a unit such as "[{wanted.text}]".'
                )
    if not unit or ("_per_" in key and unit != SHARE):
        return 1.0
    if reason := doubt(unit, table.numbers(column)):
        raise InputError(f'{table.path}: "{table.title(column)}" {reason}. Mend its unit.')
    if wanted is None and unit.quantity == "share":
        return unit.factor
    if unit.offset or (wanted and wanted.quantity) != unit.quantity:
        if key.endswith("_k") and unit.text in ("K", "°C"):
            return 1.0
        raise InputError(
            f'{table.path}: "{table.title(column)}" has a unit that does not fit {key}.'
        )
    return unit.factor / (wanted.factor if wanted else 1)


def _times(
    table: TextTable, column: int, spec: TableFile, default: tzinfo
) -> list[time | datetime | None]:
    if spec.time_format is not None:
        table = with_stated_times(table, [[column]], spec)
    day_first = is_day_first(table, list(range(len(table.header))), spec.date_order)
    zone = choose_zone(table, [column], spec.timezone, default)
    table.notes.extend(note for note in zone.notes if note not in table.notes)
    stated = zone.source != "the default"
    times: list[time | datetime | None] = []
    numbered = [row for row, cell in enumerate(table.cells(column)) if is_number(cell)]
    serial = dict(zip(numbered, read_spans(table.only(numbered), column), strict=True))
    for row, cell in enumerate(table.cells(column)):
        stamp, end = serial.get(row) or parse_span(cell) or (None, None)
        if not cell:
            times.append(None)
        elif stamp is None or end is not None or stamp.seconds is None:
            raise table.fault(row, column, "is not a time such as 17:30 or 2024-01-02 17:30")
        else:
            own = None if stamp.offset is None else timezone(timedelta(seconds=stamp.offset))
            if stamp.day is None:
                clock = (datetime.min + timedelta(seconds=stamp.seconds)).time()
                times.append(clock.replace(tzinfo=own or (UTC if stated else None)))
            else:
                moment = wall_time(table, row, column, stamp, day_first)
                placed = moment.replace(tzinfo=own or zone.info).astimezone(UTC)
                times.append(placed if own or stated else moment)
    return times
