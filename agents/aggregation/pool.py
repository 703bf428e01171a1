"""An aggregator's own devices and connection for one day, and its plan for them."""

from copy import copy
from dataclasses import fields, replace
from typing import Any

import numpy as np

from flexcosim.agents.aggregation.bills import add_bill, bill_cost
from flexcosim.agents.aggregation.children import Goal
from flexcosim.agents.aggregation.strategies import (
    CostStrategy,
    FlexibilityCosts,
    as_reported,
    is_truthful,
)
from flexcosim.agents.devices.compiled import narrowed
from flexcosim.agents.devices.envelope import Stores
from flexcosim.agents.devices.model import DeviceModel
from flexcosim.agents.devices.modelled import ModelledPlans
from flexcosim.agents.solving.modes import solve_exclusive
from flexcosim.agents.solving.problem import Problem, Solution
from flexcosim.agents.solving.solver import Solver
from flexcosim.agents.solving.terms import (
    add_total,
    limit_softly,
    prefer_shares,
)
from flexcosim.protocols.hierarchy.messages import Bill, OfferRequest, ProfileRequest, Valuation
from flexcosim.protocols.hierarchy.rounds import BURNING
from flexcosim.protocols.local.messages import DeviceForecast
from flexcosim.protocols.local.modelled import ModelledForecast
from flexcosim.protocols.wire import Floats, Ints


