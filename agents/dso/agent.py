"""The distribution system operator: keeps its feeder safe, and sells what flexibility is left."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from flexcosim.agents.agent import Agent, Handlers, State
from flexcosim.agents.dso.commitment.real_time import output_range
from flexcosim.agents.dso.commitment.units import UnitState
from flexcosim.agents.dso.cost_curve import CostCurve
from flexcosim.agents.dso.day_ahead import DayAhead, DayAheadRules
from flexcosim.agents.dso.day_market import DayTrader
from flexcosim.agents.dso.dispatch import FeederDispatch, Setpoints
from flexcosim.agents.dso.instruments.instruments import Instruments, Situation
from flexcosim.agents.dso.instruments.rules import InstrumentRules
from flexcosim.agents.dso.load_noise import LoadNoise
from flexcosim.agents.grids.conditions import revised, unramped
from flexcosim.agents.grids.feeder import Feeder
from flexcosim.agents.solving.backends import SolveError
from flexcosim.agents.solving.files import PTU, Problems
from flexcosim.agents.solving.problem import Solution
from flexcosim.protocols.bus import MARKET, PLANT, TSO, Conversation, Unanswered, tell
from flexcosim.protocols.fallbacks import Rule, ask_or, fall_back
from flexcosim.protocols.hierarchy.messages import (
    PriceOutlook,
    Prognosis,
    PrognosisRequest,
    RecoveryTerms,
)
from flexcosim.protocols.local.messages import (
    Gate,
    GridForecast,
    GridSetpoints,
    Markups,
    MeritOrderReport,
    Nowcast,
    PositionReport,
    Stage,
)
from flexcosim.protocols.market.day_messages import (
    BaselineImport,
    BaselineRequest,
    DayAward,
    DayDisclosureRequest,
    DayOffer,
    DayOfferRequest,
    DayProposal,
    DaySignal,
    DaySolution,
    ExpectedPrice,
)
from flexcosim.protocols.market.messages import (
    Activation,
    Award,
    BidCurve,
    BidRequest,
    Commitment,
    CurveRequest,
    Disclosure,
    DisclosureRequest,
    PlannerSolution,
    Position,
    PositionRequest,
    PriceSignal,
    Proposal,
    ResourceOrder,
    ResourceRequest,
)
from flexcosim.protocols.privacy.messages import BudgetSpent
from flexcosim.protocols.privacy.noise import NoiseRules
from flexcosim.protocols.rescheduling.messages import RealTimePrice, ShiftTask
from flexcosim.protocols.wire import Floats, Role


@dataclass(frozen=True)
class DsoRules:
    """The public rules that a DSO trades by."""

    hours: float  # of a PTU
    unserved_price: float
    day_ahead: DayAheadRules
    bid_steps: int | None
    holds_schedule: bool = False
    curve_steps: int | None = None  # if it guards its costs, it trades on a curve this coarse
    concedes: bool = False  # whether a surprise may leave no safe dispatch, so that a limit gives
    heeds_limits: bool = True  # in its schedule and its dispatch
    instruments: InstrumentRules | None = None
    withheld: tuple[str, ...] = ()  # aggregators that only report what they draw in each PTU


class Dso(Agent):
    """A DSO knows its own grid, and the names, buses and power factors of its aggregators."""

    role = Role.DSO

    # Its own slice of the scenario, and its models.
    _feeder: Feeder
    _rules: DsoRules
    _day_ahead: DayAhead
    _dispatch: FeederDispatch
    _instruments: Instruments | None
    _noise: LoadNoise | None
    # Of the day.
    _day: GridForecast
    _forecast: GridForecast | None  # without noise, until the instruments have set their terms
    _baseline_mw: Floats  # of its import
    _trader: DayTrader | None
    _terms: DayAward | DaySolution | None  # on which the day has cleared
    _scheduled: bool
    _import_mw: Floats  # its day-ahead position
    _has_outlook: bool
    _outlook: Floats
    _state: UnitState  # that it hands over to the next day
    # Of the PTU.
    _now: Nowcast
    _true: Nowcast  # which differs only under noise
    _at: Situation
    _live: UnitState
    _markups: Markups | None
    _opened: bool
    _coarse: CostCurve | None

    def __init__(
        self, name: str, feeder: Feeder, rules: DsoRules, noise: NoiseRules | None = None
    ) -> None:
        terms = rules.instruments
        self._instruments = Instruments(feeder, terms, rules.withheld) if terms else None
        feeder = feeder if rules.heeds_limits else feeder.without_limits()
        self.name, self._noise = name, LoadNoise(name, feeder, noise) if noise else None
        self._feeder, self._rules = feeder, rules
        heard = feeder.only([n for n in feeder.aggregators if n not in rules.withheld])
        self._day_ahead = DayAhead(name, heard, rules.day_ahead, rules.hours, rules.unserved_price)
        in_run = rules.day_ahead.commitment is not None
        self._dispatch = FeederDispatch(name, feeder, rules.unserved_price, by_merit=in_run)
        self._state = UnitState.initial(feeder.units)
        self._scheduled = self._has_outlook = self._opened = False
        self._trader = self._terms = None

    def handlers(self) -> Handlers:
        return {
            GridForecast: self._on_forecast,
            BaselineRequest: self._report_baseline,
            ExpectedPrice: self._enter_day_market,
            DaySignal: self._propose_day,
            DayOfferRequest: self._offer_day,
            DayDisclosureRequest: self._disclose_day,
            DayAward: self._on_terms,
            DaySolution: self._on_terms,
            PrognosisRequest: self._schedule_day,
            ShiftTask: self._on_task,
            RealTimePrice: self._day_ahead.rescheduling.adjust,
            PriceOutlook: self._on_outlook,
            Nowcast: self._on_nowcast,
            Markups: self._on_markups,
            PositionRequest: self._take_position,
            PriceSignal: self._propose,
            Award: self._commit,
            DisclosureRequest: self._disclose,
            PlannerSolution: self._adopt,
            CurveRequest: self._offer_curve,
            ResourceRequest: self._offer_resources,
            ResourceOrder: self._call_resources,
            Gate: self._on_gate,
        }

    def problems(self) -> Problems:
        return {**self._day_ahead.problems(), PTU: self._dispatch.pose}

    def hand_over(self) -> State:
        state = {name: np.asarray(value, float) for name, value in vars(self._state).items()}
        return state | ({"dimmed_mw": self._instruments.dimmed_mw} if self._instruments else {})

    def take_over(self, state: State) -> None:
        self._state = UnitState(state["on"] > 0, state["ptus"], state["output_mw"])
        if self._instruments:
            self._instruments.dimmed_mw = state["dimmed_mw"]

    def _on_gate(self, gate: Gate) -> Conversation[None]:
        """What the TSO has not asked for by now, it does unasked."""
        if gate.stage is Stage.REGISTRATION and self._instruments:
            yield from self._instruments.register()
            return
        if gate.stage is Stage.DISPATCH:
            if not self._opened:
                yield from fall_back(Rule.OWN_REFERENCE, [TSO])
                yield from self._take_position(PositionRequest())
            yield from self._deliver()
            return
        if not self._scheduled:
            yield from self._schedule_day(PrognosisRequest())
        yield from tell({PLANT: PositionReport(import_mw=self._import_mw[: self._day.periods])})
        if not self._has_outlook:
            yield from fall_back(Rule.WHOLESALE_OUTLOOK, [TSO])
            price = self._day.energy_price
            free = np.full(price.size, np.inf)
            yield from self._on_outlook(PriceOutlook(price=price, below_mw=free, above_mw=free))

    def _on_forecast(self, forecast: GridForecast) -> Conversation[None]:
        self._forecast = forecast
        self._day = self._noise.hide(forecast) if self._noise else forecast
        if self._noise:
            yield from tell({PLANT: BudgetSpent(epsilon=self._noise.epsilon)})

    def _on_task(self, task: ShiftTask) -> None:
        self._day_ahead.rescheduling.task = task

    def _on_nowcast(self, nowcast: Nowcast) -> None:
        self._true, self._opened, self._markups = nowcast, False, None
        self._now = self._noise.hide(nowcast) if self._noise else nowcast
        if nowcast.revised:
            self._day = revised(self._day, nowcast.revised)

    def _on_markups(self, markups: Markups) -> None:
        self._markups = markups

    def _on_outlook(self, outlook: PriceOutlook) -> Conversation[None]:
        if not self._scheduled:
            yield from self._schedule_day(PrognosisRequest())
        self._outlook, self._has_outlook, activator = outlook.price, True, self._day_ahead.activator
        names, factors = activator.feeder.aggregators, activator.loss_factors()
        shared = np.array([outlook.below_mw, outlook.above_mw]) / np.maximum(factors.sum(1), 1)
        below, above = np.minimum(activator.spare_mw(), shared)
        end_price = (self._day.energy_price if activator.trades else outlook.price).mean()
        terms = {
            name: RecoveryTerms(
                price=outlook.price * (factor if activator.trades else 1),  # with a rebound's loss
                end_price=end_price,
                below_mw=below,
                above_mw=above,
                plan_stands=not activator.void,
            )
            for name, factor in zip(names, factors.T, strict=True)
        }
        yield from tell(terms)

    def _set_terms(self) -> Conversation[None]:
        """The terms go out once, before any aggregator is asked for its day."""
        forecast, self._forecast = self._forecast, None
        if self._instruments and forecast:
            yield from self._instruments.set_terms(
                forecast, lambda: self._day_ahead.draft(self._day, self._state)
            )

    def _report_baseline(self, _: BaselineRequest) -> Conversation[BaselineImport]:
        yield from self._set_terms()
        self._baseline_mw = yield from self._day_ahead.baseline(self._day)
        return BaselineImport(import_mw=self._baseline_mw)

    def _enter_day_market(self, expected: ExpectedPrice) -> Conversation[None]:
        day = self._day.model_copy(update={"energy_price": expected.price})
        self._trader = yield from self._day_ahead.enter_market(day, self._state)

    def _trading(self) -> Conversation[DayTrader]:
        """If the expected price was lost on the way, it cannot answer."""
        yield from ()
        if self._trader is None:
            raise Unanswered(MARKET)
        return self._trader

    def _propose_day(self, signal: DaySignal) -> Conversation[DayProposal]:
        trader = yield from self._trading()
        return DayProposal(import_mw=[(yield from trader.propose(signal))])

    def _offer_day(self, _: DayOfferRequest) -> Conversation[DayOffer]:
        return (yield from (yield from self._trading()).offer(self._baseline_mw))

    def _disclose_day(self, request: DayDisclosureRequest) -> Conversation[Disclosure]:
        trader = yield from self._trading()
        return Disclosure(problem=trader.disclose(request.draft).pack())

    def _on_terms(self, terms: DayAward | DaySolution) -> None:
        self._terms, self._day = (
            terms,
            self._day.model_copy(update={"energy_price": terms.price[0]}),
        )

    def _schedule_day(self, _: PrognosisRequest) -> Conversation[Prognosis]:
        yield from self._set_terms()
        position = yield from self._day_ahead.schedule(self._day, self._state, self._terms)
        self._scheduled, self._import_mw = True, position.power_mw
        self._day = self._day.model_copy(update={"output_mw": self._day_ahead.output_mw})
        if self._rules.day_ahead.commitment is None:
            self._state = replace(
                self._state, on=self._day_ahead.on[0], output_mw=self._day.output_mw[0]
            )
        # Real time overwrites this, PTU by PTU. Without it, the next day follows on the schedule.
        self._live = self._state
        for slot in range(self._day.periods):
            self._state = self._state.after(self._day_ahead.on[slot], self._day.output_mw[slot])
        return position

    def _take_position(self, _: PositionRequest) -> Conversation[Position]:
        day, now, slot = self._day, self._now, self._now.slot
        requests = dict.fromkeys(self._feeder.aggregators, BidRequest(steps=self._rules.bid_steps))
        bids = yield from ask_or(
            requests | dict.fromkeys(self._rules.withheld, BidRequest(steps=0)),
            BidCurve,
            Rule.SCHEDULE_ASSUMED,
            lambda name: BidCurve.without_steps(self._day_ahead.scheduled_mw(name, slot)),
        )
        on, units, dispatch = self._day_ahead.on[slot:], self._feeder.units, self._dispatch
        bids |= dict.fromkeys(dispatch.cut_off(day, slot), BidCurve.without_steps(0.0))
        rest = day.output_mw[slot:], day.min_mw[slot], now.max_mw, unramped(day)[slot:]
        reach = output_range(units, self._live, on, *rest)
        wanted = units.reference_mw(day.output_mw[slot], day.max_mw[slot], now.max_mw)
        at = self._at = Situation(
            day, self._true, bids, np.clip(wanted, *reach), 1.0 * on[0], reach
        )
        if self._instruments:
            yield from self._instruments.restrain(at, self._rules.heeds_limits)
        dispatch.concedes = self._concedes or self._noise is not None  # noised loads prove nothing
        offered = list(at.bids.values())
        position = dispatch.open(day, now, offered, self._outlook[slot], on[0], at.range_mw)
        if self._rules.holds_schedule:
            position = dispatch.hold(self._import_mw[slot])
        if self._markups:
            dispatch.mark_up(float(self._markups.up), float(self._markups.down))
        self._opened = True
        self._coarse = None
        merit = CostCurve.of(dispatch.resources.bids())
        yield from tell({PLANT: MeritOrderReport(edges_mw=merit.edges_mw, price=merit.price)})
        return Position(import_mw=position)

    @property
    def _concedes(self) -> bool:
        return self._day_ahead.conceded or self._rules.concedes

    def _propose(self, signal: PriceSignal) -> Proposal:
        try:
            if self._rules.curve_steps is None:
                return Proposal(flexibility_mw=self._dispatch.propose(signal))
            self._coarse = self._coarse or self._dispatch.cost_curve(self._rules.curve_steps)
            return Proposal(flexibility_mw=self._coarse.answer(signal))
        except SolveError:
            self._dispatch.withdraw()
            return Proposal(flexibility_mw=np.zeros(1), solved=False)

    def _offer_curve(self, request: CurveRequest) -> BidCurve:
        steps = min(request.steps, self._rules.curve_steps or request.steps)
        return self._dispatch.cost_curve(steps).bids()

    def _offer_resources(self, request: ResourceRequest) -> BidCurve:
        return self._dispatch.offer_resources(request.prequalified, self._rules.curve_steps)

    def _commit(self, award: Award) -> Commitment:
        if self._coarse:  # declining a part would show its true cost
            award = award.model_copy(update={"penalty": self._rules.unserved_price})
        return self._committing(lambda: self._dispatch.commit(award))

    def _call_resources(self, order: ResourceOrder) -> Commitment:
        return self._committing(lambda: self._dispatch.call_resources(order))

    def _committing(self, decide: Callable[[], float]) -> Commitment:
        try:
            return Commitment(flexibility_mw=decide())
        except SolveError:
            self._dispatch.withdraw()
            return Commitment(flexibility_mw=0.0, solved=False)

    def _disclose(self, _: DisclosureRequest) -> Disclosure:
        return Disclosure(problem=self._dispatch.problem.pack())

    def _adopt(self, part: PlannerSolution) -> Commitment:
        solution = Solution(self._dispatch.problem, part.values, part.duals)
        return Commitment(flexibility_mw=self._dispatch.adopt(solution))

    def _corrected(self, chosen: Setpoints) -> Setpoints:
        """The dispatch that keeps every limit on the true loads, and is nearest in its import."""
        true, slot = (
            FeederDispatch(self.name, self._feeder, self._rules.unserved_price),
            self._now.slot,
        )
        bids, on = list(self._at.bids.values()), self._day_ahead.on[slot]
        true.concedes = self._concedes
        true.open(self._day, self._true, bids, self._outlook[slot], on, self._at.range_mw)
        taken = self._true.load_mw.sum() + chosen.consumption_mw.sum() - chosen.output_mw.sum()
        true.hold(float(taken + true.losses_mw))
        return true.setpoints

    def _deliver(self) -> Conversation[None]:
        chosen = self._dispatch.setpoints
        if self._noise:
            self._noise.feeder = self._feeder.under(self._day.limits, self._now.slot)
        if self._noise and not self._noise.is_safe(self._true, chosen, for_neighbours=True):
            channel = "its orders, which must answer to the true loads near a limit"
            yield from tell({PLANT: BudgetSpent(epsilon=0.0, uncovered=channel)})
            chosen = chosen if self._noise.is_safe(self._true, chosen) else self._corrected(chosen)
        at = self._at
        wanted = dict(zip(at.bids, chosen.consumption_mw.tolist(), strict=True))
        called = {name: at.bids[name].reference_mw - mw for name, mw in wanted.items()}
        if self._instruments and self._dispatch.unchecked:
            yield from self._instruments.dim(at, called, chosen.output_mw, lifts=False)
            called = {
                name: np.clip(bid.reference_mw - wanted[name], -bid.down_mw.sum(), bid.up_mw.sum())
                for name, bid in at.bids.items()
            }
        orders = {mw: Activation(flexibility_mw=mw) for mw in set(called.values())}
        yield from tell({name: orders[mw] for name, mw in called.items()})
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
            sale_cost=self._dispatch.sale_cost(),
        )
        yield from tell({PLANT: setpoints})
