"""The tree of aggregators: as listed, and as derived from the DSOs' grids."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from flexcosim.agents.aggregation.strategies import (
    CostStrategy,
    truthful,
)
from flexcosim.agents.devices.fleet import Fleet
from flexcosim.agents.grids.grid import Grid
from flexcosim.agents.grids.paths import paths
from flexcosim.protocols.wire import Floats
from flexcosim.sims.building.devices.appliances import Appliances, Owners, make_appliances
from flexcosim.sims.building.devices.fleets import make_fleets
from flexcosim.sims.building.draws import Draws
from flexcosim.sims.building.memory import check_memory
from flexcosim.sims.building.names import check_names
from flexcosim.sims.building.networks import make_grid
from flexcosim.sims.building.spread import households_by_bus, spread_aggregator
from flexcosim.sims.building.strategies import cost_strategy
from flexcosim.sims.building.surprises.devices import Surprises
from flexcosim.sims.building.surprises.spells import Spell
from flexcosim.sims.building.units import locate
from flexcosim.sims.errors import InputError
from flexcosim.sims.keys import nearest
from flexcosim.sims.scenario.devices import AggregatorSpec, Connection
from flexcosim.sims.scenario.operators import DsoSpec
from flexcosim.sims.scenario.schema import Scenario

MAX_DEPTH = 100  # each level takes a few frames of Python's stack


@dataclass(frozen=True)
class Node:
    """An aggregator's place in the world."""

    name: str
    key: str
    parent: str | None
    bus: int | None
    fleets: list[Fleet]
    min_mw: Floats  # its connection limit, by PTU (Offergeld et al., eq. 11)
    max_mw: Floats
    power_factor: float = 1.0
    strategy: CostStrategy = truthful
    appliances: Appliances | None = None  # and adjustable loads, if it stands for prosumers
    owners: Owners = field(default_factory=lambda: Owners([]))
    contracted_mw: float | None = None
    surprises: Surprises | None = None  # with them, `fleets` are the true ones

    @property
    def cuts(self) -> tuple[Spell, ...]:
        """The outages of the lines that feed it."""
        return self.surprises.cuts if self.surprises else ()

    @property
    def announced(self) -> list[Fleet]:
        """Its fleets as others may know them beforehand."""
        return self.fleets if self.surprises is None else self.surprises.announced


@dataclass(frozen=True)
class Tree:
    nodes: dict[str, Node]

    def children(self, name: str) -> list[str]:
        return self._children.get(name, [])

    def below(self, name: str) -> list[str]:
        """All aggregators under a party, each before its own children."""
        return [n for child in self.children(name) for n in (child, *self.below(child))]

    def top(self, name: str) -> str:
        """The DSO that an aggregator hangs under, or else the root of its tree."""
        while name in self.nodes and (parent := self.nodes[name].parent) is not None:
            name = parent
        return name

    def totals(self, own: dict[str, Floats]) -> dict[str, Floats]:
        """What each aggregator's meter reads, given the power of each one's own devices."""
        below = {name: self.below(name) for name in own if name in self._children}
        return own | {
            n: np.sum([own[m] for m in (n, *names)], axis=0) for n, names in below.items()
        }

    def refuse_prosumers(self) -> None:
        for node in self.nodes.values():
            if node.appliances:
                raise InputError(
                    f'{node.key} ("{node.name}") has prosumers, which make no offers. They take '
                    "part in `run` and in `study prosumers`."
                )

    def links(self) -> list[tuple[str, str]]:
        return [(name, node.parent) for name, node in self.nodes.items() if node.parent is not None]

    @cached_property
    def _children(self) -> dict[str, list[str]]:
        children: dict[str, list[str]] = {}
        for name, parent in self.links():
            children.setdefault(parent, []).append(name)
        return children


@dataclass(frozen=True)
class _Builder:
    draws: Draws
    outdoor_c: Floats | None

    def node(
        self, spec: Connection, name: str, key: str, parent: str | None, bus: int | None
    ) -> Node:
        def limit(way: str) -> Floats:
            given = getattr(spec, way)
            return self.draws.series(np.inf if given is None else given, f"{key}.{way}", 0)

        fleets = make_fleets(spec, name, key, self.draws, self.outdoor_c)
        most = spec.owners if isinstance(spec, AggregatorSpec) else 1  # a household is one
        owners = Owners([fleet.device_numbers % (most or len(fleet) or 1) for fleet in fleets])
        limits = -limit("max_export_mw"), limit("max_import_mw")
        return Node(
            name, key, parent, bus, fleets, *limits, owners=owners, contracted_mw=spec.contracted_mw
        )

    def listed(self, spec: AggregatorSpec, key: str, dsos: list[DsoSpec]) -> Iterator[Node]:
        strategy = cost_strategy(spec.strategy, f"{key}.strategy")
        for name, bus, own in _copies(spec, key, dsos):
            node = self.node(own, name, key, spec.parent, bus)
            if made := make_appliances(own, name, key, self.draws):
                node = replace(node, appliances=made[0], owners=made[1])
            yield replace(node, power_factor=spec.power_factor, strategy=strategy)

    def households(self, dso: DsoSpec, key: str, direct: bool) -> Iterator[Node]:
        """Each household is an aggregator, under one for the secondary substation at its bus."""
        grid, counts = make_grid(dso, key), dict[int, int]()
        limit = dso.substation_limit_mw
        direct = direct and limit is None
        for number, spec in enumerate(dso.households):
            at = f"{key}.households[{number}]"
            for bus, count in households_by_bus(spec, grid, at, dso.name):
                substation = f"{dso.name}-bus{bus}"
                if bus not in counts and not direct:
                    connection = Connection(max_import_mw=limit, max_export_mw=limit)
                    yield self.node(connection, substation, key, dso.name, bus)
                for _ in range(count):
                    counts[bus] = counts.get(bus, 0) + 1
                    place = (dso.name, bus) if direct else (substation, None)
                    yield self.node(spec, f"{substation}-home{counts[bus]}", at, *place)


