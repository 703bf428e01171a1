"""A series as its file gives it: a value for each interval, in order and in UTC."""

import re
from dataclasses import dataclass
from datetime import UTC, tzinfo
from pathlib import Path

import numpy as np

from flexcosim.protocols.wire import Floats, Ints
from flexcosim.sims.errors import InputError
from flexcosim.sims.readers.keys import FileSeries
from flexcosim.sims.readers.tables.numbers import is_number
from flexcosim.sims.readers.tables.table import TextTable, open_table, quoted
from flexcosim.sims.readers.times.clock import Clock, read_clock
from flexcosim.sims.readers.times.dates import with_joined_dates
from flexcosim.sims.readers.times.placing import inferred_lengths, place, stated_lengths
from flexcosim.sims.readers.units import find_unit

_UNIT_COLUMNS = ("unit", "units", "einheit", "eenheid", "unité", "uom")
_UNIT_IN_TITLE = re.compile(
    rf"(?:\bin |[(\[]|^(?:{'|'.join(_UNIT_COLUMNS)}):? )([^\s\d,;()\[\]]+)(?![^\s,;)\]]|[)\]]?:)",
    re.IGNORECASE,
)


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


def read_timeline(
    spec: FileSeries, zone: tzinfo, lone_seconds: int, whole: TextTable | None = None
) -> Timeline:
    """`zone` holds unless the file or `spec` names one; a single row holds for `lone_seconds`."""
    whole = with_joined_dates(whole or open_table(spec))
    table, notes = whole.filtered(spec.where), list(whole.notes)
    clock = read_clock(table, whole, spec, zone)
    column = _value_column(table, spec.column, [*clock.columns, *map(table.column, spec.where)])
    _check_currency(table)
    values = table.numbers(column)
    rows, stamps = place(table, clock, values, notes)
    lengths = stated_lengths(table, clock, rows, stamps)
    kept = _distinct(table, clock, column, rows, stamps, values[rows])
    if repeats := rows.size - kept.size:
        notes.append(f"Rows that repeat an earlier one were left out: {repeats}.")
    starts, ends = _intervals(
        stamps[kept], None if lengths is None else lengths[kept], clock, lone_seconds
    )
    for i in np.flatnonzero(ends[:-1] > starts[1:])[:1].tolist():
        problem = f"overlaps the interval on line {table.lines[rows[kept[i]]]}"
        hint = _hint(table, clock, column, *rows[kept[i : i + 2]])
        raise table.fault(rows[kept[i + 1]], clock.columns[0], problem + hint)
    if clock.marks_end:
        notes.append("Each stamp was read as the end of its interval.")
    for row in rows[np.isin(values[rows], (-999, -9999, -999.9))][:1]:
        notes.append(
            f"Line {table.lines[row]} has {values[row]:g}, which counts as a value, not a gap."
        )
    local = any(moment.offset is None for moment in clock.moments)
    return Timeline(
        table.path,
        _with_unit(table, column),
        table.header[clock.columns[0]],
        str(clock.zone.info) if local else None,
        local and clock.zone.source == "the default",
        starts,
        ends,
        values[rows[kept]],
        notes,
    )


def value_columns(spec: FileSeries) -> list[str]:
    """The names of all columns that hold neither times nor a key of `where`."""
    table = with_joined_dates(open_table(spec))
    taken = {*map(table.column, spec.where)}
    taken |= {*read_clock(table.filtered(spec.where), table, spec, UTC).columns}
    return [name for column, name in enumerate(table.header) if name and column not in taken]


def _with_unit(table: TextTable, column: int) -> str:
    """A unit that the name lacks may stand in a column of units, or in the table's title."""
    title = table.title(column)
    stated = {
        cell
        for at, name in enumerate(table.header)
        if name.casefold() in _UNIT_COLUMNS
        for cell in set(table.cells(at))
        if find_unit(f"[{cell}]")
    }
    for row in () if stated else table.above:
        cells = [cell for cell in row if cell]
        if not any(map(is_number, cells)):  # as in `Losses (%), 14`
            words = _UNIT_IN_TITLE.findall(" ".join(cells))
            stated |= {word for word in words if find_unit(f"[{word}]")}
    return f"{title} [{stated.pop()}]" if len(stated) == 1 and not find_unit(title) else title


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
        raise InputError(f"{table.path} has the columns {table.listed(others)}: set `column`.")
    return others[0]


def _check_currency(table: TextTable) -> None:
    for column, name in enumerate(table.header):
        if (
            name.casefold() in ("currency", *_UNIT_COLUMNS)
            and len(found := set(table.cells(column)) - {""}) > 1
        ):
            raise InputError(
                f'{table.path} mixes {quoted(sorted(found))} under "{name}". Set `where`.'
            )


def _distinct(
    table: TextTable, clock: Clock, column: int, rows: Ints, stamps: Ints, values: Floats
) -> Ints:
    """The first of each time, in order. Repeats must agree, though one may be empty."""
    order = np.lexsort((np.isnan(values), stamps))
    _, first, group = np.unique(stamps[order], return_index=True, return_inverse=True)
    original = order[first][group]
    for i in np.flatnonzero((values[order] != values[original]) & ~np.isnan(values[order]))[:1]:
        row, earlier = rows[order[i]], rows[original[i]]
        problem = f"disagrees with line {table.lines[earlier]}, for the same time"
        raise table.fault(row, column, problem + _hint(table, clock, column, row, earlier))
    return order[first]


def _hint(table: TextTable, clock: Clock, column: int, row: int, other: int) -> str:
    labels = [
        c
        for c, (one, two) in enumerate(zip(table.rows[row], table.rows[other], strict=True))
        if one != two and c not in (column, *clock.columns) and table.kind(c) == "text"
    ]
    if labels:
        return f". The rows differ under {table.listed(labels)}: choose with `where`"
    wall = clock.moments[row].wall
    if clock.moments[row].offset is None and wall.month in (4, 10, 11) and wall.weekday() == 6:
        return f". It was read in {clock.zone.info}: if the clock changed then, set `timezone`"
    return ""
