"""Bid curves for one PTU: merging steps, pricing an order, and splitting it again."""

from collections.abc import Sequence

import numpy as np

from flexcosim.agents.aggregation.bills import MarginalTariff
from flexcosim.agents.aggregator.recovery import Leeway
from flexcosim.protocols.market.messages import BidCurve
from flexcosim.protocols.market.steps import Steps
from flexcosim.protocols.wire import Floats


class MeritOrder:
    """An aggregator's devices and children in one PTU, behind its connection limit."""

    def __init__(
        self, own: Leeway, children: Sequence[BidCurve], min_mw: float, max_mw: float
    ) -> None:
        self._own = own
        up = [(own.reference_mw - own.min_mw, own.up_price)]
        up += [(curve.up_mw, curve.up_price) for curve in children]
        down = [(own.max_mw - own.reference_mw, -own.down_price)]
        down += [(curve.down_mw, -curve.down_price) for curve in children]
        self._up, self._down = (
            Steps(*map(np.concatenate, zip(*s, strict=True))) for s in (up, down)
        )
        self._cuts = [np.cumsum([mw.size for mw, _ in side])[:-1] for side in (up, down)]
        self._free_mw = own.reference_mw.sum() + sum(curve.reference_mw for curve in children)
        self._limits = min_mw, max_mw
        # If the references break the limit, the cheapest steps are spent on keeping it.
        forced = self._free_mw - np.clip(self._free_mw, min_mw, max_mw)
        self._forced_mw = float(np.clip(forced, -self._down.mw.sum(), self._up.mw.sum()))
        self.reference_mw = float(self._free_mw - self._forced_mw)

    def curve(self, most: int | None, tariff: MarginalTariff | None = None) -> BidCurve:
        free, forced, (min_mw, max_mw) = self._free_mw, self._forced_mw, self._limits
        up, down = (
            self._up.between(forced, free - min_mw),
            self._down.between(-forced, max_mw - free),
        )
        if tariff:
            up = tariff.added_to(up, self.reference_mw, -1)
            down = tariff.added_to(down, self.reference_mw, 1)
        (up_mw, up_cost), (down_mw, down_cost) = up.curve(most), down.curve(most)
        return BidCurve(
            reference_mw=self.reference_mw,
            up_mw=up_mw,
            up_price=up_cost,
            down_mw=down_mw,
            down_price=-down_cost,
        )

    def split(self, flexibility_mw: float) -> tuple[Floats, list[float]]:
        """The devices' setpoints, and the flexibility that each child is to give."""
        wanted = flexibility_mw + self._forced_mw
        own_up, *ups = np.split(self._up.fill(wanted), self._cuts[0])
        own_down, *downs = np.split(self._down.fill(-wanted), self._cuts[1])
        orders = [float(up.sum() - down.sum()) for up, down in zip(ups, downs, strict=True)]
        return self._own.reference_mw - own_up + own_down, orders
