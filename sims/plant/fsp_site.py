"""An FSP's resources as they really behave, and the wind error behind the same meter."""

from dataclasses import dataclass, replace

import numpy as np

from flexcosim.agents.agent import State
from flexcosim.agents.devices.envelope import Stores, make_envelope
from flexcosim.agents.devices.fleet import Fleet
from flexcosim.agents.fsp.resources import FuelCells, GasBoilers
from flexcosim.protocols.local.fsp import (
    Policy,
    PortfolioForecast,
    PortfolioPlan,
    PortfolioSetpoints,
    Purchase,
    Score,
    ServiceRequest,
)
from flexcosim.protocols.local.messages import Envelope
from flexcosim.protocols.wire import Floats, Message
from flexcosim.sims.building.fsps.providers import WIND_ERROR, Provider
from flexcosim.sims.building.surprises.spells import Spell, during_any
from flexcosim.sims.plant.needs import missed_mwh
from flexcosim.sims.plant.readings import SiteReading
from flexcosim.sims.plant.site import Site
from flexcosim.sims.plant.usual import UsualCourse

HEAT_TOLERANCE_MW = 1e-5


@dataclass(frozen=True)
class FspReading(SiteReading):
    """`power_mw` is electric, and the last device is the wind error. Fuel is no owner's cost."""

    heat_mw: Floats  # by device: fed into its network, after the network's losses
    fuel_cost: float
    policy: str
    request_mw: float
    unserved_mw: float
    sold_mw: float
    firm_mw: float  # bought intraday, and so part of its day-ahead position
    exercised_mw: float
    intraday_fee: float


