"""Brings a series into the form that its clock is read from: a row for each time."""

import re
from dataclasses import replace
from itertools import takewhile

import numpy as np

from flexcosim.sims.errors import InputError
from flexcosim.sims.readers.entries import Unsettled
from flexcosim.sims.readers.keys import FileSeries
from flexcosim.sims.readers.tables.numbers import is_gap, is_number
from flexcosim.sims.readers.tables.stamps import parse_span
from flexcosim.sims.readers.tables.table import TextTable
from flexcosim.sims.readers.times.clock import HOUR, PERIOD
from flexcosim.sims.readers.times.dates import holds_times, with_joined_dates, with_stated_times
from flexcosim.sims.readers.times.zones import words
from flexcosim.sims.readers.units import find_unit

VALUES = "all values"  # the one column that the columns of a day become
_HOURS = re.compile(r"(?<![\d:])(\d\d?)(?::?(\d\d))?h? ?[_-] ?(\d\d?)(?::?(\d\d))?h?\)?$")
_COUNT = re.compile(r"([^\W\d_]*)[ _.-]*(?:ending )?(\d{1,3})[ab*]?", re.IGNORECASE)
_CLOCK = re.compile(r"\d\d?:\d\d(:00)?( ?[ap]m)?", re.IGNORECASE)
_HHMM = re.compile(r"\b(time|hhmm|(uhr)?zeit|tijd)\b")
_BRACKETS = re.compile(r" *[(\[].*[)\]]$")
_DAY_LENGTHS = {hours * n for hours in (23, 24, 25) for n in (1, 2, 4, 12)}


def reshaped(table: TextTable, spec: FileSeries) -> tuple[TextTable, FileSeries]:
    """Drops rows of totals, and gives the date and the time of day columns of their own.

    Returns the table, and the keys that name its columns.
    """
    if spec.time_format is not None:
        group = [0] if spec.time_column is None else table.columns(spec.time_column)
        table = with_stated_times(table, [group], spec)
        spec = spec.model_copy(update={"time_column": table.label(group[-1])})
    table = _without_totals(table)
    if not isinstance(spec.time_column, list):
        table = with_joined_dates(table, spec.year)
    lists = (value if isinstance(value, list) else [value] for value in spec.where.values())
    wanted = {str(value).casefold() for values in lists for value in values}
    for column in range(len(table.header)) if has_dates_only(table) else ():
        if timed := _with_times_from(table, column, wanted):
            return timed, spec
    return table, spec


def has_dates_only(table: TextTable) -> bool:
    """A workbook writes a date as its midnight."""
    columns = [column for column in range(len(table.header)) if holds_times(table, column)]
    for cell in (row[column] for row in table.rows for column in columns):
        start, end = parse_span(cell) or (None, None)
        if (
            end
            or (start and start.seconds)
            or (not start and not re.fullmatch(r"\d{5}|\d{8}", cell))
        ):
            return False
    return bool(columns)


def _without_totals(table: TextTable) -> TextTable:
    """Drops rows at either end that have no time, if they hold the sum or the mean of a column."""
    columns = range(len(table.header))
    anchors = [column for column in columns if table.kind(column) == "time"] or [0]
    timed = [
        i for i, row in enumerate(table.rows) if re.search(r"\d", "".join(row[c] for c in anchors))
    ]
    if not timed or timed[-1] - timed[0] + 1 == len(table.rows):
        return table
    inside = np.zeros(len(table.rows), bool)
    inside[timed[0] : timed[-1] + 1] = True
    for column in columns:
        if not all(is_gap(cell) or is_number(cell) for cell in table.cells(column)):
            continue
        values = table.numbers(column)
        known = values[inside & ~np.isnan(values)]
        if (
            known.size
            and np.isclose(values[~inside, None], [known.sum(), known.mean()], 5e-3).any()
        ):
            lines = ", ".join(str(table.lines[row]) for row in np.flatnonzero(~inside)[:10])
            note = f"Rows of totals, which have no time, were skipped: line {lines}."
            asides = table.asides + table.only(np.flatnonzero(~inside).tolist()).rows
            kept = table.only(np.flatnonzero(inside).tolist())
            return replace(kept, asides=asides, notes=[*table.notes, note])
    return table


def _with_times_from(table: TextTable, column: int, wanted: set[str]) -> TextTable | None:
    """Reads the time of day from the column's labels, or returns None if they tell none."""
    cells, name, added = table.cells(column), table.header[column], []
    if table.kind(column) == "number":
        digits = all(re.fullmatch(r"(\d?\d?[0-5])?\d", cell) for cell in cells)
        if not (digits and _HHMM.search(words(name)) and max(map(int, cells)) > 300):
            return None
        cells = [f"{int(cell) // 100}:{int(cell) % 100:02}" for cell in cells]
    elif counter := _counter(list(dict.fromkeys(cells)), words(name)):
        cells, name = [re.sub(r"\D", "", cell) for cell in cells], f"{name} ({counter})"
    elif table.kind(column) == "text" and (added := _blocks(cells)):
        if not wanted & {cell.casefold() for cell in cells}:  # so that `where` can choose NEG
            cells = [_HOURS.sub("", cell).rstrip(" _-(") for cell in cells]
    else:
        return None
    return replace(
        table,
        header=[*table.header[:column], name, *table.header[column + 1 :], *["time"] * bool(added)],
        rows=[
            [*row[:column], cells[i], *row[column + 1 :], *added[i : i + 1]]
            for i, row in enumerate(table.rows)
        ],
        notes=[*table.notes, f"The time of day was read from {table.listed([column])}."],
    )


