"""A parent's side of `inner` and `exact`: each child is the hull of the profiles it has offered.

`exact` is Dantzig-Wolfe decomposition with proximal queries: the parent plans on the hulls, sends
each child the price at its plan, and adds the profile that comes back. Where limits tie children
together, the prices of so small a hull jump about. There the parent may also buy outside the hull,
at a cost that grows from the last price, which steadies them as an augmented Lagrangian does.

Each child also proves the least that its cost plus the price of its profile can be. The parent's
own part is at its least at the plan that gave the prices. Their sum is a Lagrangian bound.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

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
from flexcosim.protocols.hierarchy.rounds import BURNING, Progress, negotiate_orders, refine
from flexcosim.protocols.wire import Floats, Ints

# Both in units of the price scale over a child's range.
_OUTSIDE_STIFFNESS = 4.0
_QUERY_WEIGHT = 0.1
_IDLE_ROUNDS = 8  # after which an unused profile leaves the parent's problem
_BATCH = 100
# Query weights after each step for all children, in the goal's curvature. Where two cycles have
# not closed the gap, what is left lies along directions that are all but flat.
_EARLY_STEPS, _LATE_STEPS, _EARLY_ROUNDS = (1.0, 0.3, 0.1), (0.3, 0.03), 8
MANY = 8  # children, from which a second step for all is often enough to prove the gap

Amend = Callable[[ProfileRequest], ProfileRequest]


@dataclass
class Hull:
    power_mw: Floats
    cost: Floats
    range_mw: float
    idle: Ints  # rounds since each profile was last used
    price: Floats | None = None

    @classmethod
    def of(cls, offer: ProfileOffer, price: Floats | None) -> "Hull":
        idle = np.zeros(offer.cost.size, np.int64)
        return cls(offer.power_mw, offer.cost, max(offer.range_mw, 1e-4), idle, price)

    @property
    def active(self) -> Ints:
        return np.flatnonzero(self.idle <= _IDLE_ROUNDS)

    def keep_active(self, profiles: slice) -> None:
        self.idle[:], self.idle[profiles] = _IDLE_ROUNDS + 1, 0

    def extend(self, offer: ProfileOffer) -> None:
        self.power_mw = np.concatenate([self.power_mw, offer.power_mw])
        self.cost = np.concatenate([self.cost, offer.cost])
        self.idle = np.concatenate([self.idle + 1, np.zeros(offer.cost.size, np.int64)])


class Hulls(Children):
    gap = np.inf  # in money: the most by which the latest plan can cost more than the best
    close = False  # whether tight bounds, which cost a child more, may end the rounds
    children_bound = -np.inf  # the sum of the bounds in the latest answers

    def __init__(
        self, replies: Mapping[str, ProfileOffer], request: OfferRequest, periods: int
    ) -> None:
        super().__init__(request, periods)
        self.by_child = {name: Hull.of(offer, request.price) for name, offer in replies.items()}
        self.rounds = 0
        self._outside = False
        self._before: dict[str, tuple[Floats, float]] = {}  # each query's price, and the cost at it

    @property
    def ranges_mw(self) -> dict[str, float]:
        return {name: hull.range_mw for name, hull in self.by_child.items()}

    @cached_property
    def range_mw(self) -> float:
        return sum(hull.range_mw for hull in self.by_child.values())

    def first(self) -> tuple[Floats, float]:
        """The total power and cost of each child's first profile, which is its present plan."""
        hulls = self.by_child.values()
        power = sum((hull.power_mw[0] for hull in hulls), np.zeros(self.periods))
        return power, float(sum(hull.cost[0] for hull in hulls))

    def attach(self, problem: Problem) -> list[Ints]:
        # In batches, since a problem copies all that it has whenever it grows.
        names = list(self.by_child)
        for first in range(0, len(names), _BATCH):
            problem.include("", self._model(names[first : first + _BATCH]))
        return [problem[f"child/{name}/power"] for name in names]

    def _model(self, names: list[str]) -> Problem:
        problem = Problem()
        for name in names:
            hull = self.by_child[name]
            at, active = f"child/{name}", hull.active
            weights = problem.add_variables(f"{at}/weights", active.size, 0, cost=hull.cost[active])
            problem.add_terms(problem.add_rows(f"{at}/mean", 1, 1), weights)
            power = problem.add_variables(f"{at}/power", self.periods)
            rows = problem.add_rows(f"{at}/hull", self.periods)
            problem.add_terms(rows, power)
            problem.add_terms(rows, weights[:, None], -hull.power_mw[active])
            if self._outside and hull.price is not None:
                stiffness = _OUTSIDE_STIFFNESS * self.request.price_scale / hull.range_mw
                outside = problem.add_variables(
                    f"{at}/outside", self.periods, cost=-hull.price, curvature=stiffness
                )
                problem.add_terms(rows, outside, -1)
        return problem

    def weights(self, solution: Solution) -> dict[str, Floats]:
        """Return, for each child, a weight for every profile that it has ever offered."""
        found = {}
        for name, hull in self.by_child.items():
            weights = np.zeros(hull.cost.size)
            weights[hull.active] = np.maximum(solution[f"child/{name}/weights"], 0)
            found[name] = weights / weights.sum()
            hull.idle[found[name] > 1e-6] = 0
        return found

    def orders(self, solution: Solution) -> dict[str, FlexOrder]:
        return self.orders_by(self.weights(solution), True)

    def orders_by(
        self, weights: Mapping[str, Floats], converged: bool, gap: float | None = None
    ) -> dict[str, FlexOrder]:
        return {
            name: FlexOrder(
                power_mw=weights[name] @ hull.power_mw[: weights[name].size],
                values=weights[name],
                converged=converged,
                gap=gap,
            )
            for name, hull in self.by_child.items()
        }

    def queries(self, goal: Goal, plan: Solution | None = None) -> dict[str, ProfileRequest]:
        """`plan` is the best on the present hulls for this goal, if that is known."""
        self._outside = goal.constrained
        self.priced = self.solve(goal) if plan is None or self._outside else plan
        self._outside = False
        weights, queries = self.weights(self.priced), {}
        for name, hull in self.by_child.items():
            hull.price = self.priced.dual(f"child/{name}/hull")
            target = weights[name] @ hull.power_mw
            weight = self._query_weight(goal, hull)
            queries[name] = ProfileRequest(
                price=hull.price, target_mw=target, weight=weight, tight=self.close
            )
            self._before[name] = hull.price, float(weights[name] @ hull.cost + hull.price @ target)
        return queries

    def learn(self, goal: Goal, answers: Mapping[str, ProfileOffer]) -> tuple[Solution, float]:
        """Returns the best plan on the hulls, and what further rounds may still gain."""
        unsettled = 0.0
        for name, hull in self.by_child.items():
            answer, (price, before) = answers[name], self._before[name]
            after = answer.cost[0] + price @ answer.power_mw[0]
            unsettled += max(before - after, 0) + answer.unsettled
            hull.extend(answer)
        bounds = (-np.inf if a.bound is None else a.bound for a in answers.values())
        self.children_bound = sum(bounds)
        self.rounds += 1
        plan = self.solve(goal)
        self.weights(plan)
        return plan, unsettled + max(plan.objective - self.priced.objective, 0)

    def lagrangian_bound(self) -> float:
        """Bound the goal of the latest round, if the children's bounds are at its prices."""
        priced, own = self.priced, self.priced.objective
        for name, (price, _) in self._before.items():
            own -= float(price @ priced[f"child/{name}/power"])
            for part in (f"child/{name}/weights", f"child/{name}/outside"):
                own -= priced.cost_of(part) if part in priced.problem.variables else 0
        return own + self.children_bound

    def refine(
        self, goal: Goal, amend: Amend | None = None
    ) -> Conversation[tuple[Solution, float]]:
        """One round, for a parent that is itself answering a query.

        One that owes its own parent a bound may `amend` each query, to have the children's
        bounds at another price. That proves nothing about `goal`, and leaves `gap` infinite.
        """
        planner = HullPlanner(self, goal, amend)
        yield from refine(planner)
        return planner.plan, planner.unsettled

    def slack(self, plan: Solution) -> float:
        return self.gap if np.isfinite(self.gap) else plan.slack

    def price_at(self, name: str, above: Floats) -> Floats:
        found = self.by_child[name].price
        return found if self.rounds and found is not None else above

    def restart(self, offers: Mapping[str, ProfileOffer]) -> None:
        self.by_child = {name: Hull.of(offers[name], h.price) for name, h in self.by_child.items()}

    def solve(self, goal: Goal) -> Solution:
        return Solver(self.problem(goal), goal.subject).solve()

    def _query_weight(self, goal: Goal, hull: Hull) -> float:
        if goal.constrained and self.rounds:
            least = _QUERY_WEIGHT * self.request.price_scale / hull.range_mw
            return max(0.3 * goal.curvature, least)
        # A step for all children at once, then for this one alone, then ever longer ones: those
        # find the swaps between children that leave their total, and so its price, as it is.
        turn = max(self.rounds - (len(self.by_child) >= MANY), 0)
        late = turn > _EARLY_ROUNDS
        factors = (self.range_mw / hull.range_mw, *(_LATE_STEPS if late else _EARLY_STEPS))
        return goal.curvature * factors[turn % len(factors)]


