"""An aggregator's or FSP's devices over some days, with a model for each, joined at midnight."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from flexcosim.agents.agent import State
from flexcosim.agents.devices.curtailable import Curtailable
from flexcosim.agents.devices.envelope import Stores
from flexcosim.agents.devices.evs import Evs
from flexcosim.agents.devices.fleet import Fleet
from flexcosim.agents.devices.heat_pumps import HeatPumps
from flexcosim.agents.devices.jit import scan
from flexcosim.agents.devices.model import DeviceModel
from flexcosim.agents.devices.modelled import Modelled, modelled_among
from flexcosim.agents.fsp.resources import Converters, GasBoilers
from flexcosim.agents.solving.problem import Problem, Solution
from flexcosim.agents.tso.transmission import limit_ramps, waive_ramps
from flexcosim.protocols.wire import Floats, Ints
from flexcosim.sims.building.surprises.spells import during_any
from flexcosim.sims.building.system import System
from flexcosim.sims.plant.needs import has_own_envelope
from flexcosim.sims.plant.usual import UsualCourse
from flexcosim.sims.running.ideal.carried import carry, joined
from flexcosim.sims.running.ideal.modelled import ModelledRun
from flexcosim.sims.running.ideal.needs import Needs

_FORGETFUL = Curtailable | Converters | GasBoilers | Modelled  # no later day reads their energy


@dataclass(frozen=True)
class _Day:
    ptus: range
    rows: Ints  # of the devices present, among those of all fleets
    bands: list[Stores]  # under each policy
    power: Ints
    energy: Ints
    policies: Ints  # the weight of each


class _Midnight(NamedTuple):
    """What a day needs of the day before."""

    rows: Ints
    energy: Ints
    highest_mwh: Floats
    ramped: Ints  # the last powers of the resources that have a ramp


class DeviceRun:
    """It adds devices to a problem. `total` has the variables of their electric power."""

    def __init__(
        self, problem: Problem, system: System, name: str, days: list[range], past: State
    ) -> None:
        """`past` is what the day before has handed over, and is empty at the run's start."""
        self._problem, self._system, self._name = problem, system, name
        self._fleets, self._fsp = system.tree.nodes[name].fleets, system.providers.get(name)
        self._heats_only = self._by_device([isinstance(f, HeatPumps) for f in self._fleets]) > 0
        self._carries = self._by_device([not isinstance(f, GasBoilers) for f in self._fleets]) > 0
        self._ptus = span = range(days[0].start, days[-1].stop)
        self.total = problem.add_variables(f"{name}/total", len(span))
        self._cuts = system.tree.nodes[name].cuts
        served = ~during_any(self._cuts, span)
        wind_error = self._fsp.request_mw[span] * served if self._fsp else 0.0
        self._meter = problem.add_rows(f"{name}/meter", len(span), wind_error)
        problem.add_terms(self._meter, self.total)
        self._days: list[_Day] = []
        usual = self._usual = UsualCourse(self._fleets, system.horizon.hours)
        if past:
            usual.take_over(past)
        self._reach_mwh, reach_mw = (past.get(key, np.empty((2, 0))) for key in ("mwh", "mw"))
        first = self._first = self._last = _Midnight(
            past.get("rows", np.empty(0)).astype(np.int64),
            problem.add_variables(f"{name}/energy_before", self._reach_mwh.shape[1]),
            self._reach_mwh[1],
            problem.add_variables(f"{name}/power_before", reach_mw.shape[1]),
        )
        for ptus in days:
            policies = self._fsp.fleets_under.values() if self._fsp else [self._fleets]
            bands = [usual.bounds_of(fleets, ptus) for fleets in policies]
            usual.open_day(ptus)
            self._days.append(self._add_day(ptus, usual.stores, bands))
        worth, last = self._value_what_is_left(usual.stores), self._last
        forgets = self._by_device([isinstance(fleet, _FORGETFUL) for fleet in self._fleets])
        self._passed_on = kept = forgets[last.rows] == 0
        parts = [
            carry(first.energy, self._reach_mwh, last.energy[kept], worth[kept]),
            carry(first.ramped, reach_mw, last.ramped),
        ]
        self.modelled: ModelledRun | None = None
        if modelled_among(self._fleets):
            powers = [(day.rows, day.power) for day in self._days]
            self.modelled = ModelledRun(problem, system, name, span, powers, past.get("modelled"))
            parts.append(self.modelled.carried)
        self.carried = joined((0, part) for part in parts)

    def hand_over(self) -> State:
        """Return what the day after this single day needs, which holds whatever is planned."""
        (day,), problem, kept = self._days, self._problem, self._passed_on
        limits = problem.lower[day.energy], problem.upper[day.energy]
        powers = problem.lower[day.power], problem.upper[day.power]
        ends = zip(self._reach_mwh, powers, strict=True)
        return {
            **self._usual.hand_over(),
            "rows": day.rows[kept].astype(float),
            "mwh": np.array([self._course(mwh, mw, *limits)[kept, -1] for mwh, mw in ends]),
            "mw": np.array([problem.lower[self._last.ramped], problem.upper[self._last.ramped]]),
            **({"modelled": self.modelled.reach_at_end()} if self.modelled else {}),
        }

    def decide(self, relaxed: Solution) -> None:
        """Hold each day to its likeliest policy, and to bounds that the dynamics can follow."""
        problem = self._problem
        for day in self._days:
            chosen = np.arange(day.policies.size) == self.policy(relaxed, day.ptus)
            problem.lower[day.policies] = problem.upper[day.policies] = chosen
            band = day.bands[chosen.argmax()]
            problem.upper[day.power], problem.upper[day.energy] = band.max_mw, band.max_mwh
            if self._ptus.start:  # the days before may have left a building too warm for that
                start, heats = relaxed.values[self._first.energy], self._heats_only[day.rows]
                coolest = self._course(start, band.min_mw, band.min_mwh, np.inf)
                problem.upper[day.energy[heats]] = np.maximum(band.max_mwh, coolest)[heats]

    def policy(self, solution: Solution, ptus: range) -> int:
        return int(solution.values[self._day(ptus).policies].argmax())

    def power_mw(self, solution: Solution, ptus: range) -> Floats:
        day, at = self._day(ptus), f"{self._name}/{ptus.start}/"
        power, band = solution.values[day.power], day.bands[0]
        if len(self._ptus) < len(self._system.horizon):
            # A trace of charging while discharging would add up over the windows, so follow the
            # planned energy.
            ways = np.zeros((2, *power.shape))
            ways[:, band.has_modes] = solution[at + "charge"], -solution[at + "discharge"]
            power = np.where(band.has_modes, band.drawn(band.stored(ways).sum(axis=0)), power)
        return np.clip(power, band.min_mw, band.max_mw)

    def _day(self, ptus: range) -> _Day:
        return next(day for day in self._days if day.ptus == ptus)

    def _course(
        self, before_mwh: Floats, power_mw: Floats, lowest: Floats, highest: Floats | float
    ) -> Floats:
        """Return the energies of a single day at these powers, cut to these bounds in each PTU."""
        (day,), first = self._days, self._first
        stores, start = day.bands[0], day.bands[0].initial_mwh.copy()
        start[np.isin(day.rows, first.rows), 0] = before_mwh[np.isin(first.rows, day.rows)]
        added = stores.inflow_mwh + stores.stored(power_mw)
        return scan(start, stores.retention, added, lowest, highest)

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
        meter = self._meter[ptus.start - self._ptus.start :][: len(ptus)]
        problem.add_terms(meter, power, -electric[:, None])
        self._join(at, day, stores)
        ramped = self._tie_resources(at, day) if self._fsp else np.empty(0, np.int64)
        self._last = _Midnight(rows, energy[:, -1], problem.upper[energy[:, -1]], ramped)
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
        if self._last.rows.size:
            level[heats] = self._last.highest_mwh[self._heats_only[self._last.rows]]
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
        problem, last = self._problem, self._last
        staying = np.intersect1d(last.rows, day.rows[self._carries[day.rows]])
        before, now = np.searchsorted(last.rows, staying), np.searchsorted(day.rows, staying)
        rows = problem.rows[at + "continuity"][now, 0]
        problem.add_terms(rows, last.energy[before], -stores.retention[now, 0])
        problem.row_lower[rows] = problem.row_upper[rows] = stores.inflow_mwh[now, 0]

    def _tie_resources(self, at: str, day: _Day) -> Ints:
        """Add an FSP's heat networks and ramps, and return the last powers of those with a ramp.

        An outage lets heat lack, and waives the ramps.
        """
        problem, power = self._problem, day.power
        network, heat = self._links("network")[day.rows].astype(int), self._links("heat_per_mw")
        rows = problem.add_rows(at + "heat", (network.max(initial=-1) + 1, len(day.ptus)))
        on = network >= 0
        problem.add_terms(rows[network[on]], power[on], heat[day.rows][on, None])
        cut = during_any(self._cuts, day.ptus)
        self._let_lack(at + "heat_lack", rows[:, cut], 1.0, self._system.horizon.hours)
        ramp = self._links("ramp_mw")
        slow = power[np.isfinite(ramp[day.rows])]
        if day.ptus.start:
            slow = np.column_stack([self._last.ramped, slow])
        limit_ramps(problem, at + "ramp", slow.T, ramp := ramp[np.isfinite(ramp)])
        cut = during_any(self._cuts, range(day.ptus.stop - slow.shape[1], day.ptus.stop))[:, None]
        waive_ramps(problem, at + "ramp", ramp, cut[1:] | cut[:-1])
        return slow[:, -1]

    def _value_what_is_left(self, stores: Stores) -> Floats:
        """Value the energy at the run's two ends, and return the share that counts at the last.

        Like the meters, this counts all that a fleet holds, unless its type says otherwise.
        """
        last, price = self._days[-1], self._system.end_price
        all_of_it = self._by_device([type(f).worth_mwh is Fleet.worth_mwh for f in self._fleets])
        holds = stores.has_state | (stores.keeps_energy[:, 0] > 0)
        share = np.where(all_of_it[last.rows], holds, self._kept(last.ptus, stores))
        if self._ptus.stop == len(self._system.horizon):
            self._problem.cost[last.energy[:, -1]] -= price * share
        if not self._ptus.start:
            first = sum(fleet.worth_mwh(0, fleet.initial_state).sum() for fleet in self._fleets)
            self._problem.add_variables(f"{self._name}/first_worth", 1, 1, 1, price * first)
        return share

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
