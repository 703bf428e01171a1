"""The steps of a bid curve: merging them, filling an order, and pricing it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from flexcosim.protocols.currency import price_unit
from flexcosim.protocols.market.messages import BidCurve
from flexcosim.protocols.wire import Floats, Ints


@dataclass(frozen=True)
class Steps:
    """Steps in one direction, in any order. Lower `cost` goes first.

    The arrays may have a row for each of several sellers, filled up with steps of 0 MW. No row's
    result then depends on another row, or on how far it was filled up.
    """

    mw: Floats
    cost: Floats

    @property
    def total_mw(self) -> Floats:
        return row_sums(self.mw)

    def between(self, start_mw: Floats | float, end_mw: Floats | float) -> "Steps":
        """Return what is left of each step after `start_mw` of the merit order, up to `end_mw`."""
        return Steps(self.fill(np.maximum(start_mw, end_mw)) - self.fill(start_mw), self.cost)

    def curve(self, most: int | None) -> tuple[Floats, Floats]:
        """Return one seller's quantities and costs, as `merged` has them."""
        merged = self.merged(most)
        return merged.mw[merged.mw > 0], merged.cost[merged.mw > 0]

    def merged(self, most: int | None) -> "Steps":
        """Return the steps in merit order, merged into at most `most` at their mean costs."""
        order = _sorting(np.where(self.mw > 1e-9, self.cost, np.inf))
        mw, cost = np.where(self.mw > 1e-9, self.mw, 0.0).ravel()[order], self.cost.ravel()[order]
        if most is None or not mw.size:
            return Steps(mw, cost)
        ticks = _ticks(cost)
        gaps = (ticks[..., 1:] - ticks[..., :-1]) * (mw[..., 1:] > 0)
        # Cut at the widest price gaps, where merging would blur the curve most.
        gaps.ravel()[_sorting(gaps)[..., : max(mw.shape[-1] - most, 0)]] = 0
        group = np.zeros(mw.shape, np.int64)
        group[..., 1:] = (gaps > 0).cumsum(axis=-1)
        places = (group + _row_starts(mw)).ravel()
        total, value = (
            np.bincount(places, x.ravel(), mw.size).reshape(mw.shape) for x in (mw, mw * cost)
        )
        return Steps(total.astype(np.float64), value / np.where(total > 0, total, 1))

    def fill(self, wanted_mw: Floats | float) -> Floats:
        """Return what each step gives to an order: in merit order, and pro rata at equal cost."""
        wanted = np.asarray(wanted_mw)[..., None]
        if not self.mw.size or not (wanted > 0).any():
            return 0 * self.mw
        cheaper, level = self._levels
        return np.asarray(self.mw * np.minimum(np.maximum(wanted - cheaper, 0) / level, 1))

    @cached_property
    def _levels(self) -> tuple[Floats, Floats]:
        """What is offered below each step's cost, and at it."""
        ticks = _ticks(self.cost)
        order = _sorting(ticks)
        ticks, ends = ticks.ravel()[order], self.mw.ravel()[order].cumsum(axis=-1)
        rises, starts = ticks[..., 1:] != ticks[..., :-1], np.zeros(ends.shape)
        starts[..., 1:] = ends[..., :-1] * rises
        ends[..., :-1][~rises] = np.inf
        starts = np.maximum.accumulate(starts, axis=-1)
        width = np.minimum.accumulate(ends[..., ::-1], axis=-1)[..., ::-1] - starts
        cheaper, level = np.empty((2, *ends.shape))
        cheaper.ravel()[order], level.ravel()[order] = starts, np.where(width > 0, width, 1)
        return cheaper, level


def row_sums(table: Floats) -> Floats:
    """Add from left to right, so that zeros at the end change no bit."""
    return table.cumsum(axis=-1)[..., -1] if table.shape[-1] else table.sum(axis=-1)


def _sorting(keys: Floats) -> Ints:
    """Return the places in the flat array that sort each row."""
    return keys.argsort(axis=-1, kind="stable") + _row_starts(keys)


def _row_starts(table: Floats) -> Ints | int:
    return table.shape[-1] * np.arange(len(table))[:, None] if table.ndim > 1 else 0


def bid_value(curve: BidCurve, flexibility_mw: float) -> float:
    """What an order costs an hour at the curve's prices; for a downward order, what it earns."""
    value = 0.0
    if not flexibility_mw:
        return value
    for sign, mw, price in (
        (1, curve.up_mw, curve.up_price),
        (-1, curve.down_mw, curve.down_price),
    ):
        value += sign * float(np.clip(sign * flexibility_mw - (mw.cumsum() - mw), 0, mw) @ price)
    return value


def _ticks(cost: Floats) -> Floats:
    """Costs that differ by rounding alone are equal, in whatever currency."""
    return np.round(cost / price_unit(), 7)
