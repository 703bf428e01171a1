"""A picture of who takes part in a scenario, and who deals with whom."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from html import escape
from importlib.resources import files
from typing import Any

from flexcosim.agents.grids.grid import built_in
from flexcosim.protocols.bus import TSO
from flexcosim.sims.report.style import GREY, actor_colours
from flexcosim.sims.report.words import count, number

Keys = Mapping[str, Any]

_MOST_CHILDREN = (2, 4, 2, 1)  # by depth. The others are drawn as one
# Each is a path in a square of 16.
_ICONS = {
    "grid": "M4 15 8 1l4 14M3 5h10M2 8.5h12M5.5 10l6 4M10.5 10l-6 4",
    "plant": "M1.5 14.5v-8l4 2.5V6.5l4 2.5V2h4v12.5z",
    "wind": "M8 15V7M8 7V1M8 7l5 3M8 7l-5 3M5.5 15h5",
    "sun": "M8 5a3 3 0 1 0 .01 0M8 1v2M8 13v2M1 8h2M13 8h2M3 3l1.4 1.4M13 3l-1.4 1.4"
    "M3 13l1.4-1.4M13 13l-1.4-1.4",
    "battery": "M1.5 4.5h11v7h-11zM14.5 7v2M4.5 6.5v3M7 6.5v3",
    "car": "M1.5 11.5v-3l2-4h9l2 4v3zM1.5 8.5h13M4 11.5v2M12 11.5v2",
    "heat": "M4 14c-3-4 3-8 0-12M8 14c-3-4 3-8 0-12M12 14c-3-4 3-8 0-12",
    "home": "M1.5 8 8 2l6.5 6M3.5 7v7h9V7",
    "plug": "M5.5 1.5v3M10.5 1.5v3M3.5 4.5h9V7a4.5 4 0 0 1-9 0zM8 11v4",
}
# By the scenario's key: the icon, and the name of one and of several.
_DEVICES = {
    "homes": ("home", "home", "homes"),
    "batteries": ("battery", "battery", "batteries"),
    "storage": ("battery", "battery", "batteries"),
    "evs": ("car", "electric car", "electric cars"),
    "heat_pumps": ("heat", "heat pump", "heat pumps"),
    "pv": ("sun", "solar roof", "solar roofs"),
    "loads": ("plug", "flexible load", "flexible loads"),
    "adjustable_loads": ("plug", "flexible load", "flexible loads"),
    "shiftable_loads": ("plug", "flexible load", "flexible loads"),
    "appliances": ("plug", "appliance", "appliances"),
    "devices": ("plug", "other device", "other devices"),
    "fuel_cells": ("plant", "fuel cell", "fuel cells"),
    "electric_boilers": ("heat", "boiler", "boilers"),
    "gas_boilers": ("heat", "boiler", "boilers"),
    "network_heat_pumps": ("heat", "heat pump", "heat pumps"),
    "thermal_stores": ("battery", "heat store", "heat stores"),
    "buildings": ("home", "building", "buildings"),
    "greenhouses": ("home", "greenhouse", "greenhouses"),
}
_UNITS = {
    "gencos": ("plant", "power plant", "max_mw"),
    "generators": ("plant", "generator", "max_mw"),
    "wind": ("wind", "wind farm", "capacity_mw"),
    "pv": ("sun", "solar park", "capacity_mw"),
}


@dataclass
class Box:
    """One entry of the scenario, which may stand for many alike."""

    name: str
    role: str
    members: int = 1
    facts: list[tuple[str, str]] = field(default_factory=list)  # each with its icon
    devices: Counter[tuple[str, str, str]] = field(default_factory=Counter)  # of all members
    children: list["Box"] = field(default_factory=list)

    def family(self) -> Iterator["Box"]:
        yield self
        for child in self.children:
            yield from child.family()


def draw_parties(scenario: Keys, highlight: str | None = None) -> str:
    """HTML with its own style and no script, which fits any width from a phone's up.

    `scenario` is resolved, as in `Results.scenario`. The entry named `highlight` is marked.
    """
    style = (files(__package__) / "parties.css").read_text("utf-8")
    drawn = _level(parties(scenario), 0, actor_colours(scenario), highlight)
    return f'<div class="parties"><style>{style}</style>{drawn}</div>'


def parties(scenario: Keys) -> list[Box]:
    """Those that have nobody above them, each with all below it."""
    dsos = {dso["name"]: dso for dso in scenario.get("dsos", [])}
    named = {name: _operator(name, "DSO", dso) for name, dso in dsos.items()}
    top, below = list(named.values()), []
    if "tso" in scenario:
        top = [_operator(TSO, "TSO", scenario["tso"])]
        top[0].children += named.values()
    for key, role in (("aggregators", "aggregator"), ("fsps", "FSP")):
        for keys in scenario.get(key, []):
            below.append((keys.get("parent"), party := _aggregator(keys, role)))
            named[party.name] = party
    for parent, party in below:
        # A parent may be one copy of an entry, such as node2 of node.
        entry = max((n for n in named if (parent or "").startswith(n)), key=len, default=None)
        if entry == party.name or entry is None:
            top.append(party)
        else:
            named[entry].children.append(party)
    for name, dso in dsos.items():
        if dso.get("households"):
            named[name].children.append(_households(dso))
    return top


def _operator(name: str, role: str, keys: Keys) -> Box:
    grid = keys["grid"]
    buses = len(built_in(grid).buses if isinstance(grid, str) else grid["buses"])
    kind = "transmission grid" if role == "TSO" else "feeder"
    facts = [("grid", f"{kind} of {count(buses, 'bus', 'buses')}")]
    for key, (icon, noun, size) in _UNITS.items():
        if units := keys.get(key):
            total = number(float(sum(unit[size] for unit in units)))
            facts.append((icon, f"{count(len(units), noun)}, {total} MW"))
    return Box(name, role, 1, facts, _devices({"storage": keys.get("storage", [])}, 1))


def _aggregator(keys: Keys, role: str) -> Box:
    if keys.get("spread"):
        return Box(keys["name"], "aggregators, spread over the feeder", devices=_devices(keys, 1))
    copies = len(keys.get("buses", [0]))
    role = role if copies == 1 else count(copies, role)
    return Box(keys["name"], role, copies, devices=_devices(keys, copies))


def _households(dso: Keys) -> Box:
    party = Box("households", "", 0)
    for keys in dso["households"]:
        buses = 1 if keys.get("spread") else len(keys.get("buses", ())) or _loaded(dso["grid"])
        party.members += buses * keys["count"]
        party.devices += _devices(keys, buses * keys["count"])
    party.role = f"{party.members:,}, each its own aggregator"
    return party


def _loaded(grid: Any) -> int:
    """How many buses have a load."""
    if isinstance(grid, str):
        return int((built_in(grid).load_mw > 0).sum())
    by_bus: Counter[int] = Counter()
    for load in grid.get("loads", []):
        by_bus[load["bus"]] += load["mw"]
    return len(+by_bus)


def _devices(keys: Keys, copies: int) -> Counter[tuple[str, str, str]]:
    found: Counter[tuple[str, str, str]] = Counter()
    for key, kind in _DEVICES.items():
        given = keys.get(key, 0)
        each = given if isinstance(given, int) else sum(row.get("count", 1) for row in given)
        found[kind] += copies * each
    return +found


def _level(level: list[Box], depth: int, colours: dict[str, str], highlight: str | None) -> str:
    if not level:
        return ""
    depth = 1 if depth == 0 and level[0].role not in ("TSO", "DSO") else depth
    most = _MOST_CHILDREN[depth] if depth < len(_MOST_CHILDREN) else 0
    if len(level) > most + (most > 0):
        marked = [p for p in level if any(member.name == highlight for member in p.family())]
        kept = {id(party) for party in [*marked, *level][: max(most, len(marked))]}
        rest = [party for party in level if id(party) not in kept]
        level = [*(p for p in level if id(p) in kept), *([_together(rest)] if rest else [])]
    items = (
        f"<li>{_card(party, colours.get(party.name, GREY), party.name == highlight)}"
        f"{_level(party.children, depth + (party.role != 'TSO'), colours, highlight)}</li>"
        for party in level
    )
    side_by_side = ' class="feeders"' * (level[0].role == "DSO")
    return f"<ul{side_by_side}>{''.join(items)}</ul>"


def _together(rest: list[Box]) -> Box:
    devices = sum((member.devices for party in rest for member in party.family()), Counter())
    role = "DSOs" if rest[0].role == "DSO" else "with all below them"
    return Box(f"{len(rest):,} more", role, devices=devices)


def _card(party: Box, colour: str, marked: bool) -> str:
    owned = [(icon, count(n, one, many)) for (icon, one, many), n in party.devices.items()]
    facts = "".join(
        f'<span><svg viewBox="0 0 16 16" aria-hidden="true"><path d="{_ICONS[icon]}"/></svg>'
        f"{text}</span>"
        for icon, text in (*party.facts, *owned)
    )
    name = "" if party.role == "TSO" else f"<strong>{escape(party.name)}</strong> "
    return (
        f'<div class="party{" marked" * marked}" style="--own: {colour}">'
        f"<p>{name}<em>{party.role}</em></p><p>{facts}</p></div>"
    )
