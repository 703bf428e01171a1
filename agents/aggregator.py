"""The aggregator: offers its devices and its children as one, and splits what is ordered."""

from collections.abc import Sequence

import numpy as np

from flexcosim.agents.agent import Agent, Handlers
from flexcosim.agents.aggregation.bids import MeritOrder
from flexcosim.agents.aggregation.children import total_of
from flexcosim.agents.aggregation.methods import METHODS
from flexcosim.agents.aggregation.portfolio import Portfolio
from flexcosim.agents.aggregation.recovery import Recovery
from flexcosim.protocols.bus import PLANT, Conversation, ask, tell
from flexcosim.protocols.messages.day_ahead import (
    FlexOrder,
    OfferRequest,
    ProfileRequest,
    Prognosis,
    PrognosisRequest,
    RecoveryTerms,
    RestartRequest,
)
from flexcosim.protocols.messages.local import (
    DeviceForecast,
    DeviceSetpoints,
    DeviceState,
    FlattenPlan,
    FlattenRequest,
    ScheduleRequest,
)
from flexcosim.protocols.messages.market import Activation, BidCurve, BidRequest
from flexcosim.protocols.wire import Message, Role

_FLATTEN_SCALE = 10.0  # the objective is scaled to this typical price, which suits the solvers


class Aggregator(Agent):
    """Of its children it knows the names."""

    role = Role.AGGREGATOR

    def __init__(
        self, name: str, children: Sequence[str], hours: float, recovery_hours: float
    ) -> None:
        self.name, self._children = name, tuple(children)
        self._hours, self._recovery_hours = hours, recovery_hours

    def handlers(self) -> Handlers:
        return {
            DeviceForecast: self._on_forecast,
            PrognosisRequest: self._report_baseline,
            OfferRequest: self._offer,
            ProfileRequest: self._follow_up,
            RestartRequest: self._follow_up,
            FlexOrder: self._deliver,
            FlattenRequest: self._flatten,
            ScheduleRequest: self._report_schedule,
            RecoveryTerms: self._on_terms,
            DeviceState: self._on_state,
            BidRequest: self._bid,
            Activation: self._activate,
        }

    def _on_forecast(self, forecast: DeviceForecast) -> None:
        self._portfolio = Portfolio(self.name, forecast, self._hours)

    def _report_baseline(self, request: PrognosisRequest) -> Conversation[Prognosis]:
        return self._commit((yield from ask(dict.fromkeys(self._children, request), Prognosis)))

    def _offer(self, request: OfferRequest) -> Conversation[Message]:
        self._method = METHODS[request.procedure.method](self._portfolio, self._children, request)
        return self._method.offer()

    def _follow_up(self, message: Message) -> Conversation[Message]:
        return self._method.follow_up(message)

    def _deliver(self, order: FlexOrder) -> Conversation[Prognosis]:
        return self._commit((yield from self._method.deliver(order)))

    def _commit(self, children: dict[str, Prognosis]) -> Prognosis:
        own = self._portfolio
        self._schedule_mw = own.plan_mw.sum(axis=0) + total_of(children, own.periods)
        return Prognosis(power_mw=self._schedule_mw)

    def _flatten(self, task: FlattenRequest) -> Conversation[FlattenPlan]:
        """As the root, minimise the squared flow (Offergeld et al., eq. 13)."""
        own, method = self._portfolio, METHODS[task.procedure.method]
        baseline = (yield from self._report_baseline(PrognosisRequest())).power_mw
        flow = task.base_flow_mw + baseline
        weight = _FLATTEN_SCALE / max(np.abs(flow).mean(), 1e-4)
        request = OfferRequest(
            procedure=task.procedure,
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

    def _report_schedule(self, _: ScheduleRequest) -> DeviceSetpoints:
        return DeviceSetpoints(power_mw=self._portfolio.plan_mw)

    def _on_terms(self, terms: RecoveryTerms) -> Conversation[None]:
        """What is spare at its connection and above is split evenly with the children."""
        own = self._portfolio
        members = own.members(len(self._children))
        share = RecoveryTerms(
            price=terms.price,
            below_mw=np.clip(self._schedule_mw - own.min_mw, 0, terms.below_mw) / members,
            above_mw=np.clip(own.max_mw - self._schedule_mw, 0, terms.above_mw) / members,
        )
        self._recovery = Recovery(own.stores, own.plan_mw, share, self._recovery_hours)
        return tell(dict.fromkeys(self._children, share))

    def _on_state(self, state: DeviceState) -> None:
        self._state = state

    def _bid(self, request: BidRequest) -> Conversation[BidCurve]:
        own, slot = self._portfolio, self._state.slot
        curves = yield from ask(dict.fromkeys(self._children, request), BidCurve)
        leeway = self._recovery.leeway(slot, self._state.energy_mwh)
        self._merit = MeritOrder(leeway, list(curves.values()), own.min_mw[slot], own.max_mw[slot])
        return self._merit.curve(request.steps)

    def _activate(self, order: Activation) -> Conversation[None]:
        setpoints, parts = self._merit.split(order.flexibility_mw)
        orders = {
            n: Activation(flexibility_mw=mw) for n, mw in zip(self._children, parts, strict=True)
        }
        return tell({**orders, PLANT: DeviceSetpoints(power_mw=setpoints)})
