"""`inner` and `exact`: offers are whole profiles, each of which the devices can follow.

So can they follow any weighted mean, because the set of what they can do is convex. Lossy
batteries are the exception, until each PTU's direction is fixed: see docs/aggregation.md.
"""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from flexcosim.agents.aggregation.hulls import GrowingHulls, Hulls
from flexcosim.agents.aggregation.methods.method import Method
from flexcosim.agents.aggregation.pool import aim
from flexcosim.agents.solving.modes import solve_exclusive
from flexcosim.agents.solving.problem import Solution
from flexcosim.agents.solving.solver import Solver
from flexcosim.agents.solving.terms import limit_softly
from flexcosim.protocols.bus import Conversation, ProtocolError
from flexcosim.protocols.hierarchy.messages import (
    FlexOrder,
    OfferRequest,
    ProfileOffer,
    ProfileRequest,
    Prognosis,
    RestartRequest,
)
from flexcosim.protocols.hierarchy.rounds import (
    BURNING,
    collect_offers,
    place_orders,
    withdraw_offers,
)
from flexcosim.protocols.wire import Floats, Message

# How hard each profile of an inner offer is held to the baseline, in price scales over the range.
_LADDER = (0.01, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0)


@dataclass(frozen=True)
class _Profile:
    """What lies behind one offered profile. It never leaves the aggregator."""

    devices_mw: Floats
    weights: dict[str, Floats]  # of the children's profiles
    power_mw: Floats
    cost: float


class _ByProfiles(Method):
    needs_price = True
    children: Hulls
    _profiles: list[_Profile]

    @property
    def _range_mw(self) -> float:
        return max(self.pool.range_mw + self.children.range_mw, 1e-6)

    def deliver(self, order: FlexOrder) -> Conversation[dict[str, Prognosis]]:
        if order.values is None:
            raise ProtocolError("an order on offered profiles needs their weights")
        mix = list(zip(order.values, self._profiles, strict=False))
        weights = {name: np.zeros(size.size) for name, size in mix[-1][1].weights.items()}
        for share, profile in mix:
            for name, theirs in profile.weights.items():
                weights[name][: theirs.size] += share * theirs
        self._follow(np.sum([share * profile.devices_mw for share, profile in mix], axis=0))
        return place_orders(self.children.orders_by(weights, order.converged))

    def _follow(self, devices_mw: Floats) -> None:
        self.pool.plan_mw = devices_mw

    def _profile(self, solution: Solution) -> _Profile:
        cost = solution.objective - solution.cost_of("miss")
        weights = self.children.weights(solution)
        return _Profile(self.pool.devices_in(solution), weights, solution["power"], cost)

    def _offer(self, profiles: list[_Profile], unsettled: float = 0.0) -> ProfileOffer:
        self._profiles += profiles
        return ProfileOffer(
            power_mw=np.array([profile.power_mw for profile in profiles]),
            cost=np.array([profile.cost for profile in profiles]),
            range_mw=self._range_mw,
            unsettled=unsettled,
        )


