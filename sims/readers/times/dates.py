"""A table's columns of dates and times, as series, logs and fleets all read them."""

import re
from dataclasses import replace
from datetime import datetime, time, timedelta
from typing import Literal, NamedTuple

from flexcosim.sims.readers.entries import Unsettled, either
from flexcosim.sims.readers.keys import TableFile
from flexcosim.sims.readers.tables.numbers import is_gap
from flexcosim.sims.readers.tables.stamps import Span, Stamp, from_digits, from_number, parse_span
from flexcosim.sims.readers.tables.table import TextTable, quoted
from flexcosim.sims.readers.times.zones import words

_NAMES_TIME = re.compile(r"time|date|datum|zeit|tijd|unix|epoch|yyyymm|\b(day|start|end|ts)\b")
_DATE_OR_TIME = re.compile(
    r"[(\[].*|dat(e|um|o)|time|(uhr)?zeit|tij?d|heure|hora|fecha|\b(day|dag|tag|of)\b|\W"
)
_EITHER_ORDER = re.compile(r"(?<![\d/-])(\d\d?)([-/])(\d\d?)\2(?:\d{4}|\d\d)(?!\d)")
_ISO = re.compile(r"\d{4}-(\d\d)-(\d\d)")
PARTS = (
    ("year", "jahr", "yyyy", "yy", "yr"),
    ("month", "monat", "mo", "mm"),
    ("day", "tag", "dd", "dy"),
    ("hour", "stunde", "hh", "hr"),
    ("minute", "mi"),
)
_NO_TIME = "is not a time such as 2024-01-02 16:00. Set `time_format` if all are written so"


class Moment(NamedTuple):
    wall: datetime
    offset: int | None


def with_joined_dates(table: TextTable, year: int | None) -> TextTable:
    """Columns of years, months and days become one of dates; with minutes, one of stamps."""
    names = [name.casefold().lstrip("# ") for name in table.header]
    found = [next((names.index(n) for n in part if n in names), None) for part in PARTS]
    if None in found[1:3] or any(table.kind(c) == "time" for c in range(len(names))):
        return table
    if found[0] is None and any(holds_times(table, c) for c in range(len(names))):
        return table
    if found[0] is None and year is None:
        raise _no_year(table, [column for column in found[1:3] if column is not None])
    if found[3] is not None and names.count("mm") == 2 and names[found[3] + 1 :][:1] == ["mm"]:
        found[4] = found[3] + 1  # the second "mm" is the minute
    parts = [column for column in (found[:3] if None in found[3:] else found) if column is not None]
    stamps = []
    for row in table.rows:
        first, *rest = [str(year)] * (found[0] is None) + [row[column] for column in parts]
        century = "" if len(first) != 2 else "20" if first < "70" else "19"
        stamps.append(century + ("{}-{}-{}" + " {}:{:0>2}" * (len(rest) > 2)).format(first, *rest))
    table = table.with_cells(parts[0], stamps)
    table = table.with_columns([*(c for c in range(len(names)) if c not in parts), parts[0]])
    return replace(table, header=[*table.header[:-1], "date"])


def _no_year(table: TextTable, columns: list[int]) -> Unsettled:
    spaces = ", whose columns are set apart by spaces," * (table.delimiter == " ")
    return Unsettled(
        f"{table.path}{spaces} has dates without a year under {table.listed(columns)}. Set `year` "
        "to the one that they stand for.",
        [{"year": 2024}],
    )


def with_stated_times(table: TextTable, groups: list[list[int]], spec: TableFile) -> TextTable:
    """Reads each group of columns by `time_format`, and leaves plain stamps in its last column."""
    stated = table
    for group in groups:
        stated = stated.with_cells(group[-1], _in_plain_form(table, group, spec))
    header = list(table.header)
    for column in {c for group in groups for c in group[:-1]} - {group[-1] for group in groups}:
        stated, header[column] = stated.with_cells(column, [""] * len(table.rows)), ""
    for group in groups:
        header[group[-1]] = " ".join(table.header[column] for column in group)
    return replace(stated, header=header)


