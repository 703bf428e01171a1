"""The market operator: clears each PTU, and knows of the others only their names."""

from flexcosim.agents.agent import Agent, Handlers
from flexcosim.agents.schemes import Scheme
from flexcosim.protocols.bus import MARKET, TSO, Conversation, ask_one
from flexcosim.protocols.messages.market import FlexRequest, NodalPrices
from flexcosim.protocols.wire import Role


class MarketOperator(Agent):
    name, role = MARKET, Role.MARKET

    def __init__(self, scheme: Scheme) -> None:
        self._scheme = scheme

    def handlers(self) -> Handlers:
        return {FlexRequest: self._clear}

    def _clear(self, _: FlexRequest) -> Conversation[None]:
        clearing = yield from self._scheme.clear()
        yield from ask_one(TSO, clearing, NodalPrices)