class GrowingHulls(Hulls):
    """Asks for profiles until the gap is proven to be small."""

    def improve(self, goal: Goal) -> Conversation[Solution]:
        return (yield from self.refine(goal))[0]

    def confirm(
        self, goal: Goal, plan: Solution
    ) -> Conversation[tuple[Solution, dict[str, Prognosis]]]:
        """More rounds are spent only if the plan has counted on burning energy."""
        _, told = yield from self.order(plan)
        missed = {n: np.abs(told[n].power_mw - self.ordered[n].power_mw).max() for n in told}
        if all(missed[name] < BURNING * mw for name, mw in self.ranges_mw.items()):
            return plan, told
        return (yield from self.procure(goal))

    def procure(self, goal: Goal) -> Conversation[tuple[Solution, dict[str, Prognosis]]]:
        planner = self._planner(goal)
        prognoses = yield from negotiate_orders(planner, self.request.procedure)
        return planner.plan, prognoses

    def _planner(self, goal: Goal) -> "HullPlanner":
        return HullPlanner(self, goal)


class HullPlanner:
    """Hulls with a goal, as the rounds see them."""

    plan: Solution
    unsettled: float

    def __init__(self, hulls: Hulls, goal: Goal, amend: Amend | None = None) -> None:
        self._hulls, self._goal, self._amend = hulls, goal, amend
        self._latest: Solution | None = None
        self._bound = -np.inf  # the best of all rounds since the start, or the restart
        self._free_bound: float | None = None  # from before batteries' directions were fixed

    @property
    def ranges_mw(self) -> Mapping[str, float]:
        return self._hulls.ranges_mw

    def queries(self) -> Mapping[str, ProfileRequest]:
        queries = self._hulls.queries(self._goal, self._latest)
        return {name: self._amend(q) if self._amend else q for name, q in queries.items()}

    def learn(self, answers: Mapping[str, ProfileOffer]) -> Progress:
        hulls = self._hulls
        self.plan, self.unsettled = hulls.learn(self._goal, answers)
        self._latest = self.plan
        if self._amend is None:
            self._bound = max(self._bound, hulls.lagrangian_bound())
        hulls.gap, size = max(self.plan.objective - self._bound, 0.0), self._size()
        hulls.close = bool(self.unsettled < hulls.request.procedure.tolerance * size)
        return Progress(hulls.gap / size, self.unsettled / size)

    def orders(self, converged: bool) -> Mapping[str, FlexOrder]:
        hulls = self._hulls
        self.plan = self._final_plan()
        bound = self._bound if self._free_bound is None else self._free_bound
        if not hulls.ranges_mw:
            bound = (self.plan.relaxed or self.plan).objective
        hulls.gap = max(self.plan.objective - bound, 0.0)
        gap = hulls.gap if np.isfinite(hulls.gap) else None
        if gap is not None and self._free_bound is not None:
            # One tolerance for the rounds before directions were fixed, and one for those after.
            converged &= bool(gap <= 2 * hulls.request.procedure.tolerance * self._size())
        hulls.ordered = hulls.orders_by(hulls.weights(self.plan), converged, gap)
        return hulls.ordered

    def _final_plan(self) -> Solution:
        return self._goal.solve(Solver(self._hulls.problem(self._goal), self._goal.subject))

    def restart(self, offers: Mapping[str, ProfileOffer]) -> None:
        self._free_bound, self._bound, self._latest = self._bound, -np.inf, None
        self._hulls.restart(offers)

    def _size(self) -> float:
        """Return the size of the objective, of which the tolerance is a share."""
        floor = 1e-3 * self._hulls.request.price_scale * max(self._hulls.range_mw, 1e-2)
        return max(abs(self.plan.objective), floor)
