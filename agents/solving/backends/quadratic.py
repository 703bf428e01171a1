"""Quadratic problems, by PIQP."""

from typing import Any

import numpy as np
import piqp

from flexcosim.agents.solving.backends import Stalled
from flexcosim.agents.solving.backends.layout import Layout, numbered
from flexcosim.agents.solving.problem import Problem, Solution
from flexcosim.protocols.currency import price_unit


class Piqp:
    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._set_up(scale_cost=False)

    def solve(self) -> Solution:
        problem, layout = self._problem, self._layout
        bounds = self._sides() if layout.new_bounds(problem) else {}
        if bounds and not layout.fits():
            self._set_up(scale_cost=False)
        else:
            hessian = (
                {"P": layout.hessian(1 / price_unit())} if layout.new_curvature(problem) else {}
            )
            self._solver.update(c=problem.cost[layout.free] / price_unit(), **hessian, **bounds)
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
        return Solution(problem, values, price_unit() * duals)

    def _set_up(self, scale_cost: bool) -> None:
        problem = self._problem
        layout = self._layout = Layout(problem)
        bounded = np.isfinite(problem.row_lower) | np.isfinite(problem.row_upper)
        self._ranges = bounded & ~layout.equations
        equations, ranges = (
            layout.matrix(
                numbered(rows)[problem.entry_rows],
                problem.entry_columns,
                problem.entries,
                int(rows.sum()),
            )
            for rows in (layout.equations, self._ranges)
        )
        self._solver = piqp.SparseSolver()
        self._solver.settings.max_iter = 80
        self._solver.settings.preconditioner_scale_cost = scale_cost
        cost = problem.cost[layout.free] / price_unit()
        self._solver.setup(
            P=layout.hessian(1 / price_unit()), c=cost, A=equations, G=ranges, **self._sides()
        )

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
