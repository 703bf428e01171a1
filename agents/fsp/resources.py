"""The resources that an FSP has beside aggregators' devices (Gusain et al., appendix B).

Each is a fleet like any other. The power of one on a heat network alone is thermal.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from flexcosim.agents.devices.curtailable import Curtailable
from flexcosim.agents.devices.envelope import Stores, make_envelope
from flexcosim.agents.devices.fleet import ENERGY_TOLERANCE_MWH, Fleet, Step
from flexcosim.agents.devices.heat_pumps import TEMPERATURE_TOLERANCE_K, HeatPumps
from flexcosim.protocols.local.messages import Envelope
from flexcosim.protocols.wire import Floats


@dataclass(frozen=True)
class ShiftableLoads(Fleet):
    """Each day they take their baseline's energy (B.7). The state is the MWh ahead of it."""

    kind = "shiftable_load"
    looks_ahead = True

    ends_day: NDArray[np.bool_]  # by PTU
    baseline_mw: Floats  # load by PTU
    min_mw: Floats
    max_mw: Floats
    price: Floats

    def envelope(self, ptus: range, state: Floats) -> Envelope:
        baseline, leeway = self.baseline_mw[:, ptus], np.where(self.ends_day[ptus], 0, np.inf)
        return make_envelope(
            *baseline.shape,
            initial_mwh=state[:, None],
            inflow_mwh=-self.hours * baseline,
            baseline_mw=baseline,
            min_mw=self.min_mw[:, None],
            max_mw=self.max_mw[:, None],
            min_mwh=-leeway,
            max_mwh=leeway,
            lower_cost=self.price[:, None],
        )

    def step(self, ptu: int, state: Floats, setpoint_mw: Floats) -> Step:
        power = np.clip(setpoint_mw, self.min_mw, self.max_mw)
        state = state + self.hours * (power - self.baseline_mw[:, ptu])
        return Step(power, state, (np.abs(state) > ENERGY_TOLERANCE_MWH) & self.ends_day[ptu])

    def energy_mwh(self, state: Floats) -> Floats:
        return state


@dataclass(frozen=True)
class Converters(Fleet):
    """They run anywhere between two powers, and have no state."""

    looks_ahead = True

    min_mw: Floats
    max_mw: Floats
    fuel_price: Floats  # per MWh generated

    def envelope(self, ptus: range, state: Floats) -> Envelope:
        return make_envelope(
            len(self),
            len(ptus),
            min_mw=self.min_mw[:, None],
            max_mw=self.max_mw[:, None],
            lower_cost=self.fuel_price[:, None],
        )

    def step(self, ptu: int, state: Floats, setpoint_mw: Floats) -> Step:
        power = np.clip(setpoint_mw, self.min_mw, self.max_mw)
        return Step(power, state, np.zeros(len(self), bool))

    def energy_mwh(self, state: Floats) -> Floats:
        return np.zeros(len(self))


class FuelCells(Converters):
    kind = "fuel_cell"


class ElectricBoilers(Converters):
    kind = "electric_boiler"


class NetworkHeatPumps(Converters):
    kind = "network_heat_pump"


class HeatDemands(Curtailable):
    kind = "heat_demand"


@dataclass(frozen=True)
class GasBoilers(Fleet):
    """The power is the heat made, and the state the fuel burnt since midnight."""

    kind = "gas_boiler"
    looks_ahead = True

    starts_day: NDArray[np.bool_]  # by PTU
    max_mw: Floats
    efficiency: Floats
    fuel_price: Floats
    budget_mwh: Floats

    def envelope(self, ptus: range, state: Floats) -> Envelope:
        return make_envelope(
            len(self),
            len(ptus),
            charge_efficiency=1 / self.efficiency[:, None],
            min_mw=0.0,
            max_mw=self.max_mw[:, None],
            max_mwh=self.budget_mwh[:, None] * self.starts_day[ptus].cumsum(),
            raise_cost=(self.fuel_price / self.efficiency)[:, None],
        )

    def step(self, ptu: int, state: Floats, setpoint_mw: Floats) -> Step:
        burnt, per_mw = np.where(self.starts_day[ptu], 0.0, state), self.hours / self.efficiency
        left_mw = np.maximum(self.budget_mwh - burnt, 0) / per_mw
        power = np.clip(setpoint_mw, 0, np.minimum(self.max_mw, left_mw))
        return Step(power, burnt + per_mw * power, np.zeros(len(self), bool))

    def energy_mwh(self, state: Floats) -> Floats:
        return state

    def worth_mwh(self, ptu: int, state: Floats) -> Floats:
        return np.zeros(len(self))


