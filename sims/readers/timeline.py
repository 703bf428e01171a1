"""A series as its file gives it: a value for each interval, in order and in UTC."""

from dataclasses import dataclass
from datetime import UTC, tzinfo
from pathlib import Path

import numpy as np

from flexcosim.protocols.wire import Floats, Ints
from flexcosim.sims.errors import InputError
from flexcosim.sims.readers.column_units import (
    UNIT_COLUMNS,
    mentioned_units,
    stated_apparent_units,
    stated_units,
    unread_factor,
)
from flexcosim.sims.readers.entries import Keys, Unsettled, either
from flexcosim.sims.readers.keys import FileSeries
from flexcosim.sims.readers.running_totals import differences
from flexcosim.sims.readers.tables.table import TextTable, open_table, quoted
from flexcosim.sims.readers.times.clock import Clock, read_clock
from flexcosim.sims.readers.times.interval_ends import check_counters
from flexcosim.sims.readers.times.placing import inferred_lengths, place, stated_lengths, strays
from flexcosim.sims.readers.times.reshaping import (
    VALUES,
    has_dates_only,
    reshaped,
    with_a_row_for_each_time,
)
from flexcosim.sims.readers.times.side_by_side import own_table
from flexcosim.sims.readers.times.zones import ANY_ZONE
from flexcosim.sims.readers.units import Unit, find_unit

USUAL_GAPS = (-999, -9999, -999.9)


@dataclass(frozen=True)
class Timeline:
    path: Path
    column: str  # with its unit
    time_column: str
    zone: str | None  # of the stamps that have no offset
    zone_assumed: bool
    starts: Ints  # seconds since 1970
    ends: Ints
    values: Floats  # NaN where a cell is empty
    notes: list[str]
    units: list[Unit]  # all that the file states and that may be the column's
    unread_factor: str | None  # the file's words on a factor that none of them holds
    left_out: str  # the rows that `where` dropped, if they hold at other times than those it kept
    apparent: list[Unit]  # such as kVA, which only a line's rating counts in
    mentions: dict[Unit, str]  # every unit that the file shows, with the text that shows it


def read_timeline(
    spec: FileSeries, zone: tzinfo, lone_seconds: int, whole: TextTable | None = None
) -> Timeline:
    """`zone` holds unless the file or `spec` names one; a single row holds for `lone_seconds`."""
    whole, spec = reshaped(*own_table(whole or open_table(spec), spec))
    if long := with_a_row_for_each_time(whole, spec.column):
        whole, spec = long, spec.model_copy(update={"column": VALUES})
    table = whole.filtered(spec.where)
    clock = read_clock(table, whole, spec, zone)
    notes = [*whole.notes, *clock.zone.notes]
    column = _value_column(table, spec.column, [*clock.columns, *map(table.column, spec.where)])
    _check_currency(table, spec)
    values = table.numbers(column)
    rows, stamps = place(table, clock, values, notes)
    lengths = stated_lengths(table, clock, rows, stamps)
    kept = _distinct(table, clock, spec, column, rows, stamps, values[rows])
    if repeats := rows.size - kept.size:
        notes.append(f"Rows that repeat an earlier one were left out: {repeats}.")
    if lengths is None and (stray := strays(stamps[kept], values[rows[kept]])).size:
        notes.append(
            f"Rows without a value between two regular stamps were left out: {stray.size}, from "
            f"line {table.lines[rows[kept[stray[0]]]]}."
        )
        kept = np.delete(kept, stray)
    if lengths is None and not (spec.stamped or spec.cumulative or clock.marks_end):
        others = [c for c in range(len(table.header)) if c not in (column, *clock.columns)]
        check_counters(table.only(rows[kept].tolist()), column, others)
    starts, ends = _intervals(
        stamps[kept], None if lengths is None else lengths[kept], clock, lone_seconds
    )
    for i in np.flatnonzero(ends[:-1] > starts[1:])[:1].tolist():
        problem = f"overlaps the interval on line {table.lines[rows[kept[i]]]}"
        hint, options = _hint(table, clock, spec, column, *rows[kept[i : i + 2]])
        raise table.fault(rows[kept[i + 1]], clock.columns[0], problem + hint, options)
    series = values[rows[kept]]
    if spec.cumulative:
        at_ends = clock.marks_end or (lengths is not None and spec.stamped != "start")
        starts, ends, series = differences(table.path, ends if at_ends else starts, series, notes)
        if lengths is not None:
            notes.append(f"Each total counts at the {'end' if at_ends else 'start'} of its row.")
    elif clock.marks_end:
        notes.append("Each stamp was read as the end of its interval.")
    if left_out := _left_out(whole, table, clock, spec):
        notes.append(f"`where` left out rows that hold at other times: {left_out}.")
    for row in rows[np.isin(values[rows], USUAL_GAPS)][:1]:
        notes.append(
            f"Line {table.lines[row]} has {values[row]:g}, which counts as a value, not a gap. "
            f"If it marks one, set gaps = [{values[row]:g}]."
        )
    local = any(moment.offset is None for moment in clock.moments)
    units, title = stated_units(table, column), table.title(column)
    title = table.label(column) + title.removeprefix(table.header[column])
    return Timeline(
        table.path,
        f"{title} [{units[0].text}]" if len(units) == 1 and not find_unit(title) else title,
        table.header[clock.columns[0]],
        str(clock.zone.info) if local else None,
        local and clock.zone.source == "the default",
        starts,
        ends,
        series,
        notes,
        units,
        unread_factor(table, column, units),
        left_out,
        stated_apparent_units(table, column),
        mentioned_units(whole, column),
    )


