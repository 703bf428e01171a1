"""The market operator: clears each PTU, and knows of the others only their names."""

from collections.abc import Collection, Sequence

import numpy as np

from flexcosim.agents.agent import Agent, Handlers
from flexcosim.agents.market.schemes import MarketRules, Scheme
from flexcosim.agents.solving.problem import Problem
from flexcosim.protocols.bus import TSO, AgentError, Conversation, T, Unanswered, tell
from flexcosim.protocols.fallbacks import Rule, fall_back
from flexcosim.protocols.market.day_messages import DayClearing, DayOpening, ExpectedPrice
from flexcosim.protocols.market.messages import (
    BidCurve,
    Clearing,
    Commitment,
    CurveRequest,
    Disclosure,
    DisclosureRequest,
    FlexRequest,
    NodalPrices,
    PriceSignal,
    Proposal,
    ResourceRequest,
)
from flexcosim.protocols.wire import Message, Role


class MarketOperator(Agent):
    role = Role.MARKET

    _scheme: Scheme

    def __init__(
        self, name: str, scheme: type[Scheme], dsos: Sequence[str], rules: MarketRules
    ) -> None:
        self.name, self._scheme = name, scheme(dsos, rules)

    def handlers(self) -> Handlers:
        return {DayOpening: self._clear_day, FlexRequest: self._clear, NodalPrices: lambda _: None}

    def _clear_day(self, opening: DayOpening) -> Conversation[DayClearing]:
        """If a party falls silent this has no answer, and the wholesale price stands."""
        mechanism = type(self._scheme).day_mechanism
        if mechanism is None:
            raise AgentError(f"{type(self._scheme).__name__} cannot clear a day")
        prices = zip(opening.dsos, opening.price, strict=True)
        yield from tell({dso: ExpectedPrice(price=price) for dso, price in prices})
        return (yield from mechanism(opening, self._scheme.rules.day))

    def _clear(self, request: FlexRequest) -> Conversation[None]:
        try:
            clearing = yield from _excusing(request.absent, self._scheme.clear())
        except Unanswered as missing:
            yield from fall_back(Rule.CLEARING_VOID, missing.args)
            nothing = np.zeros(len(self._scheme.dsos))
            clearing = Clearing(flexibility_mw=nothing, rounds=0, converged=False)
        if not isinstance(clearing, Clearing):
            raise AgentError(f"{type(self._scheme).__name__}.clear must return what `award` gives")
        yield from tell({TSO: clearing})


def _excusing(absent: Collection[str], conversation: Conversation[T]) -> Conversation[T]:
    """Answers for the absent DSOs itself, so that no scheme has to allow for them."""
    try:
        requests = next(conversation)
        while True:
            replies = yield {to: message for to, message in requests.items() if to not in absent}
            excused = {to: _no_trade(requests[to]) for to in requests if to in absent}
            requests = conversation.send({**replies, **excused})
    except StopIteration as end:
        result: T = end.value
        return result


def _no_trade(request: Message) -> Message:
    match request:
        case PriceSignal():
            return Proposal(flexibility_mw=np.zeros(1))
        case CurveRequest() | ResourceRequest():
            return BidCurve.without_steps(0.0)
        case DisclosureRequest():
            problem = Problem()
            problem.add_variables("flexibility", 1, 0, 0)
            return Disclosure(problem=problem.pack())
    return Commitment(flexibility_mw=0.0)
