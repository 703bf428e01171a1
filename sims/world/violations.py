"""Limits that the meters show to be broken, past stated tolerances."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from flexcosim.agents.grids.grid import Grid
from flexcosim.protocols.bus import TSO
from flexcosim.protocols.wire import Floats
from flexcosim.sims.world.plant import Meters
from flexcosim.sims.world.site import POWER_TOLERANCE_MW, Site
from flexcosim.sims.world.system import System

VOLTAGE_TOLERANCE_PU = 1e-4
FLOW_TOLERANCE_MW = 1e-3


class Violation(NamedTuple):
    kind: str  # "device" or "grid"
    party: str
    element: str
    limit: str
    excess: float


def device_violations(
    system: System, sites: dict[str, Site], meters: Meters
) -> Iterator[Violation]:
    """A setpoint that a device or a unit could not follow, or an owner's need that was not met."""
    for name, reading in meters.sites.items():
        devices = sites[name].names
        for i in np.flatnonzero(reading.shortfall_mw > POWER_TOLERANCE_MW):
            yield Violation("device", name, devices[i], "setpoint_mw", reading.shortfall_mw[i])
        for i in np.flatnonzero(reading.need_unmet):
            yield Violation("device", name, devices[i], "need", 1.0)
    for name, grid in meters.grids.items():
        units = (system.transmission if name == TSO else system.dsos[name].network).table.names
        wanted = grid.setpoints
        off = np.hypot(grid.output_mw - wanted.output_mw, grid.output_mvar - wanted.output_mvar)
        for i in np.flatnonzero(off > POWER_TOLERANCE_MW):
            yield Violation("device", name, units[i], "setpoint_mw", off[i])


def grid_violations(system: System, meters: Meters) -> Iterator[Violation]:
    yield from _overloads(TSO, system.transmission.grid, np.abs(meters.line_mw))
    for name, flow in meters.flows.items():
        feeder = system.dsos[name].feeder
        yield from _overloads(name, feeder.grid, flow.line_mva)
        excess = feeder.voltage_excess_pu(flow)
        for i in np.flatnonzero(excess > VOLTAGE_TOLERANCE_PU):
            yield Violation("grid", name, f"bus {feeder.grid.buses[i]}", "voltage_pu", excess[i])
        if (beyond := float(feeder.exchange_excess_mw(flow))) > FLOW_TOLERANCE_MW:
            yield Violation("grid", name, "substations", "exchange_mw", beyond)


def _overloads(name: str, grid: Grid, flow_mva: Floats) -> Iterator[Violation]:
    excess = flow_mva - grid.rating_mva
    for i in np.flatnonzero(excess > FLOW_TOLERANCE_MW):
        line = f"line {grid.buses[grid.line_from[i]]}-{grid.buses[grid.line_to[i]]}"
        yield Violation("grid", name, line, "rating_mva", excess[i])
