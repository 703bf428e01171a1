"""An aggregator in one PTU: its bids, what envelopes and dimming leave of them, and its setpoints.

A limit from the DSO comes before every need of the owners.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from flexcosim.agents.aggregation.bills import MarginalTariff
from flexcosim.agents.aggregator.merit_order import MeritOrder
from flexcosim.agents.aggregator.recovery import Leeway
from flexcosim.protocols.bus import Conversation, ask_some
from flexcosim.protocols.fallbacks import Rule, ask_or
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
from flexcosim.protocols.wire import Floats, Message

_ROUNDING_MW = 1e-9


@dataclass(kw_only=True)
class RealTime:
    """Arrays are by device, and pairs are the lowest and the highest power of the connection."""

    free: Leeway  # before any instrument
    bounds_mw: tuple[Floats, Floats]  # of each device, whatever its owner needs
    ratings_mw: Floats  # of the devices that may be dimmed, and otherwise 0
    limits_mw: tuple[float, float]
    envelope_mw: tuple[float, float]
    tariff: MarginalTariff | None
    scheduled_mw: Mapping[str, float]  # by child
    metered: tuple[str, ...]  # the children that only report what they draw
    bids: bool  # whether it takes part in a market
    offers: bool  # whether it knows today's terms, without which it offers nothing
    delay: float  # the share of a PTU that passes before a dimming order takes effect
    limit_before_mw: float  # on each charger and heat pump
    ordered_mw: float | None = None  # the limit that was ordered in this PTU
    markups: Markups | None = None
    asked: bool = False

    def bid(self, request: BidRequest) -> Conversation[BidCurve]:
        """Without steps, the reference is what its meter is about to show."""
        self.asked, self._steps = True, request.steps if self.bids else 0
        requests = dict.fromkeys(self.scheduled_mw, BidRequest(steps=self._steps))
        self._curves = yield from ask_or(
            requests | dict.fromkeys(self.metered, BidRequest(steps=0)),
            BidCurve,
            Rule.SCHEDULE_ASSUMED,
            lambda child: BidCurve.without_steps(self.scheduled_mw.get(child, 0.0)),
        )
        self._leeway = self.free
        if self._steps == 0:
            merit = MeritOrder(self.free, list(self._curves.values()), *self.limits_mw)
            self._leeway = Leeway.fixed(merit.split(0.0)[0])
        return (yield from self._within_envelope())

    def update_envelope(self, update: EnvelopeUpdate) -> Conversation[BidCurve]:
        self.envelope_mw = update.min_mw, update.max_mw
        return self.bid(BidRequest(steps=self._steps if self.asked else 0))

    def report_room(self, request: RoomRequest) -> Conversation[Room]:
        wanted, requests = yield from self._suppose(request)
        told = (yield from ask_some(requests, Room)).values()
        consumption, feed_in = (mw.sum() for mw in self._room_mw(wanted))
        return Room(
            consumption_mw=consumption + sum(room.consumption_mw for room in told),
            feed_in_mw=feed_in + sum(room.feed_in_mw for room in told),
        )

    def curtail(self, order: Curtailment) -> Conversation[BidCurve]:
        wanted, orders = yield from self._suppose(order)
        yield from self._pass_on(orders)
        consumption, feed_in = self._room_mw(wanted)
        cut = order.consumption * consumption - order.feed_in * feed_in
        self._leeway = Leeway.fixed(wanted - cut)
        return self._curve()

    def read_meters(self, request: ReadingRequest) -> Conversation[Reading]:
        wanted, requests = yield from self._suppose(request)
        told = (yield from ask_some(requests, Reading)).values()
        return Reading(power_mw=wanted[self.ratings_mw > 0].sum() + sum(r.power_mw for r in told))

    def dim(self, order: DimmingOrder) -> Conversation[BidCurve]:
        yield from self.open(0)
        yield from self._pass_on(dict.fromkeys(self._curves, order))
        self.ordered_mw = np.inf if order.limit_mw is None else order.limit_mw
        return (yield from self._within_envelope())

    def open(self, steps: int) -> Conversation[None]:
        """Collect the bids unasked, if the request for them was lost."""
        if not self.asked:
            yield from self.bid(BidRequest(steps=steps))

    def split(self, flexibility_mw: float) -> tuple[Floats, dict[str, float]]:
        """Return the devices' means over the PTU, and the flexibility asked of each child."""
        setpoints, parts = self._merit.split(flexibility_mw)
        return setpoints, dict(zip(self._curves, parts, strict=True))

    @property
    def reference_mw(self) -> float:
        return self._merit.reference_mw

    def early_mw(self, means_mw: Floats) -> float:
        """Return what the devices draw above these means until this PTU's dimming order acts."""
        if self.ordered_mw is None or not self.delay:
            return 0.0
        before, after = self._most_mw(self.limit_before_mw), self._most_mw(self.ordered_mw)
        early = means_mw + np.maximum(means_mw - after, 0) * (1 / self.delay - 1)
        return float((np.minimum(early, before) - means_mw).sum())

    def _within_envelope(self) -> Conversation[BidCurve]:
        """What its steps cannot take off is cut from all devices by the same share."""
        curve = self._curve()
        beyond = curve.reference_mw - np.clip(curve.reference_mw, *self.envelope_mw)
        if abs(beyond) < _ROUNDING_MW:
            return curve
        room = yield from self.report_room(RoomRequest())
        consumption, feed_in = (
            float(np.clip(mw / max(most, _ROUNDING_MW), 0, 1))
            for mw, most in ((beyond, room.consumption_mw), (-beyond, room.feed_in_mw))
        )
        return (yield from self.curtail(Curtailment(consumption=consumption, feed_in=feed_in)))

    def _curve(self) -> BidCurve:
        limits = np.clip(self.limits_mw, *self.envelope_mw)
        self._merit = MeritOrder(self._dimmed(self._leeway), list(self._curves.values()), *limits)
        if self._steps == 0 or not self.offers:
            return BidCurve.without_steps(self._merit.reference_mw)
        curve = self._merit.curve(self._steps, self.tariff)
        return curve.marked_up(self.markups.up, self.markups.down) if self.markups else curve

    def _dimmed(self, leeway: Leeway) -> Leeway:
        """Return the leeway as means over a PTU in which the limit changes after the delay."""
        limits = self.limit_before_mw, self.ordered_mw or self.limit_before_mw
        if min(limits) == np.inf:
            return leeway
        powers = np.array([leeway.reference_mw, leeway.min_mw, leeway.max_mw])
        before, after = (np.minimum(powers, self._most_mw(limit)) for limit in limits)
        reference, lowest, highest = after + self.delay * (before - after)
        return Leeway(reference, lowest, highest, leeway.up_price, leeway.down_price)

    def _most_mw(self, limit_mw: float) -> Floats:
        """A car that is there for a part of the PTU has the limit for that part."""
        rating, highest = self.ratings_mw, self.bounds_mw[1]
        share = np.divide(limit_mw, rating, out=np.ones(rating.size), where=rating > limit_mw)
        return np.where(share < 1, share * highest, np.inf)

    def _room_mw(self, wanted_mw: Floats) -> tuple[Floats, Floats]:
        """Return each device's way to standing still, as far as it can be turned down."""
        way = wanted_mw - np.clip(0, *self.bounds_mw)
        return np.maximum(way, 0), np.maximum(-way, 0)

    def _suppose(self, message: Supposing) -> Conversation[tuple[Floats, dict[str, Message]]]:
        yield from self.open(0)
        wanted, parts = self.split(message.flexibility_mw)
        return wanted, {n: message.model_copy(update={"flexibility_mw": parts[n]}) for n in parts}

    def _pass_on(self, orders: Mapping[str, Message]) -> Conversation[None]:
        self._curves = yield from ask_or(
            orders, BidCurve, Rule.LAST_LIMIT, self._curves.__getitem__
        )
