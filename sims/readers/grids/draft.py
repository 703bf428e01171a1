"""A grid as it is collected from a file, whatever its format. Per-unit values are on 1 MVA."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import networkx as nx
import pandas as pd
from pydantic import ValidationError

from flexcosim.agents.grids.grid import listed
from flexcosim.sims.errors import InputError
from flexcosim.sims.readers.grids.tables import GridTables, Line
from flexcosim.sims.validation import explain

_NO_RATING_MVA = 9900  # files write this or more for "unlimited"


class Branch(NamedTuple):
    start: int
    end: int
    impedance: complex
    admittance: complex = 0j  # to earth, half of it at each end
    rating_mva: float = 0.0  # none if 0
    ratio: float = 1.0
    shift_degrees: float = 0.0


class Injection(NamedTuple):
    """What a generator or a battery does in the file's own snapshot."""

    bus: int
    mw: float
    mvar: float
    voltage_pu: float | None = None


@dataclass(frozen=True)
class GridFile:
    tables: GridTables  # the profiles are named, but have no values yet
    profiles: pd.DataFrame  # SimBench's year, by quarter of an hour
    injections: list[Injection]
    shifts_degrees: list[float]  # by line: what does not cancel around a loop
    unmodelled: dict[str, str]  # by kind: which elements
    notes: list[str]
    gencos: list[dict[str, Any]]  # as `tso.gencos` has them, if they were asked for


@dataclass
class Draft:
    name: str
    limits: dict[int, tuple[float, float]] = field(default_factory=dict)  # by bus in service
    shunts: dict[int, complex] = field(default_factory=lambda: defaultdict(complex))  # admittance
    substations: dict[int, float] = field(default_factory=dict)
    joints: list[tuple[int, int]] = field(default_factory=list)
    rated_joints: list[Branch] = field(default_factory=list)
    branches: list[Branch] = field(default_factory=list)
    loads: list[dict[str, Any]] = field(default_factory=list)
    renewables: list[dict[str, Any]] = field(default_factory=list)
    storage: list[dict[str, Any]] = field(default_factory=list)
    gencos: list[dict[str, Any]] = field(default_factory=list)
    injections: list[Injection] = field(default_factory=list)
    profiles: pd.DataFrame = field(default_factory=pd.DataFrame)
    unmodelled: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def add_branch(self, branch: Branch) -> None:
        self.shunts[branch.start] += branch.admittance / 2 / branch.ratio**2
        self.shunts[branch.end] += branch.admittance / 2
        if branch.impedance == 0 and branch.ratio == 1:
            self.joints.append((branch.start, branch.end))
            self.rated_joints += [branch] if _rating(branch) else []
            if branch.shift_degrees:
                self.notes.append(
                    f"Branch {branch.start}-{branch.end} has no impedance and joins its buses into "
                    "one, so its phase shift does not hold."
                )
        else:
            self.branches.append(branch)

    def cannot_model(self, kind: str, what: str, buses: Iterable[int]) -> None:
        if numbers := sorted(set(buses)):
            self.unmodelled[kind] = (
                f"{what} at {'bus' if len(numbers) == 1 else 'buses'} {listed(numbers)}"
            )

    def finish(self, opened: list[Line]) -> GridFile:
        if not self.substations:
            raise InputError(
                "it has no substation: no reference bus or external grid is in service."
            )
        for line in opened:
            self._open(line)
        home = self._homes()
        self._note_lost_ratings(home)
        branches = [
            b._replace(start=home[b.start], end=home[b.end])
            for b in self.branches
            if b.start in home and home[b.start] != home[b.end]
        ]
        shifts = _loop_shifts(branches)
        turning = (bus for b, shift in zip(branches, shifts, strict=True) if shift for bus in b[:2])
        self.cannot_model("phase_shift", "a phase shift within the loop", turning)
        tables = {
            "name": self.name,
            "buses": self._buses(home),
            "substations": [
                {"bus": bus, "voltage_pu": voltage}
                for bus, voltage in {home[b]: v for b, v in self.substations.items()}.items()
            ],
            "lines": [_line(branch) for branch in branches],
            "profiles": dict.fromkeys(self.profiles.columns, 1.0),
            **{
                key: [element for element in getattr(self, key) if element["bus"] in home]
                for key in ("loads", "renewables", "storage")
            },
        }
        injections = [each for each in self.injections if each.bus in home]
        gencos = [genco for genco in self.gencos if genco["bus"] in home]
        return GridFile(
            _checked(tables), self.profiles, injections, shifts, self.unmodelled, self.notes, gencos
        )

    def _open(self, line: Line) -> None:
        """Either end may be named by a bus that is joined to it."""
        switches = nx.Graph(self.joints)
        switches.add_nodes_from([line.start, line.end])
        one, other = (nx.node_connected_component(switches, bus) for bus in (line.start, line.end))
        before = len(self.joints) + len(self.branches)
        self.joints = [joint for joint in self.joints if {*joint} != {line.start, line.end}]
        self.branches = [
            b for b in self.branches if not ({*b[:2]} & one and {*b[:2]} & other) or one == other
        ]
        if len(self.joints) + len(self.branches) == before:
            raise InputError(
                f"open_lines: no line in service joins buses {line.start} and {line.end}."
            )

    def _note_lost_ratings(self, home: dict[int, int]) -> None:
        closed = set(self.joints)
        lost = [
            f"{b.start}-{b.end} ({b.rating_mva:.4g} MVA)"
            for b in self.rated_joints
            if b[:2] in closed and b.start in home
        ]
        if lost:
            more = f" and {len(lost) - 5} more" if lost[5:] else ""
            self.notes.append(
                "Branches without impedance join their buses into one, so their ratings do not "
                f"hold: {', '.join(lost[:5])}{more}. Give one an impedance to keep its rating."
            )

    def _homes(self) -> dict[int, int]:
        """For each bus that is fed, the lowest of those that it is joined to."""
        graph = nx.Graph(self.joints)
        graph.add_nodes_from(self.limits)
        home = {bus: min(group) for group in nx.connected_components(graph) for bus in group}
        graph.add_edges_from(branch[:2] for branch in self.branches)
        used = {
            element["bus"]
            for element in (*self.loads, *self.renewables, *self.storage, *self.gencos)
        }
        used |= {injection.bus for injection in self.injections}
        dead = [
            group for group in nx.connected_components(graph) if not group & {*self.substations}
        ]
        cut_off = (bus for group in dead if group & used for bus in group)
        self.cannot_model("island", "an island without a substation", cut_off)
        if idle := sorted(bus for group in dead if not group & used for bus in group):
            self.notes.append(
                f"Buses with no supply and nothing on them were left out: {listed(idle)}."
            )
        gone = set().union(*dead)
        return {bus: home[bus] for bus in self.limits if bus not in gone}

    def _buses(self, home: dict[int, int]) -> list[dict[str, Any]]:
        groups = defaultdict(list)
        for bus in sorted(home):
            groups[home[bus]].append(bus)
        return [
            {
                "bus": bus,
                "min_voltage_pu": max(self.limits[member][0] for member in group),
                "max_voltage_pu": min(self.limits[member][1] for member in group),
                "shunt_mw": sum(self.shunts[member].real for member in group),
                "shunt_mvar": 0.0 - sum(self.shunts[member].imag for member in group),
                "joined": group[1:],
            }
            for bus, group in groups.items()
        ]


