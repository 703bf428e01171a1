"""The feeder's limits on its aggregators' day-ahead profiles (Wen et al., eq. 17-24).

LinDistFlow ignores losses and so flatters voltages. Here it gives only the *change* from an AC flow
of the baseline, and keeps a margin. A limit that the baseline already breaks may not get worse; the
PTU market mends the rest.
"""

import numpy as np

from flexcosim.agents.grids.feeder import Feeder
from flexcosim.agents.grids.power_flow import Flow
from flexcosim.agents.grids.shift_factors import shift_factors
from flexcosim.agents.solving.problem import Problem
from flexcosim.protocols.wire import Floats, Ints

VOLTAGE_MARGIN_PU = 0.005
FLOW_MARGIN = 0.03  # of a line's rating or an exchange limit


def limit_feeder(
    problem: Problem, feeder: Feeder, power: Ints, baseline_mw: Floats, flow: Flow
) -> None:
    """`power` holds the profiles' variables, PTU by aggregator; `flow` is that of the baseline."""
    grid = feeder.grid
    paths = np.round(-shift_factors(grid))  # 1 where a line carries a bus's load
    carried = paths[:, feeder.aggregator_positions]

    def limit(name: str, effect: Floats, now: Floats, lowest: Floats, highest: Floats) -> None:
        at_baseline = baseline_mw @ effect.T
        lower, upper = np.minimum(lowest - now, 0), np.maximum(highest - now, 0)
        rows = problem.add_rows(name, now.shape, at_baseline + lower, at_baseline + upper)
        problem.add_terms(rows[:, :, None], power[:, None, :], effect)

    drop = 2 * paths.T @ (grid.resistance_pu[:, None] * carried)
    buses = drop.any(axis=1)
    limit(
        "voltage",
        -drop[buses],
        flow.voltage_pu[:, buses] ** 2,
        (grid.min_voltage_pu[buses] + VOLTAGE_MARGIN_PU) ** 2,
        (grid.max_voltage_pu[buses] - VOLTAGE_MARGIN_PU) ** 2,
    )
    lines = np.isfinite(grid.rating_mva) & carried.any(axis=1)
    usable = (1 - FLOW_MARGIN) * grid.rating_mva[lines]
    room = np.sqrt(np.maximum(usable**2 - flow.line_mvar[:, lines] ** 2, 0))
    limit("line", carried[lines], flow.line_mw[:, lines], -room, room)
    exchange = (1 - FLOW_MARGIN) * np.array([-feeder.max_export_mw, feeder.max_import_mw])
    limit("exchange", np.ones((1, power.shape[1])), flow.import_mw[:, None], *exchange)
