"""Numbers as they are written with a decimal point or a decimal comma."""

import math
import re
import unicodedata
from decimal import Decimal

GAPS = {"", "-", "--", "\N{EN DASH}", "\N{EM DASH}"}
GAPS |= {"na", "n/a", "n.a.", "n/e", "nan", "null", "none", "#n/a", "#nv"}
_PLAIN = str.maketrans(
    {"\N{MINUS SIGN}": "-", "\N{EN DASH}": "-", "\N{RIGHT SINGLE QUOTATION MARK}": "'"}
)


def _pattern(mark: str, group: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}([{group} '])\d{{3}}(?:\1\d{{3}})*(?:[{mark}]\d*)?"
    plain = rf"(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?"
    return re.compile(rf"[+-]?(?:{plain}|{grouped})", re.ASCII)


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_TO_PYTHON = {".": str.maketrans("", "", ", '"), ",": str.maketrans(",", ".", ". '")}


def is_gap(cell: str) -> bool:
    return cell.casefold() in GAPS


def parse_number(cell: str, mark: str) -> float | None:
    """Reads a finite number with this decimal mark, or else returns None. 50% is 0.5."""
    if cell.endswith("%") and "%" not in cell[:-1]:
        percent = parse_number(cell[:-1].rstrip(), mark)
        return None if percent is None else float(Decimal(repr(percent)).scaleb(-2))
    if not cell.isascii():
        # Only wide digits and spaces are folded: a superscript must not become a digit.
        cell = "".join(
            unicodedata.normalize("NFKC", c) if c.isspace() or c >= "\uff00" else c for c in cell
        ).translate(_PLAIN)
    if not _PATTERNS[mark].fullmatch(cell):
        return None
    value = float(cell.translate(_TO_PYTHON[mark]))
    return value if math.isfinite(value) else None


def is_number(cell: str) -> bool:
    return parse_number(cell, ".") is not None or parse_number(cell, ",") is not None


def shown_mark(cell: str) -> str | None:
    """Returns the decimal mark, if the cell is a number with only one. 1.234 shows none."""
    if "." not in cell and "," not in cell:
        return None
    marks = [mark for mark in ".," if parse_number(cell, mark) is not None]
    return marks[0] if len(marks) == 1 else None
