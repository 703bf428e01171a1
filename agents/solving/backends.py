"""The bridges to HiGHS, PIQP and Clarabel. Each keeps its instance between solves."""

from typing import Any

import clarabel
import highspy
import numpy as np
import piqp
from scipy import sparse

from flexcosim.agents.agent import AgentError
from flexcosim.agents.solving.problem import Problem, Solution
from flexcosim.protocols.wire import Floats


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
    """A problem without its fixed variables, which would leave a barrier method no interior."""

    def __init__(self, problem: Problem) -> None:
        self._pattern = self._read(problem)
        self.free = problem.lower < problem.upper
        self.equations = problem.row_lower == problem.row_upper
        self.matrix = problem.matrix().tocsr()

    def fits(self, problem: Problem) -> bool:
        return np.array_equal(self._pattern, self._read(problem))

    def fixed_values(self, problem: Problem) -> Floats:
        return np.where(self.free, 0.0, problem.lower)

    def hessian(self, problem: Problem) -> sparse.csc_matrix:
        diagonal = problem.curvature[self.free]
        index = np.arange(diagonal.size + 1)  # zeros stay, so that the pattern never changes
        return sparse.csc_matrix((diagonal, index[:-1], index), (diagonal.size,) * 2)

    @staticmethod
    def _read(problem: Problem) -> Floats:
        lower = np.concatenate([problem.lower, problem.row_lower])
        upper = np.concatenate([problem.upper, problem.row_upper])
        return np.array([lower < upper, np.isfinite(lower), np.isfinite(upper)])


class Piqp:
    """Quadratic problems."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._set_up(scale_cost=False)

    def solve(self) -> Solution:
        problem = self._problem
        if self._layout.fits(problem):
            self._solver.update(**self._vectors())
        else:
            self._set_up(scale_cost=False)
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
        matrix = layout.matrix[:, layout.free]
        self._solver = piqp.SparseSolver()
        self._solver.settings.max_iter = 80
        self._solver.settings.preconditioner_scale_cost = scale_cost
        self._solver.setup(
            A=matrix[layout.equations].tocsc(), G=matrix[self._ranges].tocsc(), **self._vectors()
        )

    def _vectors(self) -> dict[str, Any]:
        problem, layout = self._problem, self._layout
        offset = layout.matrix @ layout.fixed_values(problem)
        return {
            "P": layout.hessian(problem),
            "c": problem.cost[layout.free],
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
        self._set_up(_SCALES[0])

    def solve(self) -> Solution:
        problem = self._problem
        if self._layout.fits(problem):
            self._solver.update(**self._objective(), b=self._rhs())
        else:
            self._set_up(_SCALES[0])
        found = self._solver.solve()
        for scale in _SCALES:
            if str(found.status) not in _STALLED:
                break
            self._set_up(scale)  # an update keeps the equilibration of the first vectors
            found = self._solver.solve()
        status = str(found.status)
        if status in ("PrimalInfeasible", "AlmostPrimalInfeasible"):
            raise Infeasible
        if status not in ("Solved", "AlmostSolved"):
            raise SolveError(f"Clarabel ended with {status}")
        values = self._layout.fixed_values(problem)
        values[self._layout.free] = found.x
        linear, conic = np.split(np.array(found.z) / self._scale, [self._sides.shape[0]])
        duals = -(self._sides.T @ linear)[: problem.row_lower.size]
        return Solution(problem, values, duals, conic.reshape(-1, 4) @ _ROTATION[:, 0])

    def _set_up(self, scale: float) -> None:
        problem, self._scale = self._problem, scale
        layout = self._layout = _Layout(problem)
        identity = sparse.identity(layout.free.size, format="csr")
        bounded = sparse.vstack([layout.matrix, identity], format="csr")
        lower, upper = self._bounds()
        equations = np.concatenate([layout.equations, np.zeros_like(layout.free)])
        self._capped = np.concatenate(
            [np.flatnonzero(equations), np.flatnonzero((lower < upper) & np.isfinite(upper))]
        )
        self._floored = np.flatnonzero((lower < upper) & np.isfinite(lower))
        pick = sparse.identity(lower.size, format="csr")
        self._sides = sparse.vstack([pick[self._capped], -pick[self._floored]], format="csr")
        count = len(problem.cones)
        conic = sparse.kron(sparse.identity(count), sparse.csr_matrix(_ROTATION), format="csr")
        self._matrix = sparse.vstack(
            [self._sides @ bounded, -conic @ identity[problem.cones.ravel()]], format="csc"
        )
        cones = [
            clarabel.ZeroConeT(int(equations.sum())),
            clarabel.NonnegativeConeT(self._sides.shape[0] - int(equations.sum())),
            *[clarabel.SecondOrderConeT(4)] * count,
        ]
        self._solver = clarabel.DefaultSolver(
            *self._objective().values(),
            self._matrix[:, layout.free].sorted_indices(),
            self._rhs(),
            cones,
            _clarabel_settings(),
        )

    def _objective(self) -> dict[str, object]:
        hessian, cost = self._layout.hessian(self._problem), self._problem.cost[self._layout.free]
        return {"P": self._scale * hessian, "q": self._scale * cost}

    def _bounds(self) -> tuple[Floats, Floats]:
        problem = self._problem
        return (
            np.concatenate([problem.row_lower, problem.lower]),
            np.concatenate([problem.row_upper, problem.upper]),
        )

    def _rhs(self) -> Floats:
        lower, upper = self._bounds()
        conic = np.zeros(self._problem.cones.size)
        sides = np.concatenate([upper[self._capped], -lower[self._floored], conic])
        rhs: Floats = sides - self._matrix @ self._layout.fixed_values(self._problem)
        return rhs


def _clarabel_settings() -> "clarabel.DefaultSettings":
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.presolve_enable = settings.chordal_decomposition_enable = False  # both bar `update`
    settings.direct_solve_method = "qdldl"  # one thread, so that runs repeat to the bit
    # "Almost solved" is accepted, so it must mean good to about a watt.
    settings.reduced_tol_feas = settings.reduced_tol_gap_abs = settings.reduced_tol_gap_rel = 1e-6
    return settings