def make_tree(scenario: Scenario, draws: Draws, direct: bool = False) -> Tree:
    """With `direct`, households that share no limit stand right under their DSO."""
    check_memory(scenario, draws.horizon)
    weather = scenario.weather.outdoor_c
    outdoor = None if weather is None else draws.series(weather, "weather.outdoor_c", -90, 60)
    build = _Builder(draws, outdoor)
    nodes: list[Node] = []
    for number, spec in enumerate(scenario.aggregators):
        nodes += build.listed(spec, f"aggregators[{number}]", scenario.dsos)
    for number, dso in enumerate(scenario.dsos):
        nodes += build.households(dso, f"dsos[{number}]", direct)
    dsos = [(f"dsos[{number}]", dso.name) for number, dso in enumerate(scenario.dsos)]
    check_names([*dsos, *((node.key, node.name) for node in nodes)])
    tree = Tree({node.name: node for node in nodes})
    for node in nodes:
        _check_place(node, tree, [name for _, name in dsos])
    return tree


def with_feeders(tree: Tree, dso: DsoSpec, key: str, draws: Draws) -> Tree:
    """The DSO as a root aggregator, with one for each feeder that leaves its substations."""
    grid, build = make_grid(dso, key), _Builder(draws, None)
    exchange = Connection(max_import_mw=dso.max_import_mw, max_export_mw=dso.max_export_mw)
    nodes = {dso.name: build.node(exchange, dso.name, key, None, None), **tree.nodes}
    heads = np.isin(grid.line_from, grid.substations)
    for child in tree.children(dso.name):
        feeding = paths(grid)[:, position(tree.nodes[child], grid)] > 0
        for line in np.flatnonzero(feeding & heads):
            name = f"{dso.name}-feeder{grid.buses[grid.line_to[line]]}"
            if name in tree.nodes:
                check_names([(key, name), (tree.nodes[name].key, name)])
            nodes[name] = build.node(Connection(), name, key, dso.name, None)
            nodes[child] = replace(nodes[child], parent=name)
    return Tree(nodes)


def position(node: Node, grid: Grid) -> int:
    """Return the position of an aggregator's bus in the grid of the DSO that is its parent."""
    if node.bus is None:
        raise InputError(
            f"{node.key}.bus is missing: {node.name} needs one in {node.parent}'s grid."
        )
    return locate(grid, node.bus, f"{node.key}.bus", str(node.parent))


def _copies(
    spec: AggregatorSpec, key: str, dsos: list[DsoSpec]
) -> list[tuple[str, int | None, AggregatorSpec]]:
    """The name, the bus and the keys of each aggregator that an entry stands for."""
    if spec.bus is not None and (spec.spread or spec.buses is not None):
        other = "spread" if spec.buses is None else "buses"
        raise InputError(f"{key} has both bus and {other}: give one of them.")
    if spec.spread is None:
        copies = [(f"{spec.name}{bus}", bus, spec) for bus in spec.buses or ()]
        return [*copies] or [(spec.name, spec.bus, spec)]
    for number, dso in enumerate(dsos):
        if dso.name == spec.parent:
            parts = spread_aggregator(spec, make_grid(dso, f"dsos[{number}]"), key)
            return [(f"{spec.name}{bus}", bus, own) for bus, own in parts]
    raise InputError(f"{key}.spread needs a DSO as its parent, over whose buses it can spread.")


def _check_place(node: Node, tree: Tree, dsos: list[str]) -> None:
    if node.parent is not None and node.parent not in tree.nodes and node.parent not in dsos:
        raise InputError(
            f'{node.key}.parent is "{node.parent}", which is no DSO or aggregator. '
            + nearest(node.parent, [*dsos, *tree.nodes])
        )
    chain, above = [node.name], node
    while above.parent in tree.nodes:
        above = tree.nodes[above.parent]
        if above.name in chain:
            cycle = " -> ".join([*chain[chain.index(above.name) :], above.name])
            raise InputError(f"{above.key}.parent makes a cycle: {cycle}.")
        chain.append(above.name)
    if len(chain) > MAX_DEPTH:
        raise InputError(f'{node.key} ("{node.name}") lies more than {MAX_DEPTH} levels deep.')
    if node.bus is not None and node.bus != above.bus:
        raise InputError(
            f"{node.key}.bus is {node.bus}, but {node.name} lies behind the meter of {above.name}, "
            "and so at its bus."
        )
    if node.power_factor not in (1.0, above.power_factor):
        raise InputError(
            f"{node.key}.power_factor belongs on {above.name}, whose meter the grid sees."
        )
    if node.appliances is not None:
        limited = np.isfinite([node.min_mw, node.max_mw]).any()
        if node.fleets or tree.children(node.name) or node.parent in tree.nodes or limited:
            raise InputError(
                f'{node.key} ("{node.name}") has prosumers, so it stands right under a DSO, with '
                "no other devices, children or limits. Give those an aggregator of their own."
            )
    elif not node.fleets and not tree.children(node.name):
        raise InputError(f'{node.key} ("{node.name}") has neither devices nor children.')
