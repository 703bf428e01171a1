"""EVs from a log of charging sessions: ElaadNL's, or another whose columns the entry names."""

import math
import re
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date, datetime, timedelta, timezone, tzinfo
from itertools import combinations, pairwise
from typing import Any

from flexcosim.protocols.wire import Floats
from flexcosim.sims.errors import InputError
from flexcosim.sims.horizon import Horizon, time_zone
from flexcosim.sims.readers.column_units import own_unit
from flexcosim.sims.readers.keys import SessionColumns, SessionFile
from flexcosim.sims.readers.tables.numbers import is_gap
from flexcosim.sims.readers.tables.stamps import parse_span
from flexcosim.sims.readers.tables.table import TextTable, bare
from flexcosim.sims.readers.times.dates import is_day_first, read_spans, wall_time
from flexcosim.sims.readers.times.zones import choose_zone, instants, is_utc

_ELAADNL = {
    "arrival": "UTCTransactionStart",
    "departure": "UTCTransactionStop",
    "expected_kwh": "TotalEnergy",
    "power_kw": "MaxPower",
    "name": "TransactionId",
}
_TOO_MUCH = "took more energy than their time and power allow"
_REPEATED = "repeat an earlier row"
_USUAL_MOST_KW = 1500  # or kWh: a log whose median is above this is in W or Wh


@dataclass(frozen=True)
class Session:
    name: str
    line: int
    arrival: float  # seconds since 1970; like the rest, NaN if its cell is empty
    departure: float
    energy_kwh: float  # as metered
    power_kw: float
    zone: tzinfo  # of the clock on the wall where it took place

    @property
    def reach_kwh(self) -> float:
        return self.power_kw * (self.departure - self.arrival) / 3600

    def flaw(self) -> str | None:
        if math.isnan(self.arrival + self.departure + self.energy_kwh + self.power_kw):
            return "lack a time, an energy or a power, or have a time that the clock skips"
        if self.departure <= self.arrival:
            return "do not end after they start"
        if self.energy_kwh < 0 or self.power_kw <= 0:
            return "have a negative energy or no power"
        return _TOO_MUCH if self.energy_kwh > self.reach_kwh + 1e-9 else None


@dataclass(frozen=True)
class SessionLog:
    sessions: list[Session]  # those that can be simulated
    counts: dict[str, int]
    notes: list[str]
    zone_assumed: bool = False


def session_columns(table: TextTable, spec: SessionFile) -> SessionColumns | None:
    """None if the table is not a log, but has a device's keys as its columns."""
    names = {bare(re.sub(r"[(\[].*", "", name)) for name in table.header}
    if spec.columns is None and _ELAADNL["arrival"].casefold() in names:
        named = _ELAADNL["name"].casefold() in names
        return SessionColumns.model_validate(_ELAADNL | ({} if named else {"name": None}))
    return spec.columns


def stay_columns(table: TextTable) -> list[int]:
    """The columns of arrivals and departures, if the rows are stays and not steps of a series."""
    head = table.only(list(range(min(len(table.rows), 200))))
    timed = [column for column in range(len(head.header)) if head.kind(column) == "time"]
    for ends in combinations(timed, 2):
        for day_first in (True, False):
            with suppress(ValueError):
                pairs = ([parse_span(row[column]) for column in ends] for row in head.rows)
                stays = {(a[0].on(day_first), b[0].on(day_first)) for a, b in pairs if a and b}
                if _are_stays(sorted(stay for stay in stays if stay[0] < stay[1])):
                    return list(ends)
    return []


def _are_stays(stays: list[tuple[datetime, datetime]]) -> bool:
    """Each has times and a length of its own, and few begin where the last one ended."""
    if len(stays) < 2 or any(2 * len(set(side)) <= len(stays) for side in zip(*stays, strict=True)):
        return False
    joined = sum(abs(a[1] - b[0]) <= timedelta(minutes=1) for a, b in pairwise(stays))
    lengths = {end - start for start, end in stays}
    return 2 * joined < len(stays) - 1 and 2 * len(lengths) > min(len(stays), 8)


