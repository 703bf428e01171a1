"""The bids of a feeder's units and aggregators, one by one, counted from the DSO's position."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from flexcosim.agents.grids.units import Units
from flexcosim.protocols.market.messages import BidCurve
from flexcosim.protocols.market.steps import Steps
from flexcosim.protocols.wire import Floats, Ints

_HALVINGS = 12


@dataclass(frozen=True)
class Resources:
    """Arrays are by step. The owners are the units, and after them the aggregators."""

    owners: int
    owner: Ints
    up: Steps
    down: Steps

    @classmethod
    def of(cls, curves: Sequence[tuple[Floats, Floats]], position_mw: Floats) -> "Resources":
        """From each owner's edges and prices, and its position, all as power fed in."""
        none = np.empty(0)
        owner = np.repeat(np.arange(len(curves)), [price.size for _, price in curves])
        start = np.concatenate([none, *(edges[:-1] for edges, _ in curves)]) - position_mw[owner]
        end = np.concatenate([none, *(edges[1:] for edges, _ in curves)]) - position_mw[owner]
        price = np.concatenate([none, *(price for _, price in curves)])
        up, down = (
            np.maximum(end, 0) - np.maximum(start, 0),
            np.minimum(end, 0) - np.minimum(start, 0),
        )
        return cls(len(curves), owner, Steps(up, price), Steps(down, -price))

    def bids(self, steps: int | None = None) -> BidCurve:
        (up_mw, up_price), (down_mw, down_cost) = self.up.curve(steps), self.down.curve(steps)
        return BidCurve(
            reference_mw=0.0, up_mw=up_mw, up_price=up_price, down_mw=down_mw, down_price=-down_cost
        )

    def moves_mw(self, up_mw: float, down_mw: float) -> Floats:
        """What each owner feeds in more, if these volumes are taken in merit order."""
        return self._by_owner(self.up.fill(up_mw) - self.down.fill(down_mw))

    def prequalified(self, is_safe: Callable[[Floats], bool]) -> "Resources":
        """Each step, cut to what is safe on top of all before it in merit order."""
        sides = {}
        for name, steps, sign in (("up", self.up, 1), ("down", self.down, -1)):
            kept = np.zeros(steps.mw.size)
            for step in np.argsort(steps.cost, kind="stable"):
                more = steps.mw * (np.arange(kept.size) == step)
                if more[step] > 1e-9:
                    base, move = (sign * self._by_owner(mw) for mw in (kept, more))
                    kept += more * safe_share(is_safe, base, move)
            sides[name] = Steps(kept, steps.cost)
        return replace(self, up=sides["up"], down=sides["down"])

    def _by_owner(self, by_step: Floats) -> Floats:
        return np.bincount(self.owner, by_step, self.owners).astype(np.float64)


def safe_share(is_safe: Callable[[Floats], bool], base: Floats, move: Floats) -> float:
    """The largest share of a move that is safe, by bisection."""
    if is_safe(base + move):
        return 1.0
    share = 0.0
    for halving in range(1, _HALVINGS + 1):
        share += 0.5**halving * is_safe(base + (share + 0.5**halving) * move)
    return share


def unit_curves(
    units: Units,
    reference_mw: Floats,
    range_mw: tuple[Floats, Floats],
    bid: Floats,
    down_bid: Floats,
) -> list[tuple[Floats, Floats]]:
    terms, curves = units.operation, []
    for unit, (lowest, highest) in enumerate(zip(*range_mw, strict=True)):
        kinks, rises = (x[terms.kink_units == unit] for x in (terms.kink_mw, terms.kink_cost))
        edges = np.unique(np.clip([lowest, highest, reference_mw[unit], *kinks], lowest, highest))
        middle = (edges[1:] + edges[:-1]) / 2
        price = np.where(middle > reference_mw[unit], bid[unit], down_bid[unit])
        curves.append((edges, price + (middle[:, None] > kinks) @ rises))
    return curves


def aggregator_curve(bids: BidCurve) -> tuple[Floats, Floats]:
    edges = np.r_[-bids.down_mw.cumsum()[::-1], 0, bids.up_mw.cumsum()] - bids.reference_mw
    return edges, np.r_[bids.down_price[::-1], bids.up_price]