@dataclass(frozen=True)
class ThermalStores(Fleet):
    """B.3. The power is the heat taken in, and the state the share that is filled."""

    kind = "thermal_store"
    looks_ahead = True

    power_mw: Floats
    capacity_mwh: Floats
    retention: Floats  # over a PTU
    worth: Floats  # the electricity that a MWh of its heat spares

    def envelope(self, ptus: range, state: Floats) -> Envelope:
        return make_envelope(
            len(self),
            len(ptus),
            initial_mwh=self.energy_mwh(state)[:, None],
            retention=self.retention[:, None],
            min_mw=-self.power_mw[:, None],
            max_mw=self.power_mw[:, None],
            min_mwh=0.0,
            max_mwh=self.capacity_mwh[:, None],
            keeps_energy=self.worth[:, None],
        )

    def step(self, ptu: int, state: Floats, setpoint_mw: Floats) -> Step:
        kept, full_mw = self.retention * state, self.capacity_mwh / self.hours
        power = np.clip(setpoint_mw, -self.power_mw, self.power_mw)
        power = np.clip(power, -kept * full_mw, (1 - kept) * full_mw)
        return Step(power, np.clip(kept + power / full_mw, 0, 1), np.zeros(len(self), bool))

    def energy_mwh(self, state: Floats) -> Floats:
        return state * self.capacity_mwh

    def worth_mwh(self, ptu: int, state: Floats) -> Floats:
        return self.worth * self.energy_mwh(state)


@dataclass(frozen=True)
class Zones(HeatPumps):
    """Rooms on a heat network (B.4): a heat pump's building, with heat as its power."""

    min_c: Floats  # zone by PTU, at the PTU's end
    max_c: Floats
    worth: Floats

    def envelope(self, ptus: range, state: Floats) -> Envelope:
        """Nothing cools a zone: where the weather overheats it, it just takes no heat."""
        plain = Stores.of(super().envelope(ptus, state), self.hours, len(ptus))
        lowest, highest = (self.energy_mwh(c[:, ptus].T).T for c in (self.min_c, self.max_c))
        coolest, retention = self.energy_mwh(state), self.retention
        for slot in range(len(ptus)):
            coolest = np.maximum(retention * coolest + plain.inflow_mwh[:, slot], lowest[:, slot])
            highest[:, slot] = np.maximum(highest[:, slot], coolest)
        return make_envelope(
            *plain.shape,
            initial_mwh=plain.initial_mwh,
            retention=plain.retention,
            inflow_mwh=plain.inflow_mwh,
            baseline_mw=plain.baseline_mw,
            min_mw=0.0,
            max_mw=self.power_mw[:, None],
            min_mwh=lowest,
            max_mwh=highest,
            keeps_energy=self.worth[:, None],
        )

    def step(self, ptu: int, state: Floats, setpoint_mw: Floats) -> Step:
        done = super().step(ptu, state, setpoint_mw)
        cold = done.state < self.min_c[:, ptu] - TEMPERATURE_TOLERANCE_K
        warm = done.state > self.max_c[:, ptu] + TEMPERATURE_TOLERANCE_K
        heated = self.hours * done.power_mw > TEMPERATURE_TOLERANCE_K * self.mwh_per_k
        return Step(done.power_mw, done.state, cold | (warm & heated))

    def worth_mwh(self, ptu: int, state: Floats) -> Floats:
        """Warmth beyond every band is the weather's doing, and spares nothing."""
        return self.worth * self.energy_mwh(np.minimum(state, self.setpoint_c + self.band_k))


class Buildings(Zones):
    kind = "building"


class Greenhouses(Zones):
    kind = "greenhouse"
