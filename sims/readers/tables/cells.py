"""The rows of a CSV file or a workbook, as text."""

import csv
import io
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from decimal import Decimal
from itertools import islice
from pathlib import Path
from typing import Any, Literal, NamedTuple

from flexcosim.sims.errors import InputError
from flexcosim.sims.readers.entries import Unsettled, either
from flexcosim.sims.readers.keys import TableFile
from flexcosim.sims.readers.tables.numbers import is_gap, is_number
from flexcosim.sims.readers.tables.stamps import parse_span
from flexcosim.sims.readers.tables.text import check_size, decode, read_bytes, unicode_encoding

Kind = Literal["gap", "number", "time", "text"]
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel file. Save it as .xlsx or CSV",
    b"\x1f\x8b": "compressed. Unpack it",
    b"PAR1": "a Parquet file. Save it as CSV",
    b"%PDF": "a PDF file, not a table",
}
_UTF8_LETTER = re.compile(rb"[\xc2-\xdf][\x80-\xbf]|[\xe0-\xef][\x80-\xbf]{2}")
GUESSED_CODE_PAGE = "It is not UTF-8 and was read as cp1252. If letters are wrong, set `encoding`."
_LITERAL = re.compile(r'"[^"]*"|[\\_*].|\[[^]]*]')  # in a number format
_STAMP_AND_MORE = re.compile(r"\d.*[;\t|]")  # what a decimal comma cuts off a row
_MAX_CELLS = 50_000_000
_UNCALCULATED = re.compile(
    rb'<c r="(\w+)"(?![^>]*t="str")[^>]*><f[^<]*(?:</f>)?(?:<v ?/>|<v></v>)?</c>'
)


class Row(NamedTuple):
    line: int
    cells: list[str]


@dataclass(frozen=True)
class Cells:
    rows: list[Row]  # without the empty ones
    delimiter: str  # empty for a workbook
    notes: list[str] = field(default_factory=list)
    asides: list[list[str]] = field(default_factory=list)  # a workbook's text outside these rows


def kind_of(cell: str) -> Kind:
    if is_gap(cell):
        return "gap"
    return "number" if is_number(cell) else "time" if parse_span(cell) else "text"


def read_cells(spec: TableFile) -> Cells:
    """The content tells the format, whatever the file's name."""
    path, encoding, sheet = Path(spec.file), spec.encoding, spec.sheet
    raw = read_bytes(path)
    if raw.startswith(b"PK\x03\x04"):
        return _workbook(raw, path, spec)
    for start, what in _OTHER_FORMATS.items():
        if raw.startswith(start):
            raise InputError(f"{path} is {what}.")
    if sheet is not None:
        raise InputError(f'{path} is not a workbook, so it has no sheet "{sheet}".')
    shown = unicode_encoding(raw)
    chosen = shown if shown not in (None, "utf-8") else encoding or shown
    if chosen is None and len(_UTF8_LETTER.findall(raw)) > raw.decode(errors="replace").count(
        "\ufffd"
    ):
        decode(raw, path, "utf-8", "Most of the file is: mend that line, or set `encoding`.")
    text = decode(raw, path, chosen or "cp1252", 'Set `encoding`, as in "cp1250".')
    if re.match(r"\s*<(!doctype|html|\?xml)", text[:200], re.IGNORECASE):
        raise InputError(f"{path} is a web page or XML, not a table. Download it as CSV or xlsx.")
    cells = _delimited(unicodedata.normalize("NFC", text), path, spec.delimiter)
    if chosen is None:
        cells.notes.append(GUESSED_CODE_PAGE)
    return cells


def _delimited(text: str, path: Path, delimiter: str | None) -> Cells:
    if declared := re.match(r'"?sep=(.)"?[,;\t]*(?=\n)', text, re.IGNORECASE):
        delimiter, text = delimiter or declared[1], text[declared.end() :]
    if delimiter is None:
        fits = {mark: _fit(text[:100_000], mark, path) for mark in "\t;,|"}
        delimiter = max(fits, key=fits.__getitem__)
        if not fits[delimiter][1] and _is_spaced(text):
            return Cells(list(_split(text, " ", path)), " ", ["Spaces set its columns apart."])
    return Cells(list(_split(text, delimiter, path)), delimiter)


def _is_spaced(text: str) -> bool:
    """Tells whether most lines are several numbers or times with spaces between them."""
    lines = [line.strip() for line in text[:100_000].split("\n")[:400] if line.strip()]
    rows = (line.split() for line in lines if kind_of(line) == "text")
    return 2 * sum(sum(kind_of(c) in ("number", "time") for c in r) > 1 for r in rows) > len(lines)


def _fit(text: str, delimiter: str, path: Path) -> tuple[bool, int]:
    """The right delimiter splits a row of names, and leaves the most numbers and times whole."""
    rows: list[list[str]] = []
    try:
        for row in islice(_split(text, delimiter, path), 200):
            rows.append(row.cells)
    except InputError:
        pass  # the rows so far must tell; if this delimiter wins, the fault is met again
    split = [row for row in rows if len(row) > 1]
    kinds = [(cell, kind_of(cell)) for row in split for cell in row]
    names = (kind == "text" and not _STAMP_AND_MORE.match(cell) for cell, kind in kinds)
    named = any(names) and 2 * len(split) > len(rows) - 20
    whole = sum(kind in ("number", "time") for _, kind in kinds)
    return named, whole * (named or len(split) == sum(row[0][:1] != "#" for row in rows))


