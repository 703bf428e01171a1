"""The aggregator: offers its devices and its children as one, and splits what is ordered."""

import numpy as np

from flexcosim.agents.agent import Agent, Handlers
from flexcosim.agents.aggregation.bids import Steps
from flexcosim.agents.aggregation.children import MONOLITHIC
from flexcosim.agents.aggregation.models import fleet_problem
from flexcosim.agents.aggregation.offers import device_offers, sum_offers
from flexcosim.agents.aggregation.recovery import Recovery
from flexcosim.agents.devices.envelope import Stores
from flexcosim.agents.solving.modes import solve_exclusive
from flexcosim.agents.solving.solver import Solver
from flexcosim.protocols.bus import PLANT, Conversation, tell
from flexcosim.protocols.messages.day_ahead import (
    FlexOffer,
    FlexOrder,
    OfferRequest,
    PriceOutlook,
    Prognosis,
    PrognosisRequest,
)
from flexcosim.protocols.messages.local import DeviceForecast, DeviceSetpoints, DeviceState
from flexcosim.protocols.messages.market import Activation, BidCurve, BidRequest, Disclosure
from flexcosim.protocols.wire import Role


class Aggregator(Agent):
    role = Role.AGGREGATOR

    def __init__(self, name: str, hours: float, recovery_hours: float) -> None:
        self.name = name
        self._hours, self._recovery_hours = hours, recovery_hours

    def handlers(self) -> Handlers:
        return {
            DeviceForecast: self._on_forecast,
            PrognosisRequest: self._report_baseline,
            OfferRequest: self._offer,
            FlexOrder: self._disaggregate,
            PriceOutlook: self._on_outlook,
            DeviceState: self._on_state,
            BidRequest: self._bid,
            Activation: self._activate,
        }

    def _on_forecast(self, forecast: DeviceForecast) -> None:
        self._stores = Stores.of(forecast.envelope, self._hours)
        self._plan_mw = self._stores.baseline_mw

    def _report_baseline(self, _: PrognosisRequest) -> Prognosis:
        return Prognosis(power_mw=self._plan_mw.sum(axis=0))

    def _offer(self, request: OfferRequest) -> FlexOffer | Disclosure:
        self._problem = fleet_problem(self._stores, request.end_price)
        if request.method == MONOLITHIC:
            return Disclosure(problem=self._problem.pack())
        offers = device_offers(self._stores, request.end_price)
        return FlexOffer(offers=(sum_offers(offers, self._hours),))

    def _disaggregate(self, order: FlexOrder) -> Prognosis:
        problem = self._problem
        if order.values is not None:
            self._plan_mw = order.values[problem["device_power"]]
        else:
            miss = problem.add_variables("miss", order.power_mw.size, curvature=1e6)
            rows = problem.add_rows("order", miss.size, order.power_mw)
            problem.add_terms(rows, miss)
            problem.add_terms(rows, problem["power"])
            solver = Solver(problem, f"the disaggregation of {self.name}")
            self._plan_mw = solve_exclusive(solver)["device_power"]
        return Prognosis(power_mw=self._plan_mw.sum(axis=0))

    def _on_outlook(self, outlook: PriceOutlook) -> None:
        self._recovery = Recovery(self._stores, self._plan_mw, outlook.price, self._recovery_hours)

    def _on_state(self, state: DeviceState) -> None:
        self._leeway = self._recovery.leeway(state.slot, state.energy_mwh)

    def _bid(self, request: BidRequest) -> BidCurve:
        leeway = self._leeway
        owners = np.arange(leeway.reference_mw.size)
        self._up = Steps(owners, leeway.reference_mw - leeway.min_mw, leeway.up_price)
        self._down = Steps(owners, leeway.max_mw - leeway.reference_mw, -leeway.down_price)
        up_mw, up_cost = self._up.curve(request.steps)
        down_mw, down_cost = self._down.curve(request.steps)
        return BidCurve(
            reference_mw=leeway.reference_mw.sum(),
            up_mw=up_mw,
            up_price=up_cost,
            down_mw=down_mw,
            down_price=-down_cost,
        )

    def _activate(self, order: Activation) -> Conversation[None]:
        given = self._up.fill(order.flexibility_mw) - self._down.fill(-order.flexibility_mw)
        return tell({PLANT: DeviceSetpoints(power_mw=self._leeway.reference_mw - given)})
