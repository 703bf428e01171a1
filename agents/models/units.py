"""Generating units, as both kinds of operator redispatch them."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from pyomo.environ import ConcreteModel, Constraint, NonNegativeReals, Var

from flexcosim.agents.solving.problem import Problem
from flexcosim.protocols.wire import Floats, Ints


@dataclass(frozen=True)
class Units:
    """What never changes about an operator's units. The rest comes with each forecast."""

    positions: Ints  # of their buses
    renewable: NDArray[np.bool_]
    scheduled_by_owner: NDArray[np.bool_]
    ramp_mw: Floats
    min_mvar: Floats
    max_mvar: Floats

    def __len__(self) -> int:
        return self.positions.size

    def at(self, position: int) -> list[int]:
        return [int(unit) for unit in np.flatnonzero(self.positions == position)]

    def reference_mw(self, scheduled: Floats, forecast_max: Floats, actual_max: Floats) -> Floats:
        """The schedule, plus the forecast error of wind and sun."""
        return np.where(
            self.renewable, np.clip(scheduled + actual_max - forecast_max, 0, actual_max), scheduled
        )


def add_redispatch(model: ConcreteModel, units: Units) -> None:
    """output - up + down = reference. Unlike Jiang et al. (eq. 9), a unit may also go down."""
    index = range(len(units))
    model.output = Var(index)
    model.up = Var(index, domain=NonNegativeReals)
    model.down = Var(index, domain=NonNegativeReals)
    model.reference = Constraint(index, rule=lambda m, g: m.output[g] - m.up[g] + m.down[g] == 0)


def limit_units(problem: Problem, reference_mw: Floats, min_mw: Floats, max_mw: Floats) -> None:
    """min <= output <= max (Jiang et al., eq. 10 and 17), as bounds on the two directions."""
    problem.equate("reference", reference_mw)
    problem.bound("up", np.maximum(min_mw - reference_mw, 0), np.maximum(max_mw - reference_mw, 0))
    problem.bound(
        "down", np.maximum(reference_mw - max_mw, 0), np.maximum(reference_mw - min_mw, 0)
    )


def price_units(problem: Problem, bid: Floats, down_bid: Floats) -> None:
    """A unit asks `bid` for going up, and pays back `down_bid` for going down."""
    problem.cost[problem["up"]] = bid
    problem.cost[problem["down"]] = -down_bid
