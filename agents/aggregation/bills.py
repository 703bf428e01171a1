"""A grid tariff as a part of a connection's costs: in its plans, its offers and its bids."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from flexcosim.agents.solving.problem import Problem
from flexcosim.agents.solving.terms import price_departures
from flexcosim.protocols.hierarchy.messages import Bill
from flexcosim.protocols.instruments.messages import GridTerms
from flexcosim.protocols.market.steps import Steps
from flexcosim.protocols.wire import Floats, Ints


def make_bill(terms: GridTerms, hours: float, month_peak_mw: float) -> Bill | None:
    """Return the bill on these terms, or None if there is nothing to pay."""
    tariff, periods = terms.tariff, terms.energy_price.size
    spans, prices, reached = np.empty((0, periods)), np.empty(0), np.empty(0)
    if tariff.month is not None and tariff.month_price is not None:
        spans, prices = tariff.month == np.unique(tariff.month)[:, None], tariff.month_price
        reached = month_peak_mw * spans[:, 0]
    if tariff.peak_price:
        day = np.cumsum(terms.ends_day) - terms.ends_day
        days = day == np.arange(day[-1] + 1)[:, None]
        spans, reached = np.vstack([spans, days]), np.pad(reached, (0, len(days)))
        prices = np.pad(prices, (0, len(days)), constant_values=tariff.peak_price)
    if not np.any([*tariff.import_price, *tariff.export_price, *prices, tariff.excess_price]):
        return None
    return Bill(
        columns=np.arange(periods),
        import_cost=hours * tariff.import_price,
        export_cost=hours * tariff.export_price,
        contracted_mw=tariff.contracted_mw or 0.0,
        excess_cost=hours * tariff.excess_price,
        spans=spans,
        peak_price=prices,
        reached_mw=reached,
    )


def add_bill(problem: Problem, power: Ints, bill: Bill) -> None:
    """Add the cost of import, of export, of power above the contract, and of each higher peak."""
    metered, none = power[bill.columns], np.zeros(bill.columns.size)
    price_departures(problem, "tariff", metered, none, bill.import_cost, bill.export_cost)
    if bill.excess_cost:
        contract = none + bill.contracted_mw
        price_departures(problem, "excess", metered, contract, none + bill.excess_cost, none)
    peak, slot = np.nonzero(bill.spans)
    rise = problem.add_variables("peak", bill.peak_price.size, 0, cost=bill.peak_price)
    rows = problem.add_rows("peak", slot.size, -np.inf, bill.reached_mw[peak])
    problem.add_terms(rows, metered[slot])
    problem.add_terms(rows, rise[peak], -1)


def bill_cost(bill: Bill, power_mw: Floats) -> float:
    """Return the least cost of `add_bill` for this plan."""
    metered = power_mw[bill.columns]
    energy = bill.import_cost @ np.maximum(metered, 0) + bill.export_cost @ np.maximum(-metered, 0)
    excess = bill.excess_cost * np.maximum(metered - bill.contracted_mw, 0).sum()
    return float(energy + excess + bill.peak_price @ (peaks_mw(bill, metered) - bill.reached_mw))


def peaks_mw(bill: Bill, metered_mw: Floats) -> Floats:
    return np.asarray(np.maximum((bill.spans * metered_mw).max(axis=1), bill.reached_mw))


def free_room_mw(bill: Bill, metered_mw: Floats) -> Floats:
    """Return, by PTU, how much more can be drawn before a peak or the contract costs more."""
    peaks = np.where(bill.spans, peaks_mw(bill, metered_mw)[:, None], np.inf)
    contract = bill.contracted_mw if bill.excess_cost else np.inf
    return np.asarray(np.maximum(peaks.min(axis=0, initial=contract) - metered_mw, 0))


def marginal_costs(bill: Bill, metered_mw: Floats) -> Floats:
    """Return what a MW more costs in each PTU and what a MW less saves, apart from peaks."""
    at = metered_mw + np.array([[1e-7], [-1e-7]])
    energy = np.where(at > 0, bill.import_cost, -bill.export_cost)
    return np.asarray(energy + bill.excess_cost * (at > bill.contracted_mw))


@dataclass(frozen=True)
class MarginalTariff:
    """The tariff on one more MWh in a PTU: `lowest`, and each rise from its kink upward.

    There is a row for each connection.
    """

    lowest: Floats
    kinks_mw: Floats
    rises: Floats

    def added_to(self, steps: Steps, start_mw: Floats, sign: int) -> Steps:
        """Return steps of consuming more (1) or less (-1) from `start_mw`, with their tariff."""
        steps = steps.merged(None)
        away = np.where(self.rises != 0, sign * (self.kinks_mw - start_mw[:, None]), np.inf)
        ends = steps.mw.cumsum(axis=1)
        edges = np.hstack([ends, np.clip(away, 0, ends[:, -1:])])
        order = edges.argsort(axis=1, kind="stable")
        edges, closes = np.take_along_axis(edges, order, 1), order < ends.shape[1]
        step = np.minimum(closes.cumsum(axis=1) - closes, ends.shape[1] - 1)
        mw = np.diff(edges, prepend=0)
        above = sign * ((edges - mw / 2)[..., None] - away[:, None]) > 0
        tariff = self.lowest[:, None] + (above * self.rises[:, None]).sum(axis=-1)
        straight = ~self.rises.any(axis=1)  # such a row keeps its steps to the bit
        mw[straight, : ends.shape[1]] = steps.mw[straight]
        return Steps(mw, np.take_along_axis(steps.cost, step, 1) + sign * tariff)


class Bills:
    """The bills of several connections on one day. One that has none pays nothing."""

    def __init__(self, bills: Sequence[Bill | None], hours: float) -> None:
        some = next(filter(None, bills))
        self._spans = some.spans > 0

        def table(name: str) -> Floats:
            return np.array([getattr(bill or some, name) * bool(bill) for bill in bills])

        self._contracted_mw, self._reached_mw = table("contracted_mw"), table("reached_mw")
        self._import, self._export, self._excess, self._peak = (
            table(name) / hours
            for name in ("import_cost", "export_cost", "excess_cost", "peak_price")
        )

    def marginal(self, metered_mw: Floats, slot: int) -> MarginalTariff:
        """`metered_mw` has what each has drawn so far, and from `slot` on its plan."""
        running = self._spans[:, slot]
        peaks = (self._spans[running] * metered_mw[:, None]).max(axis=-1)
        peaks, turn = (
            np.maximum(peaks, self._reached_mw[:, running]),
            self._import[:, slot] + self._export[:, slot],
        )
        kinks = np.column_stack([0 * turn, self._contracted_mw, peaks])
        rises = np.column_stack([turn, self._excess, self._peak[:, running]])
        return MarginalTariff(-self._export[:, slot], kinks, rises)
