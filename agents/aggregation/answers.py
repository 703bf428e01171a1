"""A leaf's answers to its parent's queries, and the device plans behind them.

An order may mix any of the answers. Only a fixed number of their plans is kept, and the others are
found again from the queries, so that memory does not grow with rounds times devices.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from copy import copy

import numpy as np

from flexcosim.agents.aggregation.pool import Pool
from flexcosim.agents.aggregation.turns import Answer, Turns, suits_kernel
from flexcosim.agents.devices.compiled import TotalCost
from flexcosim.agents.devices.marginals import marginal_gains
from flexcosim.agents.solving.solver import Solver
from flexcosim.protocols.hierarchy.messages import ProfileRequest, Valuation
from flexcosim.protocols.hierarchy.rounds import BURNING, RECENT_ROUNDS
from flexcosim.protocols.wire import Floats


class Answers(ABC):
    """The first answer is `start`, which no query asked for."""

    def __init__(self, pool: Pool, start: Answer) -> None:
        self._pool, self._kept = pool, {0: start}
        self._queries: list[ProfileRequest] = []

    @staticmethod
    def of(pool: Pool, start: Answer) -> "Answers":
        return (KernelAnswers if suits_kernel(pool) else SolverAnswers)(pool, start)

    @abstractmethod
    def add(self, query: ProfileRequest) -> tuple[Answer, float]:
        """The answer, and the proven bound that the query asks for."""

    @abstractmethod
    def _plans(self, numbers: list[int]) -> Iterator[Floats]:
        """The device plans of these answers, in rising order."""

    def valuation(self, price: Floats) -> Valuation:
        return self._pool.valuation(price, behind_limit=False)

    def followable(self, mean_mw: Floats, price: Floats, weight: float) -> Floats:
        """A plan near `mean_mw` in which no battery charges and discharges at once."""
        return self._pool.without_burning(mean_mw, price, weight)

    def mean(self, weights: Floats) -> Floats:
        used = np.flatnonzero(weights).tolist()
        mean = np.zeros(self._kept[0].devices_mw.shape)
        for number, plan in zip(used, self._plans(used), strict=True):
            mean += weights[number] * plan
        return mean


class KernelAnswers(Answers):
    """Answers by the kernel, each of which starts from the one before."""

    _KEPT_VALUES = 200_000  # of the plans that it keeps beyond the recent ones
    _PRECISION = 1e-2

    def __init__(self, pool: Pool, start: Answer) -> None:
        super().__init__(pool, start)
        self._turns = Turns(pool)
        self._most = max(RECENT_ROUNDS, self._KEPT_VALUES // max(start.devices_mw.size, 1))

    def add(self, query: ProfileRequest) -> tuple[Answer, float]:
        last = len(self._queries)
        answer = self._next(query, self._kept[last])
        self._queries.append(query)
        self._kept[last + 1] = answer
        if last >= self._most:
            del self._kept[last + 1 - self._most]
        if query.brief and not query.tight:
            return answer, -np.inf
        if not self._turns.limited and query.bound_price is None:
            return answer, self._turns.stores.least_cost(query.price)
        price, limit_worth = self._pool.behind_limit(query, answer.power_mw, answer.multiplier)
        return answer, self._turns.stores.least_cost(price) - limit_worth

    def valuation(self, price: Floats) -> Valuation:
        pool, model = self._pool, self._pool.model
        best = np.zeros(model.stores.shape)
        total, _ = self._turns.stores.take_turns(TotalCost(price), best, 0 * price)
        if pool.breach_cost(total) or not model.can_follow(best):
            return super().valuation(price)
        gains = marginal_gains(model.directed or model.stores, best, price, model.end_price)
        return model.valued(pool.plan_mw, *gains)

    def followable(self, mean_mw: Floats, price: Floats, weight: float) -> Floats:
        """Batteries keep the directions of the mean, and the order is held as a limit."""
        pool, ordered = copy(self._pool), mean_mw.sum(axis=0)
        pool.fix_directions(mean_mw, price)
        turns, start = Turns(pool), Answer(mean_mw, ordered, pool.model.cost(mean_mw), 0 * price)
        query = ProfileRequest(price=price, target_mw=ordered, weight=weight)
        answer = turns.answer(query, start, self._PRECISION, (ordered, ordered))
        if np.abs(answer.power_mw - ordered).max() > BURNING * pool.range_mw:
            answer = turns.answer(query, start, self._PRECISION)  # see `Pool.without_burning`
        return answer.devices_mw

    def _plans(self, numbers: list[int]) -> Iterator[Floats]:
        at, answer = 0, self._kept[0]
        for number in numbers:
            while number not in self._kept and at < number:
                at, answer = at + 1, self._next(self._queries[at], answer)
            yield self._kept.get(number, answer).devices_mw

    def _next(self, query: ProfileRequest, last: Answer) -> Answer:
        """A connection limit is not held by one pass."""
        one_pass = query.brief and not self._turns.limited
        return self._turns.answer(query, last, 1.0 if one_pass else self._PRECISION)


class SolverAnswers(Answers):
    """Answers by the general solver. The plans that are kept take less memory than one solve."""

    _KEPT = 64

    def add(self, query: ProfileRequest) -> tuple[Answer, float]:
        last = len(self._queries)
        if not last or not _same(query, self._queries[-1]):
            self._latest = self._solve(query)
        self._queries.append(query)
        self._kept[last + 1] = self._latest[0]
        if last >= self._KEPT:
            del self._kept[last + 1 - self._KEPT]
        return self._latest

    def _plans(self, numbers: list[int]) -> Iterator[Floats]:
        for number in numbers:
            yield (self._kept.get(number) or self._solve(self._queries[number - 1])[0]).devices_mw

    def _solve(self, query: ProfileRequest) -> tuple[Answer, float]:
        # A solver kept between rounds would save a sixth of the time, at 200 kB a device.
        pool = self._pool
        problem = pool.alone(pool.aiming_at(query.target_mw, query.weight, query.price))
        solution = Solver(problem, pool.subject, central=True).solve()
        power, multiplier = solution["power"], pool.multiplier_in(solution)
        cost = solution.objective - solution.cost_of("miss")
        price, limit_worth = pool.behind_meter(query, solution)
        bound = pool.least_cost(solution, price, query.tight and bool(query.weight)) - limit_worth
        return Answer(pool.devices_in(solution), power, cost, multiplier), bound


def _same(query: ProfileRequest, last: ProfileRequest) -> bool:
    """Without a weight the target does not matter, so the same prices have the same answer."""
    now, then = (
        [q.price, q.price if q.bound_price is None else q.bound_price] for q in (query, last)
    )
    return not query.weight and not last.weight and np.allclose(now, then, rtol=1e-12, atol=0)
