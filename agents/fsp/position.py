"""An FSP's part in its DSO's day-ahead activation: a position, with no room around it."""

import numpy as np

from flexcosim.agents.agent import Handlers
from flexcosim.agents.aggregation.methods import METHODS
from flexcosim.agents.aggregation.pool import Pool
from flexcosim.agents.aggregation.strategies import truthful
from flexcosim.agents.devices.envelope import make_envelope
from flexcosim.protocols.bus import Conversation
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
    ValuationRequest,
)
from flexcosim.protocols.local.messages import DeviceForecast
from flexcosim.protocols.wire import Floats, Message


class FirmPosition:
    """It offers one rigid load by the method in force, so the DSO plans its grid around it."""

    power_mw: Floats

    def __init__(self, name: str, hours: float) -> None:
        self._name, self._hours = name, hours

    def handlers(self) -> Handlers:
        return {
            PrognosisRequest: lambda _: Prognosis(power_mw=self.power_mw),
            OfferRequest: self._offer,
            ProfileRequest: self._follow_up,
            RestartRequest: self._follow_up,
            FlexOrder: self._confirm,
            ValuationRequest: lambda request: self._method.value(request.price),
            FlexSettlement: lambda _: None,  # the ledger books it
            ReserveOrder: lambda order: Prognosis.with_reserve(self._profiles_mw, order.direction),
            RecoveryTerms: lambda _: None,  # it recovers behind its own meter
        }

    def _offer(self, request: OfferRequest) -> Conversation[Message]:
        power, free = self.power_mw, np.full(self.power_mw.size, np.inf)
        load = make_envelope(1, power.size, baseline_mw=power, min_mw=power, max_mw=power)
        forecast = DeviceForecast(envelope=load, min_mw=-free, max_mw=free)
        pool = Pool(self._name, forecast, truthful, self._hours)
        self._method = METHODS[request.procedure.method](pool, (), request)
        self._profiles_mw = np.tile(power, request.profiles)
        return self._method.offer()

    def _follow_up(self, message: Message) -> Conversation[Message]:
        return self._method.follow_up(message)

    def _confirm(self, order: FlexOrder) -> Conversation[Prognosis]:
        yield from self._method.deliver(order)
        return Prognosis(power_mw=self._profiles_mw)
