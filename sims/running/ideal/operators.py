"""The TSO's grid and the feeders over a range of PTUs, by the operators' own models.

Variables are PTU by element, loads and weather are the true ones, and costs are in money.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from flexcosim.agents.dso.branch_flow import branch_flow_problem, set_limits
from flexcosim.agents.dso.commitment.units import UnitState, add_units
from flexcosim.agents.dso.extending import extend_branch_flow
from flexcosim.agents.grids.conditions import in_service, lines_out, ratings_mva, unramped
from flexcosim.agents.grids.units import limit_units, price_units
from flexcosim.agents.solving.problem import Problem
from flexcosim.agents.tso.extending import extend_transmission
from flexcosim.agents.tso.transmission import (
    limit_ramps,
    set_lines,
    transmission_problem,
    waive_ramps,
)
from flexcosim.protocols.wire import Floats
from flexcosim.sims.building.networks import Network
from flexcosim.sims.building.surprises.spells import HINDSIGHT
from flexcosim.sims.building.system import System
from flexcosim.sims.running.ideal.carried import Carried, carry, joined


def transmission_run(system: System, ptus: range) -> tuple[Problem, Carried]:
    """Return the TSO's problem, whose "flexibility" is each DSO's whole import, negated."""
    network, units = system.transmission, system.transmission.units
    couplings = np.array(list(system.couplings.values()), np.int64)
    price = system.scenario.market.unserved_price
    one = transmission_problem(network.grid, units, couplings, price)
    problem = _over_run(one, network, system, ptus, np.ones(len(units), bool))
    problem.equate("demand", _loads(network, ptus)[0])
    ramped, last = np.isfinite(units.ramp_mw), range(max(ptus.start - 1, 0), ptus.start)
    output, table = problem["output"][:, ramped], network.table
    before = problem.add_variables("output_before", (len(last), output.shape[1]))
    limit_ramps(problem, "ramp", np.vstack([before, output]), units.ramp_mw[ramped])
    run = network.forecast(ptus, system.prices, now=HINDSIGHT)
    waive_ramps(problem, "ramp", units.ramp_mw, unramped(run)[1 - len(last) :])
    set_lines(problem, network.grid, ratings_mva(run, network.grid), lines_out(run, network.grid))
    if not last:
        first, given = problem["output"][0], table.output_mw[0]
        reach = np.where(units.scheduled_by_owner, units.ramp_mw, np.inf)
        problem.lower[first], problem.upper[first] = given - reach, given + reach
    idle = system.horizon.hours * in_service(run).sum(axis=0) @ units.operation.no_load_cost
    problem.add_variables("no_load", 1, 1, 1, idle)
    no_position = np.zeros(problem["flexibility"].shape)
    extensions = system.extensions[network.operator].over(ptus)
    extend_transmission(problem, extensions, range(len(ptus)), system.horizon.hours, no_position)
    limits = np.array([table.min_mw[last], table.actual_max_mw[last]])
    return problem, carry(before, limits[..., ramped], output[-1])


def feeder_run(system: System, name: str, ptus: range) -> tuple[Problem, Carried]:
    """Return a DSO's problem, which has the unit commitment under "units/"."""
    dso = system.dsos[name]
    network, units = dso.network, dso.network.units
    one = branch_flow_problem(dso.feeder)
    one.cost[one["unserved"]] = system.scenario.market.unserved_price
    problem = _over_run(one, network, system, ptus, ~units.operation.switched)
    mw, mvar = _loads(network, ptus)
    problem.equate("load_mw", mw)
    problem.equate("load_mvar", mvar)
    problem.bound("unserved", 0, np.maximum(mw, 0))
    extended = replace(dso.feeder, extensions=system.extensions[name].over(ptus))
    extend_branch_flow(problem, extended, range(len(ptus)), system.horizon.hours)

    # The branch flow has the bids. The commitment adds states, ramps, storage and their costs.
    day = network.forecast(ptus, system.prices, now=HINDSIGHT)
    set_limits(problem, dso.feeder.under(day.limits, slice(None)))
    lost_mwh = system.horizon.hours * sum(network.lost_load_mw(ptu).sum() for ptu in ptus)
    problem.add_variables("cut_off", 1, 1, 1, system.scenario.market.unserved_price * lost_mwh)
    commitment, carried = _commitment(system, network, ptus)
    at = problem.include("units/", commitment).columns.start
    rows = problem.add_rows("committed", day.bid.shape)
    problem.add_terms(rows, problem["output"])
    problem.add_terms(rows, problem["units/output"], -1)
    on, serves = units.operation.switched, in_service(day)
    problem.bound("output_mvar", units.min_mvar * serves, units.max_mvar * serves)
    problem.lower[problem["output_mvar"][:, on]] = -np.inf
    problem.upper[problem["output_mvar"][:, on]] = np.inf
    for side, limit, sign in (("min", units.min_mvar, -1), ("max", units.max_mvar, 1)):
        rows = problem.add_rows(f"{side}_mvar", day.bid[:, on].shape, -np.inf, 0)
        problem.add_terms(rows, problem["output_mvar"][:, on], sign)
        problem.add_terms(rows, problem["units/on"][:, on], -sign * (limit * serves)[:, on])
    return problem, joined([(at, carried)])


