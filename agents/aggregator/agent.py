"""The aggregator: offers its devices and its children as one, and splits what is ordered."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from functools import partial

import numpy as np

from flexcosim.agents.agent import Agent, Handlers, State
from flexcosim.agents.aggregation.children import Children, total_of
from flexcosim.agents.aggregation.hulls import Hulls
from flexcosim.agents.aggregation.methods import METHODS
from flexcosim.agents.aggregation.methods.method import Method
from flexcosim.agents.aggregation.pool import Pool
from flexcosim.agents.aggregation.strategies import CostStrategy, day_by_day, is_truthful
from flexcosim.agents.aggregation.turns import plan_alone
from flexcosim.agents.aggregator.connection import Connection
from flexcosim.agents.aggregator.firm_reserve import firm_prognosis
from flexcosim.agents.aggregator.posing import pose_delivery
from flexcosim.agents.aggregator.real_time import Basis, RealTime
from flexcosim.agents.aggregator.recovery import Recovery
from flexcosim.agents.aggregator.replanning import DayPlan, Replanner
from flexcosim.agents.devices.envelope import Stores
from flexcosim.agents.solving.files import DAY_AHEAD, Posed, Problems
from flexcosim.protocols.bus import PLANT, Answer, Conversation, Unanswered, ask, tell
from flexcosim.protocols.fallbacks import Rule, fall_back
from flexcosim.protocols.hierarchy.messages import (
    FlexOrder,
    FlexSettlement,
    OfferRequest,
    ProfileRequest,
    Prognosis,
    PrognosisRequest,
    RecoveryTerms,
    ReserveOrder,
    RestartRequest,
    Valuation,
    ValuationRequest,
)
from flexcosim.protocols.instruments.messages import (
    DraftPlan,
    GridTerms,
    Registration,
    RegistrationRequest,
)
from flexcosim.protocols.local.messages import (
    DeviceForecast,
    DeviceSchedule,
    DeviceSetpoints,
    DeviceState,
    Envelope,
    FlattenPlan,
    FlattenRequest,
    Gate,
    Markups,
    ScheduleRequest,
    SolverSlack,
    Stage,
)
from flexcosim.protocols.local.modelled import ModelledForecast, ModelledSetpoints
from flexcosim.protocols.market.messages import Activation
from flexcosim.protocols.wire import Floats, Ints, Message, Role

_FLATTEN_SCALE = 10.0  # the objective is scaled to this typical price, which suits the solvers


@dataclass(frozen=True)
class AggregatorRules:
    hours: float  # of a PTU
    recovery_hours: float = 1.0
    keeps_limit: bool = True  # of its connection
    bids: bool = True  # whether it offers steps in a PTU, or only reports what it draws
    needs_envelope: bool = False  # without one, it then draws and feeds in as little as it can
    delay: float = 0.0  # the share of a PTU that passes before a dimming order takes effect
    metered: tuple[str, ...] = ()  # children that make no offers, but that instruments must reach
    ratings: Registration | None = None  # of its own devices
    fuse_mw: tuple[float, float] = (np.inf, np.inf)  # the most that it ever exports and imports


class Aggregator(Agent):
    """An aggregator knows its own devices, and the names of its parent and its children."""

    role = Role.AGGREGATOR

    # Its own slice of the scenario.
    _parent: str | None
    _children: tuple[str, ...]
    _strategy: CostStrategy
    _rules: AggregatorRules
    _hours: float
    # What it takes from one day into the next.
    _dimmed_mw: float  # the limit on each charger and heat pump as the next PTU starts
    _month_peak: Floats
    # Of the day.
    _forecast: DeviceForecast
    _connection: Connection | None  # if its DSO has set terms
    _untouched: Pool  # by any terms or plan
    _pool: Pool
    _baselines: dict[str, Prognosis]  # of its children, as is the next
    _expected: dict[str, Prognosis]
    _method: Method
    _ordered: bool  # whether its plan is one that its parent has ordered
    _own_plan: tuple[Children, float] | None  # or else its own: the offers behind it, and its slack
    _schedule_mw: Floats
    _direction: Ints  # of its reserve
    _void: bool  # whether a child fell silent in that, so that all keep their baselines
    _has_terms: bool
    _stores: Stores  # as far as they can move in real time
    _recovery: Recovery
    _replanner: Replanner
    _states: Floats | None  # PTU by state, of its Pyomo devices
    _real_time: RealTime | None  # None while a cohort steps it
    _ended: tuple[Floats, float] | None  # what that left: the day's powers, and a dimming limit
    # Of the PTU.
    _slot: int
    _activated: bool

    def __init__(
        self,
        name: str,
        parent: str | None,
        children: Sequence[str],
        strategy: CostStrategy,
        rules: AggregatorRules,
    ) -> None:
        self.name, self._children, self._strategy = name, tuple(children), strategy
        self._parent, self._rules, self._hours = parent, rules, rules.hours
        self._dimmed_mw, self._month_peak, self._connection = np.inf, np.zeros(2), None
        self._real_time = self._ended = None

    def handlers(self) -> Handlers:
        return {
            RegistrationRequest: self._register,
            DeviceForecast: self._on_forecast,
            ModelledForecast: self._on_forecast,
            GridTerms: self._on_grid_terms,
            PrognosisRequest: self._report_baseline,
            OfferRequest: self._offer,
            ProfileRequest: self._follow_up,
            RestartRequest: self._follow_up,
            FlexOrder: self._deliver,
            ValuationRequest: self._value,
            FlexSettlement: lambda _: None,  # the ledger books it
            ReserveOrder: self._hold_reserve,
            FlattenRequest: self._flatten,
            ScheduleRequest: self._report_schedule,
            RecoveryTerms: self._on_terms,
            DeviceState: self._on_state,
            Markups: self._on_markups,
            Activation: self._activate,
            Gate: self._on_gate,
        }

    def handle(self, message: Message, sender: str) -> Answer:
        if self._real_time and (handler := self._real_time.handlers.get(type(message))):
            return self._own_reply(handler({0: message}))
        return super().handle(message, sender)

    def _own_reply(self, replies: Conversation[Mapping[int, Message]]) -> Conversation[Message]:
        return (yield from replies)[0]

    def basis(self) -> Basis:
        own, rules, ratings = self._pool, self._rules, self._forecast.dimmable_mw
        periods, most = self._direction.size, 0.0 if rules.needs_envelope else np.inf
        unheard = np.outer([-most, most], np.ones(periods))
        return Basis(
            recovery=self._recovery,
            stores=self._stores,
            ratings_mw=np.zeros(own.stores.shape[0]) if ratings is None else ratings,
            limits_mw=np.array([own.min_mw[:periods], own.max_mw[:periods]]),
            envelope_mw=unheard if own.envelope_mw is None else own.envelope_mw,
            schedule_mw=self._reference_mw(),
            bill=own.bill,
            dimmed_mw=self._dimmed_mw,
            bids=rules.bids,
            offers=self._has_terms,
            delay=rules.delay,
            children_mw={name: told.power_mw for name, told in self._expected.items()},
            metered=rules.metered,
        )

    def end_day(self, metered_mw: Floats, dimmed_mw: float) -> None:
        """Take its own row back from a cohort."""
        self._ended = metered_mw.copy(), dimmed_mw

    @property
    def _now(self) -> RealTime:
        self._real_time = self._real_time or RealTime([self.basis()])
        return self._real_time

    def _reference_mw(self) -> Floats:
        low, high = self._schedule_mw.reshape(-1, self._direction.size)[[0, -1]]
        return np.asarray(np.where(self._direction > 0, high, low))

    def problems(self) -> Problems:
        if self._connection and self._own_plan:
            offers, goal = self._own_plan[0], self._connection.least_bill(self._pool)
            about = (
                "The least bill for energy and the grid tariff, with its owners' costs. In money."
            )
            return {DAY_AHEAD: lambda: Posed(offers.problem(goal), about)}
        if not self._ordered:
            return {}
        parts = self._pool, self._method.children, len(self._children)
        return {DAY_AHEAD: partial(pose_delivery, *parts, self._schedule_mw)}

    def hand_over(self) -> State:
        metered_mw, dimmed_mw = self._ended or (self._now.metered_mw[0], self._now.dimmed_mw[0])
        month_peak = self._month_peak
        if self._connection:
            day = metered_mw[: self._direction.size - self._forecast.ahead]
            month_peak = self._connection.month_peak(day)
        return {"dimmed_mw": np.array([dimmed_mw]), "month_peak": month_peak}

    def take_over(self, state: State) -> None:
        self._dimmed_mw, self._month_peak = float(state["dimmed_mw"][0]), state["month_peak"]

    def _register(self, request: RegistrationRequest) -> Conversation[Registration]:
        rules = self._rules
        told = yield from ask(
            dict.fromkeys([*self._children, *rules.metered], request), Registration
        )
        total = Registration.total(filter(None, [rules.ratings, *told.values()]))
        most, firm = np.minimum([total.most_mw, total.firm_mw], rules.fuse_mw)
        return Registration(**dict(total) | {"most_mw": most, "firm_mw": firm})

    def _on_forecast(self, forecast: DeviceForecast) -> None:
        if not self._rules.keeps_limit:
            most = np.full(forecast.max_mw.size, np.inf)
            forecast = forecast.model_copy(update={"min_mw": -most, "max_mw": most})
        self._forecast, self._has_terms, self._void = forecast, False, False
        self._untouched = self._pool_of(forecast)
        nothing = Prognosis(power_mw=np.zeros(forecast.max_mw.size))
        self._baselines = dict.fromkeys(self._children, nothing)
        self._keep_baseline()

    def _keep_baseline(self) -> None:
        self._pool, self._ordered, self._own_plan = copy(self._untouched), False, None
        if connection := self._connection:
            self._pool.bill = connection.bill
            if connection.terms.envelope_mw is not None:
                self._pool.limit_to(connection.terms.envelope_mw)
        self._direction = np.zeros(self._pool.periods, np.int64)
        self._commit(self._baselines)

    def _pool_of(self, day: DeviceForecast) -> Pool:
        strategy = self._strategy
        if not is_truthful(strategy):
            strategy = day_by_day(strategy, day.max_mw.size - day.ahead)
        return Pool(self.name, day, strategy, self._hours)

    def _on_grid_terms(self, terms: GridTerms) -> Conversation[DraftPlan | None]:
        first, self._connection = (
            not self._connection,
            Connection(terms, self._hours, self._month_peak),
        )
        self._keep_baseline()
        try:
            if first and (terms.plans or terms.draft):
                yield from self._ask_baselines()
            if not self._void and (terms.plans or terms.draft):
                yield from self._plan_alone(self._connection)
        except Unanswered as missing:
            yield from fall_back(Rule.ACTIVATION_VOID, missing.args)
            self._void = True
            self._keep_baseline()
        return DraftPlan(power_mw=self._pool.metered(self._schedule_mw)) if terms.draft else None

    def _plan_alone(self, connection: Connection) -> Conversation[None]:
        own, request = self._pool, connection.own_request()
        own.open(request)
        price = self._hours * connection.terms.energy_price
        if not self._children and (plan := plan_alone(own, price)) is not None:
            own.plan_mw, self._own_plan = plan, (Hulls({}, request, own.periods), 0.0)
            self._commit({})
            return
        method, passed_on = (
            METHODS[request.procedure.method],
            own.passed_on(request, len(self._children)),
        )
        children = yield from method.collect(self._children, passed_on, own.periods, self._hours)
        solution, prognoses = yield from children.procure(connection.least_bill(own))
        own.plan_mw, self._own_plan = own.devices_in(solution), (children, children.slack(solution))
        self._commit(prognoses)

    @property
    def _plans_alone(self) -> bool:
        return self._connection is not None and self._connection.terms.plans

    def _report_baseline(self, _: PrognosisRequest) -> Conversation[Prognosis]:
        """A connection that plans by itself tells that plan, and its DSO hears of no baseline."""
        if not self._plans_alone:
            yield from self._ask_baselines()
        return Prognosis(power_mw=self._pool.metered(self._schedule_mw))

    def _ask_baselines(self) -> Conversation[None]:
        if self._ordered or self._own_plan:  # for a draft, which no longer holds
            self._keep_baseline()
        requests = dict.fromkeys(self._children, PrognosisRequest())
        self._baselines = yield from ask(requests, Prognosis)
        self._commit(self._baselines)

    def _offer(self, request: OfferRequest) -> Conversation[Message]:
        request = self._connection.with_tariff(request) if self._connection else request
        self._method = METHODS[request.procedure.method](self._pool, self._children, request)
        return self._method.offer()

    def _follow_up(self, message: Message) -> Conversation[Message]:
        return self._method.follow_up(message)

    def _deliver(self, order: FlexOrder) -> Conversation[Prognosis]:
        children = yield from self._method.deliver(order)
        self._ordered = True
        return self._commit(children)

    def _commit(self, children: dict[str, Prognosis]) -> Prognosis:
        own, self._expected = self._pool, children
        self._schedule_mw = own.plan_mw.sum(axis=0) + total_of(children, own.periods)
        return Prognosis(power_mw=own.metered(self._schedule_mw))

    def _value(self, request: ValuationRequest) -> Conversation[Valuation]:
        return self._method.value(request.price)

    def _hold_reserve(self, order: ReserveOrder) -> Conversation[Prognosis]:
        self._direction = order.direction
        self._expected = yield from ask(dict.fromkeys(self._children, order), Prognosis)
        whole = Prognosis.with_reserve(self._pool.metered(self._schedule_mw), order.direction)
        if (risk := self._forecast.risk) is None:
            return whole
        own = self._report_schedule(ScheduleRequest())
        return firm_prognosis(whole, own, risk, self._expected.values())

    def _flatten(self, task: FlattenRequest) -> Conversation[FlattenPlan]:
        """As the root, minimise the squared flow (Offergeld et al., eq. 13)."""
        own, method = self._pool, METHODS[task.procedure.method]
        baseline = (yield from self._report_baseline(PrognosisRequest())).power_mw
        flow = task.base_flow_mw + baseline
        weight = _FLATTEN_SCALE / max(np.abs(flow).mean(), 1e-4)
        request = OfferRequest(
            procedure=task.procedure,
            profiles=1,
            with_costs=False,
            end_price=0.0,
            price_scale=_FLATTEN_SCALE,
            breach_price=100 * _FLATTEN_SCALE + 10 * weight * np.abs(flow).max(),
            price=weight * flow if method.needs_price else None,
        )
        own.open(request)
        request = own.passed_on(request, len(self._children))
        children = yield from method.collect(self._children, request, own.periods, self._hours)
        goal = own.aiming_at(-task.base_flow_mw, weight)
        solution, _ = yield from children.procure(goal)
        own.plan_mw = own.devices_in(solution)
        relaxed = solution.relaxed or solution
        return FlattenPlan(
            baseline_mw=baseline, power_mw=solution["power"], relaxed_mw=relaxed["power"]
        )

    def _report_schedule(self, _: ScheduleRequest) -> DeviceSchedule:
        plan, periods = self._pool.plan_mw, self._direction.size
        return DeviceSchedule(low_mw=plan[:, :periods], high_mw=plan[:, -periods:])

    def _on_terms(self, terms: RecoveryTerms) -> Conversation[None]:
        self._has_terms = True
        return tell(dict.fromkeys(self._children, self._prepare_recovery(terms)))

    def _prepare_recovery(self, terms: RecoveryTerms) -> RecoveryTerms:
        """What is spare at its connection and above is split evenly with the children."""
        if self._connection and self._plans_alone:  # on the wholesale price, whatever comes of it
            price = self._connection.terms.energy_price
            alone = {"price": price, "end_price": price.mean(), "plan_stands": not self._void}
            terms = terms.model_copy(update=alone)
        if not terms.plan_stands:
            self._keep_baseline()
        if self._connection:
            terms = self._connection.behind_meter(terms, self._reference_mw())
        own, periods = self._pool, self._direction.size
        members = own.members(len(self._children))
        below, above = self._schedule_mw - own.min_mw, own.max_mw - self._schedule_mw
        share = RecoveryTerms(
            price=terms.price,
            surplus_price=terms.surplus_price,
            end_price=terms.end_price,
            below_mw=np.clip(below[:periods], 0, terms.below_mw) / members,
            above_mw=np.clip(above[-periods:], 0, terms.above_mw) / members,
            plan_stands=terms.plan_stands,
        )
        schedule = self._report_schedule(ScheduleRequest())
        self._stores, self._states = own.stores, None
        if own.modelled:
            self._stores = own.modelled.held(own.stores, schedule.low_mw)
            self._states = own.modelled.states(schedule.low_mw, terms.end_price)
        plan = self._stores, schedule, self._direction, share, self._rules.recovery_hours
        self._recovery = Recovery(*plan)
        self._replanner = Replanner(
            self.name, DayPlan(*plan), own.plan_mw is own.stores.baseline_mw
        )
        return share

    def _on_gate(self, gate: Gate) -> Conversation[None]:
        """Without word from its parent, it keeps its baseline, or in a PTU its own reference."""
        parent = filter(None, [self._parent])
        if gate.stage is Stage.DAY_AHEAD and self._plans_alone:
            if not self._has_terms:  # a plan of its own making needs no confirmation
                yield from fall_back(Rule.WHOLESALE_OUTLOOK, parent)
                none = np.zeros(self._direction.size)
                free = {"below_mw": none + np.inf, "above_mw": none + np.inf}
                yield from self._on_terms(RecoveryTerms(price=none, end_price=0, **free))
            if self._own_plan and (slack := self._own_plan[1]):
                yield from tell({PLANT: SolverSlack(problem="connection's plan", amount=slack)})
        elif gate.stage is Stage.DAY_AHEAD and not self._has_terms:
            yield from fall_back(Rule.BASELINE, parent)
            none = np.zeros(self._direction.size)
            self._prepare_recovery(
                RecoveryTerms(
                    price=none, end_price=0, below_mw=none, above_mw=none, plan_stands=False
                )
            )
        elif gate.stage is Stage.DISPATCH and not self._activated:
            yield from fall_back(Rule.OWN_REFERENCE, parent)
            yield from self._activate(Activation(flexibility_mw=0.0))

    def _on_state(self, state: DeviceState) -> None:
        if state.envelope is not None:
            self._replan(state, state.envelope)
        self._now.open_ptu(state.slot, state.energy_mwh)
        self._slot, self._activated = state.slot, False

    def _replan(self, state: DeviceState, news: Envelope) -> None:
        """No surprise changes the costs of power, so the day's markups on those stand."""
        day, own = self._forecast, self._pool
        costs = {name: getattr(day.envelope, name) for name in ("raise_cost", "lower_cost")}
        known = day.model_copy(update={"envelope": news.model_copy(update=costs)})
        self._stores = stores = self._pool_of(known).stores
        if own.modelled:
            plan = self._report_schedule(ScheduleRequest()).low_mw
            self._stores = own.modelled.held(stores, np.clip(plan, stores.min_mw, stores.max_mw))
        self._recovery = self._replanner.revise(self._stores, state.slot, state.energy_mwh)
        self._now.revise(self._recovery, self._stores)

    def _on_markups(self, markups: Markups) -> None:
        self._now.mark_up(0, markups)

    def _activate(self, order: Activation) -> Conversation[None]:
        now, slot, self._activated = self._now, self._slot, True
        yield from now.open(1)
        setpoints, early, parts = now.deliver(np.array([order.flexibility_mw]))
        own = DeviceSetpoints(
            power_mw=setpoints,
            replanned_mw=self._replanner.moved_mw[slot],
            early_mw=early,
        )
        if self._states is not None:
            own = ModelledSetpoints(**dict(own), state=self._states[slot])
        orders = {name: Activation(flexibility_mw=mw) for name, mw in parts.items()}
        yield from tell({**orders, PLANT: own})
