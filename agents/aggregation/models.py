"""Devices and offers as sparse problems. Each has the variables "power": its total, by PTU.

The objective is what owners' flexibility costs, less the worth of energy left in store.
"""

import numpy as np

from flexcosim.agents.devices.envelope import Stores
from flexcosim.agents.solving.problem import Problem
from flexcosim.protocols.messages.day_ahead import Offer
from flexcosim.protocols.wire import Floats, Ints

_TIE_WEIGHT = 1e-4  # of the price scale, at the full range


def fleet_problem(stores: Stores, end_price: float) -> Problem:
    problem = Problem()
    power = problem.add_variables("device_power", stores.shape, stores.min_mw, stores.max_mw)
    energy = problem.add_variables("energy", stores.shape, stores.min_mwh, stores.max_mwh)
    add_continuity(problem, stores)
    add_total(problem, power)
    per_mw = stores.hours * stores.raise_cost, stores.hours * stores.lower_cost
    price_departures(problem, "power", power, stores.baseline_mw, *per_mw)
    baseline_mwh = stores.baseline_mwh
    price_departures(
        problem, "energy", energy, baseline_mwh, stores.surplus_cost, stores.deficit_cost
    )
    worth = end_price * stores.keeps_energy[:, 0]
    price_departures(problem, "end", energy[:, -1], baseline_mwh[:, -1], -worth, worth)
    return problem


def add_continuity(problem: Problem, stores: Stores) -> None:
    """Each store's energy follows from the last (Offergeld et al., eq. 4-6)."""
    power, energy = problem["device_power"], problem["energy"]
    inflow = stores.inflow_mwh.copy()
    inflow[:, :1] += stores.retention * stores.initial_mwh
    rows = problem.add_rows("continuity", stores.shape, inflow)
    problem.add_terms(rows, energy)
    problem.add_terms(rows[:, 1:], energy[:, :-1], -stores.retention)

    # Charging and discharging need variables of their own only where their losses differ.
    charging = np.broadcast_to(stores.hours * stores.charge_efficiency, stores.shape)
    discharging = np.broadcast_to(stores.hours / stores.discharge_efficiency, stores.shape)
    both = stores.has_modes
    one_way = np.where(stores.max_mw > 0, charging, discharging)
    problem.add_terms(rows[~both], power[~both], -one_way[~both])
    count = int(both.sum())
    charge = problem.add_variables("charge", count, 0, stores.max_mw[both])
    discharge = problem.add_variables("discharge", count, 0, -stores.min_mw[both])
    problem.add_exclusive(charge, discharge)
    problem.add_terms(rows[both], charge, -charging[both])
    problem.add_terms(rows[both], discharge, discharging[both])
    net = problem.add_rows("net", count)
    for columns, sign in ((power[both], 1), (charge, -1), (discharge, 1)):
        problem.add_terms(net, columns, sign)
    # The convex hull of charging or discharging, which leaves the relaxation less to burn.
    shared = problem.add_rows("shared", count, -np.inf, 1)
    problem.add_terms(shared, charge, 1 / stores.max_mw[both])
    problem.add_terms(shared, discharge, -1 / stores.min_mw[both])


def offer_problem(offer: Offer, hours: float) -> Problem:
    """lower <= U P <= upper, and the cost of leaving the baseline (Wen et al., eq. 9-11)."""
    problem, periods = Problem(), offer.baseline_mw.size
    power = problem.add_variables("power", periods, offer.lower[:periods], offer.upper[:periods])
    energy = problem.add_variables("energy", periods, offer.lower[periods:], offer.upper[periods:])
    rows = problem.add_rows("accumulation", periods)
    problem.add_terms(rows, energy)
    problem.add_terms(rows[1:], energy[:-1], -1)
    problem.add_terms(rows, power, -hours)
    baseline = np.concatenate([offer.baseline_mw, hours * offer.baseline_mw.cumsum()])
    trajectory = np.concatenate([power, energy])
    price_departures(problem, "rows", trajectory, baseline, offer.raise_cost, offer.lower_cost)
    worth = np.array([offer.end_value])
    price_departures(problem, "end", energy[-1:], baseline[-1:], -worth, worth)
    return problem


def add_total(problem: Problem, parts: Ints) -> Ints:
    """Add the variables "power", the sum of the lines of `parts`."""
    total = problem.add_variables("power", parts.shape[1])
    rows = problem.add_rows("total", total.size)
    problem.add_terms(rows, parts)
    problem.add_terms(rows, total, -1)
    return total


def limit_softly(
    problem: Problem,
    power: Ints,
    min_mw: Floats,
    max_mw: Floats,
    price: float,
    name: str = "breach",
) -> None:
    """min <= power <= max (Offergeld et al., eq. 11), unless devices' needs leave no way.

    Then the limit gives, at `price`, and the meters report it.
    """
    held = np.isfinite(min_mw) | np.isfinite(max_mw)
    rows = problem.add_rows(name, int(held.sum()), min_mw[held], max_mw[held])
    problem.add_terms(rows, power[held])
    breach = problem.add_variables(name, (2, rows.size), 0, cost=price)
    problem.add_terms(rows, breach, [[1], [-1]])


def prefer_shares(problem: Problem, power: Ints, baseline_mw: Floats, price_scale: float) -> None:
    """Break ties between the lines of `power` toward moves in proportion to their ranges."""
    span = (problem.upper[power] - problem.lower[power]).max(axis=1, keepdims=True)
    weight = _TIE_WEIGHT * price_scale / np.maximum(span, 1e-6)
    problem.curvature[power] += weight
    problem.cost[power] -= weight * baseline_mw


def price_departures(
    problem: Problem, name: str, columns: Ints, baseline: Floats, above: Floats, below: Floats
) -> None:
    """Cost above x max(x - baseline, 0) + below x max(baseline - x, 0), with above + below >= 0."""
    only_below = problem.upper[columns] <= baseline
    slope = np.where(only_below, -below, above)
    problem.cost[columns] += slope
    problem.add_variables(f"{name}_constant", 1, 1, 1, cost=-(slope * baseline).sum())
    kinked = (above + below > 0) & ~only_below & (problem.lower[columns] < baseline)
    count = int(kinked.sum())
    short = problem.add_variables(f"{name}_short", count, 0, cost=(above + below)[kinked])
    rows = problem.add_rows(f"{name}_short", count, baseline[kinked], np.inf)
    problem.add_terms(rows, short)
    problem.add_terms(rows, columns[kinked])
