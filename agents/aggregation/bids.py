"""Bid curves for one PTU: merging steps, pricing an order, and splitting it again."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from flexcosim.agents.aggregation.recovery import Leeway
from flexcosim.agents.solving.problem import Problem
from flexcosim.protocols.messages.market import BidCurve
from flexcosim.protocols.wire import Floats, Ints


@dataclass(frozen=True)
class Steps:
    """Steps in one direction, in any order. Lower `cost` goes first."""

    mw: Floats
    cost: Floats

    def between(self, start_mw: float, end_mw: float) -> "Steps":
        """What is left of each step after `start_mw` of the merit order, and up to `end_mw`."""
        return Steps(self.fill(max(start_mw, end_mw)) - self.fill(start_mw), self.cost)

    def curve(self, most: int | None) -> tuple[Floats, Floats]:
        """Quantities and costs in merit order, merged into at most `most` steps at mean cost."""
        offered = self.mw > 1e-9
        order = np.argsort(self.cost[offered], kind="stable")
        mw, cost = self.mw[offered][order], self.cost[offered][order]
        if most is None or not mw.size:
            return mw, cost
        levels, group = np.unique(cost, return_inverse=True)
        if levels.size > most:
            # Cut at the widest price gaps, where merging would blur the curve most.
            cuts = np.sort(np.argsort(np.diff(levels), kind="stable")[levels.size - most :])
            group = np.searchsorted(cuts, group)
        total = np.bincount(group, mw).astype(np.float64)
        return total, np.bincount(group, mw * cost) / total

    def fill(self, wanted_mw: float) -> Floats:
        """What each step gives to an order: in merit order, and in proportion at equal cost."""
        _, group = np.unique(self.cost, return_inverse=True)
        total = np.bincount(group, self.mw)
        taken = np.clip(wanted_mw - (total.cumsum() - total), 0, total)
        share: Floats = (taken / np.where(total > 0, total, 1))[group]
        return self.mw * share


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

    def curve(self, most: int | None) -> BidCurve:
        free, forced, (min_mw, max_mw) = self._free_mw, self._forced_mw, self._limits
        up_mw, up_cost = self._up.between(forced, free - min_mw).curve(most)
        down_mw, down_cost = self._down.between(-forced, max_mw - free).curve(most)
        return BidCurve(
            reference_mw=free - forced,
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


def bid_value(curve: BidCurve, flexibility_mw: float) -> float:
    """What an order costs an hour at the curve's prices; for a downward order, what it earns."""
    value = 0.0
    for sign, mw, price in (
        (1, curve.up_mw, curve.up_price),
        (-1, curve.down_mw, curve.down_price),
    ):
        value += sign * float(np.clip(sign * flexibility_mw - (mw.cumsum() - mw), 0, mw) @ price)
    return value


def add_bid_curves(problem: Problem, consumption: Ints, curves: Sequence[BidCurve]) -> None:
    """consumption + steps up - steps down = reference, for each aggregator."""
    rows = problem.add_rows("bids", len(curves), [curve.reference_mw for curve in curves])
    problem.add_terms(rows, consumption)
    for side, sign in (("up", 1), ("down", -1)):
        mw, price = (
            [np.empty(0), *(getattr(curve, f"{side}_{field}") for curve in curves)]
            for field in ("mw", "price")
        )
        owners = np.repeat(rows, [part.size for part in mw[1:]])
        steps = problem.add_variables(
            f"bid_{side}", owners.size, 0, np.concatenate(mw), sign * np.concatenate(price)
        )
        problem.add_terms(owners, steps, sign)
