"""A grid's buses and lines. Per-unit values are on 1 MVA, so that powers read as MW."""

import tomllib
from dataclasses import dataclass, replace
from importlib.resources import files

import networkx as nx
import numpy as np

from flexcosim.protocols.wire import Floats, Ints

BUILT_IN = ("case16ci", "case30", "case33bw")


class GridError(ValueError):
    """A grid does not have the shape that its use needs."""


@dataclass(frozen=True)
class Grid:
    """Arrays by bus or by line. `buses` holds the users' numbers; all else holds positions."""

    name: str
    buses: Ints
    load_mw: Floats
    load_mvar: Floats
    min_voltage_pu: Floats
    max_voltage_pu: Floats
    substations: Ints
    line_from: Ints
    line_to: Ints
    resistance_pu: Floats
    reactance_pu: Floats
    rating_mva: Floats
    substation_voltage_pu: float = 1.0

    @property
    def mvar_per_mw(self) -> Floats:
        """Of each bus's load, which keeps its power factor when it is shed."""
        loaded = self.load_mw > 0
        return np.divide(self.load_mvar, self.load_mw, out=np.zeros(loaded.size), where=loaded)

    def position(self, bus: int) -> int:
        return int(np.flatnonzero(self.buses == bus)[0])

    def lines_between(self, first: int, second: int) -> Ints:
        ends = np.sort([self.buses[self.line_from], self.buses[self.line_to]], axis=0).T
        return np.flatnonzero((ends == sorted([first, second])).all(axis=1))

    def by_bus(self, positions: Ints, values: Floats) -> Floats:
        """Sum the last axis of `values` into the buses at `positions`."""
        total: Floats = values @ (positions[:, None] == np.arange(self.buses.size))
        return total

    def graph(self) -> nx.MultiGraph:
        graph = nx.MultiGraph()
        graph.add_nodes_from(range(self.buses.size))
        graph.add_edges_from(zip(self.line_from.tolist(), self.line_to.tolist(), strict=True))
        return graph


def built_in(name: str) -> Grid:
    case = tomllib.loads((files(__package__) / "cases" / f"{name}.toml").read_text("utf-8"))
    numbers, load_mw, load_mvar, lowest, highest = np.array(case["buses"]).T
    starts, ends, resistance, reactance, rating = np.array(case["lines"]).T
    buses = numbers.astype(np.int64)
    return Grid(
        name=name,
        buses=buses,
        load_mw=load_mw,
        load_mvar=load_mvar,
        min_voltage_pu=lowest,
        max_voltage_pu=highest,
        substations=np.searchsorted(buses, case["substations"]),
        line_from=np.searchsorted(buses, starts.tolist()),
        line_to=np.searchsorted(buses, ends.tolist()),
        resistance_pu=resistance / case["voltage_kv"] ** 2,
        reactance_pu=reactance / case["voltage_kv"] ** 2,
        rating_mva=rating,
    )


def require_connected(grid: Grid) -> None:
    reached = nx.node_connected_component(grid.graph(), int(grid.substations[0]))
    if cut_off := sorted(set(range(grid.buses.size)) - reached):
        raise GridError(
            f"{grid.name} is not one connected grid: buses {_listed(grid, cut_off)} have no path "
            f"to bus {grid.buses[grid.substations[0]]}"
        )


def as_feeder(grid: Grid) -> Grid:
    """The same grid with every line pointing away from its substation. It must be radial."""
    graph, source = grid.graph(), -1
    graph.add_edges_from((source, int(substation)) for substation in grid.substations)
    depth = nx.single_source_shortest_path_length(graph, source)
    if cut_off := sorted(set(graph) - set(depth)):
        raise GridError(f"buses {_listed(grid, cut_off)} of {grid.name} reach no substation")
    if not nx.is_tree(graph):
        loop = [edge[0] for edge in nx.find_cycle(graph) if edge[0] != source]
        raise GridError(
            f"{grid.name} is not radial: buses {_listed(grid, loop)} form a loop, and the branch "
            "flow model holds for radial feeders only"
        )
    depths = np.array([depth[bus] for bus in range(grid.buses.size)])
    outward = depths[grid.line_from] < depths[grid.line_to]
    return replace(
        grid,
        line_from=np.where(outward, grid.line_from, grid.line_to),
        line_to=np.where(outward, grid.line_to, grid.line_from),
    )


def _listed(grid: Grid, positions: list[int]) -> str:
    return ", ".join(str(bus) for bus in grid.buses[positions])