class Exact(_ByProfiles):
    """Starts from the baseline, and adds a profile in each round."""

    @classmethod
    def collect(
        cls, names: Sequence[str], request: OfferRequest, periods: int, hours: float
    ) -> Conversation[Hulls]:
        replies = yield from collect_offers(names, request, ProfileOffer)
        return GrowingHulls(replies, request, periods)

    def offer(self) -> Conversation[Message]:
        own = self.pool
        self.children = yield from self.collect(
            self.names, self.request, own.periods, own.stores.hours
        )
        self._queries = deque[ProfileRequest](maxlen=4)
        return self._start_from(own.plan_mw)

    def follow_up(self, message: Message) -> Conversation[Message]:
        if isinstance(message, ProfileRequest):
            return (yield from self._answer(message))
        if isinstance(message, RestartRequest):
            self.children.restart((yield from withdraw_offers(self.names)))
            self.pool.fix_directions(self.pool.plan_mw, self._queries[-1].price)
            return self._start_from(self.pool.plan_mw)
        return (yield from super().follow_up(message))

    def _start_from(self, devices_mw: Floats) -> ProfileOffer:
        """The present plan needs no solver: it is known that the devices can follow it."""
        own, weights = self.pool, {name: np.ones(1) for name in self.names}
        self._profiles = []
        power, cost = self.children.first()
        power = power + devices_mw.sum(axis=0)
        return self._offer(
            [_Profile(devices_mw, weights, power, cost + own.cost_of(devices_mw, power))]
        )

    def _answer(self, query: ProfileRequest) -> Conversation[ProfileOffer]:
        # Without a weight the target does not matter, so the same price has the same answer.
        repeated = not query.weight and any(
            not last.weight and np.allclose(last.price, query.price, rtol=1e-12, atol=1e-12)
            for last in list(self._queries)[-1:]
        )
        self._queries.append(query)
        goal = self.pool.aiming_at(query.target_mw, query.weight, query.price)
        if self.names:
            solution, unsettled = yield from self.children.refine(goal)
            return self._offer([self._profile(solution)], unsettled)
        if repeated and len(self._profiles) > 1:
            return self._offer(self._profiles[-1:])
        # A solver kept between rounds would save a sixth of the time, at 200 kB a device.
        solver = Solver(self.children.problem(goal), goal.subject, central=True)
        return self._offer([self._profile(solver.solve())])

    def _follow(self, devices_mw: Floats) -> None:
        """A mean that would overfill a lossy battery is replaced by a plan that does not."""
        own = self.pool
        if not own.model.can_follow(devices_mw):
            ordered = devices_mw.sum(axis=0)
            devices_mw = own.plan_alone(own.best_effort(ordered, own.range_mw))
            if np.abs(devices_mw.sum(axis=0) - ordered).max() > BURNING * own.range_mw:
                # The order counted on burning energy, so the price decides how much really pays.
                weight = max(query.weight for query in self._queries)
                devices_mw = own.plan_alone(own.aiming_at(ordered, weight, self._queries[-1].price))
        own.plan_mw = devices_mw


class Inner(_ByProfiles):
    """One message: its answers to the expected price, from bold to timid."""

    @classmethod
    def collect(
        cls, names: Sequence[str], request: OfferRequest, periods: int, hours: float
    ) -> Conversation[Hulls]:
        replies = yield from collect_offers(names, request, ProfileOffer)
        return Hulls(replies, request, periods)

    def offer(self) -> Conversation[Message]:
        own, request = self.pool, self.request
        if request.price is None:
            raise ProtocolError("an inner offer needs the price that the parent expects")
        passed_on = own.passed_on(request, len(self.names))
        self.children = yield from self.collect(
            self.names, passed_on, own.periods, own.stores.hours
        )
        self._profiles = []
        baseline = own.model.baseline_mw.sum(axis=0) + self.children.first()[0]
        unit = request.price_scale / self._range_mw
        if own.stores.has_modes.any():
            guess = solve_exclusive(self._solver(baseline, unit, request.price))
            own.fix_directions(own.devices_in(guess), request.price)

        # The first is the baseline, as far as the connection allows.
        queries = [(_LADDER[-1], 0.0, False), *((step, 1.0, False) for step in _LADDER)]
        if request.max_mw is not None:
            queries += [(step, 1.0, True) for step in _LADDER[::2]]
        solver, profiles = self._solver(baseline, unit, request.price), []
        for step, heed, within_share in queries:
            aim(solver.problem, baseline, step * unit, heed * request.price)
            solver.problem.cost[solver.problem["share"]] = within_share * request.breach_price
            solution = solver.solve()
            profile = self._profile(solution)
            profiles.append(replace(profile, cost=profile.cost - solution.cost_of("share")))
        return self._offer(profiles)

    def _solver(self, baseline_mw: Floats, weight: float, price: Floats) -> Solver:
        goal = self.pool.aiming_at(baseline_mw, weight, price)
        problem, unlimited = self.children.problem(goal), np.full(price.size, np.inf)
        lowest = -unlimited if self.request.min_mw is None else self.request.min_mw
        highest = unlimited if self.request.max_mw is None else self.request.max_mw
        limit_softly(problem, problem["power"], lowest, highest, 0.0, "share")
        return Solver(problem, goal.subject)
