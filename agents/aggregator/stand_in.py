"""Under `epsilon`, a stand-in does all of an aggregator's talking.

It is built each day from a noised description of the devices, and hears nothing else of them. So
every message follows from that one release, real-time bids included. The true devices then follow
the stand-in as well as they can, and nothing flows back.

Envelopes and dimming must act on what is really drawn. Under them the stand-in speaks only for the
day ahead. In each PTU the true devices report their power and obey the limits, and offer nothing.
"""

from collections.abc import Generator
from typing import cast

import numpy as np

from flexcosim.agents.agent import Agent, Recipe, State
from flexcosim.agents.aggregation.offers import accumulated
from flexcosim.agents.devices.envelope import Stores, make_envelope
from flexcosim.agents.solving.files import Problems, problems_of
from flexcosim.protocols.bus import PLANT, Answer, Conversation, M, tell
from flexcosim.protocols.currency import TYPICAL_PRICE, price_unit
from flexcosim.protocols.hierarchy.messages import (
    FlexOrder,
    OfferRequest,
    Procedure,
    RecoveryTerms,
)
from flexcosim.protocols.instruments.messages import (
    DimmingOrder,
    EnvelopeUpdate,
    GridTariff,
    GridTerms,
    Supposing,
)
from flexcosim.protocols.local.messages import (
    DeviceForecast,
    DeviceSchedule,
    DeviceSetpoints,
    DeviceState,
    Envelope,
    Gate,
    Handover,
    HandoverRequest,
    Markups,
    ScheduleRequest,
    Stage,
)
from flexcosim.protocols.market.messages import Activation, BidCurve, BidRequest
from flexcosim.protocols.privacy.messages import BudgetSpent
from flexcosim.protocols.privacy.noise import NoiseRules, release
from flexcosim.protocols.wire import Floats, Message, Role

_WEAR = 0.1 * TYPICAL_PRICE  # in price units: what the stand-in asks, since true costs are secret
_BEST_EFFORT = Procedure(method="summed", groups=1, grouping="similar", tolerance=1, max_rounds=1)
_OF_THE_PTU = DeviceState | BidRequest | EnvelopeUpdate | Supposing | DimmingOrder | Activation


class StandIn(Agent):
    """`speaker` is an aggregator of one virtual battery. `follower` has the true devices."""

    role = Role.AGGREGATOR

    _rules: NoiseRules
    _speaker: Agent
    _follower: Agent
    _limited: bool  # whether the connection is the devices' alone
    _metered: bool  # whether the DSO has envelopes or dimming
    _ahead_mwh: float  # that the virtual battery has taken beyond its usual course
    _battery: Stores
    _periods: int  # of the day itself
    _terms: RecoveryTerms
    _state: DeviceState  # the true one, which only the follower gets

    def __init__(
        self,
        name: str,
        speaker: Recipe,
        follower: Recipe,
        rules: NoiseRules,
        alone: bool,
        metered: bool,
    ) -> None:
        self.name, self._rules, self._limited, self._metered = name, rules, alone, metered
        self._speaker, self._follower, self._ahead_mwh = speaker.build(), follower.build(), 0.0

    def problems(self) -> Problems:
        return problems_of(self._speaker)

    def hand_over(self) -> State:
        limit = {"dimmed_mw": self._follower.hand_over()["dimmed_mw"]}
        return {**self._speaker.hand_over(), **limit, "ahead_mwh": np.array([self._ahead_mwh])}

    def take_over(self, state: State) -> None:
        self._ahead_mwh = float(state["ahead_mwh"][0])
        self._speaker.take_over(state)
        self._follower.take_over(state)

    def handle(self, message: Message, sender: str) -> Answer:
        closing = isinstance(message, Gate) and message.stage is Stage.DISPATCH
        if self._metered and (closing or isinstance(message, _OF_THE_PTU)):
            return self._follower.handle(message, sender)
        match message:
            case Markups() if self._metered:
                return None
            case GridTerms(draft=False, energy_price=price):
                free = GridTariff(import_price=0 * price, export_price=0 * price)
                limits = message.model_copy(update={"tariff": free, "plans": False})
                converse(self._follower, limits, Message)
            case Handover() | HandoverRequest():
                return super().handle(message, sender)
            case DeviceForecast():
                return self._describe(message)
            case ScheduleRequest():
                return self._follow_plan()
            case DeviceState(slot=slot):
                self._state = message
                self._follower.handle(message, PLANT)
                message = DeviceState(slot=slot, energy_mwh=[self._ahead_mwh])
            case RecoveryTerms():
                self._terms = message
        answer = self._speaker.handle(message, sender)
        return self._intercept(answer) if isinstance(answer, Generator) else answer

    def _describe(self, day: DeviceForecast) -> Conversation[None]:
        rules, periods = self._rules, day.max_mw.size
        usual = Stores.of(day.usual, rules.hours, periods)
        owner = np.empty(0, np.int64) if day.owner is None else day.owner
        found = release(description(usual), owner, rules)
        battery = virtual_battery(found.parts, self._ahead_mwh, rules.hours)
        self._battery, self._periods = Stores.of(battery, rules.hours, periods), periods - day.ahead
        nothing, free = np.zeros(periods), np.full(periods, np.inf)
        self._terms = RecoveryTerms(price=nothing, end_price=0, below_mw=free, above_mw=free)
        limits = {"ahead": day.ahead, "min_mw": day.min_mw, "max_mw": day.max_mw}
        self._speaker.handle(DeviceForecast(envelope=battery, **limits), PLANT)
        own = {} if self._limited else {"min_mw": -free, "max_mw": free}
        self._follower.handle(day.model_copy(update=own), PLANT)
        yield from tell({PLANT: BudgetSpent(epsilon=rules.epsilon, clipped=found.clipped)})

    def _follow_plan(self) -> DeviceSchedule:
        """The devices take the plan nearest to the battery's, and hold no reserve."""
        plan = converse(self._speaker, ScheduleRequest(), DeviceSchedule)
        scale = self._rules.hours * TYPICAL_PRICE * price_unit()
        request = OfferRequest(
            procedure=_BEST_EFFORT,
            profiles=1,
            with_costs=True,
            end_price=self._terms.end_price,
            price_scale=scale,
            breach_price=100 * scale,
        )
        order = FlexOrder(power_mw=(plan.low_mw + plan.high_mw)[0] / 2)
        if self._metered:  # the virtual battery then keeps its plan
            self._ahead_mwh = self._battery.trajectory(order.power_mw[None])[0, self._periods - 1]
        for message in (request, order, self._terms.model_copy(update={"plan_stands": True})):
            converse(self._follower, message, Message)
        return converse(self._follower, ScheduleRequest(), DeviceSchedule)

    def _intercept(
        self, conversation: Conversation[Message | None]
    ) -> Conversation[Message | None]:
        """Carries the speaker's messages, but turns its setpoint into those of the true devices."""
        try:
            requests = dict(next(conversation))
            while True:
                if isinstance(told := requests.get(PLANT), DeviceSetpoints):
                    requests[PLANT] = self._follow(float(told.power_mw[0]))
                requests = dict(conversation.send((yield requests)))
        except StopIteration as end:
            reply: Message | None = end.value
            return reply

    def _follow(self, power_mw: float) -> Message:
        self._ahead_mwh += (
            self._rules.hours * power_mw + self._battery.inflow_mwh[0, self._state.slot]
        )
        curve = converse(self._follower, BidRequest(steps=1), BidCurve)
        told: list[Message] = []
        converse(
            self._follower, Activation(flexibility_mw=curve.reference_mw - power_mw), Message, told
        )
        return told[0]


