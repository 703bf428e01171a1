"""Reads a series from a file, and puts it on the PTUs of the horizon."""

import re
from datetime import datetime
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from flexcosim.protocols.wire import Floats, Ints
from flexcosim.sims.errors import InputError
from flexcosim.sims.scenario.base import FileSeries
from flexcosim.sims.scenario.horizon import Horizon, time_zone
from flexcosim.sims.scenario.tables import TextTable, read_table

_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_NAMES_UTC = re.compile(r"(?<![a-z])(utc|gmt)(?![a-z]|\s*[+-]\s*\d)", re.IGNORECASE)
_NEIGHBOURS = 24  # rows on each side of the horizon that help to tell the file's step


def read_series(spec: FileSeries, horizon: Horizon) -> Floats:
    """Each row holds from its stamp for one step. A PTU gets the mean of what it overlaps."""
    table = read_table(Path(spec.file))
    filters = [table.column(name) for name in spec.where]
    for column, value in zip(filters, spec.where.values(), strict=True):
        table = table.where(column, str(value))
    stamps = _time_column(table)
    column = _value_column(table, spec.column, [stamps, *filters])
    zone = horizon.zone if spec.timezone is None else time_zone(spec.timezone, "its timezone")
    if _NAMES_UTC.search(table.header[stamps]):
        zone = ZoneInfo("UTC")
    seconds, values = _distinct(table, _instants(table, stamps, zone), column)
    return spec.scale * _resample(seconds, values, horizon, table.path)


def _time_column(table: TextTable) -> int:
    for column in range(len(table.header)):
        if any(_ISO_DATE.match(row[column]) for row in table.rows[:3]):
            if _ISO_DATE.match(table.header[column]):
                raise InputError(f"{table.path} has no header: add a first line of column names.")
            return column
    raise InputError(
        f"{table.path}, line {table.lines[0]}, has no time stamp in the form 2024-01-02 16:00."
    )


def _value_column(table: TextTable, wanted: str | None, taken: list[int]) -> int:
    if wanted is not None:
        return table.column(wanted)
    others = [column for column, name in enumerate(table.header) if name and column not in taken]
    if not others:
        raise InputError(f"{table.path} has no column of values.")
    if len(others) > 1:
        raise InputError(f"{table.path} has the columns {table.listed(others)}: set `column`.")
    return others[0]


def _instants(table: TextTable, column: int, zone: ZoneInfo) -> Ints:
    """Seconds since 1970. In the repeated autumn hour, the file's order tells the two apart."""
    stamps = []
    for row, cells in enumerate(table.rows):
        try:
            stamps.append(datetime.fromisoformat(cells[column].upper()))
        except ValueError:
            raise table.fault(row, column, "is not a time in the form 2024-01-02 16:00") from None
    newest_first = stamps[0].replace(tzinfo=None) > stamps[-1].replace(tzinfo=None)
    seconds, seen = np.zeros(len(stamps), np.int64), set()
    for row in reversed(range(len(stamps))) if newest_first else range(len(stamps)):
        stamp = stamps[row]
        if stamp.tzinfo is None:
            local = stamp.replace(tzinfo=zone, fold=int(stamp in seen))
            if local.replace(fold=0).timestamp() > local.replace(fold=1).timestamp():
                problem = f"does not exist in {zone}. Set `timezone` to the file's own"
                raise table.fault(row, column, problem)
            seen.add(stamp)
            stamp = local
        seconds[row] = stamp.timestamp()
    return seconds


def _distinct(table: TextTable, seconds: Ints, column: int) -> tuple[Ints, Floats]:
    """Sorted by time, without the repeats, which must agree."""
    values = table.numbers(column)
    distinct, first, inverse = np.unique(seconds, return_index=True, return_inverse=True)
    differs = ~np.isclose(values, values[first][inverse], rtol=0, atol=0, equal_nan=True)
    if differs.any():
        row = int(differs.argmax())
        problem = f"disagrees with line {table.lines[first[inverse[row]]]}, for the same time"
        raise table.fault(row, column, problem)
    return distinct, values[first]


def _resample(seconds: Ints, values: Floats, horizon: Horizon, path: Path) -> Floats:
    step = int(horizon.step.total_seconds())
    edges = horizon.first_second + step * np.arange(len(horizon) + 1)
    first, last = np.searchsorted(seconds, edges[[0, -1]])
    gaps = np.diff(seconds[max(first - _NEIGHBOURS, 0) : last + _NEIGHBOURS])
    lengths, counts = np.unique(gaps, return_counts=True)
    usual = lengths[counts.argmax()] if gaps.size else step
    ends = np.minimum(seconds + usual, np.append(seconds[1:], seconds[-1] + usual))

    # Cut time at every edge of a row or a PTU; each piece then lies in one of each, or in a gap.
    cuts = np.unique(np.clip(np.concatenate([edges, seconds, ends]), edges[0], edges[-1]))
    row = np.searchsorted(seconds, cuts[:-1], side="right") - 1
    ptu = (cuts[:-1] - edges[0]) // step
    missing = (row < 0) | (cuts[:-1] >= ends[row]) | np.isnan(values[row])
    if missing.any():
        span = (
            f"{datetime.fromtimestamp(s, horizon.zone):%Y-%m-%d %H:%M}"
            for s in (seconds[0], ends[-1])
        )
        raise InputError(
            f"{path} does not cover the horizon: it has no value for "
            f"{horizon.describe(int(ptu[missing.argmax()]))}. It runs from {' to '.join(span)}."
        )
    return np.bincount(ptu, values[row] * (np.diff(cuts) / step)).astype(np.float64)