def _commitment(system: System, network: Network, ptus: range) -> tuple[Problem, Carried]:
    """Return the commitment of a DSO's units, without their bids.

    It begins as far before `ptus` as ramps and minimum times look back. Those earlier PTUs are
    states that are carried in, so they have no costs, bounds or rows of their own.
    """
    units, terms, problem = network.units, network.units.operation, Problem()
    memory = int(np.max([terms.min_up_ptus, terms.min_down_ptus], initial=1))
    longer = range(max(ptus.start - memory, 0), ptus.stop)
    day = network.forecast(longer, system.prices, now=HINDSIGHT)
    day = day.model_copy(update={"max_mw": network.table.actual_max_mw[longer], "bid": 0 * day.bid})
    free = replace(units, scheduled_by_owner=np.zeros(len(units), bool))
    add_units(problem, free, day, UnitState.initial(units), system.horizon.hours)
    problem.cost[problem["beyond_kink"]] = problem.curvature[:] = 0
    names = ("output", "on", "start", "stop")
    states = np.array([problem[name] for name in names])
    before, own = np.split(states, [ptus.start - longer.start], axis=1)
    problem.variables |= dict(zip(names, own, strict=True), on_before=before[1])
    reach = np.array([problem.lower[before], problem.upper[before]])
    problem.lower[before], problem.upper[before], problem.cost[before] = -np.inf, np.inf, 0
    earlier, later = (problem.entry_rows[np.isin(problem.entry_columns, x)] for x in (before, own))
    past = np.setdiff1d(earlier, later)
    problem.row_lower[past], problem.row_upper[past] = -np.inf, np.inf
    whole = np.not_equal(names, "output")[:, None, None]
    return problem, carry(before, reach, states[:, -memory:], whole=whole)


def _over_run(
    one: Problem, network: Network, system: System, ptus: range, always_on: NDArray[np.bool_]
) -> Problem:
    """An owner's schedule stands. The planner schedules every other unit as it will run."""
    table, hours, own = network.table, system.horizon.hours, network.units.scheduled_by_owner
    problem, bid = one.repeated(len(ptus)), table.bid[ptus]
    given = np.where(own, table.output_mw[ptus], 0.0)
    limit_units(problem, given, table.min_mw[ptus] * always_on, table.actual_max_mw[ptus])
    price_units(problem, bid, np.where(own, table.down_bid[ptus], bid))
    problem.cost, problem.curvature = hours * problem.cost, hours * problem.curvature
    scheduled = (given * bid)[:, own].sum()
    problem.add_variables("owners_schedules", 1, 1, 1, hours * scheduled)
    return problem


def _loads(network: Network, ptus: range) -> Floats:
    seen = [network.nowcast(ptu, 0) for ptu in ptus]
    return np.array([[now.load_mw for now in seen], [now.load_mvar for now in seen]])
