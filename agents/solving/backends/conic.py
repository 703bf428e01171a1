"""Problems with cones, by Clarabel."""

import clarabel
import numpy as np

from flexcosim.agents.solving.backends import Infeasible, SolveError
from flexcosim.agents.solving.backends.layout import Layout, all_bounds, numbered
from flexcosim.agents.solving.problem import Problem, Solution
from flexcosim.protocols.currency import price_unit
from flexcosim.protocols.wire import Floats

# `a b >= c^2 + d^2` is the second-order cone `a + b >= |(a - b, 2c, 2d)|`.
_ROTATION = np.array([[1.0, 1, 0, 0], [1, -1, 0, 0], [0, 0, 2, 0], [0, 0, 0, 2]])

_SCALES = (0.1, 0.003, 1.0)  # of the objective: tried in turn if the iterates stall
_STALLED = ("InsufficientProgress", "NumericalError", "MaxIterations", "DualInfeasible")


class Clarabel:
    """It takes a problem as `G x + s = h` with s in a product of cones."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._set_up(_SCALES[0], refine=False)

    def solve(self) -> Solution:
        problem, layout = self._problem, self._layout
        if (moved := layout.new_bounds(problem)) and not layout.fits():
            self._set_up(_SCALES[0], refine=False)
        else:
            changes = {"b": self._rhs().tolist()} if moved else {}
            if layout.new_curvature(problem):
                changes["P"] = (self._scale * problem.curvature[layout.free]).tolist()
            self._solver.update(q=(self._scale * problem.cost[layout.free]).tolist(), **changes)
        found = self._solver.solve()
        for scale in _SCALES:
            if str(found.status) not in _STALLED:
                break
            self._set_up(
                scale, refine=True
            )  # an update keeps the equilibration of the first vectors
            found = self._solver.solve()
        status = str(found.status)
        if status in ("PrimalInfeasible", "AlmostPrimalInfeasible"):
            raise Infeasible
        if status not in ("Solved", "AlmostSolved"):
            raise SolveError(f"Clarabel ended with {status}")
        values = self._layout.fixed_values(problem)
        values[self._layout.free] = found.x
        duals = np.append(found.z, 0) / self._scale  # the last is for a side that has no row
        rows, cones = slice(problem.row_lower.size), duals[self._linear : -1].reshape(-1, 4)
        by_row = duals[self._floor[rows]] - duals[self._cap[rows]]
        return Solution(problem, values, by_row, cones @ _ROTATION[:, 0])

    def _set_up(self, scale: float, refine: bool) -> None:
        """G has the equations, the upper bounds, the lower bounds negated, and the cones."""
        problem, self._scale = self._problem, scale / price_unit()
        layout = self._layout = Layout(problem)
        lower, upper = all_bounds(problem)
        equations = np.concatenate([layout.equations, np.zeros_like(layout.free)])
        capped, floored = (lower < upper) & np.isfinite([upper, lower])
        zeros, caps = int(equations.sum()), int(capped.sum())
        self._cap = np.maximum(numbered(equations), numbered(capped, zeros))
        self._floor = numbered(floored, zeros + caps)
        self._linear = zeros + caps + int(floored.sum())

        variables, count = np.arange(layout.free.size), len(problem.cones)
        bounded = np.concatenate([problem.entry_rows, problem.row_lower.size + variables])
        columns = np.concatenate([problem.entry_columns, variables])
        entries = np.concatenate([problem.entries, np.ones(variables.size)])
        line, member = np.nonzero(_ROTATION)
        conic = self._linear + 4 * np.arange(count)[:, None] + line
        rows = np.concatenate([self._cap[bounded], self._floor[bounded], conic.ravel()])
        columns = np.concatenate([columns, columns, problem.cones[:, member].ravel()])
        entries = np.concatenate([entries, -entries, np.tile(-_ROTATION[line, member], count)])
        cones = [
            clarabel.ZeroConeT(zeros),
            clarabel.NonnegativeConeT(self._linear - zeros),
            *[clarabel.SecondOrderConeT(4)] * count,
        ]
        self._solver = clarabel.DefaultSolver(
            layout.hessian(self._scale),
            self._scale * problem.cost[layout.free],
            layout.matrix(rows, columns, entries, self._linear + 4 * count),
            self._rhs(),
            cones,
            _clarabel_settings(refine),
        )

    def _rhs(self) -> Floats:
        problem = self._problem
        fixed = self._layout.fixed_values(problem)
        lower, upper = all_bounds(problem) - np.concatenate([problem.row_values(fixed), fixed])
        linear = np.zeros(self._linear + 1)
        linear[self._cap], linear[self._floor] = upper, -lower
        return np.concatenate([linear[:-1], (fixed[problem.cones] @ _ROTATION.T).ravel()])


def _clarabel_settings(refine: bool) -> "clarabel.DefaultSettings":
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.iterative_refinement_enable = refine
    settings.presolve_enable = settings.chordal_decomposition_enable = False  # both bar `update`
    settings.direct_solve_method = "qdldl"  # one thread, so that runs repeat to the bit
    # "Almost solved" is accepted, so it must mean good to about a watt.
    settings.reduced_tol_feas = settings.reduced_tol_gap_abs = settings.reduced_tol_gap_rel = 1e-6
    return settings
