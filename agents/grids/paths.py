"""Which lines and substations of a radial grid carry which bus's load."""

import numpy as np

from flexcosim.agents.grids.grid import Grid
from flexcosim.protocols.wire import Floats


def paths(feeder: Grid) -> Floats:
    """1 where a line (rows) of a radial grid carries the load of a bus (columns), otherwise 0."""
    lines = np.full(feeder.buses.size, -1)  # the one that feeds each bus
    lines[feeder.line_to] = np.arange(feeder.line_to.size)
    carries = np.zeros((feeder.line_to.size, feeder.buses.size))
    buses, above = feeder.line_to, lines[feeder.line_to]
    for _ in feeder.line_to:  # from all buses at once, a line nearer the substation each time
        carries[above, buses] = 1
        above = lines[feeder.line_from[above]]
        buses, above = buses[above >= 0], above[above >= 0]
        if not buses.size:
            break
    return carries


def supplied(feeder: Grid) -> Floats:
    """1 where a substation (rows) of a radial grid supplies a bus (columns), otherwise 0."""
    leaves = feeder.substations[:, None] == feeder.line_from
    itself = feeder.substations[:, None] == np.arange(feeder.buses.size)
    return np.asarray(leaves @ paths(feeder) + itself)
