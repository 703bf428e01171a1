"""Reads a delimited text file into named columns of text, and text into numbers."""

import codecs
import csv
import io
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from flexcosim.protocols.wire import Floats
from flexcosim.sims.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_GAPS = {"", "-", "na", "n/a", "n/e", "nan", "null"}


def read_text(path: Path) -> str:
    """A file in UTF-8, or in the encoding that its byte-order mark names."""
    try:
        raw = path.read_bytes()
    except FileNotFoundError:
        raise InputError(f"the file {path} does not exist.") from None
    except (OSError, ValueError) as error:
        raise InputError(f"{path} cannot be read: {getattr(error, 'strerror', error)}.") from None
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8-sig")
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}, is not UTF-8 text. Save it as UTF-8.") from None
    if "\0" in text:
        raise InputError(f"{path} is not UTF-8 text. Save it as UTF-8.")
    return text.replace("\r\n", "\n").replace("\r", "\n")


@dataclass(frozen=True)
class TextTable:
    path: Path
    delimiter: str
    header: list[str]
    rows: list[list[str]]
    lines: list[int]  # of each row in the file

    def column(self, wanted: str) -> int:
        """The column of this name, or else the only one that has it in its name."""
        names, word = [name.casefold() for name in self.header], wanted.strip().casefold()
        found = [i for i, name in enumerate(names) if name == word] or [
            i for i, name in enumerate(names) if word in name
        ]
        if len(found) != 1:
            problem = "fits several columns of" if found else "is not a column of"
            options = self.listed(found or list(range(len(names))))
            raise InputError(f'"{wanted}" {problem} {self.path}: {options}.')
        return found[0]

    def listed(self, columns: list[int]) -> str:
        return ", ".join(f'"{self.header[column]}"' for column in columns)

    def where(self, column: int, value: str) -> "TextTable":
        kept = [i for i, row in enumerate(self.rows) if row[column] == value]
        if not kept:
            raise InputError(f'no row of {self.path} has "{value}" under {self.listed([column])}.')
        rows, lines = [self.rows[i] for i in kept], [self.lines[i] for i in kept]
        return TextTable(self.path, self.delimiter, self.header, rows, lines)

    def numbers(self, column: int) -> Floats:
        """A column as numbers, with NaN for gaps. A comma may be the decimal mark."""
        cells = [row[column].replace("\N{MINUS SIGN}", "-") for row in self.rows]
        mark = self._decimal_mark(cells, column)
        values = np.full(len(cells), np.nan)
        for row, cell in enumerate(cells):
            if cell.casefold() in _GAPS:
                continue
            plain = cell.replace(mark, ".")
            if not _NUMBER.fullmatch(plain) or np.isinf(float(plain)):
                raise self.fault(row, column, "is not a plain number")
            values[row] = float(plain)
        return values

    def fault(self, row: int, column: int, problem: str) -> InputError:
        return InputError(
            f'{self.path}, line {self.lines[row]}: "{self.rows[row][column]}" under '
            f"{self.listed([column])} {problem}."
        )

    def _decimal_mark(self, cells: list[str], column: int) -> str:
        mark = "," if any("," in cell for cell in cells) else "."
        marked = [row for row, cell in enumerate(cells) if mark in cell]
        if mark == "," and any("." in cell for cell in cells):
            problem = "has a comma in a column that also has points. Remove thousands separators"
            raise self.fault(marked[0], column, problem)
        usual = "," if self.delimiter == ";" else "."
        if marked and mark != usual and all(_GROUPED.fullmatch(cells[row]) for row in marked):
            problem = (
                f'could be thousands or a fraction. Use "{usual}" for fractions, and no grouping'
            )
            raise self.fault(marked[0], column, problem)
        return mark


def read_table(path: Path) -> TextTable:
    """The first line that is not empty is the header, and it shows the delimiter."""
    text = read_text(path)
    first = next((line for line in text.split("\n") if line.strip(" \t,;")), "")
    delimiter = max("\t;,", key=re.sub(r'"[^"]*"', "", first).count)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        numbered = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}, is not CSV: {error}.") from None
    numbered = [(line, row) for line, row in numbered if any(row)]
    if len(numbered) < 2:
        raise InputError(f"{path} has no rows under a header.")
    (header_line, header), *body = numbered
    while not header[-1]:
        header.pop()
    if len(header) == 1 and any(re.search(r"[\t;,]", row[0]) or row[1:] for _, row in body):
        raise InputError(
            f'{path}, line {header_line}: "{header[0]}" is not a header with a name for each '
            "column. Remove any lines above the header."
        )
    for line, row in body:
        if any(row[len(header) :]) or len(row) < len(header):
            raise InputError(
                f"{path}, line {line}, has {len(row)} cells, but the header on line "
                f"{header_line} has {len(header)}."
            )
    return TextTable(path, delimiter, header, [row for _, row in body], [line for line, _ in body])
