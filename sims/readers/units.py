"""Units in a column's name, and the factors between them."""

import math
import re
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from flexcosim.protocols.wire import Floats

Quantity = Literal["power", "energy", "price", "temperature", "share"]

_PREFIXES = {"": 1e-6, "k": 1e-3, "m": 1.0, "g": 1e3}
_CENTS = r"(?<![a-z])(?:(?:€|euro?)?(?:cts?|cents?|c)|centimes?|p|pence|[öøo]re|snt|rp|gr)\.?|¢"
_MONEY = r"[€$£]|(?<![a-z])(?:eur|euros?|usd|gbp|chf|[dns][koe]k|pln|czk|huf|ron|bgn|aud|cad|kr)"
_PRICE = re.compile(
    rf"(?:(?P<cents>{_CENTS})(?: ?(?:€|euro?))?|{_MONEY})"
    r"(?: ?/ ?|[_ ](?:per|pro|je)[_ ]|_)\(?(?P<prefix>[kmg])wh?"
)
_PER = re.compile(r"(?:/ ?|(?<![a-z])per[_ ])(?P<prefix>[kmg])wh?")
_ELECTRIC = re.compile(r"(?<![^\W_])(?<!/)(?P<prefix>[kmg]?)w(?P<hours>h?)(?:el?)?(?![^\W_]| ?/)")
_RATING = re.compile(r"(?<![\w/.,])\d+([.,]\d+)? ?[kmg]wh?(?![a-z])")
# Where the words of a name in camel case meet. `LoadkW` is in kW, but `PeakW` in W.
_HUMP = re.compile(
    r"(?<=[a-z])(?<!k(?=W))(?=[A-Z])|(?<=[A-Z])(?=Per|[KMG]Wh?\b)"
    r"|(?<=[A-Za-z])(?<![Pp]ea)(?=kW)|(?<=[Pp]eak)(?=W)"
)
_DEGREES = re.compile(
    r"(?:[°º] ?|(?<![a-z])deg(?:rees?|\.)?[ _]?)(?P<scale>[cf])(?![a-z])"
    r"|[(\[](?P<bare>[cfk])[)\]]|(?<![a-z])(?P<word>celsius|fahrenheit|kelvin)"
)
# `in 0.1 °C` and `x1000 kWh` count in multiples. In `Roof (10 kW)` the number is a rating.
_MULTIPLE = re.compile(
    r"(?:(?<=[(\[])|\bin )(?:(?P<part>0[.,]0*1)|1/(?P<divisor>10+))(?![\d.,])"
    r"|(?:\bin |(?<![a-z])[x*\N{MULTIPLICATION SIGN}] ?)(?P<times>10+|0[.,]0*1)(?![\d.,])",
    re.IGNORECASE,
)
# What follows a price per MW, if it is paid for each hour or for each row.
_HOURLY = re.compile(r"\)? ?(?:[/.*·_ -]|per|and|pro)+ ?(?:h|hr|hour|stunde)(?![a-z])")
_BY_ROW = re.compile(r"\)? ?(?:/|per) ?(?:isp|ptu|mtu|period|block|\d+ ?(?:min|h))")
# The time for which an energy is stated. `hh` is half an hour.
_FOR_A_TIME = re.compile(
    r"wh ?(?:/|[ _]per[ _]) ?(?:(?P<minutes>\d+)[ _-]?(?:min\w*|')|(?P<day>day|d|tag|dag)"
    r"|(?P<half>hh|half[ _-]?hour)|(?P<quarter>qh|quarter[ _-]?hour)"
    r"|ptu|isp|mtu|interval|period)(?![a-z])"
)


@dataclass(frozen=True)
class Unit:
    """value x factor + offset is in MW, MWh, money per MWh, degrees Celsius, or a share of 1."""

    text: str
    quantity: Quantity
    factor: float = 1.0  # NaN for a price per kWh that may be in cents
    offset: float = 0.0
    per: Literal["hour", "row", "block"] = "hour"  # of a price; a block is a row of over an hour
    implied: float = 1.0  # the part of `factor` that is easily missed, so `scale` may hold it
    indirect: bool = False  # it stands where it may be about something else, such as a label
    seconds: int | None = None  # for which an energy is stated, as in kWh/15min


def find_unit(name: str) -> Unit | None:
    """Finds the unit in a name such as `Price [EUR/MWh]`, `load_kw`, `kWh` or `PriceEurPerKwh`."""
    found = _MULTIPLE.search(name)
    if found and (
        unit := find_unit("[" + re.split(r"[)\]]", name[found.end() :])[0].strip() + "]")
    ):
        number = (found["part"] or found["times"] or found["divisor"]).replace(",", ".")
        times = 1 / float(number) if found["divisor"] else float(number)
        text = f"{times:g} {unit.text}"
        return replace(unit, text=text, factor=unit.factor * times, implied=times)
    return _in_words(name) or _in_words(_HUMP.sub("_", name))


