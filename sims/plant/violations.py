"""Limits that the meters show to be broken, past stated tolerances."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from flexcosim.agents.grids.grid import Grid
from flexcosim.agents.grids.power_flow import Flow
from flexcosim.protocols.bus import TSO
from flexcosim.protocols.wire import Floats
from flexcosim.sims.building.system import Distribution, System
from flexcosim.sims.building.tree import Node
from flexcosim.sims.plant.plant import Meters
from flexcosim.sims.plant.readings import SiteReading

POWER_TOLERANCE_MW = 1e-5
VOLTAGE_TOLERANCE_PU = 1e-4
FLOW_TOLERANCE_MW = 1e-3
EXTENSION_TOLERANCE_MW = 1e-4


class Violation(NamedTuple):
    kind: str  # "device" or "grid"
    party: str
    element: str
    limit: str
    excess: float


def find_violations(system: System, meters: Meters) -> Iterator[Violation]:
    devices, metered = meters.devices, np.array(list(meters.consumption_mw.values()))
    at_fault = (devices.shortfall_mw > POWER_TOLERANCE_MW) | devices.need_unmet.astype(bool)
    suspects = {*meters.aggregator[at_fault].tolist(), *system.limited}
    nodes = list(system.tree.nodes.values()) if suspects else []
    for number in sorted(suspects):
        own = devices.only(meters.aggregator == number) if at_fault.any() else devices
        yield from site_violations(nodes[number], meters.ptu, own, metered[number])
    yield from _unit_violations(system, meters)
    yield from _grid_violations(system, meters)
    for name, verdicts in meters.extensions.items():
        for verdict in verdicts:
            for quantity, excess in verdict.missed_mw.items():
                if excess > EXTENSION_TOLERANCE_MW:
                    yield Violation("grid", name, verdict.extension, quantity, excess)


def site_violations(
    node: Node, ptu: int, reading: SiteReading, metered_mw: float
) -> Iterator[Violation]:
    """A setpoint that a device could not follow, a need not met, or a connection overloaded."""
    for i in np.flatnonzero(reading.shortfall_mw > POWER_TOLERANCE_MW):
        yield Violation(
            "device", node.name, reading.names[i], "setpoint_mw", reading.shortfall_mw[i]
        )
    for i in np.flatnonzero(reading.need_unmet):
        yield Violation("device", node.name, reading.names[i], "need", 1.0)
    excess = max(metered_mw - node.max_mw[ptu], node.min_mw[ptu] - metered_mw)
    if excess > POWER_TOLERANCE_MW:
        yield Violation("grid", node.name, "connection", "power_mw", excess)


def _unit_violations(system: System, meters: Meters) -> Iterator[Violation]:
    for name, grid in meters.grids.items():
        units = (system.transmission if name == TSO else system.dsos[name].network).table.names
        wanted = grid.setpoints
        off = np.hypot(grid.output_mw - wanted.output_mw, grid.output_mvar - wanted.output_mvar)
        for i in np.flatnonzero(off > POWER_TOLERANCE_MW):
            yield Violation("device", name, units[i], "setpoint_mw", off[i])


def _grid_violations(system: System, meters: Meters) -> Iterator[Violation]:
    yield from _overloads(TSO, system.transmission.grid_in(meters.ptu), np.abs(meters.line_mw))
    for name, flow in meters.flows.items():
        yield from feeder_violations(name, system.dsos[name], meters.ptu, flow)


def feeder_violations(name: str, dso: Distribution, ptu: int, flow: Flow) -> Iterator[Violation]:
    feeder = dso.feeder_in(ptu)
    yield from _overloads(name, feeder.grid, flow.line_mva)
    excess = feeder.voltage_excess_pu(flow) * feeder.grid.voltage_base
    for i in np.flatnonzero((excess > VOLTAGE_TOLERANCE_PU) & ~dso.network.cut_off(ptu)):
        yield Violation("grid", name, f"bus {feeder.grid.buses[i]}", "voltage_pu", excess[i])
    if (beyond := float(feeder.exchange_excess_mw(flow))) > FLOW_TOLERANCE_MW:
        yield Violation("grid", name, "substations", "exchange_mw", beyond)


def _overloads(name: str, grid: Grid, flow_mva: Floats) -> Iterator[Violation]:
    excess = flow_mva - grid.rating_mva
    for i in np.flatnonzero(excess > FLOW_TOLERANCE_MW):
        line = f"line {grid.buses[grid.line_from[i]]}-{grid.buses[grid.line_to[i]]}"
        yield Violation("grid", name, line, "rating_mva", excess[i])
