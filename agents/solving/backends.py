"""The bridges to HiGHS, PIQP and Clarabel. Each keeps its instance between solves."""

from typing import Any

import clarabel
import highspy
import numpy as np
import piqp
from numpy.typing import NDArray
from scipy import sparse

from flexcosim.agents.agent import AgentError
from flexcosim.agents.solving.problem import Problem, Solution
from flexcosim.protocols.wire import Floats, Ints


class SolveError(AgentError):
    """A problem was not solved. `Solver` adds whose problem it was."""


class Infeasible(SolveError):
    pass


class Stalled(SolveError):
    """Rounding kept a solver from its tolerance."""


def load_highs(problem: Problem) -> highspy.Highs:
    highs = highspy.Highs()  # type: ignore[no-untyped-call]
    highs.setOptionValue("output_flag", False)
    matrix, model = problem.matrix(), highspy.HighsLp()
    model.num_row_, model.num_col_ = matrix.shape
    model.a_matrix_.start_, model.a_matrix_.index_ = matrix.indptr, matrix.indices
    model.a_matrix_.value_ = matrix.data
    model.col_cost_ = problem.cost
    model.col_lower_, model.col_upper_ = problem.lower, problem.upper
    model.row_lower_, model.row_upper_ = problem.row_lower, problem.row_upper
    highs.passModel(model)
    return highs


class Highs:
    """Linear problems, by the simplex method from the last basis."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._highs = load_highs(problem)
        self._row_bounds = (problem.row_lower.copy(), problem.row_upper.copy())

    def solve(self) -> Solution:
        problem, highs = self._problem, self._highs
        columns = np.arange(problem.cost.size, dtype=np.int32)
        highs.changeColsCost(columns.size, columns, problem.cost)
        highs.changeColsBounds(columns.size, columns, problem.lower, problem.upper)
        lower, upper = self._row_bounds
        for row in np.flatnonzero((lower != problem.row_lower) | (upper != problem.row_upper)):
            lower[row], upper[row] = problem.row_lower[row], problem.row_upper[row]
            highs.changeRowBounds(int(row), lower[row], upper[row])
        highs.run()
        status = highs.getModelStatus()
        if status == highspy.HighsModelStatus.kInfeasible:
            raise Infeasible
        if status != highspy.HighsModelStatus.kOptimal:
            raise SolveError(f"HiGHS ended with {status.name}")
        found = highs.getSolution()
        return Solution(problem, np.array(found.col_value), np.array(found.row_dual))


class _Layout:
    """A problem without its fixed variables, which would leave a barrier method no interior.

    It works on the entries themselves: on a feeder, SciPy's slicing takes longer than a solve.
    """

    def __init__(self, problem: Problem) -> None:
        self._bounds = _bounds(problem)
        self._pattern = _pattern(self._bounds)
        self.free = problem.lower < problem.upper
        self.equations = problem.row_lower == problem.row_upper
        self._column = np.cumsum(self.free) - 1
        self._curvature = problem.curvature[self.free]

    def new_bounds(self, problem: Problem) -> bool:
        """Whether any has changed since the last call."""
        before, self._bounds = self._bounds, _bounds(problem)
        return not np.array_equal(before, self._bounds)

    def new_curvature(self, problem: Problem) -> bool:
        before, self._curvature = self._curvature, problem.curvature[self.free]
        return not np.array_equal(before, self._curvature)

    def fits(self) -> bool:
        """Whether the same bounds are fixed, and the same are finite, as at the start."""
        return np.array_equal(self._pattern, _pattern(self._bounds))

    def fixed_values(self, problem: Problem) -> Floats:
        return np.where(self.free, 0.0, problem.lower)

    def hessian(self, scale: float = 1.0) -> sparse.csc_matrix:
        size = self._curvature.size
        index = np.arange(size + 1)  # zeros stay, so that the pattern never changes
        return sparse.csc_matrix((scale * self._curvature, index[:-1], index), (size, size))

    def matrix(self, rows: Ints, columns: Ints, entries: Floats, height: int) -> sparse.csc_matrix:
        """Of these entries, those in a free column and in a row of 0 or more."""
        kept = self.free[columns] & (rows >= 0)
        place = rows[kept], self._column[columns[kept]]
        return sparse.csc_matrix((entries[kept], place), (height, self._curvature.size))


def _bounds(problem: Problem) -> Floats:
    """The lower and the upper ones, of the rows and then of the variables."""
    both = problem.row_lower, problem.lower, problem.row_upper, problem.upper
    return np.concatenate(both).reshape(2, -1)


def _pattern(bounds: Floats) -> Floats:
    return np.vstack([bounds[0] < bounds[1], np.isfinite(bounds)])


def _numbered(chosen: NDArray[np.bool_], first: int = 0) -> Ints:
    """Counts the chosen from `first`, and gives -1 to the rest."""
    return np.where(chosen, first + np.cumsum(chosen) - 1, -1)


class Piqp:
    """Quadratic problems."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._set_up(scale_cost=False)

    def solve(self) -> Solution:
        problem, layout = self._problem, self._layout
        bounds = self._sides() if layout.new_bounds(problem) else {}
        if bounds and not layout.fits():
            self._set_up(scale_cost=False)
        else:
            hessian = {"P": layout.hessian()} if layout.new_curvature(problem) else {}
            self._solver.update(c=problem.cost[layout.free], **hessian, **bounds)
        status = self._solver.solve()
        if status != piqp.PIQP_SOLVED:
            self._set_up(scale_cost=True)  # slower, but large prices no longer look infeasible
            status = self._solver.solve()
        if status != piqp.PIQP_SOLVED:
            raise Stalled(f"PIQP ended with {status.name}")
        found, values = self._solver.result, self._layout.fixed_values(problem)
        values[self._layout.free] = found.x
        duals = np.zeros(problem.row_lower.size)
        duals[self._layout.equations], duals[self._ranges] = -found.y, found.z_l - found.z_u
        return Solution(problem, values, duals)

    def _set_up(self, scale_cost: bool) -> None:
        problem = self._problem
        layout = self._layout = _Layout(problem)
        bounded = np.isfinite(problem.row_lower) | np.isfinite(problem.row_upper)
        self._ranges = bounded & ~layout.equations
        equations, ranges = (
            layout.matrix(
                _numbered(rows)[problem.entry_rows],
                problem.entry_columns,
                problem.entries,
                int(rows.sum()),
            )
            for rows in (layout.equations, self._ranges)
        )
        self._solver = piqp.SparseSolver()
        self._solver.settings.max_iter = 80
        self._solver.settings.preconditioner_scale_cost = scale_cost
        cost = problem.cost[layout.free]
        self._solver.setup(P=layout.hessian(), c=cost, A=equations, G=ranges, **self._sides())

    def _sides(self) -> dict[str, Any]:
        problem, layout = self._problem, self._layout
        offset = problem.row_values(layout.fixed_values(problem))
        return {
            "b": (problem.row_lower - offset)[layout.equations],
            "h_l": (problem.row_lower - offset)[self._ranges],
            "h_u": (problem.row_upper - offset)[self._ranges],
            "x_l": problem.lower[layout.free],
            "x_u": problem.upper[layout.free],
        }


