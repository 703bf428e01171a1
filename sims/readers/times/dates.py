"""A table's columns of dates and times, with the order of day and month settled."""

import re
from dataclasses import replace
from datetime import datetime

from flexcosim.sims.readers.tables.stamps import Span, Stamp, from_digits, from_number, parse_span
from flexcosim.sims.readers.tables.table import TextTable
from flexcosim.sims.readers.times.zones import words

_NAMES_TIME = re.compile(r"time|date|datum|zeit|tijd|unix|epoch|yyyymm|\b(day|start|end|ts)\b")
_EITHER_ORDER = re.compile(r"(?<![\d/-])(\d\d?)([-/])(\d\d?)\2(?:\d{4}|\d\d)(?!\d)")
_ISO = re.compile(r"\d{4}-(\d\d)-(\d\d)")
_PARTS = (("year", "jahr"), ("month", "monat"), ("day", "tag"), ("hour", "stunde"), ("minute",))
_NO_TIME = "is not a time such as 2024-01-02 16:00"


def with_joined_dates(table: TextTable) -> TextTable:
    """Columns of years, months and days become one of dates; with minutes, one of stamps."""
    names = [name.casefold() for name in table.header]
    found = [next((names.index(n) for n in part if n in names), None) for part in _PARTS]
    parts = [column for column in (found[:3] if None in found else found) if column is not None]
    if None in found[:3] or any(table.kind(c) == "time" for c in range(len(names))):
        return table
    form = "{}-{}-{}" if len(parts) == 3 else "{}-{}-{} {}:{:0>2}"
    kept = [column for column in range(len(names)) if column not in parts]
    return replace(
        table,
        header=[*(table.header[column] for column in kept), "date"],
        rows=[
            [*(row[c] for c in kept), form.format(*(row[c] for c in parts))] for row in table.rows
        ],
        units={kept.index(column): unit for column, unit in table.units.items() if column in kept},
    )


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
    if None in spans:
        raise table.fault(spans.index(None), column, _NO_TIME)
    return [span for span in spans if span]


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
        raise table.fault(row, column, "is not a date of the calendar") from None
