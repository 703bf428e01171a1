"""An aggregator's appliances and adjustable loads, as they really behave."""

from dataclasses import dataclass

import numpy as np

from flexcosim.agents.prosumers.appliances import ApplianceModel, ProsumerRules
from flexcosim.protocols.rescheduling.messages import HomesForecast, HomesSetpoints
from flexcosim.protocols.wire import Floats, Ints
from flexcosim.sims.building.devices.appliances import Owners
from flexcosim.sims.building.surprises.spells import Spell, during_any
from flexcosim.sims.horizon import Horizon
from flexcosim.sims.plant.readings import SiteReading
from flexcosim.sims.scenario.prosumers import AdjustableLoad, Appliance


@dataclass(frozen=True)
class ProsumerReading(SiteReading):
    """A reading that also has the flexibility which each kind gave, and what it was paid."""

    day_ahead_mw: float
    real_time_mw: float
    day_ahead_cost: float
    real_time_cost: float


@dataclass(frozen=True)
class OwnersTerms:
    """Payments follow nodal prices, which differ by scheme. True costs follow these prices."""

    rules: ProsumerRules
    day_ahead_price: Floats
    real_time_price: Floats


class ProsumerSite:
    """A cycle that has started runs to its end, whatever it is told. In an outage it is lost."""

    def __init__(
        self,
        appliances: list[Appliance],
        loads: list[AdjustableLoad],
        horizon: Horizon,
        terms: OwnersTerms | None = None,
        owners: Owners | None = None,
        cuts: tuple[Spell, ...] = (),
    ) -> None:
        self._appliances, self._loads, self._horizon = appliances, loads, horizon
        self._terms, self._owners, self._cuts = terms, owners.by_kind if owners else None, cuts

    def open_day(self, ptus: range, ahead: int = 0) -> HomesForecast:
        """If the run covers a day in part, cycles that do not lie within that part are left out."""
        gone, whole = self._horizon.place_in_day(ptus.start)
        cycles = [np.array(appliance.profile_kw) / 1000 for appliance in self._appliances]
        lengths = np.array([cycle.size for cycle in cycles], np.int64)
        # On the short day of the clock change, a late cycle starts in time to end by midnight.
        start, earliest, latest = (
            np.minimum(
                np.array([getattr(a, key) - 1 for a in self._appliances], np.int64), whole - lengths
            )
            - gone
            for key in ("start", "earliest", "latest")
        )
        present = np.flatnonzero((start >= 0) & (start + lengths <= len(ptus)))
        profiles = {
            key: self._over_day(key, whole)[:, gone : gone + len(ptus)]
            for key in ("baseline", "min", "max")
        }
        usual, first = self._horizon.count(24), (gone + len(ptus)) % whole
        self._first, self._started = ptus.start, np.full(present.size, np.inf)
        self._day = HomesForecast(
            periods=len(ptus),
            owner=np.append(owners[0][present], owners[1]) if (owners := self._owners) else None,
            ahead_mw=self._usual_mw(cycles)[(first + np.arange(ahead)) % usual],
            cycles_mw=tuple(cycles[i] for i in present),
            start=start[present],
            earliest=np.maximum(earliest, 0)[present],
            latest=np.minimum(latest, len(ptus) - lengths)[present],
            payment=np.array([self._appliances[i].payment for i in present], float),
            price=np.array([load.price for load in self._loads], float),
            **{f"{key}_mw": table for key, table in profiles.items()},
        )
        self._cycles = np.zeros(
            (present.size, lengths.max(initial=0) + 1)
        )  # the last is for idling
        for row, cycle in zip(self._cycles, self._day.cycles_mw, strict=True):
            row[: cycle.size] = cycle
        names = [f"appliance{i + 1}" for i in present] + [
            f"adjustable{i + 1}" for i in range(len(self._loads))
        ]
        self.names = np.array(names, object)
        self._kinds = np.repeat(
            np.array(["appliance", "adjustable_load"], object), [present.size, len(self._loads)]
        )
        self.true_payments, self.true_prices = np.zeros(present.size), 0 * self._day.baseline_mw
        if terms := self._terms:
            model = ApplianceModel(self._day, terms.rules)
            self.true_payments = model.payments(terms.day_ahead_price[ptus])
            self.true_prices = model.load_prices(terms.real_time_price[ptus])
        return self._day

    def _usual_mw(self, cycles: list[Floats]) -> Floats:
        """The baseline of a day of 24 hours."""
        total: Floats = self._over_day("baseline", self._horizon.count(24)).sum(axis=0)
        for appliance, cycle in zip(self._appliances, cycles, strict=True):
            total[appliance.start - 1 :][: cycle.size] += cycle
        return total

    def step(self, ptu: int, told: HomesSetpoints) -> ProsumerReading:
        day, slot, hours = self._day, ptu - self._first, self._horizon.hours
        fresh = np.isinf(self._started[told.starting])
        starting = told.starting[fresh]
        self._started[starting] = slot
        running, usual = self._power_mw(slot - self._started), self._power_mw(slot - day.start)
        paid = np.zeros(running.size)
        paid[starting] = told.payment[fresh] * (day.start[starting] != slot)
        outside = (self._started == slot) & (slot < day.earliest)
        late = np.isinf(self._started) & (slot == day.latest)

        loads = np.clip(told.power_mw, day.min_mw[:, slot], day.max_mw[:, slot])
        given = day.baseline_mw[:, slot] - loads
        cost = np.concatenate([paid, hours * told.price * np.abs(given)])
        moved = (self._started == slot) & (day.start != slot)
        true_cost = moved * self.true_payments, hours * self.true_prices[:, slot] * np.abs(given)
        power = np.concatenate([running, loads])
        lost = power * during_any(self._cuts, range(ptu, ptu + 1))
        return ProsumerReading(
            names=self.names,
            kinds=self._kinds,
            power_mw=power - lost,
            missed_mwh=hours * np.maximum(lost, 0) if self._cuts else None,
            undelivered_mw=-float(lost.sum()),
            state=np.concatenate([np.isfinite(self._started), np.zeros(loads.size)]),
            energy_mwh=np.zeros(cost.size),
            owner_cost=cost,
            remuneration=cost,
            shortfall_mw=np.concatenate([np.zeros(running.size), np.abs(loads - told.power_mw)]),
            need_unmet=np.concatenate([outside | late, np.zeros(loads.size, bool)]),
            gained_mwh=np.zeros(cost.size),
            true_cost=np.concatenate(true_cost),
            day_ahead_mw=float((usual - running).sum()),
            real_time_mw=float(given.sum()),
            day_ahead_cost=float(paid.sum()),
            real_time_cost=float(cost[paid.size :].sum()),
        )

    def _power_mw(self, progress: Floats | Ints) -> Floats:
        column = np.where((progress >= 0) & (progress < self._cycles.shape[1]), progress, -1)
        return np.asarray(self._cycles[np.arange(column.size), column.astype(int)])

    def _over_day(self, key: str, periods: int) -> Floats:
        table = np.zeros((len(self._loads), periods))
        for row, load in zip(table, self._loads, strict=True):
            part = row[load.start - 1 :][: len(load.baseline_kw)]
            part[:] = np.array(getattr(load, f"{key}_kw")[: part.size]) / 1000
        return table
