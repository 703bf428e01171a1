"""The distribution system operator: keeps its feeder safe, and sells what flexibility is left."""

from dataclasses import dataclass

import numpy as np

from flexcosim.agents.agent import Agent, Handlers
from flexcosim.agents.aggregation.children import collect_offers
from flexcosim.agents.grids.feeder import Feeder
from flexcosim.agents.grids.power_flow import Flow, PowerFlow
from flexcosim.agents.models.feeder_dispatch import FeederDispatch
from flexcosim.agents.models.hosting import limit_feeder
from flexcosim.agents.solving.modes import solve_exclusive
from flexcosim.agents.solving.problem import Problem, Solution
from flexcosim.agents.solving.solver import Solver
from flexcosim.protocols.bus import PLANT, Conversation, ask, tell
from flexcosim.protocols.messages.day_ahead import (
    OfferRequest,
    PriceOutlook,
    Prognosis,
    PrognosisRequest,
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
from flexcosim.protocols.wire import Floats, Role


@dataclass(frozen=True)
class DsoRules:
    """The public rules that a DSO trades by."""

    hours: float  # of a PTU
    unserved_price: float
    method: str | None  # of aggregation; with None, aggregators keep their baselines day-ahead
    bid_steps: int | None


class Dso(Agent):
    role = Role.DSO

    def __init__(self, name: str, feeder: Feeder, rules: DsoRules) -> None:
        self.name = name
        self._feeder, self._rules = feeder, rules
        self._power_flow = PowerFlow(feeder.grid, name)
        self._dispatch = FeederDispatch(name, feeder, rules.unserved_price)

    def handlers(self) -> Handlers:
        return {
            GridForecast: self._on_forecast,
            PrognosisRequest: self._schedule_day,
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

    def _on_nowcast(self, nowcast: Nowcast) -> None:
        self._now = nowcast

    def _on_outlook(self, outlook: PriceOutlook) -> Conversation[None]:
        self._outlook = outlook.price
        return tell(dict.fromkeys(self._feeder.aggregators, outlook))

    def _schedule_day(self, request: PrognosisRequest) -> Conversation[Prognosis]:
        prognoses = yield from ask(dict.fromkeys(self._feeder.aggregators, request), Prognosis)
        if prognoses and self._rules.method is not None:
            prognoses = yield from self._activate(self._rules.method, self._profiles(prognoses))
        return Prognosis(power_mw=self._forecast_flow(self._profiles(prognoses)).import_mw)

    def _activate(self, method: str, baseline_mw: Floats) -> Conversation[dict[str, Prognosis]]:
        """Order the profiles that cost least at the wholesale price, within the feeder's limits."""
        price, hours = self._day.energy_price, self._rules.hours
        request = OfferRequest(method=method, end_price=price.mean())
        children = yield from collect_offers(self._feeder.aggregators, request, hours)
        problem = Problem()
        power = children.attach(problem).T
        problem.cost[power] += hours * price[:, None]
        limit_feeder(problem, self._feeder, power, baseline_mw, self._forecast_flow(baseline_mw))
        solution = solve_exclusive(Solver(problem, f"the day-ahead schedule of {self.name}"))
        return (yield from children.order(solution))

    def _profiles(self, prognoses: dict[str, Prognosis]) -> Floats:
        profiles = np.array([prognosis.power_mw for prognosis in prognoses.values()])
        return profiles.reshape(-1, len(self._day.load_mw)).T

    def _forecast_flow(self, consumption_mw: Floats) -> Flow:
        day, units = self._day, self._feeder.units
        mvar = np.clip(0, units.min_mvar, units.max_mvar)
        return self._power_flow.solve(
            *self._feeder.net_loads(day.load_mw, day.load_mvar, day.output_mw, mvar, consumption_mw)
        )

    def _take_position(self, _: PositionRequest) -> Conversation[Position]:
        request = BidRequest(steps=self._rules.bid_steps)
        self._bids = yield from ask(dict.fromkeys(self._feeder.aggregators, request), BidCurve)
        bids, expected_price = list(self._bids.values()), self._outlook[self._now.slot]
        return Position(import_mw=self._dispatch.open(self._day, self._now, bids, expected_price))

    def _propose(self, signal: PriceSignal) -> Proposal:
        return Proposal(flexibility_mw=self._dispatch.propose(signal))

    def _commit(self, award: Award) -> Commitment:
        return Commitment(flexibility_mw=self._dispatch.commit(award))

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
        setpoints = GridSetpoints(
            scheduled_mw=self._day.output_mw[self._now.slot],
            reference_mw=self._dispatch.reference_mw,
            output_mw=chosen.output_mw,
            output_mvar=chosen.output_mvar,
            unserved_mw=chosen.unserved_mw,
            surplus_mw=np.zeros_like(chosen.unserved_mw),
        )
        yield from tell({PLANT: setpoints})