def _in_words(name: str) -> Unit | None:
    """Also finds a unit whose parts are set apart, as in `K Wh` or `kW-hr`."""
    name = re.sub(r"((?<![^\W_])k|(?<=[(\[/])[mg])[ _](?=wh?(?![a-z]))", r"\1", name.lower())
    name = re.sub(r"(?<![/a-z])([kmg]w)[ ·.*-]?h(r|our)?s?(?= ?([)\]/]|$))", r"\1h", name)
    name = re.sub(r"wh ?/ ?h\b", "w", name)
    span, name = _FOR_A_TIME.search(name), _FOR_A_TIME.sub("wh ", name)
    unit = _find(_RATING.sub("", name)) or _find(name)  # `Roof 10 kW [W]` is in W
    if not (span and unit and unit.quantity == "energy"):
        return unit
    minutes = span["minutes"] or {"day": 1440, "half": 30, "quarter": 15}.get(
        span.lastgroup or "", 0
    )
    return replace(
        unit, seconds=60 * int(minutes) or None, indirect=span[0].endswith(("/hh", "/qh"))
    )


def _find(name: str) -> Unit | None:
    if found := _PRICE.search(name):
        cents = 0.01 if found["cents"] else 1.0
        return _price(found, cents / _PREFIXES[found["prefix"]])
    if found := _PER.search(name):
        factor = math.nan if found["prefix"] == "k" else 1 / _PREFIXES[found["prefix"]]
        return _price(found, factor)
    for found in _ELECTRIC.finditer(name):
        # A lone W is a unit only at the end or in brackets; elsewhere it may mean west.
        if found[0] != "w" or name[found.end() :][:1] in ("", ")", "]"):
            quantity: Quantity = "energy" if found["hours"] else "power"
            return Unit(_spelt(found[0]), quantity, _PREFIXES[found["prefix"]])
    if found := _DEGREES.search(name):
        return {
            "c": Unit("°C", "temperature"),
            "f": Unit("°F", "temperature", 5 / 9, -160 / 9),
            "k": Unit("K", "temperature", 1.0, -273.15),
        }[found["scale"] or found["bare"] or found["word"][0]]
    return Unit("%", "share", 0.01) if re.search(r"(?<!\d)%", name) else None


def _price(found: re.Match[str], factor: float) -> Unit:
    """Reserve is priced per MW, for an hour or for a whole block of hours."""
    unit, rest = Unit(_spelt(found[0]), "price", factor), found.string[found.end() :]
    if found[0].endswith("h"):
        return unit
    if _HOURLY.match(rest):
        return replace(unit, text=f"{unit.text}/h")
    return replace(unit, per="row" if _BY_ROW.match(rest) else "block")


def apparent_units(name: str) -> list[Unit]:
    """Finds units as in `Rating (kVA)`. Only a line's rating counts in these."""
    prefixes = re.findall(r"(?<![a-z])(?:([km])[ _]?)?va(?![a-z])", name.lower())
    return [
        Unit(_spelt(f"{prefix}w")[:-1] + "VA", "power", _PREFIXES[prefix]) for prefix in prefixes
    ]


def doubt(unit: Unit, values: Floats) -> str | None:
    """Says why values under this unit could be off by a factor of 100."""
    if math.isnan(unit.factor):
        return "is per kWh, but does not say whether in cents"
    if unit.text == "%" and 0 < np.abs(np.nan_to_num(values)).max() <= 2:
        return "is in %, but no value is above 2, so they may be shares already"
    return None


def unit_of_key(key: str) -> Unit | None:
    """Returns the unit in which a scenario key counts, or None for a factor."""
    if key.endswith("_c"):
        return Unit("°C", "temperature")
    if key in ("mw", "mva"):  # of a line's limit
        return Unit(key.upper(), "power")
    if re.search(r"price|bid|cost", key):
        return Unit("money/MWh", "price")
    return find_unit(key) if re.search(r"_[km]wh?$", key) else None


def fits(unit: Unit, wanted: Unit | None) -> bool:
    """Tells whether values in `unit` can become those of a key. None stands for a factor."""
    if wanted is None:
        return unit.quantity == "share"
    return unit.quantity == wanted.quantity or (unit.quantity, wanted.quantity) == (
        "energy",
        "power",
    )


def _spelt(text: str) -> str:
    text = re.sub(r"^(?!per|cts|snt|ore)[a-z]{3}(?=[ /_])", lambda m: m[0].upper(), text)
    return re.sub(r"([kmg]?)w", lambda m: m[1].upper().replace("K", "k") + "W", text)
