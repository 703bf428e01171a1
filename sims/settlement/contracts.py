"""What was agreed, as read from the bus's log. Settlement looks into no agent."""

from collections.abc import Iterable

from flexcosim.protocols.bus import Record
from flexcosim.protocols.messages.day_ahead import Prognosis
from flexcosim.protocols.messages.market import (
    Activation,
    BidCurve,
    Clearing,
    FlexRequest,
    NodalPrices,
    Position,
)
from flexcosim.protocols.wire import Floats
from flexcosim.sims.settlement.exchange import Exchange


class Contracts:
    """The last word of each kind, by party. Profiles cover the current day."""

    need_mw: float
    clearing: Clearing
    nodal_price: Floats

    def __init__(self) -> None:
        self.schedule_mw: dict[str, Floats] = {}
        self.exchanges: dict[str, Exchange] = {}
        self.position_mw: dict[str, float] = {}
        self.bids: dict[str, BidCurve] = {}
        self.activated_mw: dict[str, float] = {}

    def read(self, records: Iterable[Record]) -> None:
        for record in records:
            match record.message:
                case Prognosis(power_mw=profile):
                    self.schedule_mw[record.sender] = profile
                case Position(import_mw=position):
                    self.position_mw[record.sender] = position
                case BidCurve() as curve:
                    self.bids[record.sender] = curve
                case Activation(flexibility_mw=flexibility):
                    self.activated_mw[record.recipient] = flexibility
                case FlexRequest(need_mw=need):
                    self.need_mw = need
                case Clearing() as clearing:
                    self.clearing = clearing
                case NodalPrices(price=price):
                    self.nodal_price = price
