"""`summed` and `grouped`: offers are sums of bounds, and may promise what is not there."""

from collections.abc import Sequence

import numpy as np

from flexcosim.agents.aggregation.children import VirtualBatteries
from flexcosim.agents.aggregation.methods.method import Method
from flexcosim.agents.aggregation.offers import device_offers, group_offers, sum_offers
from flexcosim.agents.aggregation.pool import Pool
from flexcosim.protocols.bus import Conversation
from flexcosim.protocols.hierarchy.messages import (
    FlexOffer,
    FlexOrder,
    Offer,
    OfferRequest,
    Prognosis,
)
from flexcosim.protocols.hierarchy.rounds import (
    collect_offers,
)
from flexcosim.protocols.wire import Floats, Message


class Summed(Method):
    """How an aggregator joins its devices and its children into day-ahead offers.

    As it stands this is the method `summed`, which offers one virtual battery (Offergeld et al.,
    eq. 7). A method of your own replaces `combine`. Orders are split by best effort, so an offer
    that promises too much shows as aggregation error.
    """

    children: VirtualBatteries

    def __init__(self, portfolio: Pool, children: Sequence[str], request: OfferRequest) -> None:
        super().__init__(portfolio, children, request)
        self.portfolio = portfolio  # users' subclasses know the pool by this name

    @classmethod
    def collect(
        cls, names: Sequence[str], request: OfferRequest, periods: int, hours: float
    ) -> Conversation[VirtualBatteries]:
        replies = yield from collect_offers(names, request, FlexOffer)
        return VirtualBatteries(replies, request, periods, hours)

    def offer(self) -> Conversation[Message]:
        own, hours = self.pool, self.pool.stores.hours
        self.children = yield from self.collect(self.names, self.request, own.periods, hours)
        replies = self.children.replies.values()
        members = device_offers(own.model.stores, self.request.end_price)
        members += [offer for reply in replies for offer in reply.offers]
        lowest: Floats = np.resize(own.stores.min_mw.sum(axis=0), own.periods) + sum(
            reply.min_mw for reply in replies
        )
        highest: Floats = np.resize(own.stores.max_mw.sum(axis=0), own.periods) + sum(
            reply.max_mw for reply in replies
        )
        self._range_mw = float((highest - lowest).mean())
        return FlexOffer(
            offers=tuple(self.combine(members) if members else ()),
            min_mw=np.clip(own.min_mw, lowest, highest),
            max_mw=np.clip(own.max_mw, lowest, highest),
            bill=own.bill,
        )

    def combine(self, members: list[Offer]) -> list[Offer]:
        """Return the offers to make. `members` has one for each device, and the children's."""
        return [self.total(members)]

    def total(self, members: list[Offer]) -> Offer:
        """Return the sum of the offers in `members`."""
        return sum_offers(members, self.pool.stores.hours)

    def deliver(self, order: FlexOrder) -> Conversation[dict[str, Prognosis]]:
        goal = self.pool.best_effort(order.power_mw, self._range_mw)
        solution, prognoses = yield from self.children.procure(goal)
        self.pool.plan_mw = self.pool.devices_in(solution)
        return prognoses


class Grouped(Summed):
    """A virtual battery for each group, by power-to-energy ratio (Offergeld et al., eq. 12)."""

    def combine(self, members: list[Offer]) -> list[Offer]:
        procedure = self.request.procedure
        groups = group_offers(members, procedure.groups, procedure.grouping == "similar")
        return [self.total(group) for group in groups]
