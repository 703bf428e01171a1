"""Keeps a store from charging and discharging at once, without binaries.

With losses, doing both burns energy, which pays when there is a lasting surplus. HiGHS has no
mixed-integer QP, so directions are found by rounding the relaxation, whose objective is the bound.
Where nothing is burnt the result is optimal; elsewhere it is a good plan, not a proven one.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from flexcosim.agents.solving.problem import Problem, Solution
from flexcosim.agents.solving.solver import Solver
from flexcosim.protocols.currency import price_unit

_OVERLAP = 1e-5  # as a share of the power limit
_CLOSE_ENOUGH = 1e-5  # to the bound, as a share of it
_DIVE_STEPS = 12
_FLIPS = 5

Sides = NDArray[np.bool_]  # by pair: whether it is the second variable that may be positive


def solve_exclusive(solver: Solver) -> Solution:
    """A solution in which at most one variable of each exclusive pair is positive."""
    relaxed = solver.solve()
    if (relaxed.values[solver.problem.exclusive].min(axis=1) < 1e-9).all():
        return relaxed
    best = _solve_with(solver, _net_sides(relaxed))
    close = _CLOSE_ENOUGH * abs(relaxed.objective) + 1e-7 * price_unit()
    if best.objective - relaxed.objective > close:
        best = min(best, _flip_idle(solver, _dive(solver, relaxed)), key=lambda s: s.objective)
    return replace(best, relaxed=relaxed)


def _net_sides(solution: Solution) -> Sides:
    first, second = solution.values[solution.problem.exclusive].T
    return np.asarray(second > first)


def _dive(solver: Solver, solution: Solution) -> Sides:
    """Decide a few overlapping pairs at a time, and let the rest make up for them.

    A battery burns energy by alternating, so sides follow the running sum of the relaxed shares.
    """
    problem, pairs = solver.problem, solver.problem.exclusive
    with _trial_bounds(problem):
        limits = np.maximum(problem.upper[pairs], 1e-12)
        for steps_left in range(_DIVE_STEPS, 0, -1):
            shares = solution.values[pairs] / limits
            overlapping = np.flatnonzero(shares.min(axis=1) > _OVERLAP)
            if not overlapping.size:
                break
            now = overlapping[: -(-overlapping.size // steps_left)]
            charged = np.round(np.cumsum(shares[now, 0] / shares[now].sum(axis=1)))
            problem.upper[pairs[now, np.diff(charged, prepend=0).astype(int)]] = 0
            solution = solver.solve()
    return _net_sides(solution)


def _flip_idle(solver: Solver, sides: Sides) -> Solution:
    """An idle pair loses nothing by changing sides, and may gain."""
    best = _solve_with(solver, sides)
    for _ in range(_FLIPS):
        sides = sides ^ (best.values[solver.problem.exclusive].max(axis=1) < 1e-7)
        trial = _solve_with(solver, sides)
        if trial.objective > best.objective - _CLOSE_ENOUGH * abs(best.objective):
            break
        best = trial
    return best


def _solve_with(solver: Solver, sides: Sides) -> Solution:
    problem = solver.problem
    with _trial_bounds(problem):
        problem.upper[np.where(sides, *problem.exclusive.T)] = 0
        return solver.solve()


@contextmanager
def _trial_bounds(problem: Problem) -> Iterator[None]:
    upper = problem.upper.copy()
    try:
        yield
    finally:
        problem.upper = upper
