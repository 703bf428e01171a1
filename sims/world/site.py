"""The devices behind one aggregator's meter, as they really behave."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from flexcosim.agents.devices.envelope import Stores, join
from flexcosim.agents.devices.fleet import Fleet
from flexcosim.protocols.messages.local import Envelope
from flexcosim.protocols.wire import Floats

POWER_TOLERANCE_MW = 1e-5


@dataclass(frozen=True)
class SiteReading:
    """By device, for one PTU."""

    power_mw: Floats
    energy_mwh: Floats  # at the PTU's end
    gained_mwh: Floats  # of stored energy that keeps its worth
    owner_cost: Floats
    shortfall_mw: Floats  # of the power against the setpoint
    need_unmet: NDArray[np.bool_]


class Site:
    def __init__(self, fleets: list[Fleet], hours: float) -> None:
        self._fleets, self._hours = fleets, hours
        self._states = [fleet.initial_state for fleet in fleets]
        self.kinds = [fleet.kind for fleet in fleets for _ in range(len(fleet))]
        self.names = [f"{fleet.kind}{i + 1}" for fleet in fleets for i in range(len(fleet))]

    def open_day(self, ptus: range) -> Envelope:
        envelope = join([fleet.envelope(ptus, state) for fleet, state in self._members()])
        self._first, self._stores = ptus.start, Stores.of(envelope, self._hours)
        return envelope

    def energy_mwh(self) -> Floats:
        return np.concatenate([fleet.energy_mwh(state) for fleet, state in self._members()])

    def step(self, ptu: int, setpoint_mw: Floats) -> SiteReading:
        before, slot = self.energy_mwh(), ptu - self._first
        parts = np.split(setpoint_mw, np.cumsum([len(fleet) for fleet in self._fleets])[:-1])
        steps = [
            fleet.step(ptu, state, part)
            for (fleet, state), part in zip(self._members(), parts, strict=True)
        ]
        self._states = [step.state for step in steps]
        power, energy = np.concatenate([step.power_mw for step in steps]), self.energy_mwh()
        return SiteReading(
            power,
            energy,
            (energy - before) * self._stores.keeps_energy[:, 0],
            self._stores.owner_cost(slot, power, energy),
            np.abs(power - setpoint_mw),
            np.concatenate([step.need_unmet for step in steps]),
        )

    def _members(self) -> list[tuple[Fleet, Floats]]:
        return list(zip(self._fleets, self._states, strict=True))
