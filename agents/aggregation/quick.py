"""`exact` among large fleets, which answer by the kernel: rounds that cost the parent little.

Such a child takes a step toward its best answer in less time than a parent needs to plan on all
hulls. So the prices come from a much smaller problem. The order is still a mean of profiles that
were offered, and its gap is still proven by the children's bounds.
"""

from collections.abc import Mapping

import numpy as np

from flexcosim.agents.aggregation.children import Goal
from flexcosim.agents.aggregation.hulls import MANY, GrowingHulls, HullPlanner, Hulls
from flexcosim.agents.aggregation.shared_limits import SharedLimits
from flexcosim.agents.aggregation.turns import TIE_WEIGHT
from flexcosim.agents.solving.problem import Problem, Solution
from flexcosim.agents.solving.solver import Solver
from flexcosim.protocols.hierarchy.messages import FlexOrder, ProfileOffer, ProfileRequest
from flexcosim.protocols.hierarchy.rounds import RECENT_ROUNDS, Progress
from flexcosim.protocols.wire import Floats

_FIRST_PENALTY = 0.4  # in price scales over a child's range
_PENALTIES = 1e-3, 1e4  # the least and the most
_RELAXATION = 1.6
_CHECK_EVERY = 4  # rounds
# With these two, one check moves the penalty by five times at most.
_ADAPTING, _SMALL_SHARE = 0.3, 0.005
_JOINT_ROUNDS = 8  # after which the children differ too much to share their weights
_NEAR = 10  # tolerances: a round that gains more leaves a gap that is not worth bounding yet
_ALL = "all"


def mostly_quick(offers: Mapping[str, ProfileOffer]) -> bool:
    return sum(offer.range_mw * (1 if offer.quick else -1) for offer in offers.values()) > 0


class QuickHulls(GrowingHulls):
    def _planner(self, goal: Goal) -> HullPlanner:
        if goal.shared and self.request.many:
            return _OnLimits(self, goal, goal.shared)
        if goal.constrained:
            return _Sharing(self, goal)
        if goal.by_total and goal.curvature and len(self.by_child) >= MANY:
            return _Joint(self, goal)
        return super()._planner(goal)


