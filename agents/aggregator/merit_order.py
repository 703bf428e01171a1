"""Bid curves for one PTU: merging steps, pricing an order, and splitting it again."""

from collections.abc import Sequence

import numpy as np

from flexcosim.agents.aggregation.bills import MarginalTariff
from flexcosim.agents.aggregator.recovery import Leeway
from flexcosim.protocols.market.messages import BidCurve
from flexcosim.protocols.market.steps import Steps, row_sums
from flexcosim.protocols.wire import Floats


class MeritOrder:
    """Aggregators' devices in one PTU, with a row for each aggregator and its connection limit.

    Only a single aggregator can have `children`.
    """

    def __init__(
        self, own: Leeway, children: Sequence[BidCurve], min_mw: Floats, max_mw: Floats
    ) -> None:
        self._own, self._children, self._limits = own, children, (min_mw, max_mw)
        up = [(own.reference_mw - own.min_mw, own.up_price)]
        up += [(curve.up_mw[None], curve.up_price[None]) for curve in children]
        down = [(own.max_mw - own.reference_mw, -own.down_price)]
        down += [(curve.down_mw[None], -curve.down_price[None]) for curve in children]
        self._up, self._down = (
            Steps(*(np.concatenate(x, axis=1) for x in zip(*s, strict=True))) for s in (up, down)
        )
        free = row_sums(own.reference_mw) + sum(curve.reference_mw for curve in children)
        # If the references break the limit, the cheapest steps are spent on keeping it.
        forced = free - np.minimum(np.maximum(free, min_mw), max_mw)
        if forced.any():
            forced = np.minimum(np.maximum(forced, -self._down.total_mw), self._up.total_mw)
        self._free_mw, self._forced_mw, self.reference_mw = free, forced, free - forced

    def steps(self, most: int | None, tariff: MarginalTariff | None = None) -> tuple[Steps, Steps]:
        """Return what is offered up and down. The cost of a step down is its price, negated."""
        free, forced, (min_mw, max_mw) = self._free_mw, self._forced_mw, self._limits
        up, down = self._up, self._down
        if np.isfinite(self._limits).any():
            up, down = up.between(forced, free - min_mw), down.between(-forced, max_mw - free)
        if tariff:
            up = tariff.added_to(up, self.reference_mw, -1)
            down = tariff.added_to(down, self.reference_mw, 1)
        return up.merged(most), down.merged(most)

    def split(self, flexibility_mw: Floats | float) -> tuple[Floats, list[float]]:
        """Return the devices' setpoints, and the flexibility that each child is to give."""
        wanted, devices = flexibility_mw + self._forced_mw, self._own.reference_mw.shape[1]
        up, down = self._up.fill(wanted), self._down.fill(-wanted)
        orders, first_up, first_down = [], devices, devices
        for curve in self._children:
            last_up, last_down = first_up + curve.up_mw.size, first_down + curve.down_mw.size
            orders.append(
                float(up[0, first_up:last_up].sum() - down[0, first_down:last_down].sum())
            )
            first_up, first_down = last_up, last_down
        return self._own.reference_mw - up[:, :devices] + down[:, :devices], orders
