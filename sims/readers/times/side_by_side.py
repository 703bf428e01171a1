"""Tables that stand side by side in one file. A column goes with the times of its own table."""

import re
from contextlib import suppress
from dataclasses import replace
from datetime import time
from itertools import groupby, pairwise

from flexcosim.sims.errors import InputError
from flexcosim.sims.readers.entries import Unsettled, either
from flexcosim.sims.readers.keys import FileSeries
from flexcosim.sims.readers.tables.stamps import parse_span
from flexcosim.sims.readers.tables.table import TextTable
from flexcosim.sims.readers.times.clock import is_end, several_clocks
from flexcosim.sims.readers.times.dates import PARTS, date_and_time, holds_times, read_moments


def own_table(table: TextTable, spec: FileSeries) -> tuple[TextTable, FileSeries]:
    """Returns the table that holds the column of values, and the keys that name its columns.

    Tables are told apart if their time columns have like names, or if an empty column lies between
    them. If times only drift apart, `time_column` must say which of them hold.
    """
    runs = _time_runs(table)
    if len({tuple(map(tuple, map(table.cells, run))) for run in runs}) < 2:
        return table, spec
    numbers = [c for c in range(len(table.header)) if table.kind(c) == "number"]
    numbers = [c for c in numbers if not any(c in run for run in runs)]
    cuts = [_cut(table, before, run, numbers) for before, run in pairwise(runs)]
    if None not in cuts:
        edges = [0, *filter(None, cuts), len(table.header)]
        return _chosen(table, spec, [range(a, b) for a, b in pairwise(edges)], numbers)
    rivals = [run for run in runs[1:] if _drifts(table, runs[0], run, numbers)]
    if not rivals:
        return table, spec
    if spec.time_column is None:
        raise several_clocks(table, [run[0] for run in (runs[0], *rivals)])
    named = table.columns(spec.time_column)[0]
    others = {c for run in (runs[0], *rivals) if named not in run for c in run}
    kept = [column for column in range(len(table.header)) if column not in others]
    return _part(table, spec, kept, [named, table.column(spec.column)] if spec.column else kept)


def _stem(table: TextTable, column: int) -> str:
    return re.sub(r"[\W\d_]+$", "", table.header[column].casefold())


def _time_runs(table: TextTable) -> list[list[int]]:
    """Finds each group of neighbouring columns that could date the rows."""
    columns = range(len(table.header))
    names = {_stem(table, c) for c in columns if holds_times(table, c)} - {""}
    names |= {name for part in PARTS for name in part if len(name) > 2}
    groups = groupby(columns, lambda c: _stem(table, c) in names or table.kind(c) == "time")
    return [run for timed, group in groups if timed and _starts(table, run := list(group))]


def _starts(table: TextTable, run: list[int]) -> bool:
    spans = [parse_span(table.rows[0][column]) for column in run]
    only_clocks = all(span and not span[0].day for span in spans)
    return not only_clocks and not all(is_end(table, column) for column in run)


def _cut(table: TextTable, before: list[int], run: list[int], numbers: list[int]) -> int | None:
    """Finds the first column of the table that `run` dates, if it clearly starts a new one."""
    between = range(before[-1] + 1, run[0])
    if not any(column in numbers for column in between):
        return None
    if _stem(table, run[0]) != _stem(table, before[0]):
        empty = [c for c in between if not (table.header[c] or any(table.cells(c)))]
        return empty[-1] if empty and _drifts(table, before, run, numbers) else None
    again = [c for c in between if _stem(table, c) == _stem(table, 0) != ""]
    return again[-1] if again else run[0] if numbers[-1] > run[0] or before[0] == 0 else between[0]


def _drifts(table: TextTable, first: list[int], run: list[int], numbers: list[int]) -> bool:
    """Tells whether `run` has values after it, and times that do not keep pace with `first`."""
    ends = first[0], run[0]
    varies = any(len(set(table.cells(column))) > 1 for column in run)
    if not (varies and any(c > run[-1] for c in numbers) and {*map(table.kind, ends)} == {"time"}):
        return False
    rows = [i for i, row in enumerate(table.rows) if re.search(r"\d", row[ends[0]] + row[ends[1]])]
    sample = table.only(rows[:200] + rows[-1:])
    for day_first in (True, False):
        with suppress(InputError):
            one, two = (
                [m.wall for m in read_moments(sample, date_and_time(sample, [c]), day_first)[0]]
                for c in ends
            )
            apart = {(a - b).total_seconds() for a, b in zip(one, two, strict=True)}
            daily = [all(wall.time() == time() for wall in walls) for walls in (one, two)]
            spread = max(apart) - min(apart)
            if spread < 25 * 3600 if sum(daily) == 1 else len(apart) <= 2 and spread in (0, 3600):
                return False
    return True


def _chosen(
    table: TextTable, spec: FileSeries, parts: list[range], numbers: list[int]
) -> tuple[TextTable, FileSeries]:
    timed = [] if spec.time_column is None else table.columns(spec.time_column)
    if spec.column is None and not timed:
        raise Unsettled(
            f"{table.path} has tables side by side, with {table.listed(numbers)}: set `column`.",
            either("column", map(table.label, numbers)),
        )
    column = timed[0] if spec.column is None else table.column(spec.column)
    own = list(next(part for part in parts if column in part))
    if not {*timed} <= {*own}:
        raise Unsettled(
            f"{table.listed([column])} and {table.listed(timed)} of {table.path} are in different "
            "tables, whose times differ. Remove `time_column`.",
            [{"time_column": None}],
        )
    note = f"Of its tables side by side, columns {own[0] + 1} to {own[-1] + 1} were read."
    telling = [c for c in own if c == column or table.kind(c) != "text"]
    return _part(replace(table, notes=[*table.notes, note]), spec, own, telling)


def _part(
    table: TextTable, spec: FileSeries, kept: list[int], telling: list[int]
) -> tuple[TextTable, FileSeries]:
    """Keeps these columns, and the rows in which one of the `telling` columns is filled."""
    rows = [i for i, row in enumerate(table.rows) if any(row[c] for c in telling)]
    if not rows:
        raise InputError(f"{table.path} has no values under {table.listed(telling)}.")
    part = replace(table.only(rows).with_columns(kept), decimal=table.decimal or table.only_mark())

    def renamed(name: str) -> str:
        with suppress(InputError, ValueError):  # the part is then asked, and says what it has
            return part.label(kept.index(table.column(name)))
        return name

    times = spec.time_column
    return part, spec.model_copy(
        update={
            "column": spec.column and renamed(spec.column),
            "time_column": list(map(renamed, times))
            if isinstance(times, list)
            else times and renamed(times),
            "where": {renamed(name): wanted for name, wanted in spec.where.items()},
        }
    )
