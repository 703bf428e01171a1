"""Solves a `Problem` with the solver that suits it."""

import numpy as np

from flexcosim.agents.solving.backends import Infeasible, SolveError, Stalled, Unbounded
from flexcosim.agents.solving.backends.conic import Clarabel
from flexcosim.agents.solving.backends.linear import Highs
from flexcosim.agents.solving.backends.quadratic import Piqp
from flexcosim.agents.solving.diagnosis import falls_without_end, scaling_advice
from flexcosim.agents.solving.problem import Problem, Solution

_ROUNDING = 5e-8


class Solver:
    """Uses Clarabel for cones, PIQP for a quadratic objective, and otherwise HiGHS.

    The problem's vectors may change between solves; its matrix may not. `subject` names the
    problem in errors. `central` has PIQP solve a linear problem too: on fleets it is the faster,
    and among equal optima it gives the centre, not an arbitrary corner.
    """

    def __init__(self, problem: Problem, subject: str, central: bool = False) -> None:
        self._central = central
        self.problem = problem
        self.subject = subject
        self._backends: dict[type, Highs | Piqp | Clarabel] = {}

    def solve(self) -> Solution:
        """Find the optimum of the convex problem, with cones relaxed and exclusive pairs free."""
        problem = self.problem
        while (lazy := problem.lazy).size:
            lower, upper = problem.row_lower[lazy], problem.row_upper[lazy]
            problem.row_lower[lazy], problem.row_upper[lazy] = -np.inf, np.inf
            try:
                solution = self._solve()
            finally:
                problem.row_lower[lazy], problem.row_upper[lazy] = lower, upper
            values = problem.row_values(solution.values)[lazy]
            kept = (lower - _ROUNDING <= values) & (values <= upper + _ROUNDING)
            if kept.all():
                return solution
            problem.lazy = lazy[kept]
        return self._solve()

    def _solve(self) -> Solution:
        problem = self.problem
        barrier = self._central or problem.curvature.any()
        kind = Clarabel if len(problem.cones) else Piqp if barrier else Highs
        try:
            self._close_slivers()
            try:
                return self._solve_with(kind)
            except Stalled:
                return self._solve_with(Clarabel)  # the same problem, by a slower and surer method
        except Infeasible:
            raise Infeasible(f"{self.subject} has no solution within its limits") from None
        except SolveError as error:
            if falls_without_end(problem):
                raise Unbounded(f"the cost of {self.subject} can fall without end") from None
            advice = scaling_advice(problem)
            raise SolveError(f"{self.subject} could not be solved: {error}{advice}") from None

    def _solve_with(self, kind: type[Highs | Piqp | Clarabel]) -> Solution:
        if kind not in self._backends:
            self._backends[kind] = kind(self.problem)
        return self._backends[kind].solve()

    def _close_slivers(self) -> None:
        """Bounds that differ, or cross, by rounding noise alone fix their variable or row.

        Any that cross by more are refused here, since a back end may take them for no bound.
        """
        problem = self.problem
        for lower, upper in (
            (problem.lower, problem.upper),
            (problem.row_lower, problem.row_upper),
        ):
            np.copyto(upper, lower, where=np.abs(upper - lower) < _ROUNDING)
            if (lower > upper).any():
                raise Infeasible
