"""`inner` and `exact`: offers are whole profiles, each of which the devices can follow.

So can they follow any weighted mean, because the set of what they can do is convex. Lossy
batteries are the exception, until each PTU's direction is fixed: see docs/aggregation.md.
"""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from flexcosim.agents.aggregation.answers import Answers
from flexcosim.agents.aggregation.hulls import GrowingHulls, Hulls
from flexcosim.agents.aggregation.methods.method import Method
from flexcosim.agents.aggregation.methods.own_devices import OWN, with_own
from flexcosim.agents.aggregation.pool import Pool, aim
from flexcosim.agents.aggregation.quick import QuickHulls, mostly_quick
from flexcosim.agents.aggregation.turns import Answer, Turns, suits_kernel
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
    Valuation,
)
from flexcosim.protocols.hierarchy.rounds import (
    collect_offers,
    place_orders,
    withdraw_offers,
)
from flexcosim.protocols.wire import Floats, Message

# How hard each profile of an inner offer is held to the baseline, in price scales over the range.
_LADDER = (0.01, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0)
_INNER_PRECISION = 1e-3
_ONE_PASS = 50  # devices, from which the later ones make up for the first, unless a limit ties them

_Rung = tuple[
    float, float, bool
]  # its weight, how far it heeds the price, and if it keeps its share


@dataclass(frozen=True)
class _Profile:
    """What lies behind one offered profile. It never leaves the aggregator."""

    devices_mw: Floats | None  # unless `Answers` has it
    weights: dict[str, Floats]  # of the children's profiles
    power_mw: Floats
    cost: float


class _ByProfiles(Method):
    needs_price = True
    children: Hulls
    _profiles: list[_Profile]

    @cached_property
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
        self._follow(order.values)
        return place_orders(self.children.orders_by(weights, order.converged, order.gap))

    def _follow(self, shares: Floats) -> None:
        self.pool.plan_mw = self._mean(shares)

    def _mean(self, shares: Floats) -> Floats:
        mean = np.zeros(self.pool.plan_mw.shape)
        for share, profile in zip(shares, self._profiles, strict=False):
            mean += share * profile.devices_mw
        return mean

    def _profile(self, solution: Solution) -> _Profile:
        cost = solution.objective - solution.cost_of("miss")
        weights = self.children.weights(solution)
        return _Profile(self.pool.devices_in(solution), weights, solution["power"], cost)

    def _offer(
        self,
        profiles: list[_Profile],
        price: Floats | None,
        unsettled: float = 0.0,
        bound: float = -np.inf,
    ) -> ProfileOffer:
        """What an envelope cuts off still counts at `price`, as it does in the bound."""
        self._profiles += profiles
        wanted = np.array([profile.power_mw for profile in profiles])
        power, cost = self.pool.metered(wanted), np.array([profile.cost for profile in profiles])
        return ProfileOffer(
            power_mw=power,
            cost=cost if power is wanted or price is None else cost + (wanted - power) @ price,
            range_mw=self._range_mw,
            unsettled=unsettled,
            bound=bound if np.isfinite(bound) else None,
        )


