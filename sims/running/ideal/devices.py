"""An aggregator's or FSP's devices over the run: a model for each day, joined at midnight."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from flexcosim.agents.devices.envelope import Stores
from flexcosim.agents.devices.evs import Evs
from flexcosim.agents.devices.fleet import Fleet
from flexcosim.agents.devices.heat_pumps import HeatPumps
from flexcosim.agents.devices.model import DeviceModel
from flexcosim.agents.devices.modelled import modelled_among
from flexcosim.agents.fsp.resources import GasBoilers
from flexcosim.agents.solving.problem import Problem, Solution
from flexcosim.agents.tso.transmission import limit_ramps, waive_ramps
from flexcosim.protocols.wire import Floats, Ints
from flexcosim.sims.building.surprises.spells import during_any
from flexcosim.sims.building.system import System
from flexcosim.sims.plant.needs import has_own_envelope
from flexcosim.sims.plant.usual import UsualCourse
from flexcosim.sims.running.ideal.modelled import ModelledRun
from flexcosim.sims.running.ideal.needs import Needs


@dataclass(frozen=True)
class _Day:
    ptus: range
    rows: Ints  # of the devices present, among those of all fleets
    bands: list[Stores]  # under each policy
    power: Ints
    energy: Ints
    policies: Ints  # the weight of each


class DeviceRun:
    """Devices, as a part of a problem. `total` has the variables of their electric power."""

    def __init__(self, problem: Problem, system: System, name: str) -> None:
        self._problem, self._system, self._name = problem, system, name
        self._fleets, self._fsp = system.tree.nodes[name].fleets, system.providers.get(name)
        self._heats_only = self._by_device([isinstance(f, HeatPumps) for f in self._fleets]) > 0
        self._carries = self._by_device([not isinstance(f, GasBoilers) for f in self._fleets]) > 0
        periods = len(system.horizon)
        self.total = problem.add_variables(f"{name}/total", periods)
        self._cut = during_any(system.tree.nodes[name].cuts, range(periods))
        wind_error = self._fsp.request_mw[:periods] * ~self._cut if self._fsp else 0.0
        self._meter = problem.add_rows(f"{name}/meter", periods, wind_error)
        problem.add_terms(self._meter, self.total)
        self._days: list[_Day] = []
        usual = UsualCourse(self._fleets, system.horizon.hours)
        for ptus in system.horizon.days():
            policies = self._fsp.fleets_under.values() if self._fsp else [self._fleets]
            bands = [usual.bounds_of(fleets, ptus) for fleets in policies]
            usual.open_day(ptus)
            self._days.append(self._add_day(ptus, usual.stores, bands))
        self._value_what_is_left(usual.stores)
        self.modelled: ModelledRun | None = None
        if modelled_among(self._fleets):
            days = [(day.rows, day.power) for day in self._days]
            self.modelled = ModelledRun(problem, f"{name}/", self._fleets, days, system.end_price)

    def decide(self, relaxed: Solution) -> None:
        """Hold each day to its likeliest policy, and to bounds that the dynamics can follow."""
        problem = self._problem
        for day in self._days:
            chosen = np.arange(day.policies.size) == self.policy(relaxed, day.ptus)
            problem.lower[day.policies] = problem.upper[day.policies] = chosen
            band = day.bands[chosen.argmax()]
            problem.upper[day.power], problem.upper[day.energy] = band.max_mw, band.max_mwh

    def policy(self, solution: Solution, ptus: range) -> int:
        return int(solution.values[self._day(ptus).policies].argmax())

    def power_mw(self, solution: Solution, ptus: range) -> Floats:
        day = self._day(ptus)
        return np.clip(solution.values[day.power], day.bands[0].min_mw, day.bands[0].max_mw)

    def _day(self, ptus: range) -> _Day:
        return next(day for day in self._days if day.ptus == ptus)

    def _add_day(self, ptus: range, stores: Stores, bands: list[Stores]) -> _Day:
        problem, at = self._problem, f"{self._name}/{ptus.start}/"
        present = [np.isin(np.arange(len(f)), f.present(ptus)) for f in self._fleets]
        rows = np.flatnonzero(np.concatenate([np.empty(0, bool), *present]))
        surprises = self._system.tree.nodes[self._name].surprises
        electric = self._links("electric")[rows] if self._fsp else np.ones(rows.size)
        needs = Needs(surprises, ptus, electric) if surprises else None
        bands = [needs.bounds(band) for band in bands] if needs else bands
        lowest = np.array([band.min_mwh for band in bands])
        highest = np.array([self._warmest(band, rows) for band in bands])
        most = self._by_device(
            [f.power_mw if isinstance(f, HeatPumps) else 0 for f in self._fleets]
        )
        stores = replace(
            stores,
            max_mw=np.where(self._heats_only[rows, None], most[rows, None], stores.max_mw),
            min_mwh=lowest.min(axis=0),
            max_mwh=highest.max(axis=0),
        )
        problem.include(at, DeviceModel(needs.pinned(stores) if needs else stores, 1, 0.0).problem)
        power, energy = problem[at + "device_power"], problem[at + "energy"]
        if needs:
            needs.price(problem, at, energy, self._system.scenario.missed_price)
            own = self._by_device([has_own_envelope(f) and not self._fsp for f in self._fleets]) > 0
            self._let_lack(at + "own_lack", problem.rows[at + "continuity"][own[rows]], -1.0)
        day = _Day(ptus, rows, bands, power, energy, self._add_policies(at, ptus, lowest, highest))
        problem.add_terms(self._meter[ptus], power, -electric[:, None])
        if self._days:
            self._join(at, day, stores)
        if self._fsp:
            self._tie_resources(at, day)
        return day

    def _let_lack(self, name: str, rows: Ints, gain: float, mwh: float = 1.0) -> None:
        """Make up what these rows lack, at the price of missed energy. A unit of them is `mwh`."""
        price = mwh * self._system.scenario.missed_price
        self._problem.add_terms(
            rows, self._problem.add_variables(name, rows.shape, 0, cost=price), gain
        )

    def _warmest(self, band: Stores, rows: Ints) -> Floats:
        """The weather may carry a building above its band from any temperature within it."""
        highest, level = band.max_mwh.copy(), band.initial_mwh[:, 0].copy()
        heats = self._heats_only[rows]
        if self._days:
            last = self._days[-1]
            level[heats] = self._problem.upper[last.energy[self._heats_only[last.rows], -1]]
        level = level[heats]
        for slot in range(band.shape[1]):
            drifted = band.retention[heats, 0] * level + band.inflow_mwh[heats, slot]
            level = highest[heats, slot] = np.maximum(highest[heats, slot], drifted)
        return highest

    def _add_policies(self, at: str, ptus: range, lowest: Floats, highest: Floats) -> Ints:
        """The energy bounds are a weighted mean of those of the policies."""
        problem, energy = self._problem, self._problem[at + "energy"]
        share = len(ptus) / self._system.horizon.place_in_day(ptus.start)[1]
        costs = [share * policy.daily_cost for policy in self._fsp.policies] if self._fsp else [0.0]
        weights = problem.add_variables(at + "policy", len(costs), 0, 1, costs)
        problem.add_terms(problem.add_rows(at + "policy", 1, 1), weights)
        for side, bounds, sign in (("min", lowest, -1), ("max", highest, 1)):
            differs = (bounds != bounds[0]).any(axis=0)
            rows = problem.add_rows(f"{at}{side}_band", int(differs.sum()), -np.inf, 0)
            problem.add_terms(rows, energy[differs], sign)
            problem.add_terms(rows, weights[:, None], -sign * bounds[:, differs])
        return weights

    def _join(self, at: str, day: _Day, stores: Stores) -> None:
        """A device that was there the day before starts from the energy that it ended with."""
        problem, last = self._problem, self._days[-1]
        staying = np.intersect1d(last.rows, day.rows[self._carries[day.rows]])
        before, now = np.searchsorted(last.rows, staying), np.searchsorted(day.rows, staying)
        rows = problem.rows[at + "continuity"][now, 0]
        problem.add_terms(rows, last.energy[before, -1], -stores.retention[now, 0])
        problem.row_lower[rows] = problem.row_upper[rows] = stores.inflow_mwh[now, 0]

    def _tie_resources(self, at: str, day: _Day) -> None:
        """Add an FSP's heat networks and ramps. An outage lets heat lack, and waives the ramps."""
        problem, power = self._problem, day.power
        network, heat = self._links("network")[day.rows].astype(int), self._links("heat_per_mw")
        rows = problem.add_rows(at + "heat", (network.max(initial=-1) + 1, len(day.ptus)))
        on = network >= 0
        problem.add_terms(rows[network[on]], power[on], heat[day.rows][on, None])
        self._let_lack(
            at + "heat_lack", rows[:, self._cut[day.ptus]], 1.0, self._system.horizon.hours
        )
        ramp = self._links("ramp_mw")
        slow = power[np.isfinite(ramp[day.rows])]
        for last in self._days[-1:]:
            slow = np.hstack([last.power[np.isfinite(ramp[last.rows]), -1:], slow])
        limit_ramps(problem, at + "ramp", slow.T, ramp := ramp[np.isfinite(ramp)])
        cut = self._cut[day.ptus.stop - slow.shape[1] : day.ptus.stop, None]
        waive_ramps(problem, at + "ramp", ramp, cut[1:] | cut[:-1])

    def _value_what_is_left(self, stores: Stores) -> None:
        """As the meters do: they value all that a fleet holds, unless its type says otherwise."""
        last, price = self._days[-1], self._system.end_price
        all_of_it = self._by_device([type(f).worth_mwh is Fleet.worth_mwh for f in self._fleets])
        holds = stores.has_state | (stores.keeps_energy[:, 0] > 0)
        share = np.where(all_of_it[last.rows], holds, self._kept(last.ptus, stores))
        self._problem.cost[last.energy[:, -1]] -= price * share
        first = sum(fleet.worth_mwh(0, fleet.initial_state).sum() for fleet in self._fleets)
        self._problem.add_variables(f"{self._name}/first_worth", 1, 1, 1, price * first)

    def _kept(self, ptus: range, stores: Stores) -> Floats:
        """An EV's energy counts while it is still plugged in as the run ends."""
        rows = self._days[-1].rows
        stays = [f.departure if isinstance(f, Evs) else np.nan for f in self._fleets]
        departure = self._by_device(stays)[rows]
        return np.where(np.isnan(departure), stores.keeps_energy[:, 0], departure > ptus.stop)

    def _links(self, field: str) -> Floats:
        return self._by_device(
            [getattr(group, field) for group in self._fsp.groups] if self._fsp else []
        )

    def _by_device(self, by_fleet: list[Any]) -> Floats:
        pairs = zip(by_fleet, self._fleets, strict=True)
        return np.concatenate([np.empty(0), *(np.broadcast_to(v, len(f)) for v, f in pairs)])
