"""The TSO's problem for one PTU (Jiang et al., eq. 12-18). Its objective is a cost per hour."""

import numpy as np
from pyomo.environ import ConcreteModel, Constraint, NonNegativeReals, Var

from flexcosim.agents.grids.grid import Grid
from flexcosim.agents.grids.shift_factors import shift_factors
from flexcosim.agents.grids.units import Units, add_redispatch
from flexcosim.agents.solving.compile import compile_model
from flexcosim.agents.solving.problem import Problem
from flexcosim.protocols.wire import Floats, Ints


def transmission_problem(
    grid: Grid, units: Units, couplings: Ints, unserved_price: float
) -> Problem:
    """`couplings` holds each DSO's bus. The duals of the rows "demand" are the nodal prices."""
    model = ConcreteModel()
    add_redispatch(model, units)
    balance_buses(model, grid, units, couplings)
    limit_lines(model, grid)
    problem = compile_model(model)
    problem.cost[problem["unserved"]] = problem.cost[problem["surplus"]] = unserved_price
    return problem


def balance_buses(model: ConcreteModel, grid: Grid, units: Units, couplings: Ints) -> None:
    """Supply less injection meets demand at each bus, and injections sum to zero (eq. 13-14)."""
    buses = range(grid.buses.size)
    model.flexibility = Var(range(couplings.size))
    model.injection = Var(buses)
    model.unserved = Var(buses, domain=NonNegativeReals)
    model.surplus = Var(buses, domain=NonNegativeReals)

    def demand(m: ConcreteModel, bus: int) -> object:
        generated = sum(m.output[unit] for unit in units.at(bus))
        bought = sum(m.flexibility[dso] for dso in np.flatnonzero(couplings == bus).tolist())
        return generated + bought + m.unserved[bus] - m.surplus[bus] - m.injection[bus] == 0

    model.demand = Constraint(buses, rule=demand)
    model.balance = Constraint(expr=sum(model.injection.values()) == 0)


def limit_lines(model: ConcreteModel, grid: Grid) -> None:
    """-rating <= shift factors x injections <= rating, on each line that has one (eq. 18)."""
    factors = shift_factors(grid)

    def flow(m: ConcreteModel, line: int) -> object:
        rating = float(grid.rating_mva[line])
        buses = np.flatnonzero(factors[line]).tolist()
        return -rating, sum(float(factors[line, bus]) * m.injection[bus] for bus in buses), rating

    model.flow = Constraint(np.flatnonzero(np.isfinite(grid.rating_mva)).tolist(), rule=flow)


def allow_last_resort(problem: Problem, most_demand_mw: Floats, most_supply_mw: Floats) -> None:
    """A bus can shed its demand or dump what it must produce, so a solution always exists."""
    problem.bound("unserved", 0, np.maximum(most_demand_mw, 0))
    problem.bound("surplus", 0, np.maximum(most_supply_mw, 0))


def limit_ramps(day: Problem, units: Units, last_mw: Floats | None) -> None:
    """-ramp <= change of output <= ramp between PTUs (eq. 16), for units that the TSO schedules."""
    ramped = ~units.scheduled_by_owner & np.isfinite(units.ramp_mw)
    output, ramp = day["output"][:, ramped], units.ramp_mw[ramped]
    rows = day.add_rows("ramp", output[1:].shape, -ramp, ramp)
    day.add_terms(rows, output[1:])
    day.add_terms(rows, output[:-1], -1)
    if last_mw is not None:
        day.lower[output[0]], day.upper[output[0]] = last_mw[ramped] - ramp, last_mw[ramped] + ramp
