"""The distribution system operator: keeps its feeder safe, and sells what flexibility is left."""

from dataclasses import dataclass

import numpy as np

from flexcosim.agents.agent import Agent, Handlers
from flexcosim.agents.aggregation.children import Goal
from flexcosim.agents.aggregation.methods import METHODS
from flexcosim.agents.grids.feeder import Feeder
from flexcosim.agents.grids.power_flow import Flow, PowerFlow
from flexcosim.agents.models.feeder_dispatch import FeederDispatch
from flexcosim.agents.models.hosting import Hosting
from flexcosim.agents.solving.problem import Problem, Solution
from flexcosim.protocols.bus import PLANT, Conversation, ask, tell
from flexcosim.protocols.messages.day_ahead import (
    OfferRequest,
    PriceOutlook,
    Procedure,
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
from flexcosim.protocols.wire import Floats, Ints, Role


@dataclass(frozen=True)
class DsoRules:
    """The public rules that a DSO trades by."""

    hours: float  # of a PTU
    unserved_price: float
    procedure: Procedure | None  # with None, aggregators keep their baselines day-ahead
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
        below, above = self._hosting.spare_mw()
        terms = RecoveryTerms(price=outlook.price, below_mw=below, above_mw=above)
        return tell(dict.fromkeys(self._feeder.aggregators, terms))

    def _schedule_day(self, request: PrognosisRequest) -> Conversation[Prognosis]:
        prognoses = yield from ask(dict.fromkeys(self._feeder.aggregators, request), Prognosis)
        self._host(prognoses)
        if prognoses and self._rules.procedure is not None:
            self._host((yield from self._activate(self._rules.procedure)))
        return Prognosis(power_mw=self._hosting.flow.import_mw)

    def _activate(self, procedure: Procedure) -> Conversation[dict[str, Prognosis]]:
        """Order the profiles that cost least at the wholesale price, within the feeder's limits."""
        hours, method = self._rules.hours, METHODS[procedure.method]
        price, unserved_price = hours * self._day.energy_price, hours * self._rules.unserved_price
        price_scale = max(np.abs(price).mean(), unserved_price / 300)
        breach_price = max(unserved_price, 100 * price_scale)
        request = OfferRequest(
            procedure=procedure,
            with_costs=True,
            end_price=self._day.energy_price.mean(),
            price_scale=price_scale,
            breach_price=breach_price,
            price=price if method.needs_price else None,
        )

        def build(problem: Problem, power: Ints) -> None:
            problem.cost[power] += price
            self._hosting.limit(problem, power.T, breach_price)

        children = yield from method.collect(self._feeder.aggregators, request, price.size, hours)
        goal = Goal(f"the day-ahead schedule of {self.name}", build, constrained=True)
        _, prognoses = yield from children.procure(goal)
        return prognoses

    def _host(self, prognoses: dict[str, Prognosis]) -> None:
        profiles = np.array([prognosis.power_mw for prognosis in prognoses.values()])
        consumption_mw = profiles.reshape(-1, len(self._day.load_mw)).T
        self._hosting = Hosting(self._feeder, consumption_mw, self._forecast_flow(consumption_mw))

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
