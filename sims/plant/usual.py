"""What devices would have done had they kept their baselines since the run began.

An agent's baseline starts anew each midnight, from wherever the plans before have left a device.
Against that, a cold house or a short car can look free. `system_cost` counts against this course.
"""

import numpy as np

from flexcosim.agents.agent import State
from flexcosim.agents.devices.envelope import Stores, join
from flexcosim.agents.devices.evs import Evs
from flexcosim.agents.devices.fleet import Fleet, plan_envelope, plan_rows
from flexcosim.protocols.local.messages import Envelope
from flexcosim.protocols.wire import Floats, Ints


def pack(prefix: str, fleets: list[Fleet], states: list[Floats], day: range) -> dict[str, Floats]:
    """Return the states after a day. Stays that are over or still to come are left out."""
    packed = {}
    for number, (fleet, state) in enumerate(zip(fleets, states, strict=True)):
        if isinstance(fleet, Evs):
            rows = fleet.present(day)
            state = np.array([rows, state[rows]], float)
        packed[f"{prefix}{number}"] = state
    return packed


def unpack(prefix: str, fleets: list[Fleet], packed: State) -> list[Floats]:
    states = [packed[f"{prefix}{number}"] for number in range(len(fleets))]
    for number, fleet in enumerate(fleets):
        if isinstance(fleet, Evs):
            (rows, values), states[number] = states[number], fleet.initial_state.copy()
            states[number][rows.astype(int)] = values
    return states


class UsualCourse:
    stores: Stores  # of the devices that are present on the day

    def __init__(self, fleets: list[Fleet], hours: float) -> None:
        self._fleets, self._hours, self._day = fleets, hours, range(0)
        self.states = [fleet.initial_state for fleet in fleets]

    def hand_over(self) -> State:
        return pack("usual", self._fleets, self.states, self._day)

    def take_over(self, state: State) -> None:
        self.states = unpack("usual", self._fleets, state)

    def open_day(self, day: range) -> None:
        """Sets `stores`, and leaves `states` at the day's end."""
        self._day, self.stores = day, self.bounds_of(self._fleets, day)
        first = 0
        for number, fleet in enumerate(self._fleets):
            rows, setpoints = fleet.present(day), np.zeros(len(fleet))
            baselines, first = self.stores.baseline_mw[first : first + rows.size], first + rows.size
            for ptu, baseline in zip(day, baselines.T, strict=True):
                setpoints[rows] = baseline
                self.states[number] = fleet.step(ptu, self.states[number], setpoints).state

    def envelope(self, day: range, ahead: int, fleets: list[Fleet]) -> Envelope | None:
        """Return the envelope of a plan that starts from this course."""
        members = zip(fleets, self.states, strict=True)
        present = [(f, state) for f, state in members if plan_rows(f, day, ahead).size]
        return join([plan_envelope(fleet, day, ahead, state) for fleet, state in present])

    def bounds_of(self, fleets: list[Fleet], day: range) -> Stores:
        """The day's envelope, without what holds only because a plan ends there."""
        present = [np.isin(plan_rows(fleet, day, 1), fleet.present(day)) for fleet in fleets]
        today: Ints = np.flatnonzero(np.concatenate([np.empty(0, bool), *present]))
        stores = Stores.of(self.envelope(day, 1, fleets), self._hours, len(day) + 1)
        return stores.part(today, slice(len(day)))

    def cost(self, ptu: int, power_mw: Floats, energy_mwh: Floats) -> Floats:
        now, done = ptu - self._day.start, np.array([power_mw, power_mw, energy_mwh, energy_mwh])
        return self.stores.range_cost(slice(now, now + 1), *done[..., None])[:, 0]
