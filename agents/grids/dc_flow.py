"""The DC power flow of a meshed grid, on sparse matrices."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from flexcosim.agents.grids.grid import Grid
from flexcosim.protocols.wire import Floats, Ints


class DcFlow:
    """A line carries (angle at its start - angle at its end - its phase shift) / reactance."""

    def __init__(self, grid: Grid) -> None:
        lines, ones = np.arange(grid.line_from.size), np.ones(grid.line_from.size)
        ends = np.r_[lines, lines], np.r_[grid.line_from, grid.line_to]
        incidence = sparse.csc_matrix((np.r_[ones, -ones], ends), (lines.size, grid.buses.size))
        self._others = np.setdiff1d(np.arange(grid.buses.size), grid.substations)
        self._buses, incidence = grid.buses.size, incidence[:, self._others]
        self._per_angle = (sparse.diags(1 / grid.reactance_pu) @ incidence).tocsr()
        self._factors = splu((incidence.T @ self._per_angle).tocsc())
        shifted = grid.shift_rad / grid.reactance_pu
        self._circulating_mw = (
            self._per_angle @ self._factors.solve(incidence.T @ shifted) - shifted
        )

    def line_mw(self, injection_mw: Floats) -> Floats:
        """For injections by bus, or PTU by bus. The slack bus takes what they leave."""
        angles = self._factors.solve(injection_mw[..., self._others].T)
        return np.asarray((self._per_angle @ angles).T + self._circulating_mw)

    def shift_factors(self, lines: Ints) -> Floats:
        """Flow on these lines (rows) for a MW injected at each bus and taken at the slack."""
        factors = np.zeros((lines.size, self._buses))
        if lines.size:
            factors[:, self._others] = self._factors.solve(self._per_angle[lines].toarray().T).T
        return np.where(np.abs(factors) < 1e-11, 0.0, factors)
