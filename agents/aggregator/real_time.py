"""Aggregators in real time: their bids, what envelopes and dimming leave of them, and setpoints.

A limit from the DSO comes before every need of the owners. Arrays have a row for each aggregator.
That is one, or all those of a cohort, and no row depends on another.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from flexcosim.agents.aggregation.bills import Bills
from flexcosim.agents.aggregator.merit_order import MeritOrder
from flexcosim.agents.aggregator.recovery import Leeway, Recovery
from flexcosim.agents.devices.envelope import Stores
from flexcosim.protocols.bus import Conversation, ask_some
from flexcosim.protocols.fallbacks import Rule, ask_or
from flexcosim.protocols.hierarchy.messages import Bill
from flexcosim.protocols.instruments.messages import (
    Curtailment,
    DimmingOrder,
    EnvelopeUpdate,
    Reading,
    ReadingRequest,
    Room,
    RoomRequest,
    Supposing,
)
from flexcosim.protocols.local.messages import Markups
from flexcosim.protocols.market.messages import BidCurve, BidRequest
from flexcosim.protocols.market.steps import Steps, row_sums
from flexcosim.protocols.wire import Floats, Message

_ROUNDING_MW = 1e-9

Replies: TypeAlias = Conversation[Mapping[int, Message]]  # by row, as are the requests


@dataclass(frozen=True, kw_only=True)
class Basis:
    """What an aggregator's day-ahead stage leaves for its PTUs. Pairs are of lowest and highest."""

    recovery: Recovery
    stores: Stores
    ratings_mw: Floats  # of the devices that may be dimmed, and otherwise 0
    limits_mw: Floats  # of its connection, by PTU, as are the next two
    envelope_mw: Floats
    schedule_mw: Floats
    bill: Bill | None
    dimmed_mw: float  # the limit on each charger and heat pump as the day starts
    bids: bool  # whether it takes part in a market
    offers: bool  # whether it knows today's terms, without which it offers nothing
    delay: float  # the share of a PTU that passes before a dimming order takes effect
    children_mw: Mapping[str, Floats] = field(default_factory=dict)  # their schedules
    metered: tuple[str, ...] = ()  # further children, which only report what they draw


