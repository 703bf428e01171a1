"""Finds the limit that keeps a feeder from any safe dispatch, and the least breach of it."""

import numpy as np

from flexcosim.agents.grids.feeder import Feeder
from flexcosim.agents.grids.power_flow import Flow
from flexcosim.agents.solving.problem import Problem, Solution
from flexcosim.agents.solving.terms import limit_softly
from flexcosim.protocols.currency import price_unit
from flexcosim.protocols.wire import Ints

_BREACH_PRICE = 100.0
_SPARE = 1e-6  # so that a widened limit leaves more than a single point


def least_breach(problem: Problem, feeder: Feeder) -> Problem:
    """The branch flow problem with limits that give, and no other aim than to keep them."""
    elastic = problem.copy()
    elastic.cost[:] = 0
    elastic.cost[elastic["current"]] = price_unit() * feeder.grid.resistance_pu
    limited = _limited(problem, feeder)
    limit_softly(
        elastic,
        limited,
        elastic.lower[limited],
        elastic.upper[limited],
        _BREACH_PRICE * price_unit(),
    )
    elastic.lower[limited], elastic.upper[limited] = -np.inf, np.inf
    return elastic


def concede(problem: Problem, feeder: Feeder, least: Solution) -> None:
    """Widen the limits that the solution of `least_breach` breaks, by just that much."""
    limited = _limited(problem, feeder)
    lower, upper, at = problem.lower[limited], problem.upper[limited], least.values[limited]
    problem.lower[limited] = np.where(at < lower, at - _SPARE, lower)
    problem.upper[limited] = np.where(at > upper, at + _SPARE, upper)


def _limited(problem: Problem, feeder: Feeder) -> Ints:
    loads = np.delete(problem["voltage"], feeder.grid.substations)
    return np.concatenate([loads, problem["exchange"], problem["supply"], problem["rating"]])


def worst_limit(feeder: Feeder, flow: Flow, before: Flow | None = None) -> str:
    """In words, the limit that a flow breaks by most, beyond what `before` broke already."""
    grid, parts = feeder.grid, feeder.excesses(flow)
    if before is not None:
        broken = feeder.excesses(before)
        parts = [now - np.maximum(old, 0) for now, old in zip(parts, broken, strict=True)]
    worst = max(np.max(part, initial=-np.inf) for part in parts)
    for line in np.flatnonzero(parts[0] >= worst):
        return (
            f"line {grid.buses[grid.line_from[line]]}-{grid.buses[grid.line_to[line]]} carries "
            f"{flow.line_mva[line]:.4g} MVA, above its rating of {grid.rating_mva[line]:.4g}"
        )
    for bus in np.flatnonzero(parts[1] >= worst):
        low = flow.voltage_pu[bus] < grid.min_voltage_pu[bus]
        limit, base = (grid.min_voltage_pu if low else grid.max_voltage_pu), grid.voltage_base[bus]
        return (
            f"bus {grid.buses[bus]} is at {base * flow.voltage_pu[bus]:.4f} p.u., "
            f"{'below' if low else 'above'} its limit of {base * limit[bus]:.4g}"
        )
    lowest, highest = feeder.supply_limits_mw
    places = [f"the substation at bus {bus}" for bus in grid.buses[grid.substations]]
    mw = np.append(flow.substation_mw, flow.import_mw)
    limits = np.where(
        mw > 0, np.r_[highest, feeder.max_import_mw], np.r_[-lowest, feeder.max_export_mw]
    )
    at = int(np.argmax(np.abs(mw) - limits))
    return (
        f"{[*places, 'the feeder'][at]} {'imports' if mw[at] > 0 else 'exports'} "
        f"{abs(mw[at]):.4g} MW, above its limit of {limits[at]:.4g}"
    )
