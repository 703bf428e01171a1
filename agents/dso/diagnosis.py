"""Finds the limit that keeps a feeder from any safe dispatch."""

import numpy as np

from flexcosim.agents.grids.feeder import Feeder
from flexcosim.agents.grids.power_flow import Flow
from flexcosim.agents.solving.problem import Problem
from flexcosim.agents.solving.terms import limit_softly
from flexcosim.protocols.currency import price_unit

_BREACH_PRICE = 100.0


def least_breach(problem: Problem, feeder: Feeder) -> Problem:
    """The branch flow problem with limits that give, and no other aim than to keep them."""
    elastic = problem.copy()
    elastic.cost[:] = 0
    elastic.cost[elastic["current"]] = price_unit() * feeder.grid.resistance_pu
    loads = np.delete(elastic["voltage"], feeder.grid.substations)
    limited = np.r_[loads, elastic["exchange"], elastic["supply"], elastic["rating"]]
    limit_softly(
        elastic,
        limited,
        elastic.lower[limited],
        elastic.upper[limited],
        _BREACH_PRICE * price_unit(),
    )
    elastic.lower[limited], elastic.upper[limited] = -np.inf, np.inf
    return elastic


def worst_limit(feeder: Feeder, flow: Flow) -> str:
    """In words, the limit that a flow breaks by most."""
    grid, worst = feeder.grid, feeder.excess(flow)
    for line in np.flatnonzero(flow.line_mva - grid.rating_mva >= worst):
        return (
            f"line {grid.buses[grid.line_from[line]]}-{grid.buses[grid.line_to[line]]} carries "
            f"{flow.line_mva[line]:.4g} MVA, above its rating of {grid.rating_mva[line]:.4g}"
        )
    for bus in np.flatnonzero(feeder.voltage_excess_pu(flow) >= worst):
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