def value_columns(spec: FileSeries) -> list[str]:
    """Returns the names of all columns that hold neither times nor a key of `where`."""
    table, spec = reshaped(open_table(spec), spec)
    taken = {*map(table.column, spec.where)}
    taken |= {*read_clock(table.filtered(spec.where), table, spec, UTC).columns}
    return [table.label(c) for c, name in enumerate(table.header) if name and c not in taken]


def _left_out(whole: TextTable, table: TextTable, clock: Clock, spec: FileSeries) -> str:
    """Names the labels that share no time with the kept rows, as a night's register would."""
    times = {tuple(row[c] for c in clock.columns) for row in table.rows}
    for name in spec.where:
        column = whole.column(name)
        rows = whole.filtered({key: spec.where[key] for key in spec.where if key != name}).rows
        shared = {row[column] for row in rows if tuple(row[c] for c in clock.columns) in times}
        if apart := dict.fromkeys(row[column] for row in rows if row[column] not in shared):
            return f"{quoted(apart, 8)} under {whole.listed([column])}"
    return ""


def _intervals(stamps: Ints, lengths: Ints | None, clock: Clock, lone: int) -> tuple[Ints, Ints]:
    if clock.marks_end:
        return stamps - inferred_lengths(-stamps[::-1], lone)[::-1], stamps
    return stamps, stamps + (inferred_lengths(stamps, lone) if lengths is None else lengths)


def _value_column(table: TextTable, wanted: str | None, taken: list[int]) -> int:
    if wanted is not None:
        return table.column(wanted)
    others = [column for column, name in enumerate(table.header) if name and column not in taken]
    numeric = [column for column in others if table.kind(column) == "number"]
    digits = [column for column in others if any(c.isdigit() for c in table.rows[0][column])]
    others = numeric or digits or [column for column in others if any(table.cells(column))]
    if not others:
        raise InputError(f"{table.path} has no column of values.")
    if len(others) > 1:
        numbered = sum(any(map(str.isdigit, table.header[column])) for column in others) > 2
        daily = numbered and has_dates_only(table) and len(taken) == 1
        raise Unsettled(
            f"{table.path} has the columns {table.listed(others)}: set `column`."
            + " That gives one value a day. If they are its parts, name them like 00:00-01:00."
            * daily,
            either("column", map(table.label, others)),
        )
    return others[0]


def _check_currency(table: TextTable, spec: FileSeries) -> None:
    for column, name in enumerate(table.header):
        if (
            name.casefold() in ("currency", *UNIT_COLUMNS)
            and len(found := set(table.cells(column)) - {""}) > 1
        ):
            raise Unsettled(
                f'{table.path} mixes {quoted(sorted(found))} under "{name}". Set `where`.',
                ({"where": spec.where | {table.label(column): cell}} for cell in sorted(found)),
            )


def _distinct(
    table: TextTable,
    clock: Clock,
    spec: FileSeries,
    column: int,
    rows: Ints,
    stamps: Ints,
    values: Floats,
) -> Ints:
    """Picks the first row of each time, in order. Repeats must agree, though one may be empty."""
    order = np.lexsort((np.isnan(values), stamps))
    _, first, group = np.unique(stamps[order], return_index=True, return_inverse=True)
    original = order[first][group]
    for i in np.flatnonzero((values[order] != values[original]) & ~np.isnan(values[order]))[:1]:
        row, earlier = rows[order[i]], rows[original[i]]
        problem = f"disagrees with line {table.lines[earlier]}, for the same time"
        hint, options = _hint(table, clock, spec, column, row, earlier)
        raise table.fault(row, column, problem + hint, options)
    return order[first]


def _hint(
    table: TextTable, clock: Clock, spec: FileSeries, column: int, row: int, other: int
) -> tuple[str, list[Keys]]:
    """Says why two rows may hold at one time, and which keys would keep them apart."""
    labels = [
        c
        for c, (one, two) in enumerate(zip(table.rows[row], table.rows[other], strict=True))
        if one != two and c not in (column, *clock.columns) and table.kind(c) == "text"
    ]
    if labels:
        cells = table.texts(labels[0])
        values = quoted(cells, 8)
        options: list[Keys] = [{"where": spec.where | {table.label(labels[0]): c}} for c in cells]
        differ = f". The rows differ under {table.listed(labels)}"
        if has_dates_only(table) and clock.length is None:
            return (
                f"{differ} and have no time of day. If {values} are parts of the day, add a column "
                "of times. Only if each holds all day, choose with `where`"
            ), options
        return f"{differ}: choose with `where`, which takes one or a list of {values}", options
    wall = clock.moments[row].wall
    if clock.moments[row].offset is None and wall.month in (4, 10, 11) and wall.weekday() == 6:
        return (
            f". It was read in {clock.zone.info}: if the clock changed then, set `timezone`",
            ANY_ZONE,
        )
    return "", []
