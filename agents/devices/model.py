"""Devices, or virtual batteries, as one sparse problem with the variables "power": their total.

With reserve, a plan is two profiles in a row: the lowest that may be called, then the highest.
Every device has an ordered pair of its own, and more power never leaves it less energy, so it can
follow any path between the two without knowing what comes next.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from flexcosim.agents.devices.envelope import Stores
from flexcosim.agents.devices.modelled import TIE, ModelledPlans
from flexcosim.agents.solving.problem import Problem, Solution
from flexcosim.agents.solving.terms import add_total, price_departures
from flexcosim.protocols.hierarchy.messages import Valuation
from flexcosim.protocols.wire import Floats, Ints

_LEAST_RANGE_MW = 1e-7


@dataclass(frozen=True)
class DeviceModel:
    """The objective is the cost of the activated ranges, less the worth of energy left in store."""

    stores: Stores
    profiles: int  # 2 with reserve, otherwise 1
    end_price: float
    directed: Stores | None = None  # the stores with each PTU's direction fixed
    modelled: ModelledPlans | None = None  # the equations of users' Pyomo devices

    @cached_property
    def baseline_mw(self) -> Floats:
        return np.concatenate([self.stores.baseline_mw] * self.profiles, axis=1)

    @cached_property
    def problem(self) -> Problem:
        problem, stores, low = Problem(), self.stores, self.directed or self.stores
        power = problem.add_variables(
            "device_power",
            self.baseline_mw.shape,
            np.hstack([low.min_mw, stores.min_mw][: self.profiles]),
            np.hstack([low.max_mw, stores.max_mw][: self.profiles]),
        )
        # The solvers take a range of a tenth of a watt for none, so it can meet no need.
        moves = ((stores.max_mw - stores.min_mw) >= _LEAST_RANGE_MW).any(axis=1, keepdims=True)
        ends = np.where(moves, stores.min_mwh, -np.inf), np.where(moves, stores.max_mwh, np.inf)
        bounds = (np.tile(bound, self.profiles) for bound in ends)
        energy = problem.add_variables("energy", power.shape, *bounds)
        powers, energies = np.hsplit(power, self.profiles), np.hsplit(energy, self.profiles)
        add_continuity(problem, low, powers[0], energies[0])
        if self.profiles == 2:
            add_upper_profile(problem, stores, powers, energies)
        add_total(problem, power)
        self._add_costs(problem, energies[0][:, -1])
        if self.modelled:
            self.modelled.add_to(problem, powers, self.end_price)
        return problem

    def with_directions(self, power_mw: Floats, price: Floats) -> "DeviceModel":
        """Let lossy batteries only charge or only discharge in each PTU, which makes them linear.

        One that `power_mw` leaves idle may charge at a low price and discharge at a high one.
        """
        stores, power = self.stores, np.hsplit(power_mw, self.profiles)[0]
        price = price.reshape(self.profiles, -1).sum(axis=0)
        charges = np.where(
            np.abs(power) < 1e-6 * stores.max_mw, price < np.median(price), power > 0
        )
        directed = replace(
            stores,
            min_mw=np.where(stores.has_modes & charges, 0.0, stores.min_mw),
            max_mw=np.where(stores.has_modes & ~charges, 0.0, stores.max_mw),
        )
        return replace(self, directed=directed)

    def plan_in(self, solution: Solution, prefix: str) -> Floats:
        """The devices' powers, with the solver's rounding taken off."""
        plan = np.hsplit(solution[f"{prefix}device_power"], self.profiles)
        ordered = np.maximum.accumulate(plan)
        return np.hstack(list(np.clip(ordered, self.stores.min_mw, self.stores.max_mw)))

    def can_follow(self, plan_mw: Floats) -> bool:
        energy, noise = np.array(self._trajectories(plan_mw)), 1e-7
        stores = self.stores
        return bool(((stores.min_mwh - noise <= energy) & (energy <= stores.max_mwh + noise)).all())

    def cost(self, plan_mw: Floats) -> float:
        stores, power, energy = (
            self.stores,
            self._profiles(plan_mw),
            self._trajectories(plan_mw),
        )
        owners = stores.range_cost(slice(None), power[0], power[-1], energy[0], energy[-1]).sum()
        kept = stores.keeps_energy[:, 0] @ (energy[0] - stores.baseline_mwh)[:, -1]
        if self.modelled:
            owners += self.modelled.cost(power[0], self.end_price)
        return float(owners - self.end_price * kept)

    def valuation(self, priced: Solution, prefix: str, plan_mw: Floats) -> Valuation:
        """Marginal flexibility prices (Wen et al., eq. 31) times the ranges that a plan activates.

        The range variables of eq. 26-27 are substituted out. The dual of such a row is then what
        all other rows would gain from a unit more of the variable that it bounds.
        """
        duals = priced.duals.copy()
        for name in ("power_short", "energy_short", *[TIE] * bool(self.modelled)):
            duals[priced.problem.rows[prefix + name]] = 0
        gain = priced.problem.matrix().T @ duals
        marginals = (gain[priced.problem[prefix + name]] for name in ("device_power", "energy"))
        return self.valued(plan_mw, *marginals)

    def valued(self, plan_mw: Floats, of_power: Floats, of_energy: Floats) -> Valuation:
        """Value a plan's ranges by what a unit more of each power and each energy would gain."""
        stores, ranges, worth, signed = self.stores, [], [], []
        for gain, moved in (
            (of_power, np.array(self._profiles(plan_mw)) - stores.baseline_mw),
            (of_energy, np.array(self._trajectories(plan_mw)) - stores.baseline_mwh),
        ):
            marginal = np.array(self._profiles(gain))
            signed.append(float((marginal * moved).sum()))
            for sign in (1, -1):
                activated = np.maximum(sign * moved, 0).max(axis=0)
                ranges.append(activated.sum(axis=0))
                worth.append((np.maximum(sign * marginal, 0).sum(axis=0) * activated).sum(axis=0))
        return Valuation(ranges=np.array(ranges), worth=np.array(worth), energy_part=signed[1])

    def _profiles(self, table: Floats) -> list[Floats]:
        return [table] if self.profiles == 1 else np.hsplit(table, self.profiles)

    def _trajectories(self, plan_mw: Floats) -> list[Floats]:
        return [self.stores.trajectory(power) for power in self._profiles(plan_mw)]

    def _add_costs(self, problem: Problem, last_energy: Ints) -> None:
        """Wen et al., eq. 1. The highest profile sets the ranges up, and the lowest those down."""
        stores, others = self.stores, [np.zeros(self.stores.shape)] * (self.profiles - 1)
        hours = stores.hours
        for name, columns, baseline, above, below in (
            (
                "power",
                "device_power",
                stores.baseline_mw,
                hours * stores.raise_cost,
                hours * stores.lower_cost,
            ),
            ("energy", "energy", stores.baseline_mwh, stores.surplus_cost, stores.deficit_cost),
        ):
            costs = np.hstack([*others, above]), np.hstack([below, *others])
            price_departures(
                problem, name, problem[columns], np.tile(baseline, self.profiles), *costs
            )
        worth = self.end_price * stores.keeps_energy[:, 0]
        price_departures(problem, "end", last_energy, stores.baseline_mwh[:, -1], -worth, worth)


def add_upper_profile(
    problem: Problem, stores: Stores, power: list[Ints], energy: list[Ints]
) -> None:
    """high >= low. Each MWh more counts at the most that it can store, so the bound is safe."""
    rows = problem.add_rows("order", stores.shape, 0, np.inf)
    problem.add_terms(rows, power[1])
    problem.add_terms(rows, power[0], -1)
    most = np.where(stores.min_mw < 0, 1 / stores.discharge_efficiency, stores.charge_efficiency)
    rows = problem.add_rows("upper_continuity", stores.shape)
    for sign, profile in ((1, 1), (-1, 0)):
        problem.add_terms(rows, energy[profile], sign)
        problem.add_terms(rows[:, 1:], energy[profile][:, :-1], -sign * stores.retention)
        problem.add_terms(rows, power[profile], -sign * stores.hours * most)


def add_continuity(problem: Problem, stores: Stores, power: Ints, energy: Ints) -> None:
    """Each store's energy follows from the last (Offergeld et al., eq. 4-6)."""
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
