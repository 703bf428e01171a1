"""Rescheduling homes (Ramirez Lopez et al., eq. 29-34), with Lezama et al.'s price on the mismatch.

Without that price, eq. 32 is solved by doing nothing. The problem is in kW, to suit the solver.
"""

from dataclasses import dataclass

import numpy as np

from flexcosim.agents.aggregation.bids import Steps
from flexcosim.agents.solving.milp import Effort, relative_gap, solve_milp
from flexcosim.agents.solving.problem import Problem, Solution
from flexcosim.agents.solving.solver import Solver
from flexcosim.protocols.messages.prosumers import HomesForecast
from flexcosim.protocols.wire import Floats, Ints

_KW = 1000.0
_MOST_CHOICES = 4000  # starts that the MILP may choose among; the LP picks them if there are more


@dataclass(frozen=True)
class ProsumerRules:
    hours: float
    mismatch_price: float
    day_ahead_share: float
    real_time_share: float
    payment_share: float
    effort: Effort


class Homes:
    """One day of an aggregator's appliances and adjustable loads."""

    def __init__(self, day: HomesForecast, rules: ProsumerRules) -> None:
        self.day, self._rules = day, rules
        self.loads_mw, lowest, highest = (
            mw.reshape(-1, day.periods) for mw in (day.baseline_mw, day.min_mw, day.max_mw)
        )
        self._up_mw, self._down_mw = self.loads_mw - lowest, highest - self.loads_mw
        self.baseline_mw = self.appliances_mw(day.start) + self.loads_mw.sum(axis=0)

    def appliances_mw(self, starts: Ints) -> Floats:
        total = np.zeros(self.day.periods)
        for start, cycle in zip(starts, self.day.cycles_mw, strict=True):
            total[start : start + cycle.size] += cycle
        return total

    def payments(self, price: Floats) -> Floats:
        """As given, or a share of what the cycle's energy is worth at its usual time (eq. 33)."""
        cycles = zip(self.day.start, self.day.cycles_mw, strict=True)
        worth = np.array([cycle @ np.abs(price[at : at + cycle.size]) for at, cycle in cycles])
        derived = self._rules.payment_share * self._rules.hours * worth
        return np.where(np.isnan(self.day.payment), derived, self.day.payment)

    def load_prices(self, price: Floats) -> Floats:
        """Load by PTU: as given, or a share of the price (eq. 34)."""
        given = self.day.price[:, None]
        return np.where(np.isnan(given), self._rules.payment_share * np.abs(price), given)

    def adjust(self, slot: int, wanted_mw: float, prices: Floats) -> Floats:
        """Each load's flexibility: the cheapest first, while that costs less than the mismatch."""
        room = (self._up_mw if wanted_mw > 0 else self._down_mw)[:, slot]
        steps = Steps(room * (prices < self._rules.mismatch_price), prices)
        most = self._rules.real_time_share * self.baseline_mw[slot]
        return np.asarray(np.sign(wanted_mw) * steps.fill(min(abs(wanted_mw), most)))

    def reschedule(self, request_mw: Floats, price: Floats, subject: str) -> tuple[Ints, float]:
        """Each appliance's start, allowing for what real time can still do; and the gap reached."""
        day = self.day
        if not day.start.size:
            return day.start, 0.0
        owner = np.repeat(np.arange(day.start.size), day.latest - day.earliest + 1)
        start = day.earliest[owner] + np.arange(owner.size) - np.searchsorted(owner, owner)
        usual = start == day.start[owner]
        problem = Problem()
        tracking = problem.add_rows(
            "request", day.periods, _KW * (request_mw - self.appliances_mw(day.start))
        )
        self._add_starts(problem, tracking, owner, start, self.payments(price)[owner] * ~usual)
        self._add_adjustments(problem, tracking, self.load_prices(price))
        per_kw = self._rules.hours * self._rules.mismatch_price / _KW
        mismatch = problem.add_variables("mismatch", (2, day.periods), 0, cost=per_kw)
        problem.add_terms(tracking, mismatch, [[1], [-1]])
        solution, bound = _solve(problem, usual, self._rules.effort, subject)
        return start[solution["starts"] > 0.5], relative_gap(solution.objective, bound)

    def _add_starts(
        self, problem: Problem, tracking: Ints, owner: Ints, start: Ints, cost: Floats
    ) -> None:
        """Each cycle starts once, whole. Those that move hold at most their share of the energy."""
        day = self.day
        chosen = problem.add_variables("starts", owner.size, 0, 1, cost)
        problem.add_terms(problem.add_rows("once", day.start.size, 1)[owner], chosen)
        cycles = np.zeros((day.start.size, max(cycle.size for cycle in day.cycles_mw)))
        for row, cycle in zip(cycles, day.cycles_mw, strict=True):
            row[: cycle.size] = _KW * cycle
        slots = np.minimum(start[:, None] + np.arange(cycles.shape[1]), day.periods - 1)
        problem.add_terms(tracking[slots], chosen[:, None], -cycles[owner])
        most = self._rules.day_ahead_share * _KW * self.baseline_mw.sum()
        moved = cycles.sum(axis=1)[owner] * (start != day.start[owner])
        problem.add_terms(problem.add_rows("share", 1, -np.inf, most), chosen, moved)

    def _add_adjustments(self, problem: Problem, tracking: Ints, prices: Floats) -> None:
        """Loads at one price in one PTU are one step, within that PTU's share of the baseline."""
        most = _KW * self._rules.real_time_share * self.baseline_mw
        capped = problem.add_rows("real_time_share", most.size, -np.inf, most)
        for name, room, sign in (("up", self._up_mw, 1), ("down", self._down_mw, -1)):
            load, slot = np.nonzero(room > 0)
            steps, step = np.unique(
                np.column_stack([slot, prices[load, slot]]), axis=0, return_inverse=True
            )
            size = _KW * np.bincount(step.ravel(), room[load, slot], len(steps))
            used = problem.add_variables(
                name, len(steps), 0, size, self._rules.hours * steps[:, 1] / _KW
            )
            problem.add_terms(tracking[steps[:, 0].astype(int)], used, sign)
            problem.add_terms(capped[steps[:, 0].astype(int)], used)


def _solve(problem: Problem, usual: Floats, effort: Effort, subject: str) -> tuple[Solution, float]:
    """In a large problem the LP settles all but a few appliances, and gives the bound."""
    chosen = problem["starts"]
    if chosen.size <= _MOST_CHOICES:
        return solve_milp(problem, chosen, effort, subject, start=usual.astype(float))
    relaxed = Solver(problem, subject).solve()
    once = problem.matrix()[problem.rows["once"]][:, chosen]
    undecided = once.T @ (once @ (relaxed["starts"] > 1 - 1e-6).astype(float)) == 0
    reduced = (problem.cost - problem.matrix().T @ relaxed.duals)[chosen]
    cheap = np.flatnonzero(undecided)[
        np.argsort(reduced[undecided], kind="stable")[: _MOST_CHOICES // 4]
    ]
    allowed = (relaxed["starts"] > 1e-6) | (usual & undecided)
    allowed[cheap] = True
    problem.upper[chosen[~allowed]] = 0
    return solve_milp(problem, chosen, effort, subject)[0], relaxed.objective