def read_sessions(
    whole: TextTable, spec: SessionFile, columns: SessionColumns, zone: tzinfo, power_kw: Any = None
) -> SessionLog:
    """`power_kw` is the entry's own, for rows that have none."""
    table, notes = whole.filtered(spec.where), list(whole.notes)
    if not (isinstance(power_kw, int | float) or (power_kw is None and columns.power_kw)):
        raise InputError(
            "sessions need a power: give power_kw as a number, or name its column in `columns`."
        )
    ends = [table.column(columns.arrival), table.column(columns.departure)]
    day_first = is_day_first(whole, ends, spec.date_order)
    arrivals, departures = (_seconds(table, column, ends, day_first, spec, zone) for column in ends)
    energy = _kilo(table, columns.expected_kwh, "energy", notes).tolist()
    power = (
        _kilo(table, columns.power_kw, "power", notes).tolist()
        if columns.power_kw
        else [math.nan] * len(energy)
    )
    names = table.names(table.column(columns.name)) if columns.name else [""] * len(energy)
    zones = _local_zones(table, ends, spec, zone)
    sessions = [
        Session(
            " ".join(name.replace("/", "-").split()) or f"line {line}",
            line,
            came[0],
            left[0] if left[0] > came[0] else left[1],  # the repeated autumn hour
            kwh,
            power_kw if math.isnan(kw) and power_kw is not None else kw,
            own,
        )
        for name, line, came, left, kwh, kw, own in zip(
            names, table.lines, arrivals, departures, energy, power, zones, strict=True
        )
    ]
    first = parse_span(table.rows[0][ends[0]])
    unnamed = choose_zone(table, ends, spec.timezone, zone).source == "the default"
    log = _sifted(table, sessions, spec, bool(columns.name), notes)
    return replace(log, zone_assumed=unnamed and first is not None and first[0].offset is None)


def _local_zones(
    table: TextTable, ends: list[int], spec: SessionFile, default: tzinfo
) -> list[tzinfo]:
    """By row. UTC tells nothing of where a log was kept, so then the scenario's zone stands in."""
    given = None if spec.timezone is None else time_zone(spec.timezone, "its timezone")
    if given is not None and not is_utc(given):
        return [given] * len(table.rows)
    offsets = [span[0].offset if span else None for span in map(parse_span, table.cells(ends[0]))]
    zone = choose_zone(table, ends, spec.timezone, default).info
    if is_utc(zone) and spec.first_day and given is None:  # a column of zones may tell
        zone = choose_zone(table, [], None, default).info
    zone, local = default if is_utc(zone) else zone, any(offsets)
    return [timezone(timedelta(seconds=o)) if local and o is not None else zone for o in offsets]


def _seconds(
    table: TextTable,
    column: int,
    both: list[int],
    day_first: bool,
    spec: SessionFile,
    default: tzinfo,
) -> list[tuple[float, float]]:
    """The earlier and the later instant that each cell can mean."""
    zone = choose_zone(table, [column, *both], spec.timezone, default).info
    rows = [row for row, cell in enumerate(table.cells(column)) if not is_gap(cell)]
    seconds = [(math.nan, math.nan)] * len(table.rows)
    spans = read_spans(table.only(rows), column)
    if spans and all(stamp.seconds is None for stamp, _ in spans):
        raise table.fault(rows[0], column, "has no time of day")
    for row, (stamp, end) in zip(rows, spans, strict=True):
        if stamp.day is None or end is not None:
            raise table.fault(row, column, "is not one date and time")
        early, late = instants(wall_time(table, row, column, stamp, day_first), zone, stamp.offset)
        seconds[row] = (early, late) if early <= late else seconds[row]
    return seconds


def _kilo(table: TextTable, name: str, quantity: str, notes: list[str]) -> Floats:
    column = table.column(name)
    unit = own_unit(table, column)
    if unit is None:
        values = table.numbers(column)
        if 2 * (values > _USUAL_MOST_KW).sum() > (values > 0).sum():
            small = "W" if quantity == "power" else "Wh"
            raise InputError(
                f'most values under "{table.title(column)}" of {table.path} are above '
                f"{_USUAL_MOST_KW}, too many for k{small}. Add the unit to the column's name, "
                f'as in "{table.header[column]} [{small}]".'
            )
        return values
    if unit.quantity != quantity:
        raise InputError(
            f'"{table.title(column)}" of {table.path} is in {unit.text}, which is no {quantity}.'
        )
    if unit.factor != 1e-3:
        notes.append(f'"{table.header[column]}" was converted from {unit.text}.')
    return table.numbers(column) * (unit.factor / 1e-3)