class RealTime:
    """One day. Tables are aggregator by device, and are filled up with idle devices."""

    def __init__(self, bases: Sequence[Basis]) -> None:
        self._first, counts = bases[0], np.array([basis.ratings_mw.size for basis in bases])
        self._real = np.arange(max(counts.max(), 1)) < counts[:, None]
        self._ratings_mw = self._table(np.concatenate([basis.ratings_mw for basis in bases]))
        self._limits_mw, self._envelopes_mw = (
            np.stack([getattr(basis, name) for basis in bases], axis=1)
            for name in ("limits_mw", "envelope_mw")
        )
        bills = [basis.bill for basis in bases]
        self._bills = Bills(bills, self._first.stores.hours) if any(bills) else None
        self.metered_mw = np.array([basis.schedule_mw for basis in bases])  # what was set, so far
        self.dimmed_mw = np.array([basis.dimmed_mw for basis in bases])  # as the next PTU starts
        recovery = Recovery.joined([basis.recovery for basis in bases])
        self.revise(recovery, self._first.stores if len(bases) == 1 else recovery.stores)

    @cached_property
    def handlers(self) -> Mapping[type[Message], Callable[[Any], Replies]]:
        return {
            BidRequest: self.bid,
            EnvelopeUpdate: self._update_envelopes,
            RoomRequest: self._report_room,
            Curtailment: self._curtail,
            ReadingRequest: self._read_meters,
            DimmingOrder: self._dim,
        }

    def revise(self, recovery: Recovery, stores: Stores) -> None:
        self._recovery, self._stores = recovery, stores

    def open_ptu(self, slot: int, energy_mwh: Floats) -> None:
        self._slot, self._asked, self._markups = slot, False, np.zeros((2, len(self._real), 1))
        self._free = Leeway(*self._table(np.array(self._recovery.leeway(slot, energy_mwh))))
        self._envelope_mw = self._envelopes_mw[..., slot].copy()
        self._before_mw, self._after_mw = self.dimmed_mw, self.dimmed_mw.copy()
        self.dimmed_mw = np.full(len(self._real), np.inf)  # an order that is not renewed lapses

    def mark_up(self, row: int, markups: Markups) -> None:
        self._markups[:, row, 0] = markups.up, markups.down

    def bid(self, requests: Mapping[int, BidRequest]) -> Replies:
        """Without steps, a reference is what the meter is about to show."""
        yield from self.open(next(iter(requests.values())).steps)
        return self._curves_of(requests)

    def open(self, steps: int | None) -> Conversation[None]:
        """Collect the bids once in a PTU. If the request for them was lost, that is unasked."""
        if not self._asked:
            self._asked, self._steps, self._leeway = (
                True,
                steps if self._first.bids else 0,
                self._free,
            )
            yield from self._collect(np.ones(len(self._real), bool))

    def deliver(self, flexibility_mw: Floats) -> tuple[Floats, Floats, dict[str, float]]:
        """Return the devices' means over the PTU, and the flexibility asked of each child.

        Between them is what each aggregator draws above its mean until a dimming order acts.
        """
        self.metered_mw[:, self._slot] = self._merit.reference_mw - flexibility_mw
        (means, parts), delay = self._merit.split(flexibility_mw), self._first.delay
        early = np.zeros(len(means))
        if delay and (self._after_mw != self._before_mw).any():
            before, after = self._most_mw(self._before_mw), self._most_mw(self._after_mw)
            unlimited = means + np.maximum(means - after, 0) * (1 / delay - 1)
            early = row_sums(np.minimum(unlimited, before) - means) * (
                self._after_mw != self._before_mw
            )
        return means[self._real], early, dict(zip(self._children, parts, strict=True))

    def _collect(self, rows: NDArray[np.bool_]) -> Conversation[None]:
        """Start these rows again from their devices' leeway and their children's bids."""
        first, slot, free = self._first, self._slot, self._free
        requests = dict.fromkeys(first.children_mw, BidRequest(steps=self._steps))
        self._children = yield from ask_or(
            requests | dict.fromkeys(first.metered, BidRequest(steps=0)),
            BidCurve,
            Rule.SCHEDULE_ASSUMED,
            lambda child: BidCurve.without_steps(
                first.children_mw[child][slot] if child in requests else 0.0
            ),
        )
        self._leeway = Leeway(*np.where(rows[:, None], free, self._leeway))
        if self._steps == 0:
            merit = MeritOrder(free, list(self._children.values()), *self._limits_mw[..., slot])
            self._fix(rows, merit.split(0.0)[0])
        yield from self._keep_envelopes(rows)

    def _update_envelopes(self, updates: Mapping[int, EnvelopeUpdate]) -> Replies:
        for row, update in updates.items():
            self._envelope_mw[:, row] = update.min_mw, update.max_mw
        yield from self._collect(self._rows(updates)) if self._asked else self.open(0)
        return self._curves_of(updates)

    def _report_room(self, requests: Mapping[int, RoomRequest]) -> Replies:
        consumption, feed_in = yield from self._total_room_mw(requests)
        return {i: Room(consumption_mw=consumption[i], feed_in_mw=feed_in[i]) for i in requests}

    def _total_room_mw(self, requests: Mapping[int, RoomRequest]) -> Conversation[Floats]:
        wanted, passed_on = yield from self._suppose(requests)
        told = (yield from ask_some(passed_on, Room)).values()
        theirs = sum(np.array([[room.consumption_mw], [room.feed_in_mw]]) for room in told)
        return np.asarray(row_sums(self._room_mw(wanted)) + theirs)

    def _curtail(self, orders: Mapping[int, Curtailment]) -> Replies:
        wanted, passed_on = yield from self._suppose(orders)
        yield from self._pass_on(passed_on)
        shares = np.zeros((2, len(wanted), 1))
        for row, order in orders.items():
            shares[:, row, 0] = order.consumption, order.feed_in
        less, more = shares * self._room_mw(wanted)
        self._fix(self._rows(orders), wanted - less + more)
        self._rank()
        return self._curves_of(orders)

    def _read_meters(self, requests: Mapping[int, ReadingRequest]) -> Replies:
        wanted, passed_on = yield from self._suppose(requests)
        told = (yield from ask_some(passed_on, Reading)).values()
        total = row_sums(wanted * (self._ratings_mw > 0)) + sum(r.power_mw for r in told)
        return {row: Reading(power_mw=total[row]) for row in requests}

    def _dim(self, orders: Mapping[int, DimmingOrder]) -> Replies:
        yield from self.open(0)
        for row, order in orders.items():
            self._after_mw[row] = self.dimmed_mw[row] = order.limit_mw or np.inf
        yield from self._pass_on(dict.fromkeys(self._children, order))
        yield from self._keep_envelopes(self._rows(orders))
        return self._curves_of(orders)

    def _keep_envelopes(self, rows: NDArray[np.bool_]) -> Conversation[None]:
        """What the steps cannot take off is cut from all devices by the same share."""
        self._rank()
        reference, (lowest, highest) = self._merit.reference_mw, self._envelope_mw
        beyond = np.array([reference - highest, lowest - reference])
        if broken := np.flatnonzero(rows & (beyond.max(axis=0) >= _ROUNDING_MW)).tolist():
            room = yield from self._total_room_mw(dict.fromkeys(broken, RoomRequest()))
            less, more = np.clip(beyond / np.maximum(room, _ROUNDING_MW), 0, 1)
            yield from self._curtail(
                {i: Curtailment(consumption=less[i], feed_in=more[i]) for i in broken}
            )

    def _rank(self) -> None:
        """Make the merit order of the means over a PTU, whose limit changes after the delay."""
        leeway, (lowest, highest) = self._leeway, self._envelope_mw
        if min(self._before_mw.min(), self._after_mw.min()) < np.inf:
            before, after = (
                np.minimum(leeway[:3], self._most_mw(mw))
                for mw in (self._before_mw, self._after_mw)
            )
            leeway = Leeway._make([*(after + self._first.delay * (before - after)), *leeway[3:]])
        limits = np.minimum(np.maximum(self._limits_mw[..., self._slot], lowest), highest)
        self._merit = MeritOrder(leeway, list(self._children.values()), *limits)
        self._offered: tuple[Steps, Steps] | None = None

    def _curves_of(self, rows: Mapping[int, Message]) -> dict[int, Message]:
        references = self._merit.reference_mw.tolist()
        if self._steps == 0 or not self._first.offers:
            return {row: BidCurve.without_steps(references[row]) for row in rows}
        tariff = self._bills.marginal(self.metered_mw, self._slot) if self._bills else None
        up, down = self._offered = self._offered or self._merit.steps(self._steps, tariff)
        ups, downs = ((side.mw > 0).sum(axis=1).tolist() for side in (up, down))
        up_price, down_price = up.cost + self._markups[0], -down.cost - self._markups[1]
        return {
            row: BidCurve(
                reference_mw=references[row],
                up_mw=up.mw[row, : ups[row]],
                up_price=up_price[row, : ups[row]],
                down_mw=down.mw[row, : downs[row]],
                down_price=down_price[row, : downs[row]],
            )
            for row in rows
        }

    def _fix(self, rows: NDArray[np.bool_], power_mw: Floats) -> None:
        fixed = np.where(rows[:, None], power_mw, self._leeway[:3])
        self._leeway = Leeway._make([*fixed, *self._leeway[3:]])

    def _most_mw(self, limit_mw: Floats) -> Floats:
        """A car that is there for a part of the PTU has the limit for that part."""
        limit, rating = limit_mw[:, None], self._ratings_mw
        share = np.divide(limit, rating, out=np.ones(rating.shape), where=rating > limit)
        return np.where(share < 1, share * self._table(self._stores.max_mw[:, self._slot]), np.inf)

    def _room_mw(self, wanted_mw: Floats) -> Floats:
        """Return each device's way down and up to standing still, as far as it can get there."""
        stores, slot = self._stores, self._slot
        way = wanted_mw - self._table(np.clip(0, stores.min_mw[:, slot], stores.max_mw[:, slot]))
        return np.maximum([way, -way], 0)

    def _suppose(
        self, messages: Mapping[int, Supposing]
    ) -> Conversation[tuple[Floats, dict[str, Message]]]:
        yield from self.open(0)
        flexibility = np.zeros(len(self._real))
        for row, message in messages.items():
            flexibility[row] = message.flexibility_mw
        wanted, parts = self._merit.split(flexibility)
        own = zip(self._children, parts, strict=True)
        return wanted, {name: message.model_copy(update={"flexibility_mw": mw}) for name, mw in own}

    def _pass_on(self, orders: Mapping[str, Message]) -> Conversation[None]:
        self._children = yield from ask_or(
            orders, BidCurve, Rule.LAST_LIMIT, self._children.__getitem__
        )

    def _rows(self, messages: Mapping[int, Message]) -> NDArray[np.bool_]:
        return np.isin(np.arange(len(self._real)), list(messages))

    def _table(self, by_device: Floats) -> Floats:
        table = np.zeros((*by_device.shape[:-1], *self._real.shape))
        table[..., self._real] = by_device
        return table
