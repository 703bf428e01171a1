"""A grid's buses and lines. Per-unit values are on 1 MVA, so that powers read as MW."""

import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from importlib.resources import files
from math import prod
from typing import Any

import networkx as nx
import numpy as np

from flexcosim.protocols.wire import Floats, Ints

BUILT_IN = ("case16ci", "case30", "case33bw")


class GridError(ValueError):
    """A grid does not have the shape that its use needs."""


class NotRadial(GridError):
    """A feeder has a loop."""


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
    ratio: Floats  # off-nominal, at a line's start
    shunt_mw: Floats  # drawn at 1 p.u.
    shunt_mvar: Floats
    voltage_base: Floats  # a feeder's voltages and their limits, times this, are the true ones
    substation_voltage_pu: float = 1.0
    shift_rad: Floats | float = 0.0  # of the phase, at a line's start. Only the DC flow has it
    joined: Mapping[int, int] = field(default_factory=dict)  # further numbers of a bus
    # A feeder is reduced for planning. The plant runs on the grid that it was made from.
    as_read: "Grid | None" = None
    merged_into: Ints = field(default_factory=lambda: np.empty(0, np.int64))  # by line of that
    merged_share: Floats | float = 1.0  # of the merged line's current

    @cached_property
    def mvar_per_mw(self) -> Floats:
        """The load at each bus keeps this ratio when it is shed."""
        loaded = self.load_mw > 0
        return np.divide(self.load_mvar, self.load_mw, out=np.zeros(loaded.size), where=loaded)

    def position(self, bus: int) -> int:
        return int(np.flatnonzero(self.buses == self.joined.get(bus, bus))[0])

    def lines_between(self, first: int, second: int) -> Ints:
        ends = np.sort([self.buses[self.line_from], self.buses[self.line_to]], axis=0).T
        wanted = sorted(self.joined.get(bus, bus) for bus in (first, second))
        return np.flatnonzero((ends == wanted).all(axis=1))

    def by_bus(self, positions: Ints, values: Floats) -> Floats:
        """Sum the last axis of `values` into the buses at `positions`."""
        shape, buses = np.shape(values)[:-1], self.buses.size
        places = (buses * np.arange(prod(shape))[:, None] + positions).ravel()
        total = np.bincount(places, np.ravel(values), prod(shape) * buses)
        return total.astype(np.float64, copy=False).reshape(*shape, buses)

    def graph(self) -> nx.MultiGraph:
        graph = nx.MultiGraph()
        graph.add_nodes_from(range(self.buses.size))
        graph.add_edges_from(zip(self.line_from.tolist(), self.line_to.tolist(), strict=True))
        return graph


@cache
def _case(name: str) -> Mapping[str, Any]:
    return tomllib.loads((files(__package__) / "cases" / f"{name}.toml").read_text("utf-8"))


def built_in(name: str) -> Grid:
    case = _case(name)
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
        ratio=np.ones(rating.size),
        shunt_mw=np.zeros(buses.size),
        shunt_mvar=np.zeros(buses.size),
        voltage_base=np.ones(buses.size),
    )


def require_connected(grid: Grid) -> None:
    reached = nx.node_connected_component(grid.graph(), int(grid.substations[0]))
    if cut_off := sorted(set(range(grid.buses.size)) - reached):
        raise GridError(
            f"{grid.name} is not one connected grid: buses {_listed(grid, cut_off)} have no path "
            f"to bus {grid.buses[grid.substations[0]]}"
        )


def as_transmission(grid: Grid) -> Grid:
    """Give a grid one slack bus, and each ratio to its reactance, as MATPOWER's DC flow does."""
    require_connected(grid)
    for line in np.flatnonzero(grid.reactance_pu == 0)[:1]:
        ends = _listed(grid, [grid.line_from[line], grid.line_to[line]])
        raise GridError(f"the line between buses {ends} has no reactance, which a DC flow needs")
    return replace(
        grid,
        substations=grid.substations[:1],
        reactance_pu=grid.reactance_pu * grid.ratio,
        ratio=np.ones(grid.ratio.size),
    )


