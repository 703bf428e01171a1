"""Keeps a store from charging and discharging at once, without binaries.

With losses, doing both burns energy, which pays when there is a surplus. The relaxation is solved
first; wherever it does both, the smaller of the two is barred and it is solved again.
"""

import numpy as np

from flexcosim.agents.solving.problem import Solution
from flexcosim.agents.solving.solver import Solver

_OVERLAP = 1e-7
_PATIENCE = 3  # solves after which every pair gets a mode, which ends the search


def solve_exclusive(solver: Solver) -> Solution:
    """A solution in which at most one variable of each exclusive pair is positive."""
    problem = solver.problem
    pairs, upper = problem.exclusive, problem.upper.copy()
    try:
        solution = solver.solve()
        for attempt in range(_PATIENCE + 1):
            flows = solution.values[pairs]
            overlapping = flows.min(axis=1) > _OVERLAP
            if not overlapping.any():
                break
            barred = pairs[np.arange(len(pairs)), flows.argmin(axis=1)]
            undecided = (problem.upper[pairs] > 0).all(axis=1)
            problem.upper[barred[overlapping if attempt < _PATIENCE else undecided]] = 0
            solution = solver.solve()
        return solution
    finally:
        problem.upper = upper
