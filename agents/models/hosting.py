"""The feeder's limits on its aggregators' day-ahead profiles (Wen et al., eq. 17-24).

LinDistFlow ignores losses and so flatters voltages. Here it gives only the *change* from an AC flow
of the baseline, and keeps a margin. A limit that the baseline already breaks may not get worse; the
PTU market mends the rest.
"""

import numpy as np

from flexcosim.agents.grids.feeder import Feeder
from flexcosim.agents.grids.power_flow import Flow
from flexcosim.agents.grids.shift_factors import paths
from flexcosim.agents.solving.problem import Problem
from flexcosim.protocols.wire import Floats, Ints

VOLTAGE_MARGIN_PU = 0.005
FLOW_MARGIN = 0.03  # of a line's rating or an exchange limit


class Hosting:
    """Each limit as `lower <= effect x change of the profiles <= upper`, in MW at the worst bus."""

    def __init__(self, feeder: Feeder, consumption_mw: Floats, flow: Flow) -> None:
        """`consumption_mw` is PTU by aggregator, and `flow` is its AC flow."""
        self.flow, self._consumption_mw = flow, consumption_mw
        grid, lines = feeder.grid, paths(feeder.grid)
        carried = lines[:, feeder.aggregator_positions]
        drop = 2 * lines.T @ (grid.resistance_pu[:, None] * carried)
        usable = (1 - FLOW_MARGIN) * grid.rating_mva
        room = np.sqrt(np.maximum(usable**2 - flow.line_mvar**2, 0))
        imported = flow.import_mw[:, None]
        effect = np.vstack([drop, carried, np.ones(carried.shape[1])])
        lower = np.hstack(
            [
                flow.voltage_pu**2 - (grid.max_voltage_pu - VOLTAGE_MARGIN_PU) ** 2,
                -room - flow.line_mw,
                -(1 - FLOW_MARGIN) * feeder.max_export_mw - imported,
            ]
        )
        upper = np.hstack(
            [
                flow.voltage_pu**2 - (grid.min_voltage_pu + VOLTAGE_MARGIN_PU) ** 2,
                room - flow.line_mw,
                (1 - FLOW_MARGIN) * feeder.max_import_mw - imported,
            ]
        )
        largest = effect.max(axis=1, initial=0)
        kept = (largest > 0) & (np.isfinite(lower) | np.isfinite(upper)).any(axis=0)
        self._effect = effect[kept] / largest[kept, None]
        self._lower = np.minimum(lower[:, kept] / largest[kept], 0)
        self._upper = np.maximum(upper[:, kept] / largest[kept], 0)

    def limit(self, problem: Problem, power: Ints, breach_price: float) -> None:
        """`power` is PTU by aggregator. Limits give, at a price, if the offers leave no way."""
        now = self._consumption_mw @ self._effect.T
        rows = problem.add_rows("feeder", now.shape, now + self._lower, now + self._upper)
        problem.add_terms(rows[:, :, None], power[:, None, :], self._effect)
        breach = problem.add_variables("feeder_breach", (2, len(now), 1), 0, cost=breach_price)
        problem.add_terms(rows, breach, [[[1]], [[-1]]])

    def spare_mw(self) -> tuple[Floats, Floats]:
        """By PTU, how much less and how much more all aggregators can take at once, each."""
        together = self._effect.sum(axis=1)
        below, above = (
            (side / together).min(axis=1, initial=np.inf) for side in (-self._lower, self._upper)
        )
        return below, above