class FspSite(Site):
    """Fleets step as under an aggregator. On top come ramps, heat networks and the policy."""

    def __init__(
        self,
        provider: Provider,
        usual: UsualCourse | None = None,
        cuts: tuple[Spell, ...] = (),
        hindsight: bool = True,
    ) -> None:
        """With `hindsight`, as in a study, the FSP is told the day's true imbalance price."""
        super().__init__(provider.node, provider.draws.horizon.hours, usual)
        self.provider, self._cuts, self._hindsight = provider, cuts, hindsight
        self._counts_lack = False  # what its resources miss is heat
        self._last_mw = [np.full(len(fleet), np.nan) for fleet in self._fleets]
        self._told: PortfolioSetpoints | None = None

    def hand_over(self) -> State:
        """All that an FSP carries across midnight, by resource."""
        own = {"state": np.concatenate(self.states), "last_mw": np.concatenate(self._last_mw)}
        return own | dict(self._usual.hand_over() if self._usual else {})

    def take_over(self, state: State) -> None:
        cuts = np.cumsum([len(fleet) for fleet in self._fleets])[:-1]
        self.states, self._last_mw = (
            np.split(np.array(state[key], float), cuts) for key in ("state", "last_mw")
        )
        if self._usual:
            self._usual.take_over(state)

    def forecast(self, ptus: range, ahead: int = 0) -> PortfolioForecast:
        provider, self._fleets = self.provider, self.provider.node.fleets  # no policy holds yet
        connection = self.open_day(ptus, ahead)
        requests, fresh = provider.requests(ptus)
        self.day = PortfolioForecast(
            periods=len(ptus),
            envelope=self._resources(self._fleets),
            links=provider.links(self._rows, self._last_mw),
            min_mw=connection.min_mw,
            max_mw=connection.max_mw,
            energy_price=provider.energy_price[ptus.start : ptus.stop + ahead],
            goes_on=not ahead and ptus.stop < provider.draws.horizon.simulated,
            imbalance_price=provider.expected_imbalance_price(ptus, self._hindsight),
            policies=self._policies(ptus),
            purchases=tuple(Purchase(**dict(spec)) for spec in provider.spec.purchases),
            request_memory=provider.request_memory,
            requests_mw=requests,
            fresh_mw=fresh,
        )
        return self.day

    def observation(self, slot: int) -> ServiceRequest:
        return ServiceRequest(
            slot=slot, request_mw=self.provider.request_mw[self._day.start + slot]
        )

    def handle(self, message: Message) -> None:
        if isinstance(message, PortfolioPlan):
            self.plan = message
            self._fleets = self.provider.fleets_under[self.case.policy]
        elif isinstance(message, PortfolioSetpoints):
            self._told = message

    @property
    def case(self) -> Score:
        """The policy and the purchase in force."""
        return self.plan.scores[self.plan.chosen]

    @property
    def firm_mw(self) -> Floats:
        """What it has bought intraday for certain, by PTU."""
        case = self.case
        return case.purchase_mw * (case.purchase is not None and not case.purchase.option)

    @property
    def position_mw(self) -> Floats:
        return np.asarray(
            self.day.links.electric @ self.plan.power_mw[:, : self.day.periods] + self.firm_mw
        )

    def deliver(self, ptu: int) -> FspReading:
        told, self._told = self._told, None
        if told is None:
            raise RuntimeError(f"{self._node.name} has given no setpoints")
        own, links, slot = self.follow(ptu, told.power_mw), self.day.links, ptu - self._day.start
        request = float(self.provider.request_mw[ptu]) * (not self._cut_off(ptu))
        electric = links.electric * own.power_mw
        heat = links.heat_per_mw * own.power_mw
        # No network stores heat. One that is out of balance has failed all that hangs on it.
        unbalanced = np.abs(np.bincount(links.network + 1, heat))[links.network + 1]
        burns = np.isin(own.kinds, (FuelCells.kind, GasBoilers.kind))
        policy = next(policy for policy in self.day.policies if policy.name == self.case.policy)
        owners, true_cost = (
            np.append(cost * ~burns, policy.cost / self.day.periods)
            for cost in (own.owner_cost, own.true_cost)
        )
        purchase, bought = self.case.purchase, float(self.case.purchase_mw[slot])
        position = self.position_mw[slot] + told.exercised_mw
        unserved = float(electric.sum() + request + told.sold_mw - position)
        return FspReading(
            names=np.append(own.names, WIND_ERROR),
            kinds=np.append(own.kinds, WIND_ERROR),
            power_mw=np.append(electric, request),
            state=np.append(own.state, 0),
            energy_mwh=np.append(own.energy_mwh, 0),
            owner_cost=owners,
            remuneration=owners,
            shortfall_mw=np.append(np.abs(own.power_mw - told.power_mw), 0),
            need_unmet=np.append(own.need_unmet | (unbalanced > HEAT_TOLERANCE_MW), False),
            gained_mwh=np.append(own.gained_mwh, 0),
            true_cost=true_cost,
            heat_mw=np.append(heat, 0),
            fuel_cost=float(own.owner_cost[burns].sum()),
            policy=policy.name,
            request_mw=request,
            unserved_mw=unserved,
            missed_mwh=None if own.missed_mwh is None else np.append(own.missed_mwh, 0),
            undelivered_mw=unserved * self._cut_off(ptu),
            sold_mw=told.sold_mw,
            firm_mw=float(self.firm_mw[slot]),
            exercised_mw=told.exercised_mw,
            intraday_fee=0.0 if purchase is None else purchase.fee * self._hours * abs(bought),
        ).only(np.append(self.today, True))

    def follow(self, ptu: int, setpoint_mw: Floats) -> SiteReading:
        """Step each resource, electric or thermal, as far as its ramp allows."""
        links, last = self.day.links, self._of_present(self._last_mw)
        wanted = np.fmin(np.fmax(setpoint_mw, last - links.ramp_mw), last + links.ramp_mw)
        cut = (links.electric != 0) & self._cut_off(ptu)
        # Without its electric sources, all users of a heat network get the same share less.
        fed, taken = (
            np.bincount(links.network + 1, np.maximum(sign * links.heat_per_mw * wanted * ~cut, 0))
            for sign in (1, -1)
        )
        short = np.maximum(1 - fed / np.maximum(taken, 1e-12), 0)[links.network + 1] * cut.any()
        lacking = short * np.maximum(-links.heat_per_mw * wanted, 0)
        reading = self._step(ptu, wanted * ~cut - lacking, cut)
        missed = None
        if self._cuts:
            pairs = zip(self._fleets, self.states, strict=True)
            missed = self._of_present([missed_mwh(f, ptu, s, bool(cut.any())) for f, s in pairs])
            missed = np.where(links.electric != 0, missed, self._hours * lacking)
        reading = replace(reading, missed_mwh=missed)
        parts = np.split(
            np.where(cut, np.nan, reading.power_mw),
            np.cumsum([rows.size for rows in self._rows])[:-1],
        )
        for powers, rows, part in zip(self._last_mw, self._rows, parts, strict=True):
            powers[rows] = part
        return reading

    def _cut_off(self, ptu: int) -> bool:
        return bool(during_any(self._cuts, range(ptu, ptu + 1))[0])

    def _policies(self, ptus: range) -> tuple[Policy, ...]:
        share, policies = len(ptus) / self.provider.draws.horizon.place_in_day(ptus.start)[1], []
        for spec in self.provider.policies:
            envelope = self._resources(self.provider.fleets_under[spec.name])
            stores = Stores.of(envelope, self._hours, len(ptus) + self._ahead)
            bounds = {"min_mwh": stores.min_mwh, "max_mwh": stores.max_mwh}
            policies.append(Policy(name=spec.name, cost=share * spec.daily_cost, **bounds))
        return tuple(policies)

    def _resources(self, fleets: list[Fleet]) -> Envelope:
        periods = len(self._day) + self._ahead
        return self._envelope(fleets) or make_envelope(0, periods, min_mw=0.0, max_mw=0.0)