def _sifted(
    table: TextTable, sessions: list[Session], spec: SessionFile, named: bool, notes: list[str]
) -> SessionLog:
    kept, seen, lines = [], set(), dict[str, list[int]]()
    for session, cells in zip(sessions, table.rows, strict=True):
        # Without a name, two equal rows may be two cars.
        flaw = _REPEATED if named and tuple(cells) in seen else session.flaw()
        seen.add(tuple(cells))
        if flaw is not None:
            lines.setdefault(flaw, []).append(session.line)
        if flaw is None or (flaw == _TOO_MUCH and spec.impossible == "cap"):
            kept.append(replace(session, energy_kwh=min(session.energy_kwh, session.reach_kwh)))
    cut_kwh = sum(s.energy_kwh - s.reach_kwh for s in sessions if s.flaw() == _TOO_MUCH)
    capped = len(lines.get(_TOO_MUCH, [])) * (spec.impossible == "cap")
    for flaw, found in lines.items():
        what = f"{len(found)} of {len(sessions)} sessions {flaw}, first on line {found[0]}"
        if spec.impossible == "refuse" and flaw != _REPEATED:
            raise InputError(f'{table.path}: {what}. Set `impossible` to "cap" or "drop".')
        done = f"Their energy was cut to that, by {cut_kwh:.3g} kWh in all"
        done = done if flaw == _TOO_MUCH and capped else "They were left out"
        notes.append(f"{what}. {done}.")
    impossible = sum(len(found) for flaw, found in lines.items() if flaw != _REPEATED)
    counts = {"sessions": len(sessions), "impossible": impossible, "capped": capped}
    return SessionLog(kept, counts | {"dropped": len(sessions) - len(kept)}, notes)


def as_evs(
    log: SessionLog, horizon: Horizon, first_day: date | None, efficiency: Any
) -> list[dict[str, Any]]:
    """The keys of each session that overlaps the horizon."""
    if not isinstance(efficiency, int | float):
        raise InputError("efficiency must be one number, since the sessions' energy is metered.")
    shift = horizon.local[0].date() - first_day if first_day else timedelta()
    end = horizon.first_second + len(horizon) * horizon.step.total_seconds()
    evs, names = [], Counter[tuple[str, float]]()
    for session in log.sessions:
        wall = datetime.fromtimestamp(session.arrival, horizon.zone)
        own = wall.astimezone(session.zone)
        if first_day and own.utcoffset() != wall.utcoffset():
            wall = own.replace(tzinfo=horizon.zone)
        if abs(wall.year + shift.days / 365.25 - 2050) > 1000:
            continue
        came = (wall + shift if shift else wall).timestamp()
        leaves = came + session.departure - session.arrival
        if came < end and leaves > horizon.first_second:
            names[session.name, came // 60] += 1
            twin = names[session.name, came // 60] > 1
            evs.append(
                {"name": f"{session.name} line {session.line}" if twin else session.name}
                | {"arrival": _local(came, horizon.zone), "departure": _local(leaves, horizon.zone)}
                | {"power_kw": session.power_kw, "expected_kwh": session.energy_kwh * efficiency}
            )
    if not evs:
        raise InputError(f"no session overlaps the horizon.{_extent(log)}")
    return evs


def _extent(log: SessionLog) -> str:
    days = [datetime.fromtimestamp(each.arrival, each.zone).date() for each in log.sessions]
    if not days:
        return f" {' '.join(log.notes)}"
    return f" They run from {min(days)} to {max(days)}: set `first_day` to the day to replay."


def _local(seconds: float, zone: tzinfo) -> datetime:
    """With an offset only where the wall clock alone would mean an hour earlier."""
    moment = datetime.fromtimestamp(seconds, zone)
    return moment.replace(
        tzinfo=timezone(moment.utcoffset() or timedelta()) if moment.fold else None, fold=0
    )
