"""What was agreed, as read from the bus's log. Settlement looks into no agent."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from flexcosim.protocols.bus import Record
from flexcosim.protocols.fallbacks import Fallback, Rule
from flexcosim.protocols.hierarchy.messages import FlexOrder, PriceOutlook, Prognosis, ReserveOrder
from flexcosim.protocols.local.messages import (
    BalancingPrices,
    DayAheadPrices,
    DeviceSetpoints,
    PositionReport,
)
from flexcosim.protocols.market.messages import (
    Activation,
    BidCurve,
    BidRequest,
    Clearing,
    FlexRequest,
    NodalPrices,
    Position,
)
from flexcosim.protocols.privacy.messages import Statement
from flexcosim.protocols.wire import Floats
from flexcosim.sims.building.system import System
from flexcosim.sims.settlement.exchange import Exchange, read_exchanges
from flexcosim.sims.settlement.households import Households
from flexcosim.sims.settlement.instruments import Terms


class _Bids(dict[str, BidCurve]):
    """An aggregator that has sent no bids counts as on its schedule."""

    def __init__(self, scheduled_mw: dict[str, float]) -> None:
        self._scheduled_mw = scheduled_mw

    def __missing__(self, name: str) -> BidCurve:
        return BidCurve.without_steps(self._scheduled_mw[name])


class Contracts:
    """The agreements of one day: each party's last word of each kind, or else the fallback's.

    They start empty. Agents' are read from the log, and the ideal planner enters its own.
    """

    need_mw: float
    clearing_price: Floats  # by bus of the TSO
    nodal_price: Floats  # the same, unless Gencos had to follow the meters afterwards
    late_mw: Floats | float  # how far that moved each unit

    def __init__(self, system: System, day: range) -> None:
        self._system, self._dsos, self._parents = system, list(system.dsos), system.parents
        self._withheld, self._distorts = system.protections.withheld, system.protections.distorts
        self.day, nothing = day, np.zeros(len(day))
        self.cleared: DayAheadPrices | None = None
        self.below_bids = defaultdict[tuple[str, str], float](float)  # by payer and seller
        self.terms, self.households = Terms(system, day), Households(system)
        self.exchanges: dict[str, Exchange] = {}
        self.schedule_mw = dict.fromkeys([*self._dsos, *self._parents], nothing)
        self.off_plan_mw = {name: nothing.copy() for name in self._parents}  # by surprises

    def read_day(self, day_ahead: Iterable[Record], plans: dict[str, Floats]) -> None:
        """`plans` has the lowest and the highest profile of each aggregator's own devices."""
        system, periods, void = self._system, len(self.day), []
        records = [_binding(record, periods, system.ahead) for record in self._unmasked(day_ahead)]
        prices = (r.message for r in records if isinstance(r.message, DayAheadPrices))
        self.cleared = next(prices, None)
        self.terms.read_day(records)
        self.exchanges = read_exchanges(records, self._parents, periods)
        for record in records:
            if isinstance(record.message, Prognosis) and record.delivered:
                self.schedule_mw[record.sender] = record.message.power_mw
            elif (
                isinstance(record.message, Fallback) and record.message.rule is Rule.ACTIVATION_VOID
            ):
                void += [
                    n
                    for n in system.tree.below(record.sender)
                    if not system.tree.nodes[n].appliances
                ]
        for name in void:
            kept = self.exchanges[name]
            self.exchanges[name] = Exchange.at_baseline(kept.parent, kept.baseline_mw)
            self.schedule_mw[name] = kept.baseline_mw
        self._compare_with_plans(records, system, plans)

    def _compare_with_plans(
        self, records: list[Record], system: System, plans: dict[str, Floats]
    ) -> None:
        """Sets `unannounced_mw`: what each DSO's feeder plans beyond what the TSO has heard."""

        def total(name: str, but: frozenset[str]) -> Floats:
            members = [name, *(below for below in system.tree.below(name) if below not in but)]
            return self.terms.within_envelope(name, np.sum([plans[n] for n in members], axis=0))

        for name, exchange in self.exchanges.items():
            if exchange.rounds:
                size = exchange.committed_mw.size
                exchange.planned_mw = total(name, self._withheld).ravel()[:size]
        self.unannounced_mw = {dso: -self.schedule_mw[dso] for dso in self._dsos}
        self.outlook: dict[str, Floats] = {}
        for record in records:
            if isinstance(record.message, PositionReport):
                self.unannounced_mw[record.sender] += record.message.import_mw
            elif isinstance(record.message, PriceOutlook):
                self.outlook[record.recipient] = record.message.price
        for name, parent in self._parents.items():
            if parent in self.unannounced_mw:
                low, high = total(name, frozenset())
                direction = self.exchanges[name].direction
                planned = low if direction is None else np.where(direction > 0, high, low)
                self.unannounced_mw[parent] += planned - self.schedule_mw[name]

    def open_ptu(self, slot: int) -> None:
        """Put everybody on schedule, with nothing sold."""
        self.replanned_mw: dict[str, float] = {}
        self.unheard, self.all_heard, self.late_mw = set[str](), True, 0.0
        scheduled = self.scheduled_mw = {n: mw.item(slot) for n, mw in self.schedule_mw.items()}
        self.position_mw = {dso: scheduled[dso] for dso in self._dsos}
        self.bids = _Bids(scheduled)
        self.activated_mw = dict.fromkeys(self._parents, 0.0)
        nothing = np.zeros(len(self._dsos))
        self.clearing = Clearing(flexibility_mw=nothing, rounds=0, converged=True)

    def read_ptu(self, slot: int, records: list[Record], surprised: bool = False) -> None:
        """With `surprised`, devices have done what nobody could tell of."""
        self.open_ptu(slot)
        self.terms.read_ptu(slot, records)
        self.unheard = {*self._dsos, *self._parents}  # who gave no position or bids
        self.all_heard = not (self._distorts or surprised) and all(r.delivered for r in records)
        self.clearing = self.clearing.model_copy(update={"converged": False})
        for record in self._unmasked(records):
            message: Any = record.message
            # Matching a class is slow, and nearly all messages are of these three.
            if (kind := type(message)) is BidCurve:
                if record.delivered and record.sender in self._parents:
                    self.bids[record.sender] = message
                    self.unheard.discard(record.sender)
                continue
            if kind is Activation and record.delivered:
                self.activated_mw[record.recipient] = message.flexibility_mw
            if kind is Activation or kind is BidRequest:
                continue
            match message:
                case FlexRequest(need_mw=need):  # the TSO's own figures stand, heard or not
                    self.need_mw = need
                case NodalPrices(price=price):
                    self.clearing_price = self.nodal_price = price
                case BalancingPrices(price=price, late_mw=late):
                    self.nodal_price, self.late_mw = price, late
                case DeviceSetpoints(replanned_mw=moved):
                    self.replanned_mw[record.sender] = moved
                case _ if not record.delivered:
                    pass
                case Position(import_mw=position):
                    self.position_mw[record.sender] = position
                    self.unheard.discard(record.sender)
                case Clearing() as clearing:
                    self.clearing = clearing

    def _unmasked(self, records: Iterable[Record]) -> Iterable[Record]:
        return self._plain(records) if self._system.scenario.protections.masked_sums else records

    def _plain(self, records: Iterable[Record]) -> Iterator[Record]:
        """Yield the records, with each statement as the plain exchange that it stands for."""
        for record in records:
            if not isinstance(filed := record.message, Statement):
                yield record
                continue
            child, parent = record.sender, self._parents[record.sender]
            yield record._replace(sender=parent, recipient=child, message=filed.request)
            if filed.reply is not None:
                yield record._replace(recipient=parent, message=filed.reply)


def _binding(record: Record, periods: int, ahead: int) -> Record:
    """Return a record without the hours after the day, which plans only look at."""
    if not isinstance(message := record.message, Prognosis | FlexOrder | ReserveOrder):
        return record
    field = "direction" if isinstance(message, ReserveOrder) else "power_mw"
    day = getattr(message, field).reshape(-1, periods + ahead)[:, :periods].ravel()
    return record._replace(message=message.model_copy(update={field: day}))
