"""The unit of a table's column, wherever the file states it."""

import math
import re
from collections.abc import Iterator
from dataclasses import replace

from flexcosim.sims.readers.tables.numbers import is_number
from flexcosim.sims.readers.tables.table import TextTable
from flexcosim.sims.readers.times.dates import holds_times
from flexcosim.sims.readers.units import Quantity, Unit, apparent_units, find_unit

UNIT_COLUMNS = ("unit", "units", "einheit", "eenheid", "unité", "uom")
SHARE = Unit("share", "share")
_IN_TEXT = re.compile(
    rf"(?:\bin |[(\[]|^(?:{'|'.join(UNIT_COLUMNS)}):? )"
    r"((?:0[.,]0*1 ?|1/10+ |(?<=in )10+ |x ?10+ )?[^\s\d,;()\[\]]+)(?![^\s,;)\]]|[)\]]?:)",
    re.IGNORECASE,
)
# `°C x 10` may mean tenths of a degree, or tens.
_FACTOR_BEHIND = re.compile(r"(?:[*/\N{MULTIPLICATION SIGN}]|(?<![a-z])x) ?10+ ?(?:[)\]]|$)")
_FRACTION = re.compile(r"tenths|hundredths|zehntel|tienden|(\bin |[(\[])0[.,]0*1\b", re.IGNORECASE)
_MULTIPLIER = re.compile(
    r"(scal(e|ing)[ _]?factor|multiplier)\W*(?!1([.,]0*)?(?![\d.,]))\d", re.IGNORECASE
)
# These are known to be units, but not how they convert.
_UNCONVERTED: dict[Quantity, re.Pattern[str]] = {
    "power": re.compile(
        r"(?<![^\W_])([km]?varh?|[km]wp|twh?|kwt|[kmg]j|therms?|(mm|k)?btu)(?![^\W_])", re.I
    ),
    "price": re.compile(r"(?<![^\W_])(ct|cents?|pence|[öø]re)(?![^\W_]|/)|¢", re.I),
    "temperature": re.compile(r"\bt(emp\w*?)?(_[fkFK]|[FK])\b|\bTemp\w*?[_ ]?[FK]\b"),
}
_GLUED = re.compile(r"(?i:[kmg]wh|kw(?![a-z]))|[kMG]W")  # as in `usagekwh` and `kW15`
_PER_SIZE = re.compile(r"\S+/(m\^?[2²]|[km]?wp|[km]?w\b|k\b)\S*", re.IGNORECASE)  # as W/m²
_SYMBOLS = {
    r"(tenths|zehntel|tienden?)( of| van)?( an?| een)?": "0.1",
    r"hundredths( of)?( an?)?": "0.01",
    r"thousands of": "1000",
    r"((deg(rees?|\.)?|grad(en)?) ?)?(celsius|centigrade)|deg(rees?|\.)? C": "°C",
    r"((deg(rees?|\.)?) ?)?fahrenheit|deg(rees?|\.)? F": "°F",
    r"(?<=[01] )(degrees?|grad(en)?)(?! k)": "°C",
    r"кВт[ ·*.]?ч": "kWh",
    r"кВт": "kW",
    r"per ?cent|pro[cz]ent(en)?": "%",
    **{
        rf"{word}watts?{hours}": f"{prefix}W{'h' if hours else ''}"
        for word, prefix in (("kilo", "k"), ("mega", "M"), ("giga", "G"), ("", ""))
        for hours in (r"[ _-]?(hours?|stunden?|uur)", "")
    },
}


def own_unit(table: TextTable, column: int) -> Unit | None:
    """Finds the unit in the column's cells, its name, or a line that describes it."""
    title = table.title(column)
    named = find_unit(title) or next((replace(u, indirect=True) for u in _units_in(title)), None)
    if _holds_percentages(table, column, named):
        return SHARE
    described = (
        unit
        for text in table.legend(column)
        for unit in _units_in(text if re.search(r"\w +\w|[(\[]", text) else f"[{text.strip()}]")
    )
    return named or next(map(_implied, described), None)


def stated_units(table: TextTable, column: int) -> list[Unit]:
    """Returns the column's own unit, or else those in a column of units, in titles and in labels.

    More than one leaves the unit open.
    """
    cells = {cell for at in _unit_columns(table, column) for cell in table.cells(at)}
    units = [unit for cell in sorted(cells) if (unit := find_unit(f"[{cell}]"))]
    numeric = [c for c in range(len(table.header)) if c != column and _holds_values(table, c)]
    if own := own_unit(table, column):
        named_mw = table.header[column].casefold() == "mw"  # CAISO's name for any value
        rivals = [
            u
            for u in units
            if u.quantity == own.quantity or {u.quantity, own.quantity} == {"power", "energy"}
        ]
        return distinct([*rivals * (not numeric and not named_mw), own])
    if units:
        return distinct(units)
    others = (other for other in range(len(table.header)) if other != column)
    legends = [
        text for other in others if table.kind(other) == "number" for text in table.legend(other)
    ]
    for row in table.above:
        texts = [cell for cell in row if cell]
        of_another = any(text and text in ",".join(texts) for text in legends)
        if not (of_another or any(map(is_number, texts))):  # as in `Losses (%), 14`
            units += _units_in(" ".join(texts).lstrip("# "))
    # Beside other values, a unit that stands alone may be theirs.
    loose = _loose_units(table) if units or not numeric else ()
    return distinct([*(replace(unit, indirect=True) for unit in loose), *units])


def distinct(units: list[Unit]) -> list[Unit]:
    return list({(u.quantity, repr(u.factor), u.offset, u.per): u for u in units}.values())


