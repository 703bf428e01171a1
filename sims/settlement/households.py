"""What each household drew, missed and paid in a day. A household is an owner of devices.

All that a connection pays its DSO goes to the households behind it. Each pays its own energy at the
day-ahead price, the tariff in proportion to its import, and an equal share of the rest.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator

import numpy as np

from flexcosim.agents.devices.curtailable import CurtailableLoads, CurtailablePv
from flexcosim.agents.devices.evs import Evs
from flexcosim.agents.devices.fleet import ENERGY_TOLERANCE_MWH, Fleet
from flexcosim.agents.devices.heat_pumps import TEMPERATURE_TOLERANCE_K, HeatPumps
from flexcosim.protocols.wire import Floats, Ints
from flexcosim.sims.building.instruments import connections
from flexcosim.sims.building.system import System
from flexcosim.sims.building.tree import Node
from flexcosim.sims.plant.needs import is_users_own
from flexcosim.sims.plant.plant import Meters
from flexcosim.sims.settlement.instruments import TARIFFS


class Households:
    """Keeps the day's meter readings and payments. Prosumers' homes and FSPs are left out."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._readings: list[Meters] = []
        self._prices: list[Floats] = []
        self._paid = defaultdict[tuple[str, bool], float](float)  # by payer, and if it is a tariff

    def note(
        self,
        meters: Meters,
        day_ahead_price: Floats,
        payments: Iterable[tuple[str, str, str, float, float]],
    ) -> None:
        self._readings.append(meters)
        self._prices.append(day_ahead_price)
        parents = self._system.parents
        for kind, payer, payee, _, amount in payments:
            if parents.get(payer) == payee:
                self._paid[payer, kind in TARIFFS] += amount
            elif parents.get(payee) == payer:
                self._paid[payee, kind in TARIFFS] -= amount

    def columns(self, day: range) -> Iterator[dict[str, np.ndarray]]:
        """Yield the columns of the table `households`, for one connection after another."""
        system, tree, hours = self._system, self._system.tree, self._system.horizon.hours
        both = np.stack([(m.devices.power_mw, m.devices.state) for m in self._readings], axis=-1)
        ends = np.searchsorted(self._readings[0].aggregator, np.arange(1, len(system.parents)))
        metered = dict(zip(system.parents, np.split(both, ends, axis=1), strict=False))
        for dso, coupling in system.couplings.items():
            price = np.array(self._prices)[:, coupling]
            for name in connections(system, dso):
                family = (tree.nodes[n] for n in (name, *tree.below(name)))
                if not (nodes := [node for node in family if node.owners.count]):
                    continue  # none of its cars comes within the run
                parts = [self._by_owner(node, day, *metered[node.name]) for node in nodes]
                power, (missed, curtailed) = (
                    np.concatenate([part[i] for part in parts], axis=i) for i in (0, 1)
                )
                imported, energy = hours * np.maximum(power, 0).sum(axis=1), hours * power @ price
                weight = imported if imported.any() else np.ones(imported.size)
                tariff = self._paid[name, True] * weight / weight.sum()
                rest = (self._paid[name, False] - energy.sum()) / energy.size
                counts = [node.owners.count for node in nodes]
                yield {
                    "aggregator": np.repeat(np.array([n.name for n in nodes], object), counts),
                    "owner": np.concatenate([np.arange(count) + 1 for count in counts]),
                    "energy_mwh": hours * power.sum(axis=1),
                    "missed_mwh": missed,
                    "curtailed_mwh": curtailed,
                    "energy_cost": energy,
                    "tariff": tariff,
                    "paid": energy + tariff + rest,
                }

    def _by_owner(
        self, node: Node, day: range, power: Floats, state: Floats
    ) -> tuple[Floats, Floats]:
        """Return each owner's power by PTU, and what it missed above what was curtailed."""
        total_mw, lost_mwh = (
            np.zeros((node.owners.count, len(day))),
            np.zeros((2, node.owners.count)),
        )
        first = 0
        for fleet, owners in zip(node.fleets, node.owners.by_kind, strict=True):
            rows = fleet.present(day)
            own, first = slice(first, first + rows.size), first + rows.size
            np.add.at(total_mw, owners[rows], power[own])
            lost = _lost_mwh(fleet, rows, day, power[own], state[own])
            if is_users_own(fleet):
                readings = (meters.sites[node.name] for meters in self._readings)
                lost += sum(r.missed_mwh[own] for r in readings if r.missed_mwh is not None)
            np.add.at(lost_mwh[int(isinstance(fleet, CurtailablePv))], owners[rows], lost)
        return total_mw, lost_mwh


def _lost_mwh(fleet: Fleet, rows: Ints, day: range, power_mw: Floats, state: Floats) -> Floats:
    """Return what each device lost. A cold building lost what holding its band would take more."""
    lost = np.zeros(rows.size)
    if isinstance(fleet, Evs):
        left_today = (day.start < fleet.departure[rows]) & (fleet.departure[rows] <= day.stop)
        lost = (fleet.expected_mwh[rows] - state[:, -1]) * left_today
    elif isinstance(fleet, HeatPumps):
        cold_k = (fleet.setpoint_c - fleet.band_k)[:, None] - state
        kelvin_hours = fleet.hours * (cold_k * (cold_k > TEMPERATURE_TOLERANCE_K)).sum(axis=1)
        lost = kelvin_hours * fleet.conductance_mw_per_k / fleet.cop
    elif isinstance(fleet, CurtailableLoads | CurtailablePv):
        lost = fleet.hours * np.abs(fleet.baseline_mw[:, day] - power_mw).sum(axis=1)
    return np.where(lost > ENERGY_TOLERANCE_MWH, lost, 0.0)
