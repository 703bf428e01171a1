"""Units in a column's name, and the factors between them."""

import math
import re
from dataclasses import dataclass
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
_DEGREES = re.compile(r"(?:°|º|(?<![a-z])deg ?)(?P<scale>[cf])(?![a-z])|[(\[](?P<bare>[cfk])[)\]]")


@dataclass(frozen=True)
class Unit:
    """value x factor + offset is in MW, MWh, money per MWh, degrees Celsius, or a share of 1."""

    text: str
    quantity: Quantity
    factor: float = 1.0  # NaN for a price per kWh that may be in cents
    offset: float = 0.0


def find_unit(name: str) -> Unit | None:
    """As in `Price [EUR/MWh]`, `load_kw`, `kWh` or `PriceEurPerKwh`."""
    return _in_words(name) or _in_words(_HUMP.sub("_", name))


def _in_words(name: str) -> Unit | None:
    name = re.sub(r"wh ?/ ?h\b", "w", name.lower())
    name = re.sub(r"wh ?/ ?(\d+ ?min|ptu|interval|period|day|d\b)", "wh ", name)
    return _find(_RATING.sub("", name)) or _find(name)  # `Roof 10 kW [W]` is in W


def _find(name: str) -> Unit | None:
    if found := _PRICE.search(name):
        cents = 0.01 if found["cents"] else 1.0
        return Unit(_spelt(found[0]), "price", cents / _PREFIXES[found["prefix"]])
    if found := _PER.search(name):
        factor = math.nan if found["prefix"] == "k" else 1 / _PREFIXES[found["prefix"]]
        return Unit(_spelt(found[0]), "price", factor)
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
        }[found["scale"] or found["bare"]]
    return Unit("%", "share", 0.01) if re.search(r"(?<!\d)%", name) else None


def doubt(unit: Unit, values: Floats) -> str | None:
    """Why values under this unit could be off by a factor of 100."""
    if math.isnan(unit.factor):
        return "is per kWh, but does not say whether in cents"
    if unit.quantity == "share" and 0 < np.abs(np.nan_to_num(values)).max() <= 1:
        return "is in %, but no value is above 1, so they may be shares already"
    return None


def unit_of_key(key: str) -> Unit | None:
    """The unit in which a scenario key counts; None for a factor."""
    if key.endswith("_c"):
        return Unit("°C", "temperature")
    if re.search(r"price|bid|cost", key):
        return Unit("money/MWh", "price")
    return find_unit(key) if re.search(r"_[km]wh?$", key) else None


def _spelt(text: str) -> str:
    text = re.sub(r"^(?!per|cts|snt|ore)[a-z]{3}(?=[ /_])", lambda m: m[0].upper(), text)
    return re.sub(r"([kmg]?)w", lambda m: m[1].upper().replace("K", "k") + "W", text)
