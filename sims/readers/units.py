"""Units in a column's name, and the factors between them."""

import re
from dataclasses import dataclass
from typing import Literal

Quantity = Literal["power", "energy", "price", "temperature", "share"]

_PREFIXES = {"": 1e-6, "k": 1e-3, "m": 1.0, "g": 1e3}
_CENTS = r"(?<![a-z])(?:ct|cents?|c|c€|€c|€ct|eurocents?|p|öre|øre|ore|snt)|¢"
_MONEY = r"[€$£]|(?<![a-z])(?:euros?|usd|gbp|chf|[dns][koe]k|pln|czk|huf|ron|bgn|aud|cad|kr)"
_PRICE = re.compile(
    rf"(?:(?P<cents>{_CENTS})|{_MONEY})(?: ?/ ?|[_ ]per[_ ]|_)\(?(?P<prefix>[kmg])wh?"
)
_PER = re.compile(r"(?:/ ?|(?<![a-z])per[_ ])(?P<prefix>[kmg])wh?")
_ELECTRIC = re.compile(r"(?<![^\W_])(?<!/)(?P<prefix>[kmg]?)w(?P<hours>h?)(?:el?)?(?![^\W_]| ?/)")
_DEGREES = re.compile(r"(?:°|º|(?<![a-z])deg ?)(?P<scale>[cf])(?![a-z])|[(\[](?P<bare>[cfk])[)\]]")


@dataclass(frozen=True)
class Unit:
    """value x factor + offset is in MW, MWh, money per MWh, degrees Celsius, or a share of 1."""

    text: str
    quantity: Quantity
    factor: float = 1.0
    offset: float = 0.0


def find_unit(name: str) -> Unit | None:
    """As in `Price [EUR/MWh]`, `load_kw` or `kWh`."""
    name = re.sub(r"wh ?/ ?h\b", "w", name.lower())
    name = re.sub(r"wh ?/ ?(\d+ ?min|ptu|interval|period|day|d\b)", "wh ", name)
    if found := _PRICE.search(name) or _PER.search(name):
        cents = 0.01 if found.groupdict().get("cents") else 1.0
        return Unit(_spelt(found[0]), "price", cents / _PREFIXES[found["prefix"]])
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


def unit_of_key(key: str) -> Unit | None:
    """The unit in which a scenario key counts; None for a factor."""
    if key.endswith("_c"):
        return Unit("°C", "temperature")
    if re.search(r"price|bid|cost", key):
        return Unit("money/MWh", "price")
    return find_unit(key) if re.search(r"_[km]wh?$", key) else None


def _spelt(text: str) -> str:
    text = re.sub(r"[a-z]{3}(?=[ /_])", lambda m: m[0].upper() if m[0] != "per" else m[0], text)
    return re.sub(r"([kmg]?)w", lambda m: m[1].upper().replace("K", "k") + "W", text)
