"""The bids of a feeder's units and aggregators, one by one, counted from the DSO's position."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import NamedTuple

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
    def of(cls, curves: "Curves", position_mw: Floats) -> "Resources":
        """Count these curves from each owner's position, as power fed in."""
        owner, price = curves.owner, curves.price
        start, end = curves.start_mw - position_mw[owner], curves.end_mw - position_mw[owner]
        up, down = (
            np.maximum(end, 0) - np.maximum(start, 0),
            np.minimum(end, 0) - np.minimum(start, 0),
        )
        return cls(position_mw.size, owner, Steps(up, price), Steps(down, -price))

    def bids(self, steps: int | None = None) -> BidCurve:
        (up_mw, up_price), (down_mw, down_cost) = self.up.curve(steps), self.down.curve(steps)
        return BidCurve(
            reference_mw=0.0, up_mw=up_mw, up_price=up_price, down_mw=down_mw, down_price=-down_cost
        )

    def moves_mw(self, up_mw: float, down_mw: float) -> Floats:
        """What each owner feeds in more, if these volumes are taken in merit order."""
        return self.by_owner(self.up.fill(up_mw) - self.down.fill(down_mw))

    def prequalified(self, is_safe: Callable[[Floats], bool]) -> "Resources":
        """Cut each step to what is safe on top of all before it in merit order."""
        sides = {}
        for name, steps, sign in (("up", self.up, 1), ("down", self.down, -1)):
            kept = np.zeros(steps.mw.size)
            for step in np.argsort(steps.cost, kind="stable"):
                more = steps.mw * (np.arange(kept.size) == step)
                if more[step] > 1e-9:
                    base, move = (sign * self.by_owner(mw) for mw in (kept, more))
                    kept += more * safe_share(is_safe, base, move)
            sides[name] = Steps(kept, steps.cost)
        return replace(self, up=sides["up"], down=sides["down"])

    def by_owner(self, by_step: Floats) -> Floats:
        return np.bincount(self.owner, by_step, self.owners).astype(np.float64)


def safe_share(is_safe: Callable[[Floats], bool], base: Floats, move: Floats) -> float:
    """The largest share of a move that is safe, by bisection."""
    if is_safe(base + move):
        return 1.0
    share = 0.0
    for halving in range(1, _HALVINGS + 1):
        share += 0.5**halving * is_safe(base + (share + 0.5**halving) * move)
    return share


class Curves(NamedTuple):
    """The steps of all units and aggregators, each between two levels of power fed in."""

    owner: Ints
    start_mw: Floats
    end_mw: Floats
    price: Floats

    @classmethod
    def of(
        cls,
        units: Units,
        reference_mw: Floats,
        range_mw: tuple[Floats, Floats],
        prices: tuple[Floats, Floats],
        bids: Sequence[BidCurve],
    ) -> "Curves":
        """`prices` are the units' bids above their references, and below them."""
        terms, (lowest, highest), each = units.operation, range_mw, np.arange(len(units))
        owner = np.concatenate([each, each, each, terms.kink_units])
        edges = np.concatenate([lowest, highest, reference_mw, terms.kink_mw])
        edges = np.clip(edges, lowest[owner], highest[owner])
        order = np.lexsort((edges, owner))
        owner, edges = owner[order], edges[order]
        kept = (owner[1:] == owner[:-1]) & (edges[1:] > edges[:-1])
        owner, start, end = owner[1:][kept], edges[:-1][kept], edges[1:][kept]
        middle = (start + end) / 2
        above = (middle[:, None] > terms.kink_mw) & (owner[:, None] == terms.kink_units)
        price = np.where(middle > reference_mw[owner], prices[0][owner], prices[1][owner])
        parts = [(owner, start, end, price + above @ terms.kink_cost)]
        fed_in = -np.array([bid.reference_mw for bid in bids])
        for sign, side in ((-1, "down"), (1, "up")):
            mw, asked = (list(map(attrgetter(f"{side}_{name}"), bids)) for name in ("mw", "price"))
            if any(counts := list(map(len, mw))):
                own, sizes = np.repeat(np.arange(len(bids)), counts), np.concatenate(mw)
                sums = np.append(0, sizes.cumsum())
                ends = np.array([sums[:-1], sums[1:]]) - sums[own.searchsorted(own)]
                start, end = (fed_in[own] + sign * ends)[::sign]
                parts.append((len(units) + own, start, end, np.concatenate(asked)))
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def cost(self, before_mw: Floats, after_mw: Floats) -> float:
        """Return what it costs an hour to move each owner from one level to another."""
        before, after = (np.clip(mw[self.owner], *self[1:3]) for mw in (before_mw, after_mw))
        return float((after - before) @ self.price)

    def ends_mw(self, owner: int) -> Floats:
        own = self.owner == owner
        return np.array([self.start_mw[own].min(), self.end_mw[own].max()] if own.any() else [])