class _Sharing(HullPlanner):
    """Where limits tie the children together: ADMM between their profiles and the parent's wishes.

    The wishes are the nearest profiles that keep the limits, and need no hull. The answers circle
    around the limits, so a mean of the latest keeps them long before any single one does. Every
    few rounds the parent plans that mean, and asks for bounds.
    """

    def __init__(self, hulls: Hulls, goal: Goal) -> None:
        super().__init__(hulls, goal)
        self._ranges_mw = np.array([[mw] for mw in hulls.ranges_mw.values()])
        self._own_price = self._pose()
        curved = goal.curvature * hulls.range_mw / hulls.request.price_scale
        self._penalty = max(_FIRST_PENALTY, curved)
        self._bounded = True  # until a child has given no bound
        known = zip(hulls.by_child, self._own_price, strict=True)
        self._price = np.array([hulls.price_at(name, price) for name, price in known])
        self._start()

    def _pose(self) -> Floats:
        """Set up the parent's step, and return its own price of each child's power."""
        problem, hulls = Problem(), self._hulls
        self._columns = problem.add_variables("wishes", (self._ranges_mw.size, hulls.periods))
        for name, columns in zip(hulls.by_child, self._columns, strict=True):
            problem.variables[f"child/{name}/power"] = columns  # as in every parent's problem
        self._goal.build(problem, self._columns)
        self._solver = Solver(problem, self._goal.subject)
        return np.asarray(problem.cost[self._columns])

    def _start(self) -> None:
        self._power_mw = np.array([hull.power_mw[-1] for hull in self._hulls.by_child.values()])
        self._wishes_mw, self._rounds = self._power_mw, 0
        self._best: dict[str, slice] = {}  # the profiles behind the best plan

    @property
    def _checks(self) -> bool:
        last = self._rounds == self._hulls.request.procedure.max_rounds
        return last or (self._rounds >= 2 * _CHECK_EVERY and self._rounds % _CHECK_EVERY == 0)

    def queries(self) -> Mapping[str, ProfileRequest]:
        if not self._bounded:
            return super().queries()
        self._rounds += 1
        weights = self._penalty * self._hulls.request.price_scale / self._ranges_mw
        self._wish(self._wishes_mw + _RELAXATION * (self._power_mw - self._wishes_mw), weights)
        rows = self._hulls.by_child, self._price, self._wishes_mw, weights[:, 0]
        return {
            name: ProfileRequest(price=p, target_mw=mw, weight=w, brief=True, tight=self._checks)
            for name, p, mw, w in zip(*rows, strict=True)
        }

    def _wish(self, power_mw: Floats, weights: Floats) -> None:
        """The parent's step. At the price that it leaves, the wishes are the parent's best."""
        problem = self._solver.problem
        problem.curvature[self._columns] = weights
        problem.cost[self._columns] = self._own_price - self._price - weights * power_mw
        self._wished = self._solver.solve()
        self._wishes_mw = self._wished["wishes"]
        self._price = self._price + weights * (power_mw - self._wishes_mw)

    def learn(self, answers: Mapping[str, ProfileOffer]) -> Progress:
        if not self._bounded:
            return super().learn(answers)
        hulls = self._hulls
        for name, hull in hulls.by_child.items():
            hull.extend(answers[name])
        self._power_mw = np.array([answers[name].power_mw[0] for name in hulls.by_child])
        if not self._checks:
            return Progress(np.inf, np.inf)
        self._plan_on_recent_profiles()
        own = self._own_bound()
        self._note_bound(own + _sum_of_bounds(answers))
        hulls.gap = max(self.plan.objective - self._bound, 0.0)
        if np.isfinite(hulls.gap):
            costs = sum(answer.cost[0] for answer in answers.values())
            self._adapt(own + costs + (self._price * self._power_mw).sum())
        else:  # a child gives no bound, and only the usual rounds have an estimate in its place
            self._bounded, self._hulls.congestion = False, None
        return Progress(hulls.gap / self._size(), np.inf)

    def _own_bound(self) -> float:
        own = self._wished.objective - self._wished.cost_of("wishes")
        return float(own + ((self._own_price - self._price) * self._wishes_mw).sum())

    def _mix(self) -> Solution:
        return self._hulls.solve(self._goal)

    def _keep_prices(self) -> None:
        self._hulls.priced = self._wished

    def _plan_on_recent_profiles(self) -> None:
        recent = {
            name: slice(max(hull.cost.size - RECENT_ROUNDS, 0), hull.cost.size)
            for name, hull in self._hulls.by_child.items()
        }
        self._keep(recent)
        plan = self._mix()
        if not self._best or plan.objective < self.plan.objective:
            self.plan, self._best = plan, recent

    def _note_bound(self, bound: float) -> None:
        """The prices that prove most are those of the settlement."""
        if bound >= self._bound:
            self._bound = bound
            self._keep_prices()
            self._hulls.rounds += 1  # so that `price_at` counts them as found
            for hull, price in zip(self._hulls.by_child.values(), self._price, strict=True):
                hull.price = price

    def _adapt(self, lagrangian: float) -> None:
        """The Lagrangian is near the optimum long before the plan and the bound are.

        A higher penalty brings the plan down to it, and a lower one brings the bound up.
        """
        small = _SMALL_SHARE * self._hulls.gap + 1e-12 * self._size()
        above, below = np.maximum(
            [self.plan.objective - lagrangian, lagrangian - self._bound], small
        )
        self._penalty = np.clip(self._penalty * (above / below) ** _ADAPTING, *_PENALTIES)

    def _keep(self, profiles: Mapping[str, slice]) -> None:
        for name, hull in self._hulls.by_child.items():
            hull.keep_active(profiles[name])

    def orders(self, converged: bool) -> Mapping[str, FlexOrder]:
        if self._bounded:
            self._keep(self._best)
        return super().orders(converged)

    def restart(self, offers: Mapping[str, ProfileOffer]) -> None:
        super().restart(offers)
        self._start()


