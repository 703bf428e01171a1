"""A grid file's generators with their costs, as entries of `tso.gencos`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from flexcosim.protocols.wire import Floats
from flexcosim.sims.errors import InputError

Keys = dict[str, Any]

_PIECEWISE, _POLYNOMIAL = 1, 2
_ROUNDING = 1e-6  # of the steepest slope: points on one line are seldom printed exactly


class UnusableGencos(InputError):
    """The grid can be read, but its generators cannot be taken as they are."""


@dataclass(frozen=True)
class FileGenco:
    name: str
    bus: int
    min_mw: float
    max_mw: float

    def refusal(self, problem: str) -> UnusableGencos:
        return UnusableGencos(f"{self.name} at bus {self.bus} {problem}.")

    def polynomial(self, coefficients: Sequence[float]) -> Keys:
        """From the constant term upward."""
        constant, linear, quadratic, *higher = [*coefficients, 0.0, 0.0, 0.0]
        if any(higher):
            raise self.refusal("has a cubic or higher cost, and at most a quadratic one is solved")
        if quadratic < 0:
            raise self.refusal(
                f"has a cost that is not convex: its quadratic term is {quadratic:g}"
            )
        return self._keys(linear, constant) | {"quadratic_cost": float(quadratic)}

    def piecewise(self, mw: Floats, cost: Floats) -> Keys:
        """Through these points. As in MATPOWER, the first and the last piece go on beyond them."""
        if mw.size < 2 or (np.diff(mw) <= 0).any():
            raise self.refusal("needs a piecewise cost of two or more points with rising outputs")
        slopes = np.diff(cost) / np.diff(mw)
        rises = np.diff(slopes)
        for at in np.flatnonzero(rises < -_ROUNDING * np.abs(slopes).max())[:1]:
            raise self.refusal(
                f"has a cost that is not convex: at {mw[at + 1]:g} MW its slope falls from "
                f"{slopes[at]:.7g} to {slopes[at + 1]:.7g}"
            )
        kinks = [
            {"above_mw": float(above), "premium": float(rise)}
            for above, rise in zip(mw[1:-1], np.diff(np.maximum.accumulate(slopes)), strict=True)
            if rise
        ]
        return self._keys(slopes[0], cost[0] - slopes[0] * mw[0]) | {"kinks": kinks}

    def _keys(self, bid: float, constant: float) -> Keys:
        if not np.isfinite([self.min_mw, self.max_mw]).all():
            raise self.refusal("needs a finite lowest and highest output")
        if self.min_mw > self.max_mw:
            raise self.refusal(
                f"has a lowest output of {self.min_mw:g} MW, above its highest of {self.max_mw:g}"
            )
        limits = {"min_mw": float(self.min_mw), "max_mw": float(self.max_mw)}
        costs = {"bid": float(bid), "no_load_cost": float(constant)}
        return {"name": self.name, "bus": int(self.bus), **limits, **costs}


def matpower_gencos(case: dict[str, Floats], in_service: Sequence[int]) -> list[Keys]:
    """`in_service` holds rows of `mpc.gen`. Each unit is named by its row, counted from 1."""
    if not np.size(case.get("gencost", [])):
        raise UnusableGencos("it has no mpc.gencost, so its generators have no costs.")
    gens, costs = np.atleast_2d(case["gen"]), np.atleast_2d(case["gencost"])
    if gens.shape[1] < 10:
        raise UnusableGencos(f"mpc.gen has {gens.shape[1]} columns, but its limits need 10.")
    # A second set of rows prices reactive power, which a DC flow does not have.
    if costs.ndim != 2 or costs.shape[1] < 5 or len(costs) not in (len(gens), 2 * len(gens)):
        raise UnusableGencos(
            f"mpc.gencost has {len(costs)} rows of {costs.shape[1]} values, but needs a row of at "
            f"least 5 for each of the {len(gens)} generators."
        )
    return [
        _priced(FileGenco(f"gen{row + 1}", int(gens[row, 0]), *gens[row, [9, 8]]), costs[row])
        for row in in_service
    ]


def _priced(genco: FileGenco, row: Floats) -> Keys:
    model, count = row[0], row[3]
    if model not in (_PIECEWISE, _POLYNOMIAL):
        raise genco.refusal(f"has the cost model {model:g} in mpc.gencost, which must be 1 or 2")
    size = count * (2 if model == _PIECEWISE else 1)
    if not (count.is_integer() and 0 < size <= row.size - 4):
        raise genco.refusal(f"has n = {count:g} in mpc.gencost, which does not fit its row")
    values = row[4 : 4 + int(size)]
    if not (np.abs(values) < 1e15).all():
        raise genco.refusal("has a cost in mpc.gencost that is no finite number")
    if model == _PIECEWISE:
        return genco.piecewise(values[::2], values[1::2])
    return genco.polynomial(values[::-1].tolist())
