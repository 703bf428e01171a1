"""The lossless linear flow: on a meshed grid the DC flow, on a feeder its paths."""

import numpy as np

from flexcosim.agents.grids.grid import Grid
from flexcosim.protocols.wire import Floats


def shift_factors(grid: Grid) -> Floats:
    """Flow on each line (rows) for a MW injected at each bus (columns) and taken at the slack."""
    lines = np.arange(grid.line_from.size)
    incidence = np.zeros((lines.size, grid.buses.size))
    incidence[lines, grid.line_from], incidence[lines, grid.line_to] = 1, -1
    others = np.setdiff1d(np.arange(grid.buses.size), grid.substations)
    flow_per_angle = incidence[:, others] / grid.reactance_pu[:, None]
    factors = np.zeros_like(incidence)
    factors[:, others] = np.linalg.solve(
        incidence[:, others].T @ flow_per_angle, flow_per_angle.T
    ).T
    factors[np.abs(factors) < 1e-11] = 0
    return factors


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