class Exact(_ByProfiles):
    """Starts from the baseline, and adds a profile in each round."""

    def __init__(self, pool: Pool, children: Sequence[str], request: OfferRequest) -> None:
        super().__init__(pool, children, request)
        self._whole = pool
        self._own: Exact | None = None
        if children and suits_kernel(pool):
            self.pool, devices = pool.split()
            self.names, self._own = [*children, OWN], Exact(devices, (), request)

    @classmethod
    def collect(
        cls, names: Sequence[str], request: OfferRequest, periods: int, hours: float
    ) -> Conversation[Hulls]:
        replies = yield from collect_offers(names, request, ProfileOffer)
        return (QuickHulls if mostly_quick(replies) else GrowingHulls)(replies, request, periods)

    def offer(self) -> Conversation[Message]:
        own = self.pool
        collecting = self.collect(self.names, self.request, own.periods, own.stores.hours)
        self.children = yield from with_own(collecting, self._own)
        self._queries = deque[ProfileRequest](maxlen=4)
        quick = not self.names and suits_kernel(own)
        return self._start_from(own.plan_mw).model_copy(update={"quick": quick})

    def follow_up(self, message: Message) -> Conversation[Message]:
        if type(message) is ProfileRequest:
            return (yield from with_own(self._answer(message), self._own))
        if isinstance(message, RestartRequest):
            self.children.restart((yield from with_own(withdraw_offers(self.names), self._own)))
            self.pool.fix_directions(self.pool.plan_mw, self._queries[-1].price)
            return self._start_from(self.pool.plan_mw)
        return (yield from super().follow_up(message))

    def deliver(self, order: FlexOrder) -> Conversation[dict[str, Prognosis]]:
        prognoses = yield from with_own(super().deliver(order), self._own)
        if self._own is not None:
            self._whole.plan_mw = self._own.pool.plan_mw
            del prognoses[OWN]
        return prognoses

    def value(self, price: Floats) -> Conversation[Valuation]:
        if not self.names:
            return self._answers.valuation(price)
        return (yield from with_own(super().value(price), self._own))

    def _start_from(self, devices_mw: Floats) -> ProfileOffer:
        """The present plan needs no solver: it is known that the devices can follow it."""
        own, weights = self.pool, {name: np.ones(1) for name in self.names}
        self._profiles = []
        power, cost = self.children.first()
        power = power + devices_mw.sum(axis=0)
        cost += own.cost_of(devices_mw, power)
        if not self.names:
            self._answers = Answers.of(own, Answer(devices_mw, power, cost, 0 * power))
        return self._offer([_Profile(devices_mw, weights, power, cost)], self.request.price)

    def _answer(self, query: ProfileRequest) -> Conversation[ProfileOffer]:
        self._queries.append(query)
        own, children = self.pool, self.children
        if not self.names:
            answer, bound = self._answers.add(query)
            profile = _Profile(None, {}, answer.power_mw, answer.cost)
            return self._offer([profile], query.price, bound=bound)

        def amend(asked: ProfileRequest) -> ProfileRequest:
            bound = {
                "bound_price": own.behind_meter(query, children.priced)[0],
                "tight": query.tight,
            }
            return ProfileRequest(**dict(asked) | bound)

        goal = own.aiming_at(query.target_mw, query.weight, query.price)
        solution, unsettled = yield from children.refine(goal, amend)
        price, limit_worth = own.behind_meter(query, children.priced)
        bound = own.least_cost(children.priced, price, query.tight) + children.children_bound
        return self._offer([self._profile(solution)], query.price, unsettled, bound - limit_worth)

    def _follow(self, shares: Floats) -> None:
        """A mean that would overfill a lossy battery is replaced by a plan that does not."""
        own = self.pool
        own.plan_mw = self._mean(shares) if self.names else self._answers.mean(shares)
        if not own.stores.has_modes.any() or own.model.can_follow(own.plan_mw):
            return
        replan = own.without_burning if self.names else self._answers.followable
        weight = max(query.weight for query in self._queries)
        own.plan_mw = replan(own.plan_mw, self._queries[-1].price, weight)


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
        # The first is the baseline, as far as the connection allows.
        rungs = [(_LADDER[-1] * unit, 0.0, False), *((step * unit, 1.0, False) for step in _LADDER)]
        if request.max_mw is not None:
            rungs += [(step * unit, 1.0, True) for step in _LADDER[::2]]
        climb = self._by_kernel if suits_kernel(own) and not self.names else self._by_solver
        return self._offer(climb(rungs, baseline, unit, request.price), request.price)

    def _by_solver(
        self, rungs: list[_Rung], baseline_mw: Floats, unit: float, price: Floats
    ) -> list[_Profile]:
        own = self.pool
        if own.stores.has_modes.any():
            guess = solve_exclusive(self._solver(baseline_mw, unit, price))
            own.fix_directions(own.devices_in(guess), price)
        solver, profiles = self._solver(baseline_mw, unit, price), []
        for weight, heed, within_share in rungs:
            aim(solver.problem, baseline_mw, weight, heed * price)
            solver.problem.cost[solver.problem["share"]] = within_share * self.request.breach_price
            solution = solver.solve()
            profile = self._profile(solution)
            profiles.append(replace(profile, cost=profile.cost - solution.cost_of("share")))
        return profiles

    def _by_kernel(
        self, rungs: list[_Rung], baseline_mw: Floats, unit: float, price: Floats
    ) -> list[_Profile]:
        own = self.pool
        plan = own.model.baseline_mw
        answer = start = Answer(plan, baseline_mw, own.breach_cost(baseline_mw), 0 * price)
        if own.stores.has_modes.any():
            query = ProfileRequest(price=price, target_mw=baseline_mw, weight=unit)
            own.fix_directions(Turns(own).answer(query, start, _INNER_PRECISION).devices_mw, price)
        lowest, highest = (np.clip(mw, own.min_mw, own.max_mw) for mw in self._share_mw())
        turns, profiles = Turns(own), []
        many = len(plan) >= _ONE_PASS and not own.limited
        for weight, heed, within_share in rungs:
            query = ProfileRequest(price=heed * price, target_mw=baseline_mw, weight=weight)
            limits = (lowest, highest) if within_share else None
            if many and not within_share:  # from a bolder rung, one pass would be far off
                answer = turns.answer(query, start, 1.0)
            else:
                answer = turns.answer(query, answer, _INNER_PRECISION, limits)
            profiles.append(_Profile(answer.devices_mw, {}, answer.power_mw, answer.cost))
        return profiles

    def _share_mw(self) -> tuple[Floats, Floats]:
        request, unlimited = self.request, np.full(self.pool.periods, np.inf)
        lowest = -unlimited if request.min_mw is None else request.min_mw
        return lowest, unlimited if request.max_mw is None else request.max_mw

    def _solver(self, baseline_mw: Floats, weight: float, price: Floats) -> Solver:
        goal = self.pool.aiming_at(baseline_mw, weight, price)
        problem = self.children.problem(goal)
        limit_softly(problem, problem["power"], *self._share_mw(), 0.0, "share")
        return Solver(problem, goal.subject)
