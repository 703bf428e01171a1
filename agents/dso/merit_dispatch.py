"""A feeder's dispatch where no limit is near: its resources in merit order, with their losses.

Each step counts with the marginal losses at the DSO's position, to first order. That is near the
optimum of the branch flow model while a move breaks no limit and hardly changes those losses.
"""

import numpy as np

from flexcosim.agents.dso.cost_curve import CostCurve
from flexcosim.agents.dso.resource_bids import Resources
from flexcosim.agents.grids.feeder import Feeder
from flexcosim.agents.grids.power_flow import Linear
from flexcosim.protocols.market.steps import Steps
from flexcosim.protocols.wire import Floats

_NEGLECTED_MW = 2e-5  # of losses, which is a fiftieth of ADMM's tolerance


class MeritDispatch:
    def __init__(self, resources: Resources, known: Linear, feeder: Feeder) -> None:
        """`known` is linearised at the position, for the units and then the aggregators."""
        self._resources, self._known, self._feeder = resources, known, feeder
        self._factors = known.import_factors()[resources.owner]
        mw = (resources.up.mw + resources.down.mw) * self._factors
        self._steps = Steps(mw, resources.up.cost / self._factors)
        self._lowest_mw, order = (
            -float(resources.down.mw @ self._factors),
            self._steps.cost.argsort(),
        )
        edges = self._lowest_mw + np.append(0, mw[order].cumsum())
        self.curve = CostCurve(edges, self._steps.cost[order])

    def moves_mw(self, flexibility_mw: float) -> Floats:
        """Return what each owner feeds in more, in the cheapest way to this flexibility."""
        taken = self._steps.fill(flexibility_mw - self._lowest_mw) / self._factors
        moved = self._resources.by_owner(taken - self._resources.down.mw)
        return np.where(np.abs(moved) > 1e-12, moved, 0.0)

    def is_small(self, moves_mw: Floats) -> bool:
        return self._known.neglected_losses_mw(-moves_mw) <= _NEGLECTED_MW

    def is_safe(self, moves_mw: Floats) -> bool:
        return self._feeder.excess(self._known.moved(-moves_mw)) <= 0
