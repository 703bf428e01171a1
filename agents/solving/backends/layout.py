"""What PIQP and Clarabel both need to know of a problem's shape."""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from flexcosim.agents.solving.problem import Problem
from flexcosim.protocols.wire import Floats, Ints


class Layout:
    """A problem without its fixed variables, which would leave a barrier method no interior.

    It works on the entries themselves: on a feeder, SciPy's slicing takes longer than a solve.
    """

    def __init__(self, problem: Problem) -> None:
        self._bounds = all_bounds(problem)
        self._pattern = _pattern(self._bounds)
        self.free = problem.lower < problem.upper
        self.equations = problem.row_lower == problem.row_upper
        self._column = np.cumsum(self.free) - 1
        self._curvature = problem.curvature[self.free]

    def new_bounds(self, problem: Problem) -> bool:
        """Whether any has changed since the last call."""
        before, self._bounds = self._bounds, all_bounds(problem)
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


def all_bounds(problem: Problem) -> Floats:
    """The lower and the upper ones, of the rows and then of the variables."""
    both = problem.row_lower, problem.lower, problem.row_upper, problem.upper
    return np.concatenate(both).reshape(2, -1)


def _pattern(bounds: Floats) -> Floats:
    return np.vstack([bounds[0] < bounds[1], np.isfinite(bounds)])


def numbered(chosen: NDArray[np.bool_], first: int = 0) -> Ints:
    """Counts the chosen from `first`, and gives -1 to the rest."""
    return np.where(chosen, first + np.cumsum(chosen) - 1, -1)
