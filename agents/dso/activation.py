"""The DSO's day-ahead activation of flexibility for energy and reserve (Wen et al., section IV)."""

from dataclasses import dataclass, replace

import numpy as np

from flexcosim.agents.aggregation.children import Children, Goal
from flexcosim.agents.aggregation.methods import METHODS
from flexcosim.agents.dso.diagnosis import worst_limit
from flexcosim.agents.dso.extending import OrderExtender, extension_price
from flexcosim.agents.dso.hosting import Hosting, HostingRules
from flexcosim.agents.dso.import_model import ImportModel
from flexcosim.agents.grids.feeder import Feeder
from flexcosim.agents.grids.power_flow import Flow, Linear, PowerFlow, Takers, VoltageCollapse
from flexcosim.agents.solving.files import Posed, Problems
from flexcosim.agents.solving.problem import Problem, Solution
from flexcosim.protocols.bus import Conversation, ProtocolError, Unanswered, ask, ask_some, tell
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
from flexcosim.protocols.local.messages import Concession, GridForecast
from flexcosim.protocols.wire import Floats, Ints

_NO_RESERVE_MW = 1e-6
_MANY = 32  # aggregators, from which planning on all their profiles in each round takes too long
_FAR_LOADING = 1.5  # of a rating. Around a flow beyond it, the linear limits would leave no room
_LEAST_RESERVE_PRICE = 1e-3  # in price units: a band that earns less is not held


