"""The distribution system operator: keeps its feeder safe, and sells what flexibility is left."""

from dataclasses import dataclass, replace

import numpy as np

from flexcosim.agents.agent import Agent, Handlers
from flexcosim.agents.commitment.real_time import output_range
from flexcosim.agents.commitment.units import UnitState
from flexcosim.agents.day_ahead import DayAhead, DayAheadRules
from flexcosim.agents.grids.feeder import Feeder
from flexcosim.agents.models.feeder_dispatch import FeederDispatch
from flexcosim.agents.solving.backends import SolveError
from flexcosim.agents.solving.problem import Solution
from flexcosim.protocols.bus import PLANT, Conversation, ask, tell
from flexcosim.protocols.messages.day_ahead import (
    PriceOutlook,
    Prognosis,
    PrognosisRequest,
    RecoveryTerms,
)
from flexcosim.protocols.messages.local import Gate, GridForecast, GridSetpoints, Nowcast
from flexcosim.protocols.messages.market import (
    Activation,
    Award,
    BidCurve,
    BidRequest,
    Commitment,
    Disclosure,
    DisclosureRequest,
    PlannerSolution,
    Position,
    PositionRequest,
    PriceSignal,
    Proposal,
)
from flexcosim.protocols.messages.prosumers import RealTimePrice, ShiftTask
from flexcosim.protocols.wire import Role


@dataclass(frozen=True)
class DsoRules:
    """The public rules that a DSO trades by."""

    hours: float  # of a PTU
    unserved_price: float
    day_ahead: DayAheadRules
    bid_steps: int | None


class Dso(Agent):
    role = Role.DSO

    def __init__(self, name: str, feeder: Feeder, rules: DsoRules) -> None:
        self.name = name
        self._feeder, self._rules = feeder, rules
        self._day_ahead = DayAhead(name, feeder, rules.day_ahead, rules.hours, rules.unserved_price)
        self._dispatch = FeederDispatch(name, feeder, rules.unserved_price)
        self._state = UnitState.initial(feeder.units)

    def handlers(self) -> Handlers:
        return {
            GridForecast: self._on_forecast,
            PrognosisRequest: self._schedule_day,
            ShiftTask: self._on_task,
            RealTimePrice: self._day_ahead.desk.adjust,
            PriceOutlook: self._on_outlook,
            Nowcast: self._on_nowcast,
            PositionRequest: self._take_position,
            PriceSignal: self._propose,
            Award: self._commit,
            DisclosureRequest: self._disclose,
            PlannerSolution: self._adopt,
            Gate: self._deliver,
        }

    def _on_forecast(self, forecast: GridForecast) -> None:
        self._day = forecast

    def _on_task(self, task: ShiftTask) -> None:
        self._day_ahead.desk.task = task

    def _on_nowcast(self, nowcast: Nowcast) -> None:
        self._now = nowcast

    def _on_outlook(self, outlook: PriceOutlook) -> Conversation[None]:
        self._outlook = outlook.price
        below, above = self._day_ahead.activator.spare_mw()
        traded = self._day_ahead.activator.trades
        end_price = (self._day.energy_price if traded else outlook.price).mean()
        terms = RecoveryTerms(
            price=outlook.price, end_price=end_price, below_mw=below, above_mw=above
        )
        return tell(dict.fromkeys(self._day_ahead.offering, terms))

    def _schedule_day(self, _: PrognosisRequest) -> Conversation[Prognosis]:
        position = yield from self._day_ahead.schedule(self._day, self._state)
        self._day = self._day.model_copy(update={"output_mw": self._day_ahead.output_mw})
        if self._rules.day_ahead.commitment is None:
            self._state = replace(
                self._state, on=self._day_ahead.on[0], output_mw=self._day.output_mw[0]
            )
        # Real time overwrites this, PTU by PTU. Without it, the next day follows on the schedule.
        self._live = self._state
        for on, output_mw in zip(self._day_ahead.on, self._day.output_mw, strict=True):
            self._state = self._state.after(on, output_mw)
        return position

    def _take_position(self, _: PositionRequest) -> Conversation[Position]:
        request = BidRequest(steps=self._rules.bid_steps)
        self._bids = yield from ask(dict.fromkeys(self._feeder.aggregators, request), BidCurve)
        day, now, slot = self._day, self._now, self._now.slot
        on, units = self._day_ahead.on[slot:], self._feeder.units
        limits = output_range(
            units, self._live, on, day.output_mw[slot:], day.min_mw[slot], now.max_mw
        )
        bids = list(self._bids.values())
        return Position(
            import_mw=self._dispatch.open(day, now, bids, self._outlook[slot], on[0], limits)
        )

    def _propose(self, signal: PriceSignal) -> Proposal:
        try:
            return Proposal(flexibility_mw=self._dispatch.propose(signal))
        except SolveError:
            self._dispatch.withdraw()
            return Proposal(flexibility_mw=np.zeros(1), solved=False)

    def _commit(self, award: Award) -> Commitment:
        try:
            return Commitment(flexibility_mw=self._dispatch.commit(award))
        except SolveError:
            self._dispatch.withdraw()
            return Commitment(flexibility_mw=0.0, solved=False)

    def _disclose(self, _: DisclosureRequest) -> Disclosure:
        return Disclosure(problem=self._dispatch.problem.pack())

    def _adopt(self, part: PlannerSolution) -> Commitment:
        solution = Solution(self._dispatch.problem, part.values, part.duals)
        return Commitment(flexibility_mw=self._dispatch.adopt(solution))

    def _deliver(self, _: Gate) -> Conversation[None]:
        chosen = self._dispatch.setpoints
        yield from tell(
            {
                name: Activation(flexibility_mw=bid.reference_mw - power)
                for (name, bid), power in zip(
                    self._bids.items(), chosen.consumption_mw, strict=True
                )
            }
        )
        on = self._day_ahead.on[self._now.slot]
        self._state = self._live = self._live.after(on, chosen.output_mw)
        setpoints = GridSetpoints(
            on=on.astype(np.int64),
            scheduled_mw=self._day.output_mw[self._now.slot],
            reference_mw=self._dispatch.reference_mw,
            output_mw=chosen.output_mw,
            output_mvar=chosen.output_mvar,
            unserved_mw=chosen.unserved_mw,
            surplus_mw=np.zeros_like(chosen.unserved_mw),
        )
        yield from tell({PLANT: setpoints})
