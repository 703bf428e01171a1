"""A feeder's import as a function of what its aggregators and units take, losses included."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from flexcosim.agents.grids.power_flow import Linear, VoltageCollapse
from flexcosim.agents.solving.problem import Problem, Solution
from flexcosim.protocols.wire import Floats, Ints


class ImportModel:
    """The import is linear around an AC flow, which follows the plan. Tables are PTU by taker.

    The losses' curvature goes into the objective, so each new plan is a Newton step.
    """

    def __init__(
        self, at_rest: Ints, taken_mw: Floats, linearise: Callable[[Floats], Linear]
    ) -> None:
        """`at_rest` picks each PTU's power from the two profiles of a plan with reserve."""
        self._at_rest, self._linearise = at_rest, linearise
        self._taken_mw, self._known = taken_mw, linearise(taken_mw)

    @property
    def import_mw(self) -> Floats:
        return self._known.flow.import_mw

    def add_to(self, problem: Problem, power: Ints, loss_price: Floats) -> Ints:
        """Adds "import" and "change" to a problem that has "unit_change"."""
        curvature = np.maximum(loss_price, 0)[:, None] * self._known.loss_curvature()
        change = problem.add_variables("change", self._taken_mw.shape, curvature=curvature)
        rows = problem.add_rows("change", change.shape, self._taken_mw)
        problem.add_terms(rows, np.hstack([power.T[self._at_rest], problem["unit_change"]]))
        problem.add_terms(rows, change, -1)
        imports = problem.add_variables("import", len(change))
        rows = problem.add_rows("import", len(change), self.import_mw)
        problem.add_terms(rows, imports)
        problem.add_terms(rows[:, None], change, -self._known.import_factors())
        return imports

    def follow(self, plan: Solution) -> None:
        taken_mw = self._taken_mw + plan["change"]
        with suppress(VoltageCollapse):  # an early plan may still break every limit
            self._taken_mw, self._known = taken_mw, self._linearise(taken_mw)
