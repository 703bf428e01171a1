"""Finds out why a solver has failed. Its own status can be an artefact of rounding."""

import highspy
import numpy as np

from flexcosim.agents.solving.backends.linear import load_highs
from flexcosim.agents.solving.problem import Problem
from flexcosim.protocols.wire import Ints

_HUGE = 1e8  # beside this, a solver's tolerance is lost in rounding
_UNBOUNDED = (highspy.HighsModelStatus.kUnbounded, highspy.HighsModelStatus.kUnboundedOrInfeasible)


def falls_without_end(problem: Problem) -> bool:
    """Tell whether the cost falls along a direction that no bound or curvature ends.

    Those directions are the solutions with every finite bound at 0, so no bound's size matters.
    """
    if len(problem.cones):
        return False
    rays = problem.copy()
    for bounds in (rays.lower, rays.upper, rays.row_lower, rays.row_upper):
        bounds[np.isfinite(bounds)] = 0
    rays.lower[rays.curvature > 0] = rays.upper[rays.curvature > 0] = 0
    highs = load_highs(rays)
    highs.run()
    return highs.getModelStatus() in _UNBOUNDED


def scaling_advice(problem: Problem) -> str:
    """Name the problem's largest number if it is huge, in words that can follow an error."""
    columns, rows = np.arange(problem.cost.size), np.arange(problem.row_lower.size)
    largest, place = _HUGE, ""
    for what, numbers, indices, names in (
        ("a bound of", [problem.lower, problem.upper], columns, problem.variables),
        ("a bound of", [problem.row_lower, problem.row_upper], rows, problem.rows),
        ("a coefficient in", [problem.entries], problem.entry_rows, problem.rows),
        ("the cost of", [problem.cost, problem.curvature], columns, problem.variables),
    ):
        sizes = np.nan_to_num(np.abs(numbers), posinf=0).max(axis=0)
        if sizes.size and sizes.max() > largest:
            largest, place = sizes.max(), f'{what} "{name_of(names, indices[sizes.argmax()])}"'
    return place and (
        f". The likely cause is that {place} is as large as {largest:g}. Choose units in which "
        "numbers are near 1, such as MWh, and leave out a bound that is not meant to bind"
    )


def name_of(names: dict[str, Ints], index: int) -> str:
    """Return the name of the group of variables or rows that holds `index`."""
    return next((name for name, own in names.items() if index in own), f"number {index}")