# `a b >= c^2 + d^2` is the second-order cone `a + b >= |(a - b, 2c, 2d)|`.
_ROTATION = np.array([[1.0, 1, 0, 0], [1, -1, 0, 0], [0, 0, 2, 0], [0, 0, 0, 2]])

_SCALES = (0.1, 0.003, 1.0)  # of the objective: tried in turn if the iterates stall
_STALLED = ("InsufficientProgress", "NumericalError", "MaxIterations", "DualInfeasible")


class Clarabel:
    """Problems with cones, as `G x + s = h` with s in a product of cones."""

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
        problem, self._scale = self._problem, scale
        layout = self._layout = _Layout(problem)
        lower, upper = _bounds(problem)
        equations = np.concatenate([layout.equations, np.zeros_like(layout.free)])
        capped, floored = (lower < upper) & np.isfinite([upper, lower])
        zeros, caps = int(equations.sum()), int(capped.sum())
        self._cap = np.maximum(_numbered(equations), _numbered(capped, zeros))
        self._floor = _numbered(floored, zeros + caps)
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
            layout.hessian(scale),
            scale * problem.cost[layout.free],
            layout.matrix(rows, columns, entries, self._linear + 4 * count),
            self._rhs(),
            cones,
            _clarabel_settings(refine),
        )

    def _rhs(self) -> Floats:
        problem = self._problem
        fixed = self._layout.fixed_values(problem)
        lower, upper = _bounds(problem) - np.concatenate([problem.row_values(fixed), fixed])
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
