"""A feeder's import as a function of what its aggregators and units take, losses included."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from flexcosim.agents.grids.feeder import Feeder
from flexcosim.agents.grids.paths import paths
from flexcosim.agents.grids.power_flow import Flow, VoltageCollapse
from flexcosim.agents.solving.problem import Problem, Solution
from flexcosim.protocols.wire import Floats, Ints


class ImportModel:
    """It is linear around an AC flow, which follows the plan. Tables are PTU by aggregator.

    The losses' curvature goes into the objective, so each new plan is a Newton step.
    """

    def __init__(
        self, feeder: Feeder, at_rest: Ints, taken_mw: Floats, flow: Callable[[Floats], Flow]
    ) -> None:
        """`at_rest` picks each PTU's power from the two profiles of a plan with reserve."""
        self._feeder, self._at_rest, self._solve = feeder, at_rest, flow
        self._taken_mw, self._flow = taken_mw, flow(taken_mw)
        self._resistance = (
            feeder.grid.resistance_pu @ paths(feeder.grid)[:, feeder.aggregator_positions]
        )

    @property
    def import_mw(self) -> Floats:
        return self._flow.import_mw

    def add_to(self, problem: Problem, power: Ints, loss_price: Floats) -> Ints:
        """Adds "import" and "change" to a problem that has "unit_change"."""
        curvature = 2 * np.maximum(loss_price, 0)[:, None] * self._resistance
        change = problem.add_variables("change", self._taken_mw.shape, curvature=curvature)
        rows = problem.add_rows("change", change.shape, self._taken_mw)
        problem.add_terms(rows, np.hstack([power.T[self._at_rest], problem["unit_change"]]))
        problem.add_terms(rows, change, -1)
        imports = problem.add_variables("import", len(change))
        rows = problem.add_rows("import", len(change), self.import_mw)
        problem.add_terms(rows, imports)
        problem.add_terms(rows[:, None], change, -loss_factors(self._feeder, self._flow))
        return imports

    def follow(self, plan: Solution) -> None:
        taken_mw = self._taken_mw + plan["change"]
        with suppress(VoltageCollapse):  # an early plan may still break every limit
            self._taken_mw, self._flow = taken_mw, self._solve(taken_mw)


def loss_factors(feeder: Feeder, flow: Flow) -> Floats:
    """PTU by aggregator: the import that a MW more of consumption takes, with the losses."""
    grid = feeder.grid
    per_mw = 2 * grid.resistance_pu / flow.voltage_pu[:, grid.line_from] ** 2
    carried = paths(grid)[:, feeder.aggregator_positions]
    active, reactive = ((per_mw * power) @ carried for power in (flow.line_mw, flow.line_mvar))
    return np.asarray(1 + active + reactive * feeder.mvar_per_mw)
