"""What every aggregation method does, and the benchmark that hides nothing."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar

from flexcosim.agents.aggregation.children import Children, DisclosedProblems, Goal
from flexcosim.agents.aggregation.pool import Pool
from flexcosim.agents.solving.problem import Solution
from flexcosim.protocols.bus import Conversation, ProtocolError
from flexcosim.protocols.hierarchy.messages import FlexOrder, OfferRequest, Prognosis, Valuation
from flexcosim.protocols.hierarchy.rounds import (
    collect_offers,
    place_orders,
)
from flexcosim.protocols.market.messages import Disclosure
from flexcosim.protocols.wire import Floats, Message


class Method(ABC):
    """One aggregator's part in one day's exchange. To its parent it looks like a device."""

    needs_price: ClassVar[bool] = False  # whether a request must tell what the parent expects
    children: Children

    def __init__(self, pool: Pool, children: Sequence[str], request: OfferRequest) -> None:
        self.pool, self.names, self.request = pool, children, request
        pool.open(request)

    @classmethod
    @abstractmethod
    def collect(
        cls, names: Sequence[str], request: OfferRequest, periods: int, hours: float
    ) -> Conversation[Children]:
        """As a parent: ask the children for their offers."""

    @abstractmethod
    def offer(self) -> Conversation[Message]: ...

    @abstractmethod
    def deliver(self, order: FlexOrder) -> Conversation[dict[str, Prognosis]]:
        """Set the pool's plan, and order the rest from the children."""

    def value(self, price: Floats) -> Conversation[Valuation]:
        """Sum its own valuation and its children's, so that the parent sees totals alone."""
        theirs = yield from self.children.value(dict.fromkeys(self.names, price))
        local = self.children.price_at(self.names[0], price) if self.names else price
        parts = [self.pool.valuation(local, behind_limit=bool(self.names)), *theirs.values()]
        return Valuation(
            **{f: sum(getattr(part, f) for part in parts) for f in Valuation.model_fields}
        )

    def follow_up(self, message: Message) -> Conversation[Message]:
        """Answer a message between the offer and the order."""
        raise ProtocolError(f"{self.request.procedure.method} has no {type(message).__name__}")


class Monolithic(Method):
    """The offer is the problem itself, down to the devices, and the order is its solution."""

    @classmethod
    def collect(
        cls, names: Sequence[str], request: OfferRequest, periods: int, hours: float
    ) -> Conversation[Children]:
        replies = yield from collect_offers(names, request, Disclosure)
        return DisclosedProblems(replies, request, periods)

    def offer(self) -> Conversation[Message]:
        own = self.pool
        self.children = yield from self.collect(
            self.names, self.request, own.periods, own.stores.hours
        )
        self._problem = self.children.problem(Goal(own.name, own.build))
        return Disclosure(problem=self._problem.pack())

    def deliver(self, order: FlexOrder) -> Conversation[dict[str, Prognosis]]:
        if order.values is None:
            raise ProtocolError("an order on a disclosed problem needs its solution")
        solution = Solution(self._problem, order.values, order.values[:0])
        self.pool.plan_mw = self.pool.devices_in(solution)
        return place_orders(self.children.orders(solution))
