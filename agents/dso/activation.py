"""The DSO's day-ahead activation of flexibility for energy and reserve (Wen et al., section IV)."""

from dataclasses import dataclass

import numpy as np

from flexcosim.agents.aggregation.children import Children, Goal
from flexcosim.agents.aggregation.methods import METHODS
from flexcosim.agents.dso.hosting import Hosting, HostingRules
from flexcosim.agents.grids.feeder import Feeder
from flexcosim.agents.grids.linear_flow import linear_flow
from flexcosim.agents.grids.power_flow import Flow, PowerFlow, VoltageCollapse
from flexcosim.agents.solving.problem import Problem
from flexcosim.protocols.bus import Conversation, Unanswered, ask, ask_some, tell
from flexcosim.protocols.currency import price_unit
from flexcosim.protocols.fallbacks import Rule, fall_back
from flexcosim.protocols.hierarchy.messages import (
    FlexSettlement,
    OfferRequest,
    Procedure,
    Prognosis,
    PrognosisRequest,
    ReserveOrder,
)
from flexcosim.protocols.local.messages import GridForecast
from flexcosim.protocols.wire import Floats, Ints

_NO_RESERVE_MW = 1e-6
_LEAST_RESERVE_PRICE = 1e-3  # in price units: a band that earns less is not held


@dataclass(frozen=True)
class ActivationRules:
    procedure: Procedure | None  # with None, aggregators keep their baselines
    hosting: HostingRules
    values_stored_energy: bool  # at the day's mean price; otherwise the horizon's end is free


def profile_prices(day: GridForecast, hours: float) -> tuple[Floats, Ints]:
    """Objective (14) as prices on the lowest and the highest profile, and each PTU's direction.

    By eq. 16 the objective is linear in the reference, which so lies on one of the two: on the
    lowest, and the band is down-reserve (-1); or on the highest, and it is up-reserve (+1).
    """
    energy = day.energy_price
    if day.reserve_up_price is None or day.reserve_down_price is None:
        return hours * energy, np.zeros(energy.size, np.int64)
    as_up, as_down = day.reserve_up_price - energy, day.reserve_down_price
    up = (as_up > as_down) & (day.reserve_up_price > 0)
    band = np.where(up, as_up, np.where(as_down > 0, as_down, -_LEAST_RESERVE_PRICE * price_unit()))
    return hours * np.concatenate([energy + band, -band]), np.where(up, 1, -1)