def _split(text: str, delimiter: str, path: Path) -> Iterator[Row]:
    def parse(source: str) -> Any:
        return csv.reader(io.StringIO(source), delimiter=delimiter, skipinitialspace=True)

    if delimiter == " ":
        text = "\n".join(" ".join(line.split()) for line in text.split("\n"))
    reader, line = parse(text), 1
    try:
        for cells in reader:
            if reader.line_num > line and any(
                delimiter in cell.partition("\n")[2] or cell.endswith("\n") for cell in cells
            ):
                raise InputError(f"{path}, line {line}, opens a quote that it does not close.")
            if cells and delimiter in cells[0] and not any(cells[1:]):
                inner = next(parse(cells[0]))  # a spreadsheet wrapped the whole line in quotes
                cells = inner if kind_of(cells[0].strip()) == "text" else cells
            cells = [cell.strip() for cell in cells]
            if any(cells):
                yield Row(line, cells)
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}, line {line}, is not CSV: {error}.") from None


def _workbook(raw: bytes, path: Path, spec: TableFile) -> Cells:
    try:
        sheets, formats = _sheets(raw, path)
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its parsers raise
        raise InputError(
            f"{path} is no xlsx workbook, or is damaged ({error}). Unpack a zip archive first."
        ) from None
    if spec.sheet is not None:
        names = [name for name in sheets if name.casefold() == spec.sheet.casefold()]
    else:
        names = [name for name, rows in sheets.items() if rows]
        names = [name for name in names if _holds_table(sheets[name])] or names[:1] or [*sheets]
    if len(names) != 1:
        listed = ", ".join(f'"{name}"' for name in names or sheets)
        message = f"{path} has the sheets {listed}: set `sheet` to one of them."
        raise Unsettled(message, either("sheet", names or sheets))
    rows = sheets.pop(names[0])
    asides = [names, sorted(formats[names[0]])]
    for other in sheets.values():  # a sheet of remarks may name the unit or the zone
        asides += [row.cells for row in other] if not _holds_table(other) or len(other) < 20 else []
    if all(len(row.cells) == 1 for row in rows):  # CSV lines that were opened as one column
        lines = {row.line: row.cells[0] for row in rows}
        text = "\n".join(lines.get(line + 1, "") for line in range(max(lines, default=0)))
        return replace(_delimited(text, path, spec.delimiter), asides=asides)
    return Cells(rows, "", [f'The sheet "{names[0]}" was read.'] * bool(sheets), asides)


def _holds_table(rows: list[Row]) -> bool:
    return any(kind_of(cell) in ("number", "time") for row in rows[1:200] for cell in row.cells)


def _sheets(raw: bytes, path: Path) -> tuple[dict[str, list[Row]], dict[str, set[str]]]:
    """Returns each sheet's rows, and the text that its number formats show beside numbers."""
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        check_size(path, sum(member.file_size for member in archive.infolist()))
        for name in archive.namelist():
            if "worksheets/" in name and (found := _UNCALCULATED.search(archive.read(name))):
                raise InputError(
                    f"{path}: the formula in {found[1].decode()} has no stored result. "
                    "Open the workbook in a spreadsheet and save it."
                )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which hold no values
        book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
        formats = {sheet.title: set[str]() for sheet in book.worksheets}
        rows = {s.title: list(_sheet_rows(s, path, formats[s.title])) for s in book.worksheets}
    return rows, {name: {re.sub(r'["\\]', "", f) for f in used} for name, used in formats.items()}


def _sheet_rows(sheet: Any, path: Path, formats: set[str]) -> Iterator[Row]:
    sheet.reset_dimensions()  # some exporters state a wrong size, which would cut the table
    count = 0
    for line, row in enumerate(sheet.iter_rows(), 1):
        if (count := count + len(row) + 1) > _MAX_CELLS:
            raise InputError(f"{path} has more than {_MAX_CELLS:,} cells in a sheet.")
        cells = [_as_shown(cell) for cell in row]
        shown = (cell.number_format for cell in row if cell.value is not None)
        formats.update(form for form in shown if '"' in form or "\\" in form)
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield Row(line, cells)


def _as_shown(cell: Any) -> str:
    """A cell that is formatted as a percentage holds 0.5 and shows 50%."""
    if type(cell.value) in (int, float) and "%" in _LITERAL.sub("", cell.number_format):
        return _as_text(float(Decimal(repr(cell.value)).scaleb(2))) + "%"
    return _as_text(cell.value)


def _as_text(value: Any) -> str:
    if isinstance(value, datetime):
        if value.year <= 1900:  # 24:00 in a column of times
            return f"{24 + value.hour}:{value:%M:%S}"
        return f"{value + timedelta(milliseconds=500):%Y-%m-%d %H:%M:%S}"
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    if isinstance(value, float):
        # A fourth decimal keeps a true number from looking like thousands.
        return re.sub(r"(\.\d{3})$", r"\g<1>0", repr(value)).removesuffix(".0")
    return "" if value is None else unicodedata.normalize("NFC", str(value).strip())