def description(usual: Stores) -> list[Floats]:
    """The baseline, the room in power below and above it, and likewise in energy.

    Room is divided by the plan's hours, so that the sensitivity bounds its mean and not its sum.
    """
    baseline = usual.baseline_mw
    taken = usual.hours * baseline.cumsum(axis=1)
    emptiest, fullest = (accumulated(usual, energy) for energy in usual.extremes())
    power = np.stack([baseline - usual.min_mw, usual.max_mw - baseline], axis=1)
    energy = np.stack([taken - emptiest, fullest - taken], axis=1)
    span = usual.hours * usual.shape[1]
    return [baseline[:, None], np.maximum(power, 0) / span, np.maximum(energy, 0) / span]


def virtual_battery(parts: list[Floats], ahead_mwh: float, hours: float) -> Envelope:
    """Its energy is what it has taken beyond the usual. Its baseline gets back to none."""
    usual = parts[0][0]
    (less, more), (below, above) = hours * usual.size * np.maximum(parts[1:], 0)
    back = hours * (less if ahead_mwh > 0 else more).cumsum()
    course = np.sign(ahead_mwh) * np.maximum(abs(ahead_mwh) - back, 0)
    return make_envelope(
        1,
        usual.size,
        initial_mwh=ahead_mwh,
        inflow_mwh=-hours * usual,
        baseline_mw=np.clip(
            usual + np.diff(course, prepend=ahead_mwh) / hours, usual - less, usual + more
        ),
        min_mw=usual - less,
        max_mw=usual + more,
        min_mwh=np.minimum(-below, course),
        max_mwh=np.maximum(above, course),
        raise_cost=_WEAR * price_unit(),
        lower_cost=_WEAR * price_unit(),
        keeps_energy=1.0,
    )


def converse(agent: Agent, message: Message, _: type[M], told: list[Message] | None = None) -> M:
    """An exchange within one party. `told` gets what the agent has for the plant."""
    answer = agent.handle(message, PLANT)
    if isinstance(answer, Generator):
        try:
            requests = next(answer)
            while True:
                if told is not None and PLANT in requests:
                    told.append(requests[PLANT])
                requests = answer.send({})
        except StopIteration as end:
            answer = end.value
    return cast(M, answer)
