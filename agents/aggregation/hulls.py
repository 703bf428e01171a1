"""A parent's side of `inner` and `exact`: each child is the hull of the profiles it has offered.

`exact` is Dantzig-Wolfe decomposition with proximal queries: the parent plans on the hulls, sends
each child the price at its plan, and adds the profile that comes back. Where limits tie children
together, the prices of so small a hull jump about. There the parent may also buy outside the hull,
at a cost that grows from the last price, which steadies them as an augmented Lagrangian does.
"""

from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from flexcosim.agents.aggregation.children import Children, Goal
from flexcosim.agents.solving.problem import Problem, Solution
from flexcosim.agents.solving.solver import Solver
from flexcosim.protocols.bus import Conversation, ask
from flexcosim.protocols.messages.day_ahead import (
    FlexOrder,
    OfferRequest,
    ProfileOffer,
    ProfileRequest,
    Prognosis,
    RestartRequest,
)
from flexcosim.protocols.wire import Floats, Ints

# Both in units of the price scale over a child's range.
_OUTSIDE_STIFFNESS = 4.0
_QUERY_WEIGHT = 0.3
_IDLE_ROUNDS = 8  # after which an unused profile leaves the parent's problem
_CALM_ROUNDS = 3  # within the tolerance in a row, since one round can be calm by chance
BURNING = 0.01  # a miss of this share of the range is more than the rounding of a mean
_DELIVERED = 1e-7  # MW between an order and its prognosis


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

    def refine(self, goal: Goal) -> Conversation[tuple[Solution, float]]:
        """One round. Returns the best plan on the hulls, and what further rounds may still gain."""
        self._outside = goal.constrained
        wish = self.priced = self.solve(goal)
        self._outside = False
        weights, queries = self.weights(wish), {}
        for name, hull in self._hulls.items():
            hull.price = wish.dual(f"child/{name}/hull")
            target = weights[name] @ hull.power_mw
            weight = self._query_weight(goal, hull)
            queries[name] = ProfileRequest(price=hull.price, target_mw=target, weight=weight)
        answers = yield from ask(queries, ProfileOffer)

        unsettled = 0.0
        for name, hull in self._hulls.items():
            answer, query = answers[name], queries[name]
            before = weights[name] @ hull.cost + query.price @ query.target_mw
            after = answer.cost[0] + query.price @ answer.power_mw[0]
            unsettled += max(before - after, 0) + answer.unsettled
            hull.extend(answer)
        self._rounds += 1
        plan = self.solve(goal)
        self.weights(plan)
        return plan, unsettled + max(plan.objective - wish.objective, 0)

    def price_at(self, name: str, above: Floats) -> Floats:
        found = self._hulls[name].price
        return found if self._rounds and found is not None else above

    def restart(self) -> Conversation[None]:
        offers = yield from ask(dict.fromkeys(self._hulls, RestartRequest()), ProfileOffer)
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

    def procure(self, goal: Goal) -> Conversation[tuple[Solution, dict[str, Prognosis]]]:
        """A mean of profiles may have a lossy battery charge and discharge at once. If a child so
        misses its order, all start again with fixed directions. That loses nothing, unless the
        order counted on burning energy.
        """
        proven = True
        for last_try in (False, True):
            converged = yield from self._converge(goal)
            solution = goal.solve(Solver(self.problem(goal), goal.subject))
            orders = self.ordered = self.orders_by(self.weights(solution), converged and proven)
            prognoses = yield from ask(orders, Prognosis)
            missed = {n: np.abs(prognoses[n].power_mw - orders[n].power_mw).max() for n in orders}
            if last_try or max(missed.values(), default=0) < _DELIVERED:
                break
            proven = all(missed[name] < BURNING * h.range_mw for name, h in self._hulls.items())
            yield from self.restart()
        return solution, prognoses

    def _converge(self, goal: Goal) -> Conversation[bool]:
        procedure, recent = self.request.procedure, deque[float](maxlen=_CALM_ROUNDS)
        floor = 1e-3 * self.request.price_scale * max(self.range_mw, 1e-2)
        for _ in range(procedure.max_rounds if self._hulls else 0):
            plan, unsettled = yield from self.refine(goal)
            recent.append(unsettled / max(abs(plan.objective), floor) / procedure.tolerance)
            if recent[-1] < 0.01 or (len(recent) == _CALM_ROUNDS and max(recent) < 1):
                return True
        return not self._hulls
