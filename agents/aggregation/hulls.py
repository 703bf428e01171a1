"""A parent's side of `inner` and `exact`: each child is the hull of the profiles it has offered.

`exact` is Dantzig-Wolfe decomposition with proximal queries: the parent plans on the hulls, sends
each child the price at its plan, and adds the profile that comes back. Where limits tie children
together, the prices of so small a hull jump about. There the parent may also buy outside the hull,
at a cost that grows from the last price, which steadies them as an augmented Lagrangian does.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from flexcosim.agents.aggregation.children import Children, Goal
from flexcosim.agents.solving.problem import Problem, Solution
from flexcosim.agents.solving.solver import Solver
from flexcosim.protocols.bus import Conversation
from flexcosim.protocols.hierarchy.messages import (
    FlexOrder,
    OfferRequest,
    ProfileOffer,
    ProfileRequest,
    Prognosis,
)
from flexcosim.protocols.hierarchy.rounds import negotiate_orders, refine
from flexcosim.protocols.wire import Floats, Ints

# Both in units of the price scale over a child's range.
_OUTSIDE_STIFFNESS = 4.0
_QUERY_WEIGHT = 0.3
_IDLE_ROUNDS = 8  # after which an unused profile leaves the parent's problem


@dataclass
class _Hull:
    power_mw: Floats
    cost: Floats
    range_mw: float
    idle: Ints  # rounds since each profile was last used
    price: Floats | None = None

    @classmethod
    def of(cls, offer: ProfileOffer, price: Floats | None) -> "_Hull":
        idle = np.zeros(offer.cost.size, np.int64)
        return cls(offer.power_mw, offer.cost, max(offer.range_mw, 1e-4), idle, price)

    @property
    def active(self) -> Ints:
        return np.flatnonzero(self.idle <= _IDLE_ROUNDS)

    def extend(self, offer: ProfileOffer) -> None:
        self.power_mw = np.vstack([self.power_mw, offer.power_mw])
        self.cost = np.append(self.cost, offer.cost)
        self.idle = np.append(self.idle + 1, np.zeros(offer.cost.size, np.int64))


class Hulls(Children):
    def __init__(
        self, replies: Mapping[str, ProfileOffer], request: OfferRequest, periods: int
    ) -> None:
        super().__init__(request, periods)
        self._hulls = {name: _Hull.of(offer, request.price) for name, offer in replies.items()}
        self._rounds = 0
        self._outside = False
        self._before: dict[str, tuple[Floats, float]] = {}  # each query's price, and the cost at it

    @property
    def ranges_mw(self) -> dict[str, float]:
        return {name: hull.range_mw for name, hull in self._hulls.items()}

    @property
    def range_mw(self) -> float:
        return sum(hull.range_mw for hull in self._hulls.values())

    def first(self) -> tuple[Floats, float]:
        """The total power and cost of each child's first profile, which is its present plan."""
        hulls = self._hulls.values()
        power = sum((hull.power_mw[0] for hull in hulls), np.zeros(self.periods))
        return power, float(sum(hull.cost[0] for hull in hulls))

    def attach(self, problem: Problem) -> list[Ints]:
        powers = []
        for name, hull in self._hulls.items():
            at, active = f"child/{name}", hull.active
            weights = problem.add_variables(f"{at}/weights", active.size, 0, cost=hull.cost[active])
            problem.add_terms(problem.add_rows(f"{at}/mean", 1, 1), weights)
            powers.append(problem.add_variables(f"{at}/power", self.periods))
            rows = problem.add_rows(f"{at}/hull", self.periods)
            problem.add_terms(rows, powers[-1])
            problem.add_terms(rows, weights[:, None], -hull.power_mw[active])
            if self._outside and hull.price is not None:
                stiffness = _OUTSIDE_STIFFNESS * self.request.price_scale / hull.range_mw
                outside = problem.add_variables(
                    f"{at}/outside", self.periods, cost=-hull.price, curvature=stiffness
                )
                problem.add_terms(rows, outside, -1)
        return powers

    def weights(self, solution: Solution) -> dict[str, Floats]:
        """For each child, a weight for every profile that it has ever offered."""
        found = {}
        for name, hull in self._hulls.items():
            weights = np.zeros(hull.cost.size)
            weights[hull.active] = np.maximum(solution[f"child/{name}/weights"], 0)
            found[name] = weights / weights.sum()
            hull.idle[found[name] > 1e-6] = 0
        return found

    def orders(self, solution: Solution) -> dict[str, FlexOrder]:
        return self.orders_by(self.weights(solution), True)

    def orders_by(self, weights: Mapping[str, Floats], converged: bool) -> dict[str, FlexOrder]:
        return {
            name: FlexOrder(
                power_mw=weights[name] @ hull.power_mw[: weights[name].size],
                values=weights[name],
                converged=converged,
            )
            for name, hull in self._hulls.items()
        }

    def queries(self, goal: Goal) -> dict[str, ProfileRequest]:
        self._outside = goal.constrained
        self.priced = self.solve(goal)
        self._outside = False
        weights, queries = self.weights(self.priced), {}
        for name, hull in self._hulls.items():
            hull.price = self.priced.dual(f"child/{name}/hull")
            target = weights[name] @ hull.power_mw
            weight = self._query_weight(goal, hull)
            queries[name] = ProfileRequest(price=hull.price, target_mw=target, weight=weight)
            self._before[name] = hull.price, float(weights[name] @ hull.cost + hull.price @ target)
        return queries

    def learn(self, goal: Goal, answers: Mapping[str, ProfileOffer]) -> tuple[Solution, float]:
        """Returns the best plan on the hulls, and what further rounds may still gain."""
        unsettled = 0.0
        for name, hull in self._hulls.items():
            answer, (price, before) = answers[name], self._before[name]
            after = answer.cost[0] + price @ answer.power_mw[0]
            unsettled += max(before - after, 0) + answer.unsettled
            hull.extend(answer)
        self._rounds += 1
        plan = self.solve(goal)
        self.weights(plan)
        return plan, unsettled + max(plan.objective - self.priced.objective, 0)

    def refine(self, goal: Goal) -> Conversation[tuple[Solution, float]]:
        """One round, for a parent that is itself answering a query."""
        planner = _Planner(self, goal)
        yield from refine(planner)
        return planner.plan, planner.unsettled

    def price_at(self, name: str, above: Floats) -> Floats:
        found = self._hulls[name].price
        return found if self._rounds and found is not None else above

    def restart(self, offers: Mapping[str, ProfileOffer]) -> None:
        self._hulls = {name: _Hull.of(offers[name], h.price) for name, h in self._hulls.items()}

    def solve(self, goal: Goal) -> Solution:
        return Solver(self.problem(goal), goal.subject).solve()

    def _query_weight(self, goal: Goal, hull: _Hull) -> float:
        if goal.constrained and self._rounds:
            return max(goal.curvature, _QUERY_WEIGHT * self.request.price_scale / hull.range_mw)
        # A step for all children at once, then for this one alone, then ever longer ones: those
        # find the swaps between children that leave their total, and so its price, as it is.
        factors = (self.range_mw / hull.range_mw, 1.0, 0.3, 0.1)
        return goal.curvature * factors[self._rounds % len(factors)]


