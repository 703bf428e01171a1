"""The operational simulation (Gusain et al., eq. 8): with foresight, and PTU by PTU.

Either model is built once, and a scenario changes its bounds alone.
"""

from abc import ABC, abstractmethod

import numpy as np

from flexcosim.agents.fsp.model import (
    OneWaySolver,
    add_running_costs,
    portfolio_problem,
    prefer,
)
from flexcosim.agents.fsp.schedule import TIE_SHARE, Schedule
from flexcosim.agents.solving.problem import Solution
from flexcosim.protocols.currency import price_unit
from flexcosim.protocols.local.fsp import Policy
from flexcosim.protocols.wire import Floats, Ints

_UNSERVED = 1e4  # large, so that the tie-break lies well above the solver's tolerance
_EARLY_BONUS = 1e-5
_THROUGHPUT = 1e-6  # keeps batteries from going both ways for nothing

# PTU by PTU, as multiples of the price scale. Each is outweighed by those before it.
_BREACH, _NOW, _LATER, _OPTION, _SALE = 1e4, 1e3, 900.0, 300.0, 30.0


class Dispatch(ABC):
    """exchange = schedule + intraday + unserved - sold (B.2, with the schedule held)."""

    def __init__(self, schedule: Schedule, policy: Policy, breach_price: float) -> None:
        self.portfolio = portfolio = schedule.under(policy)
        self.problem = problem = portfolio_problem(portfolio, breach_price)
        rows = problem.add_rows("position", portfolio.periods, schedule.exchange_mw)
        problem.add_terms(rows, problem["exchange"])
        rows = rows[: portfolio.binding]  # nothing may be left for tomorrow to miss
        problem.add_terms(rows, problem.add_variables("unserved", (2, rows.size), 0), [[-1], [1]])
        problem.add_terms(rows, problem.add_variables("intraday", rows.size, 0, 0), -1)
        problem.add_terms(rows, problem.add_variables("sold", rows.size, 0, 0))
        subject = f'policy "{policy.name}" of {portfolio.name}, with the fuel bought day-ahead,'
        self._solver = OneWaySolver(problem, portfolio, subject)

    def hold(self, purchase_mw: Floats, option: bool) -> None:
        """A firm purchase is delivered whole. Of an option it takes what it needs."""
        least = np.zeros_like(purchase_mw) if option else purchase_mw
        self.problem.bound(
            "intraday", np.minimum(least, purchase_mw), np.maximum(least, purchase_mw)
        )

    @abstractmethod
    def simulate(self, request_mw: Floats) -> tuple[Floats, float]:
        """The signed unserved power, and a lower bound on its energy, if there is one."""


class Foresight(Dispatch):
    """Knows the whole request. Of dispatches that leave the same energy, it serves soonest."""

    def __init__(self, schedule: Schedule, policy: Policy) -> None:
        super().__init__(schedule, policy, 10 * _UNSERVED * price_unit())
        problem = self.problem
        # Curved, so that ramps cannot trade a PTU against its two neighbours at no cost.
        early = np.exp(-2 * np.arange(self.portfolio.binding) / self.portfolio.binding)
        problem.cost[problem["unserved"]] = _UNSERVED * price_unit() * (1 + _EARLY_BONUS * early)
        problem.cost[problem.exclusive] = _THROUGHPUT * price_unit()

    def solve(self, request_mw: Floats) -> Solution:
        self.problem.bound("request", request_mw, request_mw)
        return self._solver.solve()

    def simulate(self, request_mw: Floats) -> tuple[Floats, float]:
        found = self.solve(request_mw)
        bound = self.portfolio.hours * float((found.relaxed or found)["unserved"].sum())
        return unserved_mw(found), bound


class Rolling(Dispatch):
    """Knows the request of the PTU at hand, and expects it to fade by `memory` a PTU.

    It serves now even if the rebound must go unserved, since later requests may cancel that.
    """

    def __init__(self, schedule: Schedule, policy: Policy, memory: float) -> None:
        self._fading = memory ** np.arange(schedule.portfolio.periods)
        self._scale = scale = schedule.portfolio.hours * schedule.portfolio.price_scale
        super().__init__(schedule, policy, _BREACH * scale)
        problem = self.problem
        breach = problem.cost.copy()
        add_running_costs(problem, self.portfolio)
        self._money = problem.cost - np.pad(breach, (0, problem.cost.size - breach.size))
        prefer(problem, "power", schedule.power_mw, TIE_SHARE * scale)
        problem.cost[problem["unserved"]] = _LATER * scale

    def hold(self, purchase_mw: Floats, option: bool) -> None:
        super().hold(purchase_mw, option)
        self.problem.cost[self.problem["intraday"]] = _OPTION * self._scale * np.sign(purchase_mw)

    def simulate(self, request_mw: Floats) -> tuple[Floats, float]:
        problem = self.problem
        blank = problem.cost.copy(), problem.lower.copy(), problem.upper.copy()
        self._solver.forget()
        for slot, request in enumerate(request_mw):
            found = self.serve(slot, request)
            self.close(slot, found)
        problem.cost, problem.lower, problem.upper = blank
        return unserved_mw(found), np.nan

    def serve(self, slot: int, request_mw: float) -> Solution:
        """The best plan from here on. How much it serves in this PTU stands from then on."""
        problem = self.problem
        ahead = problem["request"][slot:]
        problem.lower[ahead] = problem.upper[ahead] = request_mw * self._fading[: ahead.size]
        problem.cost[problem["unserved"][:, slot]] = _NOW * self._scale
        self._served = found = self._solver.solve(slot)
        self._fix(found, problem["unserved"][:, slot], problem["intraday"][slot])
        return found

    def sell_most(self, slot: int, sign: int) -> Solution:
        """As far up (1) or down (-1) as it can go, and make up for with its own resources."""
        return self._selling(slot, sign * np.inf, -sign * _SALE * self._scale)

    def sell(self, slot: int, flexibility_mw: float) -> Solution:
        """As much of an order as it can deliver."""
        price = -np.sign(flexibility_mw) * _NOW * self._scale
        return self._selling(slot, flexibility_mw, price)

    def running_cost(self, solution: Solution) -> float:
        return float(self._money @ solution.values[: self._money.size])

    def close(self, slot: int, delivered: Solution) -> None:
        """The PTU is past."""
        problem = self.problem
        pairs = problem.exclusive[self._solver.slots == slot]
        self._fix(delivered, problem["power"][:, slot], problem["sold"][slot], pairs)

    def _selling(self, slot: int, furthest_mw: float, cost: float) -> Solution:
        problem, at = self.problem, self.problem["sold"][slot]
        problem.lower[at], problem.upper[at] = sorted((0.0, furthest_mw))
        problem.cost[at] = cost
        return self._solver.solve(slot, like=self._served)

    def _fix(self, solution: Solution, *columns: Ints) -> None:
        for at in columns:
            self.problem.lower[at] = self.problem.upper[at] = solution.values[at]


def unserved_mw(solution: Solution) -> Floats:
    short, long = solution["unserved"]
    return np.asarray(short - long)