class Activator:
    """Schedules one feeder's aggregators, of which it sees the offers alone."""

    def __init__(
        self, name: str, feeder: Feeder, rules: ActivationRules, hours: float, unserved_price: float
    ) -> None:
        self._name, self._whole, self._rules = name, feeder, rules
        self.feeder, self.void = feeder, False
        self.prognoses: dict[str, Prognosis] = {}
        self._hours, self._unserved_price = hours, hours * unserved_price
        self._power_flow = PowerFlow(feeder.grid, name)

    @property
    def trades(self) -> bool:
        return bool(self.feeder.aggregators) and self._rules.procedure is not None

    def open_day(self, periods: int) -> Conversation[None]:
        """Aggregators that give no baseline are left out of `feeder` for the day."""
        self._periods, names = periods, self._whole.aggregators
        told = yield from ask_some(dict.fromkeys(names, PrognosisRequest()), Prognosis)
        yield from fall_back(Rule.NOTHING_SCHEDULED, (name for name in names if name not in told))
        self.feeder, self.void = self._whole.only(list(told)), False
        self._expect(told)

    def activate(self, day: GridForecast) -> Conversation[None]:
        self._day, baselines = day, self.prognoses
        if self._rules.procedure is None:
            return
        try:
            self.prognoses = yield from self._activate(self._rules.procedure, baselines)
        except Unanswered as missing:
            yield from fall_back(Rule.ACTIVATION_VOID, missing.args)
            self.void = True
            self._expect(baselines)

    def profiles(self) -> tuple[Floats, Floats, Floats]:
        """The reference, the lowest and the highest, each PTU by aggregator."""
        reference = self._table([prognosis.power_mw for prognosis in self.prognoses.values()])
        return reference, self._planned_mw[: self._periods], self._planned_mw[-self._periods :]

    def position(self, day: GridForecast, unserved_mw: Floats | float) -> Prognosis:
        """The reference profile and the reserve, once all else is on its final schedule."""
        self._day = day
        reserves = [p.reserve_mw for p in self.prognoses.values() if p.reserve_mw is not None]
        return Prognosis(
            power_mw=self._flow(self.profiles()[0], unserved_mw).import_mw,
            reserve_mw=np.sum(reserves, axis=0) if reserves else None,
        )

    def spare_mw(self) -> tuple[Floats, Floats]:
        """How far each aggregator can count on going below its lowest and above its highest."""
        periods = self._day.energy_price.size
        below, above = self._hosting(self._planned_mw).spare_mw()
        return below[:periods], above[-periods:]

    def _expect(self, prognoses: dict[str, Prognosis]) -> None:
        self.prognoses = prognoses
        self._planned_mw = self._table([prognosis.power_mw for prognosis in prognoses.values()])

    def _activate(
        self, procedure: Procedure, baselines: dict[str, Prognosis]
    ) -> Conversation[dict[str, Prognosis]]:
        price, direction = profile_prices(self._day, self._hours)
        request, names = self._request(procedure, price), self.feeder.aggregators
        baseline_mw = np.tile(self._planned_mw, (request.profiles, 1))
        try:
            hosting = self._hosting(baseline_mw)
            safe = hosting.within_limits
        except VoltageCollapse:  # uncontrolled, the devices would draw more than it can carry
            hosting, safe = self._hosting(0 * baseline_mw), False

        def build(problem: Problem, power: Ints) -> None:
            problem.cost[power] += price
            hosting.limit(problem, power.T, request.breach_price)

        children = yield from METHODS[procedure.method].collect(
            names, request, price.size, self._hours
        )
        goal = Goal(
            f"the day-ahead schedule of {self._name}", build, constrained=hosting.has_limits
        )
        _, prognoses = yield from children.procure(goal)
        self._expect(prognoses)
        nodal = price + hosting.congestion_price(children.priced)
        yield from self._settle(children, nodal, baseline_mw.T, safe)
        if request.profiles == 1:
            return prognoses
        low, high = np.split(self._planned_mw.sum(axis=1), 2)
        order = ReserveOrder(direction=direction * (high - low > _NO_RESERVE_MW))
        return (yield from ask(dict.fromkeys(baselines, order), Prognosis))

    def _request(self, procedure: Procedure, price: Floats) -> OfferRequest:
        energy_price = self._day.energy_price
        scale = max(np.abs(price).mean(), self._unserved_price / 300)
        return OfferRequest(
            procedure=procedure,
            profiles=price.size // energy_price.size,
            with_costs=True,
            end_price=energy_price.mean() * self._rules.values_stored_energy,
            price_scale=scale,
            breach_price=max(self._unserved_price, 100 * scale),
            price=price if METHODS[procedure.method].needs_price else None,
        )

    def _settle(
        self, children: Children, nodal: Floats, baseline_mw: Floats, baseline_within_limits: bool
    ) -> Conversation[None]:
        """Eq. 32. By duality it is each aggregator's move from its baseline at the nodal prices.

        That form also serves an aggregator that commits to less than it was ordered.
        """
        names, settlements = self.feeder.aggregators, {}
        valuations = yield from children.value(dict(zip(names, nodal, strict=True)))
        for i, name in enumerate(names):
            value, ordered = valuations[name], children.ordered[name].power_mw
            payment = nodal[i] @ (baseline_mw[i] - self._planned_mw[:, i])
            as_ordered = nodal[i] @ (baseline_mw[i] - ordered)
            settlements[name] = FlexSettlement(
                payment=payment,
                energy_part=value.energy_part
                * (payment / as_ordered if abs(as_ordered) > 1e-9 * price_unit() else 1),
                ranges=value.ranges,
                prices=value.worth / np.where(value.ranges > 1e-7, value.ranges, np.inf),
                baseline_within_limits=baseline_within_limits,
            )
        yield from tell(settlements)

    def _table(self, profiles: list[Floats]) -> Floats:
        """PTU by aggregator."""
        return np.transpose(profiles) if profiles else np.zeros((self._periods, 0))

    def _hosting(self, consumption_mw: Floats) -> Hosting:
        return Hosting(self.feeder, self._rules.hosting, consumption_mw, self._flow(consumption_mw))

    def _flow(self, consumption_mw: Floats, unserved_mw: Floats | float = 0.0) -> Flow:
        loads = self.feeder.forecast_loads(self._day, consumption_mw, unserved_mw)
        if self._rules.hosting.ac_correction:
            return self._power_flow.solve(*loads)
        return linear_flow(self.feeder.grid, *loads)
