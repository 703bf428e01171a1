"""An FSP's resources from their keys: its fleets, and how they are tied together."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from flexcosim.agents.devices.fleet import Fleet
from flexcosim.agents.fsp import resources
from flexcosim.protocols.wire import Floats
from flexcosim.sims.building.devices.fleets import make_fleets
from flexcosim.sims.building.devices.parameters import Parameters
from flexcosim.sims.building.draws import Draws
from flexcosim.sims.building.fsps.zones import make_zones
from flexcosim.sims.errors import InputError
from flexcosim.sims.keys import nearest
from flexcosim.sims.scenario.fsps import FspSpec, HeatNetwork

_SOURCES = {
    "electric_boilers": (resources.ElectricBoilers, "efficiency"),
    "network_heat_pumps": (resources.NetworkHeatPumps, "cop"),
}
_ZONES = {"buildings": resources.Buildings, "greenhouses": resources.Greenhouses}


@dataclass(frozen=True)
class Group:
    """A fleet, with its part of each field of `Links`: one value for all, or one for each."""

    fleet: Fleet
    electric: bool = True
    network: Any = -1
    heat_per_mw: Any = 0.0
    ramp_mw: Any = np.inf
    buys_fuel: bool = False
    has_need: bool = False


def make_groups(spec: FspSpec, key: str, draws: Draws, outdoor_c: Floats | None) -> list[Group]:
    build = _Builder(spec, key, draws)
    groups = [Group(fleet) for fleet in make_fleets(spec, spec.name, key, draws, outdoor_c)]
    sources = list(build.heat_sources())
    users = list(build.heat_users(sources, outdoor_c))
    groups += [*build.shiftable_loads(), *build.fuel_cells(), *sources, *users]
    names = Counter(name for group in groups for name in group.fleet.names)
    if not names:
        raise InputError(f'{key} ("{spec.name}") has no resources.')
    name, times = names.most_common(1)[0]
    if times > 1:
        raise InputError(f'{key} has {times} resources named "{name}".')
    for group in sources:
        for i in np.flatnonzero(~np.isin(group.network, [n for g in users for n in g.network]))[:1]:
            raise InputError(
                f"{key}: nothing takes the heat of {group.fleet.names[i]} on the network "
                f'"{build.networks[group.network[i]].name}".'
            )
    return groups


class _Builder:
    def __init__(self, spec: FspSpec, key: str, draws: Draws) -> None:
        self._spec, self._key, self._draws, self._hours = spec, key, draws, draws.horizon.hours
        self.networks = sorted(spec.heat_networks, key=lambda n: n.name) or [
            HeatNetwork(name="heat")
        ]
        self._names = [network.name for network in self.networks]
        if len(set(self._names)) < len(self._names):
            raise InputError(f"{key}.heat_networks has two networks of the same name.")
        self._starts_day = np.isin(
            range(len(draws.horizon)), [d.start for d in draws.horizon.days()]
        )

    def shiftable_loads(self) -> Iterator[Group]:
        for given in self._given("shiftable_loads", resources.ShiftableLoads):
            baselines = [
                self._draws.series(
                    e.baseline_mw, f"{given.key}[{n}].baseline_mw", e.min_mw, e.max_mw
                )
                for n, e in enumerate(given.entries)
            ]
            fleet = resources.ShiftableLoads(
                *self._idle(given),
                np.roll(self._starts_day, -1),
                given.repeated(baselines),
                *map(given.column, ("min_mw", "max_mw", "price")),
            )
            yield Group(fleet, ramp_mw=self._ramps(given), has_need=True)

    def fuel_cells(self) -> Iterator[Group]:
        for given in self._given("fuel_cells", resources.FuelCells):
            most, price = given.column("max_mw"), given.column("fuel_price")
            fleet = resources.FuelCells(*self._idle(given), -most, 0 * most, price)
            yield Group(fleet, ramp_mw=self._ramps(given))

    def heat_sources(self) -> Iterator[Group]:
        delivered = np.array([1 - network.loss_share for network in self.networks])
        for field, (kind, gain) in _SOURCES.items():
            for given in self._given(field, kind):
                most, on = given.column("max_mw"), self._network(given)
                fleet = kind(*self._idle(given), 0 * most, most, 0 * most)
                yield Group(fleet, True, on, given.column(gain) * delivered[on], self._ramps(given))
        for given in self._given("gas_boilers", resources.GasBoilers):
            boilers = resources.GasBoilers(
                *self._idle(given),
                self._starts_day,
                max_mw=given.column("max_mw"),
                efficiency=given.column("efficiency"),
                fuel_price=given.column("fuel_price"),
                budget_mwh=given.column("fuel_budget_mwh", np.array(np.inf)),
            )
            on = self._network(given)
            yield Group(boilers, False, on, delivered[on], self._ramps(given), buys_fuel=True)

    def heat_users(self, sources: list[Group], outdoor_c: Floats | None) -> Iterator[Group]:
        """Stored heat is worth the electricity that the network's best source needs for it."""
        best = np.zeros(len(self.networks))
        for group in sources:
            np.maximum.at(best, group.network, group.heat_per_mw * group.electric)
        worth = 1 / np.where(best > 0, best, 1)
        for given in self._given("thermal_stores", resources.ThermalStores):
            on, retention = self._network(given), (1 - given.column("loss_per_hour")) ** self._hours
            soc, power, capacity = map(given.column, ("soc", "power_mw", "capacity_mwh"))
            stores = resources.ThermalStores(
                self._hours, given.names(), soc, power, capacity, retention, worth[on]
            )
            yield Group(stores, False, on, -1.0)
        for field, kind in _ZONES.items():
            for given in self._given(field, kind):
                on = self._network(given)
                zones = make_zones(given, kind, outdoor_c, worth[on], self._spec.policies)
                yield Group(zones, False, on, -1.0, has_need=True)
        for number, network in enumerate(self._spec.heat_networks):
            if network.demand_mw is not None:
                at, none = f"{self._key}.heat_networks[{number}].demand_mw", np.zeros(1)
                profile = self._draws.series(network.demand_mw, at, 0)[None]
                demand = resources.HeatDemands(
                    self._hours, [network.name], none, profile, none, none
                )
                yield Group(demand, False, [self._names.index(network.name)], -1.0, has_need=True)

    def _given(self, field: str, kind: type[Fleet]) -> Iterator[Parameters[Any]]:
        if entries := getattr(self._spec, field):
            yield Parameters(
                entries, kind.kind, self._spec.name, f"{self._key}.{field}", self._draws
            )

    def _idle(self, given: Parameters[Any]) -> tuple[float, list[str], Floats]:
        names = given.names()
        return self._hours, names, np.zeros(len(names))

    def _ramps(self, given: Parameters[Any]) -> Floats:
        per_minute = given.column("ramp_mw_per_minute", np.array(np.inf))
        return given.column("ramp_mw", 60 * self._hours * per_minute)

    def _network(self, given: Parameters[Any]) -> Any:
        places = []
        for number, entry in enumerate(given.entries):
            at = f"{given.key}[{number}].network"
            if entry.network is None and len(self._names) > 1:
                raise InputError(f"{at} is missing: choose from {', '.join(self._names)}.")
            if entry.network not in (None, *self._names):
                hint = nearest(entry.network, self._names)
                raise InputError(f'{at} is "{entry.network}", which is no heat network. {hint}')
            places.append(self._names.index(entry.network or self._names[0]))
        return given.repeated(places)