class _OnLimits(_Sharing):
    """The same rounds for a feeder with many homes, by prices on the few limits that bind.

    The first round asks for each home's own best plan. If those keep the limits, it is the last.
    """

    def __init__(self, hulls: Hulls, goal: Goal, limits: SharedLimits) -> None:
        self._limits, self._multipliers = limits, np.zeros(limits.room_mw.shape)
        self._rows, self._opening = np.zeros(limits.room_mw.shape, bool), True
        super().__init__(hulls, goal)

    def _pose(self) -> Floats:
        return np.tile(self._limits.price, (self._ranges_mw.size, 1))

    @property
    def _checks(self) -> bool:
        return self._opening or super()._checks

    def queries(self) -> Mapping[str, ProfileRequest]:
        if not self._opening:
            return super().queries()
        self._price, scale = self._own_price, self._hulls.request.price_scale
        return {
            name: ProfileRequest(
                price=p, target_mw=0 * p, weight=TIE_WEIGHT * scale / mw, tight=True
            )
            for (name, mw), p in zip(self.ranges_mw.items(), self._price, strict=True)
        }

    def learn(self, answers: Mapping[str, ProfileOffer]) -> Progress:
        progress = super().learn(answers)
        if self._opening:
            self._opening, self._wishes_mw, self._penalty = False, self._power_mw, _FIRST_PENALTY
        return progress

    def _wish(self, power_mw: Floats, weights: Floats) -> None:
        free_mw = power_mw + (self._price - self._own_price) / weights
        self._multipliers = self._limits.project(free_mw, weights, self._multipliers)
        added = self._limits.congestion(self._multipliers)
        self._wishes_mw, self._price = free_mw - added / weights, self._own_price + added

    def _own_bound(self) -> float:
        return self._limits.least(self._multipliers)

    def _mix(self) -> Solution:
        hulls, self._rows = self._hulls.by_child, self._rows | (self._multipliers > 0)
        profiles, costs = (
            [getattr(h, n)[h.active] for h in hulls.values()] for n in ("power_mw", "cost")
        )
        plan = self._limits.mix(profiles, costs, self._rows, self._goal.subject)
        ends = np.cumsum([cost.size for cost in costs])[:-1]
        for name, columns in zip(hulls, np.split(plan.problem["weights"], ends), strict=True):
            plan.problem.variables[f"child/{name}/weights"] = columns
        return plan

    def _keep_prices(self) -> None:
        self._hulls.congestion = self._price - self._own_price

    def _final_plan(self) -> Solution:
        return self.plan if self._bounded else super()._final_plan()


def _sum_of_bounds(offers: Mapping[str, ProfileOffer]) -> float:
    return sum(-np.inf if offer.bound is None else offer.bound for offer in offers.values())


class _Joint(HullPlanner):
    """Where only their total counts: all children mix their profiles with the same weights.

    The parent then plans on one hull, however many children it has, and each takes its share of
    every step. If that does not close the gap soon, each gets weights of its own again.
    """

    def __init__(self, hulls: Hulls, goal: Goal) -> None:
        super().__init__(hulls, goal)
        self._start()

    def _start(self) -> None:
        power, cost = self._hulls.first()
        offer = ProfileOffer(power_mw=[power], cost=[cost], range_mw=self._hulls.range_mw)
        self._total = Hulls({_ALL: offer}, self._hulls.request, self._hulls.periods)
        self._inner, self._rounds = HullPlanner(self._total, self._goal), 0
        self._gain = np.inf  # of the last round, as a share of the objective

    def queries(self) -> Mapping[str, ProfileRequest]:
        self._rounds += 1
        if self._rounds > _JOINT_ROUNDS:
            return super().queries()
        total, price = self._total, self._inner.queries()[_ALL].price
        shares, weight = total.weights(total.priced)[_ALL], self._goal.curvature * total.range_mw
        rules = total.request.procedure
        tight = self._gain < _NEAR * rules.tolerance or self._rounds == rules.max_rounds
        return {
            name: ProfileRequest(
                price=price,
                target_mw=shares @ hull.power_mw,
                weight=weight / hull.range_mw,
                brief=True,
                tight=tight,
            )
            for name, hull in self._hulls.by_child.items()
        }

    def learn(self, answers: Mapping[str, ProfileOffer]) -> Progress:
        if self._rounds > _JOINT_ROUNDS:
            return super().learn(answers)
        for name, hull in self._hulls.by_child.items():
            hull.extend(answers[name])
        bound = _sum_of_bounds(answers)
        summed = ProfileOffer(
            power_mw=sum(answer.power_mw for answer in answers.values()),
            cost=sum(answer.cost for answer in answers.values()),
            range_mw=self._total.range_mw,
            bound=bound if np.isfinite(bound) else None,
        )
        before, gap = self._total.priced.objective, self._inner.learn({_ALL: summed}).gap
        self.plan, self._bound = self._inner.plan, self._inner._bound
        self._gain = (before - self.plan.objective) / self._size()
        return Progress(gap, np.inf)

    def orders(self, converged: bool) -> Mapping[str, FlexOrder]:
        if self._rounds > _JOINT_ROUNDS:
            return super().orders(converged)
        hulls, self._inner._free_bound = self._hulls, self._free_bound
        order = self._inner.orders(converged)[_ALL]
        self.plan, hulls.gap, hulls.priced = self._inner.plan, self._total.gap, self._total.priced
        shares = dict.fromkeys(hulls.by_child, self._total.weights(self.plan)[_ALL])
        hulls.ordered = hulls.orders_by(shares, order.converged, order.gap)
        return hulls.ordered

    def restart(self, offers: Mapping[str, ProfileOffer]) -> None:
        super().restart(offers)
        self._start()