def _in_plain_form(table: TextTable, group: list[int], spec: TableFile) -> list[str]:
    form, year = spec.time_format or "", ""
    dated = re.search("%[djcx]", form)
    if dated and not re.search("%[YyGcx]", form):
        if spec.year is None:
            raise _no_year(table, group)
        form, year = f"%Y {form}", f"{spec.year} "
    stamps = []
    for row, cells in enumerate([cells[c] for c in group] for cells in table.rows):
        try:
            if any(map(is_gap, cells)):
                stamps.append("")
                continue
            moment = datetime.strptime(year + " ".join(cells), form)
        except (ValueError, re.error):
            problem = f'does not fit time_format, which is "{spec.time_format}"'
            others = f", in {quoted([' '.join(cells)])}" * (len(cells) > 1)
            raise table.fault(row, group[0], problem + others) from None
        stamps.append(moment.isoformat(" ") if dated else moment.timetz().isoformat())
    return stamps


def date_and_time(table: TextTable, named: list[int]) -> list[int]:
    """Returns the columns of one time: a column of stamps, or a date and then a time of day.

    If only one of the two is named, the other is the column with a like name. A time of day also
    goes with the table's only column of dates.
    """
    forms = [_form(table, column) for column in named]
    if len(named) > 1:
        if len(named) > 2 or forms.count("clock") != 1:
            raise Unsettled(
                f"{table.listed(named)} of {table.path} are not a date and a time of day. Say how "
                "they are written with `time_format`.",
                [{"time_format": "%Y %m %d %H %M %S"[: 3 * len(named) - 1]}] * (len(named) > 2),
            )
        return named[::-1] if forms[0] == "clock" else named
    if forms == ["stamp"]:
        return named
    side, missing = (1, "clock") if forms == ["date"] else (-1, "date")
    others = [c for c in range(len(table.header)) if holds_times(table, c)]
    others = [c for c in others if _form(table, c) == missing]
    stems = [_DATE_OR_TIME.sub("", words(name)) for name in table.header]
    alike = [c for c in others if stems[c] == stems[named[0]]]
    alike = alike or others * (missing == "date" and len(others) == 1)
    return [*named, *sorted(alike, key=lambda c: abs(c - named[0] - side / 2))[:1]][::side]


def _form(table: TextTable, column: int) -> Literal["date", "clock", "stamp"]:
    """A workbook or a database writes a date as its midnight."""
    filled = table.only([row for row, cell in enumerate(table.cells(column)) if not is_gap(cell)])
    numbered = table.kind(column) == "number"
    spans = _numbered(filled, column) if numbered else map(parse_span, filled.cells(column))
    for span in spans:
        if span and not span[0].day:
            return "clock"
        if not span or span[1] or span[0].seconds:
            return "stamp"
    return "date"


def read_moments(
    table: TextTable, columns: list[int], day_first: bool
) -> tuple[list[Moment], list[Moment] | None]:
    """Reads the starts from what `date_and_time` found, and the ends if all cells are intervals."""
    days = read_moments(table, columns[:1], day_first)[0] if columns[1:] else None

    def moment(row: int, stamp: Stamp, day: datetime | None) -> Moment:
        if stamp.day is None and day is not None:
            midnight = datetime.combine(day.date(), time())
            return Moment(midnight + timedelta(seconds=stamp.seconds or 0), stamp.offset)
        return Moment(wall_time(table, row, columns[-1], stamp, day_first), stamp.offset)

    starts, ends = [], []
    for row, (start, end) in enumerate(read_spans(table, columns[-1])):
        starts.append(moment(row, start, days[row].wall if days else None))
        if end is not None:
            ends.append(moment(row, end, starts[-1].wall))
    return starts, ends if len(ends) == len(starts) else None


