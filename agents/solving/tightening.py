"""Closes the gap of a cone relaxation, so that a feeder cannot invent losses.

Where consuming pays (a downward need, a negative price, an upper voltage limit), the relaxed
branch flow model burns power in lines. The convex-concave procedure stops that: each cone pays a
penalty on its distance from the tangent at the last operating point. The penalty is linear, is
zero at that point, and bounds the gap from above, so with enough of it every answer is a true
power flow, and a point that repeats itself is a local optimum of the AC problem.
"""

import numpy as np

from flexcosim.agents.solving.backends import Infeasible, SolveError
from flexcosim.agents.solving.problem import Solution
from flexcosim.agents.solving.solver import Solver
from flexcosim.protocols.currency import price_unit
from flexcosim.protocols.wire import Floats

GAP_TOLERANCE_MW = 2e-5
_MARGIN = 2.0  # price units: the least that an invented loss must cost for the solver to shun it
_MAX_RAISES = 12
_MAX_STEPS = 40


class Tightener:
    """Remembers penalties and the operating point, which suit the next solve of the same grid."""

    def __init__(self) -> None:
        self._penalty: Floats = np.empty(0)
        self._point: Floats = np.empty((0, 2))  # (c / b, d / b) of each cone

    @property
    def penalises(self) -> bool:
        return bool(self._penalty.any())

    def step(self, solver: Solver, hold: bool = False) -> Solution:
        """A solution without a gap. If it took a penalty, it may be short of the optimum.

        With `hold`, tangents and penalties stay as they are unless there is a gap.
        """
        weight = solver.problem.cone_weight
        if self._penalty.shape != weight.shape:
            self._penalty, self._point = np.zeros(weight.size), np.zeros((weight.size, 2))
        for raises in range(1, _MAX_RAISES + 1):
            try:
                solution = self._solve_penalised(solver)
            except SolveError as error:
                if isinstance(error, Infeasible) or raises == _MAX_RAISES:
                    raise
                # On a line with next to no resistance, the current that burns power is vast.
                self._raise_penalty(weight)
                continue
            tight = cone_gap_mw(solution) <= GAP_TOLERANCE_MW
            if tight and hold:
                return solution
            self._move_tangent(solution)
            if tight:
                self._ease_penalty(solution)
                return solution
            self._raise_penalty(weight)
        raise SolveError(
            f"{solver.subject} has no true power flow within its limits: they hold only with "
            f"{cone_gap_mw(solution):.3g} MW of invented losses"
        )

    def settle(self, solver: Solver) -> Solution:
        """Step until the cost stops falling."""
        last = np.inf
        for _ in range(_MAX_STEPS):
            penalised = self.penalises
            solution = self.step(solver)
            cost = solution.objective
            if not (penalised or self.penalises) or last - cost < 1e-4 * price_unit():
                break
            last = cost
        return solution

    def _solve_penalised(self, solver: Solver) -> Solution:
        problem = solver.problem
        if not self.penalises:
            return solver.solve()
        tangent = np.column_stack(
            [np.ones(len(self._point)), (self._point**2).sum(axis=1), -2 * self._point]
        )
        cost = problem.cost.copy()
        np.add.at(
            problem.cost, problem.cones, (self._penalty * problem.cone_weight)[:, None] * tangent
        )
        try:
            return solver.solve()
        finally:
            problem.cost = cost

    def _raise_penalty(self, weight: Floats) -> None:
        """Alike on all lines, or a cheap one would burn power to keep a dear one at its tangent."""
        self._penalty[weight > 0] = max(
            3 * self._penalty.max(initial=0), 4 * _MARGIN * price_unit()
        )

    def _move_tangent(self, solution: Solution) -> None:
        relaxed = solution.problem.cone_weight > 0
        _, b, c, d = solution.values[solution.problem.cones[relaxed]].T
        self._point[relaxed] = np.column_stack([c / b, d / b])

    def _ease_penalty(self, solution: Solution) -> None:
        """Keep no more than an invented loss would gain: any excess shortens the steps."""
        if solution.cone_duals is None:
            return
        weight = solution.problem.cone_weight
        relaxed = weight > 0
        gain = self._penalty[relaxed] - solution.cone_duals[relaxed] / weight[relaxed]
        self._penalty[relaxed] = np.maximum(gain + 0.2 * np.abs(gain) + _MARGIN * price_unit(), 0)


def cone_gap_mw(solution: Solution) -> float:
    """The power that the relaxed cones invent."""
    problem = solution.problem
    relaxed = problem.cone_weight > 0
    a, b, c, d = solution.values[problem.cones[relaxed]].T
    return float(problem.cone_weight[relaxed] @ np.maximum(a - (c**2 + d**2) / b, 0))
