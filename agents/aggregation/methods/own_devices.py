"""A parent's own devices as one more child, so that the kernel can answer for them too."""

from typing import TypeVar

from flexcosim.agents.aggregation.methods.method import Method
from flexcosim.protocols.bus import Conversation, alone
from flexcosim.protocols.hierarchy.messages import (
    FlexOrder,
    OfferRequest,
    Prognosis,
    ValuationRequest,
)
from flexcosim.protocols.wire import Message

T = TypeVar("T")

OWN = ""  # the name of that child, which no party can have


def with_own(conversation: Conversation[T], own: Method | None) -> Conversation[T]:
    """Let `own` answer what is sent to `OWN`, which so never crosses the bus."""
    if own is None:
        return (yield from conversation)
    try:
        requests = next(conversation)
        while True:
            replies = dict((yield {to: sent for to, sent in requests.items() if to != OWN}))
            replies[OWN] = alone(_reply(own, requests[OWN]))
            requests = conversation.send(replies)
    except StopIteration as end:
        result: T = end.value
        return result


def _reply(own: Method, message: Message) -> Conversation[Message]:
    match message:
        case OfferRequest():
            return (yield from own.offer())
        case FlexOrder():
            yield from own.deliver(message)
            return Prognosis(power_mw=own.pool.plan_mw.sum(axis=0))
        case ValuationRequest(price=price):
            return (yield from own.value(price))
    return (yield from own.follow_up(message))