def _holds_values(table: TextTable, column: int) -> bool:
    """A number that never changes, such as that of a meter, is a label."""
    numeric = table.kind(column) == "number" and not holds_times(table, column)
    return numeric and (len(table.rows) < 2 or len(set(table.cells(column))) > 1)


def _loose_units(table: TextTable) -> Iterator[Unit]:
    """Yields units that fill a cell around the table, stand in a footer, or end all rows' labels.

    `KW` and `MW` on their own are left out, since they also name weeks and countries.
    """
    for row in (*table.above, *table.below):
        if not any(map(is_number, row)):
            words = [cell.lstrip("# ") for cell in row]
            alone = (w for w in words if re.fullmatch(r"[^\s\d_]{2,}", w) and w != "KW")
            yield from (u for w in alone if (u := find_unit(w)) and len(w) <= len(u.text) + 3)
            yield from _units_in(" ".join(words)) if row in table.below else ()
    for column in range(len(table.header)):
        labels = table.texts(column)
        units = [unit for label in labels if (unit := _label_unit(_with_symbols(label)))]
        yield from units if len(units) == len(labels) else ()


def _label_unit(label: str) -> Unit | None:
    last = re.search(r"[(\[][^\d(\[]*[)\]]$|(?<![\d ]) ?[^\s\d_]+$", label)
    if not last or re.search(r"\d ?\w*$|(?<![(\[])\b[KMG]?W$", label) or _PER_SIZE.search(label):
        return None
    return find_unit(label) if find_unit(last[0]) else None


def mentioned_units(table: TextTable, column: int) -> dict[Unit, str]:
    """Finds every unit that the file shows anywhere, each with the first text that shows it."""
    columns = range(len(table.header))
    texts = [table.title(column), *map(table.title, columns)]
    texts += [" ".join(filter(None, row)) for row in (*table.above, *table.below, *table.asides)]
    texts += [text for other in columns for text in table.texts(other)]
    found: dict[Unit, str] = {}
    for text in dict.fromkeys(texts):
        for unit in _mentions(text):
            found.setdefault(unit, text)
    return found


def _mentions(text: str) -> Iterator[Unit]:
    plain = _PER_SIZE.sub("", re.sub(r" ?/ ?| per ", "/", _with_symbols(text)))
    for word in re.split(r"[\s,;:=()\[\]]+", plain):
        word = word.lstrip("0123456789.#") if "%" not in word else word
        if word.casefold() != "w" or plain.strip("# ") == "W":  # among words, W is west
            glued = _GLUED.search(word)
            unit = find_unit(word) or find_unit(glued[0] if glued else word.partition("/")[0])
            yield from filter(None, [unit])
    yield from (*_units_in(plain), *apparent_units(plain))
    for quantity, pattern in _UNCONVERTED.items():
        yield from (Unit(found[0], quantity, math.nan) for found in pattern.finditer(plain))


def stated_apparent_units(table: TextTable, column: int) -> list[Unit]:
    """Returns the units of apparent power in the first of the same places that states any."""
    for texts in (
        [table.title(column), *table.legend(column)],
        {cell for at in _unit_columns(table, column) for cell in table.cells(at)},
        [cell for row in table.above for cell in row],
    ):
        if units := {unit.text: unit for text in sorted(texts) for unit in apparent_units(text)}:
            return list(units.values())
    return []


def unread_factor(table: TextTable, column: int, units: list[Unit]) -> str | None:
    """Returns what the file says of a factor on the values, if that is no part of their unit."""
    own = [table.title(column), *table.legend(column)]
    is_multiple = any(unit.text[0].isdigit() for unit in units)
    found = [text for text in own if _FACTOR_BEHIND.search(text) and units]
    found += [text for text in own if _FRACTION.search(text) and not is_multiple]
    found += [text for row in table.above if _MULTIPLIER.search(text := ",".join(row))]
    return found[0].strip() if found else None


def _holds_percentages(table: TextTable, column: int, named: Unit | None) -> bool:
    """Tells whether cells are written as 50%, and so are shares once they are numbers."""
    cells = table.cells(column)
    if not any(cell.endswith("%") for cell in cells):
        return False
    for row, cell in enumerate(cells) if named or table.delimiter else ():
        if is_number(cell) and not cell.endswith("%") and cell.strip("0.,"):
            raise table.fault(row, column, "lacks the % of the other cells. Write all alike")
    return True


def _with_symbols(text: str) -> str:
    plain = re.sub(r"[(\[]in ", " in ", text)
    for words, symbol in _SYMBOLS.items():
        plain = re.sub(rf"\b(?:{words})(?!\w)", symbol, plain, flags=re.IGNORECASE)
    return plain


def _units_in(text: str) -> list[Unit]:
    plain = _with_symbols(text)
    found = (
        find_unit(f"[in {part}]") if part[0].isdigit() else find_unit(f"[{part}]")
        for part in _IN_TEXT.findall(plain)
    )
    return [unit if plain == text else _implied(unit) for unit in found if unit]


def _implied(unit: Unit) -> Unit:
    return replace(unit, implied=unit.factor)


def _unit_columns(table: TextTable, column: int) -> list[int]:
    """Finds the columns of units. If each column of values has one, it is the one beside it."""
    found = [at for at, name in enumerate(table.header) if name.casefold() in UNIT_COLUMNS]
    numeric = {at for at in range(len(table.header)) if found[1:] and table.kind(at) == "number"}
    sides = [side for side in (1, -1) if {at - side for at in found} <= numeric]
    beside = [column + side for side in sides if column + side in found]
    return beside or found