def voltage_limits(lowest: float, highest: float) -> tuple[float, float]:
    """Files write 0, 2 or nothing for a limit that is not set."""
    return (lowest if lowest > 0 else 0.9, highest if 0 < highest < 2 else 1.1)


def _rating(branch: Branch) -> float | None:
    return branch.rating_mva if branch.rating_mva and branch.rating_mva < _NO_RATING_MVA else None


def _line(branch: Branch) -> dict[str, Any]:
    return {
        "from": branch.start,
        "to": branch.end,
        "resistance_pu": branch.impedance.real,
        "reactance_pu": branch.impedance.imag,
        "rating_mva": _rating(branch),
        "ratio": branch.ratio,
    }


def _checked(tables: dict[str, Any]) -> GridTables:
    try:
        return GridTables.model_validate(tables)
    except ValidationError as error:
        key, *place = error.errors()[0]["loc"] or ("",)
        element = tables[str(key)][place[0]] if place else {}
        buses = [element[end] for end in ("bus", "from", "to") if end in element]
        raise InputError(
            f"at bus {listed(buses)}, " * bool(buses) + explain(error).strip()
        ) from None


def _loop_shifts(branches: list[Branch]) -> list[float]:
    """A vector group turns all behind it alike, and so changes no flow."""
    graph = nx.Graph()
    for branch in branches:
        graph.add_edge(branch.start, branch.end, branch=branch)
    angle: dict[int, float] = defaultdict(float)
    for near, far in nx.dfs_edges(graph):
        branch = graph.edges[near, far]["branch"]
        angle[far] = angle[near] + branch.shift_degrees * (-1 if near == branch.start else 1)
    left = (b.shift_degrees - angle[b.start] + angle[b.end] for b in branches)
    return [round((shift + 180) % 360 - 180, 9) for shift in left]