def as_feeder(grid: Grid) -> Grid:
    """The same grid with every line pointing away from its substation. It must be radial.

    Behind a transformer, voltages and impedances are referred to the substation's side. That is
    exact, and leaves a feeder of plain lines.
    """
    for line in np.flatnonzero(grid.shift_rad)[:1]:
        ends = _listed(grid, [grid.line_from[line], grid.line_to[line]])
        raise GridError(f"the line between buses {ends} has a phase shift, which a feeder cannot")
    grid = _without_parallels(replace(grid, shift_rad=0.0, as_read=grid))
    depths = _depths(grid)
    outward = depths[grid.line_from] < depths[grid.line_to]
    near = np.where(outward, grid.line_from, grid.line_to)
    far = np.where(outward, grid.line_to, grid.line_from)
    base = grid.voltage_base.copy()
    for line in np.argsort(depths[far]):
        base[far[line]] = base[near[line]] * grid.ratio[line] ** (-1 if outward[line] else 1)
    return replace(
        grid,
        line_from=near,
        line_to=far,
        resistance_pu=grid.resistance_pu / base[grid.line_to] ** 2,
        reactance_pu=grid.reactance_pu / base[grid.line_to] ** 2,
        min_voltage_pu=grid.min_voltage_pu / base,
        max_voltage_pu=grid.max_voltage_pu / base,
        ratio=np.ones(grid.ratio.size),
        voltage_base=base,
    )


def _depths(grid: Grid) -> Ints:
    graph, source = grid.graph(), -1
    graph.add_edges_from((source, int(substation)) for substation in grid.substations)
    depth = nx.single_source_shortest_path_length(graph, source)
    if cut_off := sorted(set(graph) - set(depth)):
        raise GridError(f"buses {_listed(grid, cut_off)} of {grid.name} reach no substation")
    if not nx.is_tree(graph):
        loop = [edge[0] for edge in nx.find_cycle(graph)]
        cut = loop.index(source) if source in loop else -1
        buses = listed(grid.buses[loop[cut + 1 :] + loop[: max(cut, 0)]], most=200)
        shape = "join two substations in a loop" if source in loop else "form a loop"
        raise NotRadial(
            f"{grid.name} is not radial: buses {buses} {shape}, and the branch flow model holds "
            "for radial feeders only"
        )
    return np.array([depth[bus] for bus in range(grid.buses.size)])


def _without_parallels(grid: Grid) -> Grid:
    """Lines side by side become one, which is full when the first of them is."""
    forward = grid.line_from < grid.line_to
    ends = np.sort([grid.line_from, grid.line_to], axis=0)
    # With unequal ratios a current circulates, so those stay a loop.
    keys = np.vstack([ends, grid.ratio, forward & (grid.ratio != 1)])
    _, first, group = np.unique(keys, axis=1, return_index=True, return_inverse=True)
    if first.size == forward.size:
        return replace(grid, merged_into=np.arange(first.size))
    admittance = 1 / (grid.resistance_pu + 1j * grid.reactance_pu)
    total, rating = np.zeros(first.size, complex), np.full(first.size, np.inf)
    np.add.at(total, group.ravel(), admittance)
    if not total.all():
        raise GridError(f"{grid.name} has parallel lines whose impedances cancel")
    share = np.abs(admittance / total[group.ravel()])
    np.minimum.at(rating, group.ravel(), grid.rating_mva / share)
    order = np.argsort(first)
    return replace(
        grid,
        line_from=grid.line_from[first[order]],
        line_to=grid.line_to[first[order]],
        resistance_pu=(1 / total[order]).real,
        reactance_pu=(1 / total[order]).imag,
        rating_mva=rating[order],
        ratio=grid.ratio[first[order]],
        merged_into=np.argsort(order)[group.ravel()],
        merged_share=share,
    )


def listed(numbers: Iterable[int], most: int = 30) -> str:
    shown = [str(number) for number in numbers]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most} more" if shown[most:] else "")


def _listed(grid: Grid, positions: list[int]) -> str:
    return listed(grid.buses[positions])