class Pool:
    """All that an aggregator plans with, apart from its children.

    `stores` holds the costs as its strategy reports them. With reserve, `periods`, the limits and
    the plan cover two profiles.
    """

    bill: Bill | None = None  # of a connection under a tariff
    envelope_mw: Floats | None = None  # its lowest and its highest power, each by PTU

    def __init__(
        self, name: str, forecast: DeviceForecast, strategy: CostStrategy, hours: float
    ) -> None:
        self.name, self.periods = name, forecast.max_mw.size
        self.subject = f"the day-ahead plan of {name}"
        self.stores = Stores.of(forecast.envelope, hours, self.periods)
        if not is_truthful(strategy):
            stores = as_reported(self.stores, strategy, name)
            # A strategy returns full tables, which for a large fleet are mostly repeats.
            costs: dict[str, Any] = {
                field.name: np.broadcast_to(narrowed(getattr(stores, field.name)), stores.shape)
                for field in fields(FlexibilityCosts)
            }
            self.stores = replace(stores, **costs)
        self.min_mw, self.max_mw = forecast.min_mw, forecast.max_mw
        self.plan_mw = self.stores.baseline_mw
        self.modelled = (
            ModelledPlans(forecast, name) if isinstance(forecast, ModelledForecast) else None
        )

    @property
    def range_mw(self) -> float:
        return float((self.stores.max_mw - self.stores.min_mw).sum(axis=0).mean())

    @property
    def limited(self) -> bool:
        return bool(np.isfinite([self.min_mw, self.max_mw]).any())

    def limit_to(self, envelope_mw: Floats) -> None:
        self.envelope_mw = envelope_mw
        self.min_mw, self.max_mw = np.clip([self.min_mw, self.max_mw], *envelope_mw)

    def metered(self, power_mw: Floats) -> Floats:
        """A plan goes beyond an envelope where needs leave no other way. The devices will not."""
        if self.envelope_mw is None:
            return power_mw
        lowest, highest = np.tile(self.envelope_mw, power_mw.shape[-1] // self.stores.shape[1])
        return np.asarray(np.minimum(np.maximum(power_mw, lowest), highest))

    def members(self, children: int) -> int:
        """How many share the connection, with all its own devices as one."""
        return max(children + bool(self.stores.shape[0]), 1)

    def passed_on(self, request: OfferRequest, children: int) -> OfferRequest:
        """A request with an even split of the tightest limit, for offers that are to fit it."""
        if request.price is None or (not self.limited and request.max_mw is None):
            return request
        lowest = np.maximum(self.min_mw, -np.inf if request.min_mw is None else request.min_mw)
        highest = np.minimum(self.max_mw, np.inf if request.max_mw is None else request.max_mw)
        members = self.members(children)
        return OfferRequest(
            **dict(request) | {"min_mw": lowest / members, "max_mw": highest / members}
        )

    def open(self, request: OfferRequest) -> None:
        """Model the devices on the terms of a request."""
        self.request = request
        stores = self.stores if request.with_costs else self.stores.without_costs()
        self.model = DeviceModel(stores, request.profiles, request.end_price, None, self.modelled)
        self.plan_mw, self.periods = self.model.baseline_mw, request.profiles * stores.shape[1]
        if self.min_mw.size != self.periods:
            self.min_mw, self.max_mw = (
                np.resize(mw, self.periods) for mw in (self.min_mw, self.max_mw)
            )
        if self.bill and request.rests_high is not None:
            columns = np.arange(stores.shape[1]) + stores.shape[1] * request.rests_high
            self.bill = Bill(**dict(self.bill) | {"columns": columns})

    def split(self) -> tuple["Pool", "Pool"]:
        """Its connection without the devices, and its devices without the connection."""
        connection, devices = copy(self), copy(self)
        connection.stores = Stores.of(None, self.stores.hours, self.stores.shape[1])
        connection.open(self.request)
        devices.min_mw, devices.max_mw = np.outer([-1, 1], np.full(self.periods, np.inf))
        devices.bill = devices.envelope_mw = None
        return connection, devices

    def fix_directions(self, power_mw: Floats, price: Floats) -> None:
        self.model = self.model.with_directions(power_mw, price)

    def build(self, problem: Problem, children: Ints) -> None:
        """Add the devices, and "power": their sum with the children's, within the connection."""
        problem.include("own/", self.model.problem)
        total = add_total(problem, np.vstack([problem["own/power"], children]))
        limit_softly(problem, total, self.min_mw, self.max_mw, self.request.breach_price)
        if self.bill:
            add_bill(problem, total, self.bill)

    def aiming_at(
        self, target_mw: Floats, weight: float, price: Floats | float = 0.0, share: bool = False
    ) -> Goal:
        """Minimise cost + price x power + weight / 2 x (power - target)^2."""

        def build(problem: Problem, children: Ints) -> None:
            self.build(problem, children)
            miss = problem.add_variables("miss", self.periods)
            rows = problem.add_rows("target", self.periods)
            problem.add_terms(rows, problem["power"])
            problem.add_terms(rows, miss, -1)
            aim(problem, target_mw, weight, price)
            if share:
                baseline, scale = self.model.baseline_mw, self.request.price_scale
                prefer_shares(problem, problem["own/device_power"], baseline, scale)

        return Goal(self.subject, build, weight, self.limited, by_total=True)

    def best_effort(self, order_mw: Floats, range_mw: float) -> Goal:
        """Least squares from the order (Offergeld et al., eq. 8); then least cost, then shares."""
        scale = self.request.price_scale
        goal = self.aiming_at(order_mw, 0.0, share=True)

        def solve(solver: Solver) -> Solution:
            return _nearest_then_cheapest(
                solver, max(range_mw, 1e-4), scale, self.request.breach_price
            )

        return replace(goal, curvature=scale, solve=solve)

    def alone(self, goal: Goal) -> Problem:
        """A goal's problem without the children."""
        problem = Problem()
        goal.build(problem, np.empty((0, self.periods), np.int64))
        return problem

    def plan_alone(self, goal: Goal) -> Floats:
        """Its own devices' plan for a goal, without the children or regard to the connection."""
        problem = self.alone(goal)
        problem.cost[problem["breach"]] = 0
        return self.devices_in(goal.solve(Solver(problem, goal.subject)))

    def without_burning(self, mean_mw: Floats, price: Floats, weight: float) -> Floats:
        """A plan that lossy batteries can follow, in place of a mean that would overfill one."""
        ordered = mean_mw.sum(axis=0)
        devices_mw = self.plan_alone(self.best_effort(ordered, self.range_mw))
        if np.abs(devices_mw.sum(axis=0) - ordered).max() > BURNING * self.range_mw:
            # The order counted on burning energy, so the price decides how much really pays.
            return self.plan_alone(self.aiming_at(ordered, weight, price))
        return devices_mw

    def cost_of(self, devices_mw: Floats, total_mw: Floats) -> float:
        """The objective of `build` at a plan for the devices and a total at the connection."""
        at_baseline = devices_mw is self.model.baseline_mw
        cost = (0 if at_baseline else self.model.cost(devices_mw)) + self.breach_cost(total_mw)
        return cost + (bill_cost(self.bill, total_mw) if self.bill else 0)

    def breach_cost(self, total_mw: Floats) -> float:
        breach = np.abs(total_mw - np.clip(total_mw, self.min_mw, self.max_mw)).sum()
        return self.request.breach_price * float(breach)

    def multiplier_in(self, solution: Solution) -> Floats:
        """Return what the connection limit adds to the price."""
        multiplier = np.zeros(self.periods)
        multiplier[np.isfinite(self.min_mw) | np.isfinite(self.max_mw)] = -solution.dual("breach")
        return multiplier

    def behind_meter(self, query: ProfileRequest, answer: Solution) -> tuple[Floats, float]:
        """Relax the limit as `behind_limit` does, and the bill by its tangent at the answer."""
        power, multiplier = answer["power"], self.multiplier_in(answer)
        price, worth = self.behind_limit(query, power, multiplier)
        if not self.bill:
            return price, worth
        local = query.price + query.weight * (power - query.target_mw) + multiplier
        slope = -answer.dual("total") - local
        return price + slope, worth + float(slope @ power) - bill_cost(self.bill, power)

    def behind_limit(
        self, query: ProfileRequest, total_mw: Floats, multiplier: Floats
    ) -> tuple[Floats, float]:
        """Relax the limit for a query's bound: the price behind it, and what to take off.

        Any multiplier up to the breach price is valid. Where the limit binds, the tightest is
        the one that leaves the price behind it as it was in the answer.
        """
        price = query.price if query.bound_price is None else query.bound_price
        local = query.price + query.weight * (total_mw - query.target_mw) + multiplier
        noise, most = 1e-6 * self.request.price_scale, self.request.breach_price
        above = (multiplier > noise) & np.isfinite(self.max_mw)
        below = (multiplier < -noise) & np.isfinite(self.min_mw)
        added = np.clip(local - price, -most * below, most * above)
        limit = np.where(above, self.max_mw, np.where(below, self.min_mw, 0))
        return price + added, float(added @ limit)

    def least_cost(self, solution: Solution, price: Floats, tight: bool) -> float:
        """A lower bound on its devices' cost + price x power, from the duals of any solution.

        With all rows relaxed at those duals, another price moves nothing but the devices' powers.
        The `tight` bound is the optimum itself, and takes a solve.
        """
        if tight and self.stores.shape[0]:
            linear = self.model.problem.copy()
            linear.cost[linear["power"]] = price
            return Solver(linear, self.subject, central=True).solve().objective
        problem, columns = solution.problem, solution.problem["own/device_power"]
        cost = sum(solution.cost_of(name) for name in problem.variables if name.startswith("own/"))
        terms = problem.entries * solution.duals[problem.entry_rows]
        reduced = problem.cost - np.bincount(problem.entry_columns, terms, problem.cost.size)
        slope = reduced[columns] + price + solution.dual("own/total")
        best = np.where(slope > 0, problem.lower[columns], problem.upper[columns])
        gain = (slope * (solution["own/device_power"] - best)).sum()
        return float(cost + price @ solution["own/power"] - gain)

    def devices_in(self, solution: Solution) -> Floats:
        return self.model.plan_in(solution, "own/")

    def valuation(self, price: Floats, behind_limit: bool) -> Valuation:
        """Value its own devices' plan by their marginal flexibility prices at `price`."""
        own = copy(self)
        own.bill = None if behind_limit else self.bill  # the price behind the meter has it already
        problem = own.alone(own.aiming_at(np.zeros(self.periods), 0.0, price))
        self.model = replace(self.model)  # without its cached problem, which for a fleet is large
        if behind_limit:
            problem.cost[problem["breach"]] = 0
        return self.model.valuation(
            Solver(problem, self.subject, central=True).solve(), "own/", self.plan_mw
        )


def aim(problem: Problem, target_mw: Floats, weight: float, price: Floats | float) -> None:
    """Point a problem from `Pool.aiming_at` at another target."""
    problem.equate("target", target_mw)
    problem.curvature[problem["miss"]] = weight
    problem.cost[problem["miss"]] = price


def _nearest_then_cheapest(solver: Solver, range_mw: float, scale: float, price: float) -> Solution:
    """Two solves, since weights far enough apart to rank the two aims would drown the second."""
    cheapest = solver.problem
    nearest = cheapest.copy()
    nearest.cost[:] = nearest.curvature[:] = 0
    for name, columns in cheapest.variables.items():
        if name.rpartition("/")[2] == "breach":
            nearest.cost[columns] = cheapest.cost[columns]
    nearest.curvature[nearest["miss"]] = scale / range_mw
    first = solve_exclusive(Solver(nearest, solver.subject))
    # Least squares creeps up on a zero, so where the order is all but met it is taken as met.
    noise = 1e-4 * range_mw
    miss = np.where(np.abs(first["miss"]) < noise, 0.0, first["miss"])
    limit_softly(cheapest, cheapest["miss"], miss, miss, price, "further")
    second = solve_exclusive(Solver(cheapest, solver.subject))
    # Batteries' directions are rounded anew, and may not reach as near.
    return second if second["further"].max() < 2 * noise else first
