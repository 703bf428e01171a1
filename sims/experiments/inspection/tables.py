"""Inspects a table: a series, a log of charging sessions, or a fleet."""

from datetime import UTC
from typing import Any

import numpy as np
import pandas as pd

from flexcosim.protocols.wire import Floats, Ints
from flexcosim.sims.errors import InputError
from flexcosim.sims.experiments.inspection.findings import Inspection, utc_text
from flexcosim.sims.keys import Table
from flexcosim.sims.readers.entries import offering_entries
from flexcosim.sims.readers.keys import FileSeries, SessionColumns, SessionFile, TableFile
from flexcosim.sims.readers.running_totals import looks_cumulative
from flexcosim.sims.readers.sessions import read_sessions, session_columns, stay_columns
from flexcosim.sims.readers.tables.table import TextTable, open_table
from flexcosim.sims.readers.timeline import Timeline, read_timeline
from flexcosim.sims.scenario.devices import FLEET_KEYS
from flexcosim.sims.scenario.fleet_tables import key_of, read_devices
from flexcosim.sims.validation import validated

_MOST_MISSING = 10_000  # rows listed for one gap
_RISING = "The values keep rising. If they are a meter's running total, set `cumulative` to true."
_ASSUMED = "Its times name no zone, and were read as UTC. A scenario reads them in its own zone."


def inspect_table(keys: dict[str, Any]) -> Inspection:
    with offering_entries({"file": keys["file"], **keys}):
        return _inspect(dict(keys))


def _inspect(keys: dict[str, Any]) -> Inspection:
    common = validated(TableFile, _own(keys, TableFile))
    table = open_table(common)
    if "column" not in keys:
        log = validated(SessionFile, _own(keys, SessionFile))
        if columns := session_columns(table, log):
            power_kw = keys.pop("power_kw", None)
            return _sessions(table, validated(SessionFile, keys), columns, power_kw)
        if fleet := _fleet_kind(table):
            shared = {key: keys[key] for key in keys if key not in TableFile.model_fields}
            return _fleet(table, common, fleet, shared)
    for key in keys.keys() & {"fill", "scale", "unit"}:
        raise InputError(f"{key} acts within a scenario: inspect shows the values as they are.")
    spec, advice = validated(FileSeries, keys), _advice_for_a_log(table)
    try:
        line = read_timeline(spec, UTC, 3600, table)
    except InputError:
        if advice and spec.time_column is None:
            raise InputError(f"{table.path}: {advice} If not, set `time_column`.") from None
        raise
    unit = line.units[0] if len(line.units) == 1 and line.column.casefold() != "mw" else None
    line.notes.extend([advice] if advice else [])
    if spec.cumulative is None and looks_cumulative(line.column, unit, line.values):
        line.notes.append(_RISING)
    return _series(line, unit.text if unit else None)


def _advice_for_a_log(table: TextTable) -> str | None:
    if not (ends := stay_columns(table)):
        return None
    arrival, departure = (table.listed([column]) for column in ends)
    return (
        "Its rows look like charging sessions. A log of sessions needs `columns`, as in "
        f'columns = {{ arrival = {arrival}, departure = {departure}, expected_kwh = "..." }}.'
    )


def _own(keys: dict[str, Any], form: type[Table]) -> dict[str, Any]:
    return {key: value for key, value in keys.items() if key in form.model_fields}


def _series(line: Timeline, unit: str | None) -> Inspection:
    starts, values = _with_missing_rows(line)
    known = line.values[~np.isnan(line.values)]
    lengths = (line.ends - line.starts)[~np.isnan(line.values)]
    summary = {
        "kind": "series",
        "column": line.column,
        "unit": unit,
        "time_column": line.time_column,
        "timezone": line.zone,
        "start": utc_text(line.starts[0]),
        "end": utc_text(line.ends[-1]),
        "step_minutes": (pd.unique(line.ends - line.starts) / 60).tolist(),
        "rows": int(known.size),
        "gaps": int(values.size - known.size),
        "first_gap": next(map(utc_text, starts[np.isnan(values)]), None),
        "min": float(known.min()) if known.size else None,
        "mean": float(known @ (lengths / lengths.sum())) if known.size else None,
        "max": float(known.max()) if known.size else None,
        "notes": line.notes + [_ASSUMED] * line.zone_assumed,
        "times": list(map(utc_text, starts.tolist())),
        "values": [None if np.isnan(value) else value for value in values.tolist()],
    }
    times = pd.to_datetime(starts, unit="s", utc=True)
    return Inspection(summary, {"series": pd.DataFrame({"time": times, "value": values})})


def _with_missing_rows(line: Timeline) -> tuple[Ints, Floats]:
    missing = [
        np.array(
            range(line.ends[i], line.starts[i + 1], line.ends[i] - line.starts[i])[:_MOST_MISSING],
            np.int64,
        )
        for i in np.flatnonzero(line.ends[:-1] < line.starts[1:])
    ]
    starts = np.concatenate([line.starts, *missing])
    values = np.append(line.values, np.full(starts.size - line.values.size, np.nan))
    order = np.argsort(starts)
    return starts[order], values[order]


def _sessions(
    table: TextTable, spec: SessionFile, columns: SessionColumns, power_kw: Any
) -> Inspection:
    log = read_sessions(table, spec, columns, UTC, power_kw)
    fields = ["name", "line", "arrival", "departure", "energy_kwh", "power_kw"]
    rows = pd.DataFrame([vars(session) for session in log.sessions], columns=fields)
    hours = (rows.departure - rows.arrival) / 3600
    summary = {
        "kind": "sessions",
        **log.counts,
        "start": None if rows.empty else utc_text(rows.arrival.min()),
        "end": None if rows.empty else utc_text(rows.departure.max()),
        "energy_kwh": round(float(rows.energy_kwh.sum()), 6),
        "median_hours": None if rows.empty else float(hours.median()),
        "longer_than_a_day": int((hours > 24).sum()),
        "notes": log.notes + [_ASSUMED] * log.zone_assumed,
    }
    for end in ("arrival", "departure"):
        rows[end] = pd.to_datetime(rows[end].astype(float), unit="s", utc=True)
    return Inspection(summary, {"sessions": rows})


def _fleet_kind(table: TextTable) -> str | None:
    """Finds the list of devices of which the table has the most keys, if that is two or more."""
    fits = {
        key: len(
            {key_of(name, kind) for name in table.header} & kind.model_fields.keys() - {"price"}
        )
        for key, kind in FLEET_KEYS.items()
    }
    best = max(fits, key=fits.__getitem__)
    return best if fits[best] >= 2 else None


def _fleet(table: TextTable, spec: TableFile, key: str, shared: dict[str, Any]) -> Inspection:
    devices = read_devices(table, spec, FLEET_KEYS[key], shared, UTC)
    summary = {
        "kind": "fleet",
        "list": "pv or loads" if key == "pv" else key,
        "devices": sum(device.get("count", 1) for device in devices),
        "keys": sorted(set().union(*devices)),
        "notes": table.notes,
    }
    return Inspection(summary, {"devices": pd.DataFrame(devices)})
