"""Tells a table's header and body from the titles, units and footers around them."""

import re
from collections import Counter
from dataclasses import dataclass, replace
from itertools import zip_longest
from pathlib import Path

from flexcosim.sims.errors import InputError
from flexcosim.sims.readers.entries import Unsettled
from flexcosim.sims.readers.keys import TableFile
from flexcosim.sims.readers.tables.cells import Kind, Row, kind_of
from flexcosim.sims.readers.tables.numbers import is_gap

_LOOKAHEAD = 100  # rows in which the header must lie
_KINDS: tuple[Kind, ...] = ("number", "time", "text")
_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|totaal|gesamt|average|mean):?", re.IGNORECASE)
_STATISTIC = re.compile(r"(min|max)(imum)?|(off.?)?peak( ?\d)?|base(load)?", re.IGNORECASE)
_RULE = re.compile(r"#|[-=*_#+~]{3,}")  # a line that is drawn across the table
_UNIT = re.compile(
    r"[(\[].*[)\]]|(in )?(0[.,]0*1 ?)?"
    r"([kmg]?(wh?|va|var)|[€$£%]|eur|usd|gbp|[°º].|deg ?[cf]|h|min|s|p\.?u\.?)"
    r"|.*[(\[].*(/|w|%|°).*[)\]]|\S{1,4} ?/ ?\S{1,5}|units?|einheit|utc|[ymdhs]+([-/.: ][ymdhs]+)+",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Layout:
    above: list[Row]
    header: Row  # on line 0 if the file has none
    units: list[str]
    body: list[Row]
    footer: list[Row]
    asides: list[Row]  # all other rows that hold no data
    notes: list[str]


class _Shape:
    """A table's shape is what most of its rows hold in each column."""

    def __init__(self, rows: list[Row]) -> None:
        sample = rows if len(rows) <= 400 else rows[_LOOKAHEAD :: len(rows) // 300]
        kinds = [[kind_of(cell) for cell in row.cells] for row in sample]
        # Where there are dated rows, any other table in the file is only a preamble.
        data = [row for row in kinds if "time" in row]
        # A row of many times and no number names the columns of a day.
        data = [row for row in data if "number" in row or row.count("time") < 6] or data
        numeric = [row for row in kinds if "number" in row]
        data = data if 2 * len(data) >= len(numeric) and data else numeric
        self.kinds: dict[int, Kind] = {}
        self.filled: set[int] = set()
        for column, cells in enumerate(zip_longest(*data, fillvalue="gap")):
            counts = Counter[Kind](kind for kind in cells if kind != "gap")
            if counts:
                self.filled |= {column} if 2 * counts.total() > len(cells) else set()
                self.kinds[column] = max(_KINDS, key=counts.__getitem__)
        self.typed = {column: kind for column, kind in self.kinds.items() if kind != "text"}
        self.times = [column for column, kind in self.typed.items() if kind == "time"]

    def _found(self, row: Row) -> dict[int, Kind]:
        return {c: kind_of(row.cells[c]) if c < len(row.cells) else "gap" for c in self.typed}

    def has_values(self, row: Row) -> bool:
        return any(kind == self.typed[column] for column, kind in self._found(row).items())

    def has_numbers(self, row: Row) -> bool:
        return "number" in self._found(row).values()

    def is_data(self, row: Row) -> bool:
        found = self._found(row)
        return self.has_values(row) and all(found[c] in (self.typed[c], "gap") for c in found)

    def could_name(self, row: Row) -> bool:
        """Above times, numbers may be names, such as those of buses."""
        if not self.times or not self.has_values(row):
            return not self.has_values(row)
        return all(
            c < len(row.cells) and not re.search(r"\d", row.cells[c]) for c in self.times
        ) and any(row.cells[c] for c in self.times)

    def numbers_its_columns(self, row: Row) -> bool:
        """Tells whether the row names columns by numbers, as `Day,1,2` or pandas' `,0` do."""
        if self.times:
            return row.cells == ["", *map(str, range(len(row.cells) - 1))]
        first = "".join(row.cells[min(self.typed) :][:1])
        return kind_of(first) == "text" and not re.search(r"\d", first)

    def named(self, row: Row) -> int:
        """Counts the columns that the row names. An index and the times need no name."""
        return sum(
            column == 0 or column in self.times or any(row.cells[column : column + 1])
            for column in self.filled
        )

    def is_units(self, row: Row) -> bool:
        given = [cell for column, cell in enumerate(row.cells) if cell and column in self.typed]
        units = (is_gap(cell) or _UNIT.fullmatch(cell) for cell in given)
        return bool(given) and not self.has_values(row) and all(units)

    def is_footer(self, row: Row) -> bool:
        first = next(cell for cell in row.cells if cell)
        if (
            any(_TOTAL.fullmatch(cell) for cell in row.cells)
            and "time" not in self._found(row).values()
        ):
            return True
        if 0 in self.times and _STATISTIC.fullmatch(first):
            return True
        if sum(map(bool, row.cells)) == 1:  # but one word under a column of names is a device
            return kind_of(first) == "text" and (
                0 in self.typed or not re.fullmatch(r"[\w-]+( \d+)?", first)
            )
        return not self.has_values(row) and not first[0].isdigit()


def find_layout(all_rows: list[Row], spec: TableFile) -> Layout:
    """Finds the header and the body, unless the keys for lines say where they are."""
    path, named = Path(spec.file), spec.header_line
    rows = [row for row in all_rows if row.line <= (spec.last_line or row.line)]
    data = [row for row in rows if row.line >= max((named or 0) + 1, spec.first_line or 0)]
    if not data:
        raise InputError(f"{path} has no rows under a header.")
    shape = _Shape(data)
    if named is None:
        at = _header_position(rows, shape, path)
    elif (
        at := next((i for i, row in enumerate(rows) if row.line == named), None)
    ) is None and named:
        raise InputError(f"header_line is {named}, but that line of {path} is empty.")
    if at is None:
        at = rows.index(next((row for row in data if not _is_comment(row)), data[0]))
        names = [f"column {number}" for number, _ in enumerate(rows[at].cells, 1)]
        rows = [*rows[:at], Row(0, names), *rows[at:]]
    header, above = rows[at], rows[:at]
    if named:  # the titles of an earlier table are not this one's
        above = above[max((i + 1 for i, r in enumerate(above) if shape.is_data(r)), default=0) :]
    body = [row for row in rows[at + 1 :] if not _RULE.fullmatch("".join(row.cells))]
    units = body.pop(0).cells if body and shape.is_units(body[0]) else []
    body = [row for row in body if row.line >= data[0].line and row.cells != units]
    footer: list[Row] = []
    while body and shape.typed and (body[-1].cells == header.cells or shape.is_footer(body[-1])):
        footer.insert(0, body.pop())
    layout = _joined(Layout(above, header, units, body, footer, [], []), shape, path)
    if not layout.body:
        raise InputError(f"{path} has no rows under a header.")
    used = {row.line for row in (*layout.above, header, *layout.body, *footer)}
    rest = (row for row in all_rows if row.line not in used and row.cells != header.cells)
    return replace(layout, asides=[row for row in rest if not shape.is_data(row)])


def _joined(layout: Layout, shape: _Shape, path: Path) -> Layout:
    """Joins the blocks of a file in which the header comes again, if their titles agree."""
    blocks = [replace(layout, body=[])]
    known = [row.cells for row in (*layout.above, *layout.footer)]
    for row in layout.body:
        rows, titles = blocks[-1].body, list[Row]()
        if row.cells != layout.header.cells:
            rows.append(row)
            continue
        while rows and shape.typed and (rows[-1].cells in known or not shape.is_data(rows[-1])):
            titles.insert(0, rows.pop())
        blocks.append(replace(layout, above=titles, header=row, body=[]))
    later = [row.cells for block in blocks[1:] for row in block.above]
    if all(cells in known or any(map(_TOTAL.fullmatch, cells)) for cells in later):
        notes = [f"Titles and header come again on line {b.header.line}." for b in blocks[1:2]]
        body = [row for block in blocks for row in block.body]
        return replace(layout, body=body, notes=notes * bool(later))
    filled = [block for block in blocks if any(map(shape.has_numbers, block.body))]
    lines = ", ".join(str(block.header.line) for block in blocks[:10])
    found = f"has blocks with titles of their own, and their headers on lines {lines}"
    if len(filled) == 1:
        return replace(filled[0], notes=[f"It {found}. Those without values were skipped."])
    raise Unsettled(
        f"{path} {found}. Choose one with `header_line` and `last_line`.",
        ({"header_line": b.header.line, "last_line": b.body[-1].line} for b in filled),
    )


def _is_comment(row: Row) -> bool:
    return row.cells[0].startswith("#") and not any(row.cells[1:])


def _header_position(rows: list[Row], shape: _Shape, path: Path) -> int | None:
    """Finds the last row above the data that names the most columns.

    Returns None if stamped rows come first.
    """
    if len(rows) < 2:
        raise InputError(f"{path} has no rows under a header.")
    if not shape.typed:
        return 0
    first = next((at for at, row in enumerate(rows) if not _is_comment(row)), 0)
    if shape.times and all(_is_stamped(row, shape) for row in rows[first : first + 2]):
        return None
    best, most = None, 0
    for at, row in enumerate(rows[:_LOOKAHEAD]):
        if shape.has_values(row) and most == len(shape.filled) and _starts_data(rows, at, shape):
            break
        follows_header = best == at - 1 and most == len(shape.filled)
        if (
            follows_header
            and shape.has_values(row)
            and any(map(shape.is_data, rows[at + 1 : at + 2]))
        ):
            break  # a damaged first row of data, which must not pass for names
        numbered = most < len(shape.filled) and shape.numbers_its_columns(row)
        if _RULE.fullmatch("".join(row.cells)):
            continue
        if not (numbered or shape.could_name(row)) or (follows_header and shape.is_units(row)):
            continue
        if shape.named(row) >= most and any(shape.has_values(r) for r in rows[at + 1 : at + 6]):
            best, most = at, shape.named(row)
    if best is None or sum(map(shape.is_data, rows[:best])) > max(2, len(rows) - best - 1):
        raise Unsettled(
            f"{path} has no header: add a first line of column names, or set `header_line`.",
            [{"header_line": 0}],
        )
    return best


def _is_stamped(row: Row, shape: _Shape) -> bool:
    """Tells whether the row is one of data in which no time is missing."""
    filled = {column for column, cell in enumerate(row.cells) if cell}
    return shape.is_data(row) and {*shape.times} <= filled


def _starts_data(rows: list[Row], at: int, shape: _Shape) -> bool:
    row = rows[at]
    return shape.is_data(row) and (not shape.times or "time" in map(kind_of, row.cells))