def holds_times(table: TextTable, column: int) -> bool:
    """Numbers count under a name that speaks of time, or as a first column like 202401021600."""
    kind = table.kind(column)
    if kind != "number":
        return kind == "time"
    if _NAMES_TIME.search(words(table.header[column])):
        return all(_numbered(table, column))
    return (
        column == 0
        and all(cell.isdecimal() and from_digits(float(cell)) for cell in table.cells(0))
        and not any(holds_times(table, other) for other in range(1, len(table.header)))
    )


def read_spans(table: TextTable, column: int) -> list[Span]:
    spans = _numbered(table, column) if table.kind(column) == "number" else None
    spans = spans or [parse_span(cell) for cell in table.cells(column)]
    if len({span[0].offset if span else None for span in spans}) > 1:
        spans = _ranges(table.cells(column)) or spans
    if None in spans:
        raise table.fault(spans.index(None), column, _NO_TIME)
    return [span for span in spans if span]


def _ranges(cells: list[str]) -> list[Span | None]:
    """Reads `07:00-08:00` after a date as an interval, if that makes all rows equally long."""
    spans: list[Span | None] = []
    for cell in cells:
        if not (span := parse_span(cell, hyphen_is_range=True)) or span[1] is None:
            return []
        spans.append(span)
    pairs = ((a.seconds or 0, b.seconds or 0) for a, b in filter(None, spans) if b)
    lengths = {(end - start) % 86_400 for start, end in pairs}
    return spans if len(lengths) == 1 or max(lengths) <= 3600 else []


def _numbered(table: TextTable, column: int) -> list[Span | None]:
    values = table.numbers(column).tolist()
    stamps = list(map(from_digits, values))
    if not all(stamps):  # ten digits are a date and an hour only if all rows are
        pairs = zip(values, stamps, strict=True)
        stamps = [from_number(value) or stamp for value, stamp in pairs]
    return [stamp and (stamp, None) for stamp in stamps]


def is_day_first(table: TextTable, columns: list[int], order: str | None) -> bool:
    """One date such as 13/01/2024 settles it for the whole table."""
    seen: dict[str, tuple[int, int]] = {}
    for column in columns:
        for row, cell in enumerate(table.cells(column)):
            for found in _EITHER_ORDER.finditer(cell):
                first, second = int(found[1]), int(found[3])
                if first != second:
                    shows = "day" if first > 12 else "month" if second > 12 else "neither"
                    seen.setdefault(shows, (row, column))
    if seen and "neither" not in seen:
        _check_unswapped(table, *next(iter(seen.values())))
    if order is not None:
        return order == "day-first"
    if "day" in seen and "month" in seen:
        line = table.lines[seen["day"][0]]
        raise table.fault(*seen["month"], f"has the month first, but line {line} has the day first")
    if list(seen) == ["neither"]:
        raise table.fault(
            *seen["neither"],
            'could have the day or the month first. Set `date_order` to "day-first" or '
            '"month-first"',
            either("date_order", ("day-first", "month-first")),
        )
    return "month" not in seen


def _check_unswapped(table: TextTable, text_row: int, column: int) -> None:
    """A spreadsheet that expects the other order converts days up to 12, and leaves the rest."""
    found = {row: iso for row, cell in enumerate(table.cells(column)) if (iso := _ISO.match(cell))}
    doubtful = [row for row, iso in found.items() if iso[1] != iso[2]]
    if doubtful and all(int(iso[2]) <= 12 for iso in found.values()):
        raise table.fault(
            doubtful[0],
            column,
            f"is written unlike line {table.lines[text_row]}, so a spreadsheet may have swapped "
            "its day and month. Use the file as it was downloaded",
        )


def wall_time(table: TextTable, row: int, column: int, stamp: Stamp, day_first: bool) -> datetime:
    try:
        return stamp.on(day_first)
    except ValueError:
        problem = "is not a date of the calendar" if stamp.day else "has no date"
        raise table.fault(row, column, problem) from None