@dataclass(frozen=True)
class ActivationRules:
    procedure: Procedure | None  # with None, aggregators keep their baselines
    hosting: HostingRules
    values_stored_energy: bool  # at the day's mean price; otherwise the horizon's end is free
    billed: bool = False  # whether a tariff is due on the profile that an aggregator rests on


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
        self.feeder, self.void, self.slack = feeder, False, 0.0
        self.prognoses: dict[str, Prognosis] = {}
        self.prosumers_mw: dict[str, Floats] = {}  # which a user's extension may ask for
        self._procured: Goal | None = None
        self._hours, self._unserved_price = hours, hours * unserved_price
        self._physics = PowerFlow(feeder.grid, name)
        self._planning = PowerFlow(feeder.grid, name, lossless=not rules.hosting.ac_correction)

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
        """Order at the day's energy price."""
        yield from self.collect(day, np.empty(0, np.int64))
        yield from self.procure(self.goal(day.energy_price), day.energy_price)

    def collect(self, day: GridForecast, unit_positions: Ints) -> Conversation[None]:
        """Ask for offers. The feeder's limits will also hold for changes of the units given."""
        self._day, self._baselines, self._units_at = day, self.prognoses, unit_positions
        self._price, self._direction = profile_prices(day, self._hours)
        try:
            yield from self._collect()
        except Unanswered as missing:
            yield from self.give_up(missing)

    def give_up(self, missing: Unanswered) -> Conversation[None]:
        """All aggregators keep their baselines, and count as load from here on."""
        yield from fall_back(Rule.ACTIVATION_VOID, missing.args)
        self.void = True
        self._expect(self._baselines)
        yield from self._collect()

    def goal(self, energy_price: Floats, subject: str = "the day-ahead schedule") -> Goal:
        """Objective (14) within the feeder's limits. "unit_change" is each unit's lower output."""

        def build(problem: Problem, power: Ints) -> None:
            problem.cost[power] += self._price_at(energy_price)
            change = problem.add_variables("unit_change", (self._periods, self._units_at.size))
            both = np.hstack([power.T, np.tile(change, (self.children.request.profiles, 1))])
            self._limits.limit(problem, both, self.children.request.breach_price)
            if self.feeder.extensions:
                at_rest = np.ravel([self._direction <= 0, self._direction > 0])[: len(both)]
                self._orders.extend(problem, both, self._hours, at_rest)

        constrained = self._limits.has_limits or bool(self.feeder.extensions)
        goal = Goal(f"{subject} of {self._name}", build, constrained=constrained)
        if self.feeder.extensions or self._units_at.size:
            return goal
        price, breach_price = self._price_at(energy_price), self.children.request.breach_price
        return replace(goal, shared=self._limits.shared(price, breach_price))

    def problems(self) -> Problems:
        if self.void or (goal := self._procured) is None:
            return {}
        about = "What to order of the aggregators, on all that they offered. Costs are in money."
        return {"activation": lambda: Posed(self.children.problem(goal), about)}

    def import_model(self) -> ImportModel:
        """Return the import as the problems of `goal` see it, around the baselines."""
        at_rest = np.arange(self._periods) + self._periods * (self._direction > 0)
        fixed_mw = self._planned_mw[: self._periods, len(self._offering()) :]
        known_mw, count = self._known_mw[: self._periods], len(self._offering())
        units_at, day = self._units_at, self._day

        def linearise(taken_mw: Floats) -> Linear:
            less_output = self.feeder.grid.by_bus(units_at, taken_mw[:, count:])
            loads = self.feeder.forecast_loads(day, np.hstack([taken_mw[:, :count], fixed_mw]))
            return self._physics.linearise(loads[0] + less_output, loads[1], self._takers)

        return ImportModel(at_rest, known_mw, linearise)

    def procure(
        self, goal: Goal, energy_price: Floats, planned: Solution | None = None
    ) -> Conversation[Solution | None]:
        """Order the best plan for `goal`, or one that a planner has made, and pay for it."""
        children, names = self.children, self._offering()
        if not names:
            return planned
        try:
            plan, told = yield from (
                children.confirm(goal, planned) if planned else children.procure(goal)
            )
            self._expect(told)
            self.slack, self._procured = children.slack(plan), goal
            congestion = children.congestion
            if congestion is None:
                congestion = self._limits.congestion_price(children.priced)[: len(names)]
            if self.feeder.extensions:
                congestion = congestion + extension_price(children.priced, names)
            yield from self._settle(children, self._price_at(energy_price) + congestion)
            if children.request.profiles == 2:
                low, high = np.split(self._planned_mw.sum(axis=1), 2)
                order = ReserveOrder(direction=self._direction * (high - low > _NO_RESERVE_MW))
                self.prognoses = yield from ask(dict.fromkeys(names, order), Prognosis)
        except Unanswered as missing:
            yield from self.give_up(missing)
            return None
        return plan

    def profiles(self) -> tuple[Floats, Floats, Floats]:
        """Return the reference, the lowest and the highest profile, each PTU by aggregator."""
        reference = self._table([prognosis.power_mw for prognosis in self.prognoses.values()])
        return reference, self._planned_mw[: self._periods], self._planned_mw[-self._periods :]

    def position(self, day: GridForecast, unserved_mw: Floats | float) -> Prognosis:
        """The reference profile and the reserve, once all else is on its final schedule."""
        self._day = day
        reserves = [p.reserve_mw for p in self.prognoses.values() if p.reserve_mw is not None]
        return Prognosis(
            power_mw=self._linear(self.profiles()[0], unserved_mw=unserved_mw).flow.import_mw,
            reserve_mw=np.sum(reserves, axis=0) if reserves else None,
        )

    def baseline_import_mw(self, day: GridForecast) -> Floats:
        """This import leaves out the losses, since no AC flow need exist for the baselines."""
        loads = self.feeder.forecast_loads(day, self._planned_mw)
        return self._physics.without_losses(*loads).import_mw

    def concession(self) -> Concession | None:
        """The limit on which the aggregators' needs leave the day's plan furthest beyond it."""
        excess = self._hosting(self._planned_mw).caused_mw().reshape(-1, self._periods)
        excess = excess[:, : self._day.periods]
        profile, slot = np.unravel_index(excess.argmax(), excess.shape)

        def flow(consumption_mw: Floats) -> Flow:
            return self._linear(consumption_mw).flow.case(int(profile * self._periods + slot))

        feeder = self.feeder.under(self._day.limits, int(slot))
        if excess.max() < 1e-6 or feeder.excess(at := flow(self._planned_mw)) < 1e-4:
            return None
        try:
            without = flow(0 * self._planned_mw)
        except VoltageCollapse:  # their feed-in is what holds the feeder up
            without = None
        return Concession(slot=int(slot), cause=worst_limit(feeder, at, without))

    def loss_factors(self) -> Floats:
        """Return the import that a MW more takes on the present plan, PTU by aggregator."""
        return self._linear(self.profiles()[0]).import_factors()

    def spare_mw(self) -> tuple[Floats, Floats]:
        """How far each aggregator can count on going below its lowest and above its highest."""
        periods = self._day.energy_price.size
        below, above = self._hosting(self._planned_mw).spare_mw()
        if self.feeder.extensions and self.feeder.aggregators:
            room = self._extender(self.feeder, self._planned_mw, self._linear(self._planned_mw))
            below, above = np.minimum([below, above], [room.spare_mw(-1), room.spare_mw(1)])
        return below[:periods], above[-periods:]

    def _extender(self, moved: Feeder, known_mw: Floats, known: Linear) -> OrderExtender:
        told = {n: p.power_mw for n, p in self.prognoses.items() if n not in moved.aggregators}
        return OrderExtender(moved, known_mw, known, self._day.output_mw, told | self.prosumers_mw)

    def _expect(self, prognoses: dict[str, Prognosis]) -> None:
        self.prognoses = prognoses
        self._planned_mw = self._table([prognosis.power_mw for prognosis in prognoses.values()])

    def _offering(self) -> tuple[str, ...]:
        return () if self.void else self.feeder.aggregators

    def _collect(self) -> Conversation[None]:
        procedure, names = self._rules.procedure, self._offering()
        if procedure is None:
            raise ProtocolError(f"{self._name} takes no offers under these rules")
        request = self._request(procedure, self._price)
        self._baseline_mw = known_mw = np.tile(self._planned_mw, (request.profiles, 1))
        offering = self.feeder.only(names)
        self._takers = takers = offering.takers + Takers.of_units(self._units_at)
        try:
            known, collapses = self._linear(known_mw, takers), False
        except VoltageCollapse:  # uncontrolled, the devices would draw more than it can carry
            known_mw, collapses = 0 * known_mw, True
            known = self._linear(known_mw, takers)
        in_force = self._in_force(known_mw)
        loading = (known.flow.line_mva / in_force.grid.rating_mva).max(axis=1, initial=0)
        if (far := loading > _FAR_LOADING).any():
            known_mw = known_mw / np.where(far, loading, 1)[:, None]
            known = self._linear(known_mw, takers)
        self._known_mw = np.pad(known_mw[:, : len(names)], [(0, 0), (0, self._units_at.size)])
        self._limits = Hosting(in_force, self._rules.hosting, self._known_mw, known)
        self._orders = self._extender(offering, self._known_mw, known)
        beyond = collapses or far.reshape(-1, self._periods)[:, : self._day.periods].any()
        self._safe = self._limits.within_limits(self._day.periods, self._periods) and not beyond
        method = METHODS[procedure.method]
        self.children = yield from method.collect(names, request, self._price.size, self._hours)

    def _price_at(self, energy_price: Floats) -> Floats:
        """`profile_prices` for another energy price, with the reserve's directions as they are."""
        at_rest = np.array([self._direction <= 0, self._direction > 0])
        change = self._hours * (energy_price - self._day.energy_price) * at_rest
        return np.asarray(self._price + change.ravel()[: self._price.size])

    def _request(self, procedure: Procedure, price: Floats) -> OfferRequest:
        energy_price = self._day.energy_price
        scale = max(np.abs(price).mean(), self._unserved_price / 300)
        billed_band = self._rules.billed and price.size > energy_price.size
        return OfferRequest(
            procedure=procedure,
            profiles=price.size // energy_price.size,
            with_costs=True,
            end_price=energy_price.mean() * self._rules.values_stored_energy,
            price_scale=scale,
            breach_price=max(self._unserved_price, 100 * scale),
            price=price if METHODS[procedure.method].needs_price else None,
            many=len(self._offering()) >= _MANY,
            rests_high=self._direction > 0 if billed_band else None,
        )

    def _settle(self, children: Children, nodal: Floats) -> Conversation[None]:
        """Eq. 32. By duality it is each aggregator's move from its baseline at the nodal prices.

        That form also serves an aggregator that commits to less than it was ordered. Only the
        day itself is paid for.
        """
        names, settlements, day = self.feeder.aggregators, {}, self._day.periods
        valuations = yield from children.value(dict(zip(names, nodal, strict=True)))
        binding = nodal * (np.arange(nodal.shape[1]) % self._periods < day)
        for i, name in enumerate(names):
            value, ordered = valuations[name], children.ordered[name].power_mw
            payment = binding[i] @ (self._baseline_mw[:, i] - self._planned_mw[:, i])
            as_ordered = binding[i] @ (self._baseline_mw[:, i] - ordered)
            energy_part = value.energy_part
            if day < self._periods:  # the energy that it takes past midnight has a worth too
                energy_part = as_ordered - value.worth[:2, :day].sum()
            delivered = payment / as_ordered if abs(as_ordered) > 1e-9 * price_unit() else 1
            settlements[name] = FlexSettlement(
                payment=payment,
                energy_part=energy_part * delivered,
                ranges=value.ranges[:, :day],
                prices=(value.worth / np.where(value.ranges > 1e-7, value.ranges, np.inf))[:, :day],
                baseline_within_limits=self._safe,
            )
        yield from tell(settlements)

    def _table(self, profiles: list[Floats]) -> Floats:
        return np.transpose(profiles) if profiles else np.zeros((self._periods, 0))

    def _hosting(self, consumption_mw: Floats) -> Hosting:
        feeder, known = self._in_force(consumption_mw), self._linear(consumption_mw)
        return Hosting(feeder, self._rules.hosting, consumption_mw, known)

    def _in_force(self, profiles_mw: Floats) -> Feeder:
        """Return the feeder with the limits of each row. The rows may cover the day twice."""
        return self.feeder.under(self._day.limits, np.arange(len(profiles_mw)) % self._periods)

    def _linear(
        self, taken_mw: Floats, takers: Takers | None = None, unserved_mw: Floats | float = 0.0
    ) -> Linear:
        loads = self.feeder.forecast_loads(self._day, taken_mw, unserved_mw)
        return self._planning.linearise(*loads, takers or self.feeder.takers)
