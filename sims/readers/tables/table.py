"""The one table reader: a CSV file or a workbook as named columns of text."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import accumulate
from pathlib import Path

import numpy as np

from flexcosim.protocols.wire import Floats
from flexcosim.sims.errors import InputError
from flexcosim.sims.readers.entries import Keys, Unsettled, either
from flexcosim.sims.readers.keys import TableFile, Wanted
from flexcosim.sims.readers.tables.cells import GUESSED_CODE_PAGE, Kind, Row, kind_of, read_cells
from flexcosim.sims.readers.tables.layout import Layout, find_layout
from flexcosim.sims.readers.tables.numbers import is_gap, parse_number, shown_mark

_MOST_LABELS = 1000  # a column with more different texts holds names, not labels
_NO_HEADER = 'It has no header, so its columns are called "column 1" and so on.'


@dataclass(frozen=True)
class TextTable:
    path: Path
    delimiter: str  # empty for a workbook
    header: list[str]
    rows: list[list[str]]
    lines: list[int]  # of each row in the file
    units: dict[int, str] = field(default_factory=dict)  # by column, from a row of units
    above: list[list[str]] = field(default_factory=list)  # the rows above the header
    below: list[list[str]] = field(default_factory=list)  # the footer
    asides: list[list[str]] = field(default_factory=list)  # any other text in the file
    named: bool = True  # whether the file has a header
    decimal: str | None = None  # as the user set it
    gaps: Sequence[str | float] = ()  # likewise
    notes: list[str] = field(default_factory=list)  # what was skipped or assumed
    _kinds: dict[int, Kind] = field(default_factory=dict, init=False, repr=False, compare=False)

    def column(self, wanted: str) -> int:
        """Finds the column of this name, or else the only one that has it in its name."""
        columns, word = range(len(self.header)), _folded(wanted)
        found = (
            [i for i in columns if _folded(self.header[i]) == word]
            or [i for i in columns if bare(self.label(i)) == bare(wanted) and "#" in wanted]
            or [i for i in columns if bare(self.header[i]) == bare(wanted)]
            or [i for i in columns if word in _folded(self.title(i))]
        )
        if len(found) != 1:
            problem = "fits several columns of" if found else "is not a column of"
            options = self.listed(found or list(columns))
            raise InputError(f'"{wanted}" {problem} {self.path}: {options}.')
        return found[0]

    def columns(self, wanted: str | list[str]) -> list[int]:
        return list(map(self.column, [wanted] if isinstance(wanted, str) else wanted))

    def label(self, column: int) -> str:
        """Columns of one name are told apart as `Usage #1` and `Usage #2`."""
        name = self.header[column]
        if not name or self.header.count(name) == 1:
            return name
        return f"{name} #{self.header[: column + 1].count(name)}"

    def title(self, column: int) -> str:
        """Returns the column's name with its unit."""
        unit = self.units.get(column, "").strip("[]")
        return f"{self.header[column]} [{unit}]" if unit else self.header[column]

    def listed(self, columns: list[int]) -> str:
        return quoted(map(self.label, columns))

    def legend(self, column: int) -> list[str]:
        """Returns what lines around the table say of the column, as in `T : air (in 0.1 °C)`."""
        name = re.escape(re.sub(r"[(\[].*", "", self.header[column]).strip("# "))
        entry = re.compile(rf"^[# ]*{name} *[:=,-](.*)|(?:^|[#,:;]) *{name} (in [^,;]*)", re.I)
        lines = (",".join(filter(None, row)) for row in (*self.above, *self.below) if name)
        return [found[1] or found[2] or "" for found in map(entry.search, lines) if found]

    def cells(self, column: int) -> list[str]:
        return [row[column] for row in self.rows]

    def texts(self, column: int) -> list[str]:
        """Returns the different cells of a column of text, and nothing for any other column."""
        cells = dict.fromkeys(self.cells(column) if self.kind(column) == "text" else ())
        return list(cells)[:_MOST_LABELS]

    def names(self, column: int) -> list[str]:
        """Returns text that is kept, and so must not be garbled by a wrong code page."""
        for row, cell in enumerate(self.cells(column) if GUESSED_CODE_PAGE in self.notes else ()):
            if re.search(r"[^\0-\x7f]{3}|[\xa1-\xbf\xd7\xf7]", cell):
                raise self.fault(
                    row, column, 'is in an unknown code page. Set `encoding`, as in "cp1250"'
                )
        return self.cells(column)

    def kind(self, column: int) -> Kind:
        """Tells what most of the column's cells hold."""
        if column not in self._kinds:
            self._kinds[column] = self._usual_kind(column)
        return self._kinds[column]

    def _usual_kind(self, column: int) -> Kind:
        sample = self.rows[:: len(self.rows) // 1000 + 1]
        cells = [row[column] for row in sample if not is_gap(row[column])]
        if len(cells) < 100:
            cells = [cell for cell in self.cells(column) if not is_gap(cell)]
        counts = Counter(map(kind_of, cells[:: len(cells) // 100 + 1]))
        kinds: tuple[Kind, ...] = ("gap", "time", "number", "text")
        return max(kinds, key=counts.__getitem__)

    def _rows_with(self, column: int, value: str) -> list[int]:
        cells = self.cells(column)
        kept = [i for i, cell in enumerate(cells) if cell == value] or [
            i for i, cell in enumerate(cells) if _folded(cell) == _folded(value)
        ]
        if not kept:
            raise InputError(
                f'no row of {self.path} has "{value}" under {self.listed([column])}. '
                f"It has {quoted(dict.fromkeys(cells))}."
            )
        return kept

    def filtered(self, where: Mapping[str, Wanted]) -> "TextTable":
        table = self
        for name, wanted in where.items():
            column, values = table.column(name), wanted if isinstance(wanted, list) else [wanted]
            rows = {row for value in values for row in table._rows_with(column, str(value))}
            table = table.only(sorted(rows))
        return table

    def only(self, rows: list[int]) -> "TextTable":
        return replace(self, rows=[self.rows[i] for i in rows], lines=[self.lines[i] for i in rows])

    def with_columns(self, kept: Sequence[int]) -> "TextTable":
        """The names of the other columns are set aside, since they may show a unit or a zone."""
        dropped = [[self.title(c)] for c in range(len(self.header)) if c not in kept]
        return replace(
            self,
            asides=self.asides + dropped,
            header=[self.header[column] for column in kept],
            rows=[[row[column] for column in kept] for row in self.rows],
            units={kept.index(c): unit for c, unit in self.units.items() if c in kept},
        )

    def with_cells(self, column: int, cells: Iterable[str]) -> "TextTable":
        pairs = zip(self.rows, cells, strict=True)
        return replace(self, rows=[[*r[:column], cell, *r[column + 1 :]] for r, cell in pairs])

    def numbers(self, column: int) -> Floats:
        """Returns a column as numbers, with NaN for gaps."""
        mark = self.decimal or self._decimal_mark(column)
        values = np.full(len(self.rows), np.nan)
        for row, cell in enumerate(self.cells(column)):
            value = parse_number(cell, mark)
            if value is not None:
                values[row] = value
            elif shown_mark(cell):
                raise self.fault(
                    row, column, f'does not have the decimal mark "{mark}" of its column'
                )
            elif not is_gap(cell):
                marks = [] if re.match(r"(?!#).*\d", cell) else [{"gaps": [*self.gaps, cell]}]
                advice = ". If it marks a gap, set `gaps`" * len(marks)
                raise self.fault(row, column, f"is not a plain number{advice}", marks)
        return values

    def fault(self, row: int, column: int, problem: str, options: Iterable[Keys] = ()) -> Unsettled:
        return Unsettled(
            f"{self.path}, line {self.lines[row]}: {quoted([self.rows[row][column]])} under "
            f"{self.listed([column])} {problem}.",
            options,
        )

    def only_mark(self) -> str | None:
        """Returns the decimal mark, if the table's numbers show one and not the other."""
        marks = {mark for row in self.rows[:5000] for cell in row if (mark := shown_mark(cell))}
        return marks.pop() if len(marks) == 1 else None

    def _decimal_mark(self, column: int) -> str:
        """The column shows it, or else the rest of the table does."""
        cells = self.cells(column)
        if mark := next(filter(None, map(shown_mark, cells)), None):
            return mark
        doubtful = [i for i, c in enumerate(cells) if parse_number(c, ".") != parse_number(c, ",")]
        if not doubtful:
            return "."
        if mark := self.only_mark():
            return mark
        if self.delimiter == "," and not any("," in cell for cell in cells):
            return "."
        problem = 'could be thousands or a fraction. Set `decimal` to "." or ","'
        raise self.fault(doubtful[0], column, problem, either("decimal", ".,"))


def quoted(texts: Iterable[str], most: int = 30) -> str:
    shown = [f'"{text if len(text) <= 80 else text[:77] + "..."}"' for text in texts]
    shown = [text if text.isprintable() else ascii(text)[1:-1] for text in shown]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most} more" if shown[most:] else "")


def open_table(spec: TableFile) -> TextTable:
    """Reads all rows of the table. `where` is left to the caller."""
    cells, path = read_cells(spec), Path(spec.file)
    layout = find_layout(cells.rows, spec)
    header = _names(layout)
    header += [""] * (_width(layout, len(header), cells.delimiter, path) - len(header))
    rows = [(row.cells + [""] * len(header))[: len(header)] for row in layout.body]
    notes = [*cells.notes, *_skipped(layout.above, "above"), *_skipped(layout.footer, "below")]
    notes += layout.notes + [_NO_HEADER] * (not layout.header.line)
    if spec.gaps:
        notes.append(f"Cells that `gaps` marks as empty: {_empty_marked(rows, spec.gaps)}.")
    above, below, asides = (
        [[" ".join(row.cells)] if cells.delimiter == " " else row.cells for row in part]
        for part in (layout.above, layout.footer, layout.asides)
    )
    return TextTable(
        path,
        cells.delimiter,
        header,
        rows,
        [row.line for row in layout.body],
        {column: unit for column, unit in enumerate(layout.units) if not is_gap(unit)},
        above,
        below,
        asides + cells.asides,
        named=bool(layout.header.line),
        decimal=spec.decimal,
        gaps=spec.gaps,
        notes=notes,
    )


def _empty_marked(rows: list[list[str]], marks: Sequence[str | float]) -> int:
    """Empties the cells that hold one of the marks, however it is spelt, and counts them."""
    wanted = {mark.casefold() if isinstance(mark, str) else mark for mark in marks}
    marked = {
        cell
        for cell in {cell for row in rows for cell in row}
        if wanted & {cell.casefold(), parse_number(cell, shown_mark(cell) or ".")}
        or (not shown_mark(cell) and parse_number(cell, ",") in wanted)
    }
    count = sum(cell in marked for row in rows for cell in row)
    rows[:] = [["" if cell in marked else cell for cell in row] for row in rows]
    return count


def _names(layout: Layout) -> list[str]:
    """Names that repeat get the name of their group, from the row above."""
    names = [" ".join(name.split()) for name in layout.header.cells]
    while not names[-1]:
        names.pop()
    if layout.above and len(set(names)) < len(names):
        padded = layout.above[-1].cells + [""] * len(names)
        groups: Iterable[str] = accumulate(padded, lambda left, own: own or left)
        grouped = [
            f"{group} {name}".strip() if name and names.count(name) > 1 else name
            for group, name in zip(groups, names, strict=False)
        ]
        return grouped if len(set(grouped)) > len(set(names)) else names
    return names


def _width(layout: Layout, named: int, delimiter: str, path: Path) -> int:
    """Counts the columns in use, including remarks that have no name in the header.

    A row with a cell too many or too few is refused, since it would move values to another column.
    """
    usual = Counter(len(row.cells) for row in layout.body).most_common(1)[0][0]
    used = max(
        (c + 1 for c in range(named) if any(any(row.cells[c : c + 1]) for row in layout.body)),
        default=0,
    )
    width, slots = named, len(layout.header.cells)
    for line, cells in layout.body:
        extra = list(filter(None, cells[named:]))
        aligned = not delimiter or len(cells) == usual == slots
        remark = aligned and all(kind_of(cell) in ("text", "gap") for cell in extra)
        if (extra and not remark) or (delimiter and len(cells) < min(max(usual, used), named)):
            first = layout.header.line
            other = f"the header on line {first}" if first else "the first row"
            raise InputError(
                f"{path}, line {line}, has {len(cells)} cells, but {other} names {named} columns. "
                "Mend that line, or say where the table is with `header_line`, `first_line`, "
                "`last_line` or `delimiter`."
            )
        width = max(width, len(cells)) if extra else width
    return width


def _skipped(rows: list[Row], side: str) -> list[str]:
    if not rows:
        return []
    first, last = rows[0].line, rows[-1].line
    lines = f"Line {first} was" if first == last else f"Lines {first} to {last} were"
    start = quoted([next(cell for cell in rows[0].cells if cell)])
    return [f"{lines} skipped, {side} the table: {start}."]


def _folded(text: str) -> str:
    return " ".join(unicodedata.normalize("NFC", text).casefold().split())


def bare(name: str) -> str:
    """`Max Power`, `max_power` and `MaxPower` are one name."""
    return re.sub(r"[ _-]", "", _folded(name))
