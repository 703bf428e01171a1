"""LinDistFlow (Wen et al., eq. 17-21): the flow on a feeder without its losses."""

import numpy as np

from flexcosim.agents.grids.grid import Grid
from flexcosim.agents.grids.paths import paths, supplied
from flexcosim.agents.grids.power_flow import Flow
from flexcosim.protocols.wire import Floats


def linear_flow(grid: Grid, load_mw: Floats, load_mvar: Floats) -> Flow:
    """For a table of net loads, PTU by bus."""
    carries = paths(grid)
    active, reactive = load_mw @ carries.T, load_mvar @ carries.T
    drop = 2 * (grid.resistance_pu * active + grid.reactance_pu * reactive) @ carries
    voltage = np.sqrt(np.maximum(grid.substation_voltage_pu**2 - drop, 0))
    imported = load_mw @ supplied(grid).T
    return Flow(
        voltage, active, reactive, np.hypot(active, reactive), np.zeros_like(active), imported
    )