def _blocks(labels: list[str]) -> list[str]:
    """Reads the hours in labels such as NEG_08_12, if their blocks fill the day."""
    found = list(takewhile(bool, map(_HOURS.search, labels)))
    parts = ([int(part) for part in match.groups("0")] for match in found if match)
    spans = [(60 * h + m, 60 * end_h + end_m or 1440) for h, m, end_h, end_m in parts]
    starts, ends = ([span[side] for span in sorted(set(spans))] for side in (0, 1))
    if len(found) < len(labels) or len(starts) < 2 or [*starts, 1440] != [0, *ends]:
        return []
    return [f"{a // 60}:{a % 60:02} - {b // 60}:{b % 60:02}" for a, b in spans]


def _counter(labels: list[str], name: str = "") -> str | None:
    """Returns `hour` or `period`, if the labels number those of a day, as H01 to H24 do."""
    found = [match for label in labels if (match := _COUNT.fullmatch(label))]
    numbers = sorted({int(match[2]) for match in found})
    if len(found) < len(labels) or len(numbers) not in _DAY_LENGTHS:
        return None
    word = f"{found[0][1].casefold()} {name}".strip()
    counts = (
        not word or HOUR.search(word) or PERIOD.search(word) or word.split()[0] in ("h", "q", "qh")
    )
    if not counts or numbers[0] > 1 or numbers[-1] - numbers[0] >= len(numbers):
        return None
    return "hour" if len(numbers) <= 25 else "period"


def with_a_row_for_each_time(table: TextTable, wanted: str | None) -> TextTable | None:
    """Unfolds a row for each day with a column for each time. Any other table gives None."""
    names = [_BRACKETS.sub("", name) for name in table.header]
    times, what = _timed_columns(names), "time"
    if not times:
        numbered, what = _numbered_columns(names)
        times = {column: re.sub(r"\D", "", names[column]) for column in numbered}
    columns = list(times)
    if not columns or not has_dates_only(table):
        return None
    if wanted is not None and wanted != VALUES:
        if table.column(wanted) in columns and not names[columns[0]].isdecimal():
            raise Unsettled(
                f"{table.path} has a row for each day, and {table.listed([table.column(wanted)])} "
                "is only one time of it. Remove `column` to read all times.",
                [{"column": None}],
            )
        return None  # a daily figure beside them, or numbers that are names
    kept = [column for column in range(len(names)) if column not in columns]
    rows, lines = [], []
    for row, line in zip(table.rows, table.lines, strict=True):
        # A day that lacks a numbered hour is shorter.
        for column in (c for c in columns if what == "time" or not is_gap(row[c])):
            rows.append([times[column], *(row[c] for c in kept), row[column]])
            lines.append(line)
    units = {unit.text for column in columns if (unit := find_unit(table.title(column)))}
    if len(units) > 1 or not rows:
        raise InputError(f"{table.path}: the times of day have no values, or several units.")
    first, last = (table.listed([columns[end]]) for end in (0, -1))
    ending = re.match(r"he\b|he\d|hour ending", names[columns[0]], re.IGNORECASE)
    return replace(
        table,
        header=[what + " ending" * bool(ending), *(table.header[c] for c in kept), VALUES],
        rows=rows,
        lines=lines,
        units={kept.index(c) + 1: unit for c, unit in table.units.items() if c in kept}
        | {len(kept) + 1: unit for unit in units},
        notes=[*table.notes, f"The columns {first} to {last} were read as the times of each day."],
    )


def _timed_columns(names: list[str]) -> dict[int, str]:
    """Finds the time of day in each name such as `08:00`, `NEG_08_12` or `kWh 08:15`."""
    spans = {column: parse_span(name) for column, name in enumerate(names)}
    plain = {column: names[column] for column, span in spans.items() if span and not span[0].day}
    if len(plain) > 1:
        return plain
    ranges = [column for column, name in enumerate(names) if _HOURS.search(name)]
    if len({_HOURS.sub("", names[column]) for column in ranges}) == 1 and (
        blocks := _blocks([names[column] for column in ranges])
    ):
        return dict(zip(ranges, blocks, strict=True))
    found = {column: hit for column, name in enumerate(names) if (hit := _CLOCK.search(name))}
    alike = len({_CLOCK.sub("", names[column]) for column in found}) == 1
    return {column: hit[0] for column, hit in found.items() if alike and len(found) >= 12}


def _numbered_columns(names: list[str]) -> tuple[list[int], str]:
    """Finds the columns that number the hours or periods of a day, and which of the two."""
    groups: dict[str, list[int]] = {}
    for column, name in enumerate(names):
        if found := _COUNT.fullmatch(name):
            groups.setdefault(found[1].casefold(), []).append(column)
    counters = [(c, what) for c in groups.values() if (what := _counter([names[i] for i in c]))]
    return counters[0] if len(counters) == 1 else ([], "")