class GrowingHulls(Hulls):
    """Asks for profiles until there is nothing left to gain."""

    def improve(self, goal: Goal) -> Conversation[Solution]:
        return (yield from self.refine(goal))[0]

    def procure(self, goal: Goal) -> Conversation[tuple[Solution, dict[str, Prognosis]]]:
        planner = _Planner(self, goal)
        prognoses = yield from negotiate_orders(planner, self.request.procedure)
        return planner.plan, prognoses


class _Planner:
    """Hulls with a goal, as the rounds see them."""

    plan: Solution
    unsettled: float

    def __init__(self, hulls: Hulls, goal: Goal) -> None:
        self._hulls, self._goal = hulls, goal

    @property
    def ranges_mw(self) -> Mapping[str, float]:
        return self._hulls.ranges_mw

    def queries(self) -> Mapping[str, ProfileRequest]:
        return self._hulls.queries(self._goal)

    def learn(self, answers: Mapping[str, ProfileOffer]) -> float:
        hulls = self._hulls
        self.plan, self.unsettled = hulls.learn(self._goal, answers)
        floor = 1e-3 * hulls.request.price_scale * max(hulls.range_mw, 1e-2)
        return self.unsettled / max(abs(self.plan.objective), floor)

    def orders(self, converged: bool) -> Mapping[str, FlexOrder]:
        hulls, goal = self._hulls, self._goal
        self.plan = goal.solve(Solver(hulls.problem(goal), goal.subject))
        hulls.ordered = hulls.orders_by(hulls.weights(self.plan), converged)
        return hulls.ordered

    def restart(self, offers: Mapping[str, ProfileOffer]) -> None:
        self._hulls.restart(offers)
