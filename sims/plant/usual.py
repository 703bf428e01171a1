"""What devices would have done had they kept their baselines since the run began.

An agent's baseline starts anew each midnight, from wherever the plans before have left a device.
Against that, a cold house or a short car can look free. `system_cost` counts against this course.
"""

import numpy as np

from flexcosim.agents.agent import State
from flexcosim.agents.devices.envelope import Stores, join
from flexcosim.agents.devices.fleet import Fleet, plan_envelope, plan_rows
from flexcosim.protocols.wire import Floats, Ints


class UsualCourse:
    stores: Stores  # of the devices that are present on the day

    def __init__(self, fleets: list[Fleet], hours: float) -> None:
        self._fleets, self._hours = fleets, hours
        self.states = [fleet.initial_state for fleet in fleets]

    def hand_over(self) -> State:
        return {f"usual{number}": state for number, state in enumerate(self.states)}

    def take_over(self, state: State) -> None:
        self.states = [state[f"usual{number}"] for number in range(len(self._fleets))]

    def open_day(self, day: range) -> None:
        """Sets `stores`, and leaves `states` at the day's end."""
        self._first, self.stores = day.start, self.bounds_of(self._fleets, day)
        first = 0
        for number, fleet in enumerate(self._fleets):
            rows, setpoints = fleet.present(day), np.zeros(len(fleet))
            baselines, first = self.stores.baseline_mw[first : first + rows.size], first + rows.size
            for ptu, baseline in zip(day, baselines.T, strict=True):
                setpoints[rows] = baseline
                self.states[number] = fleet.step(ptu, self.states[number], setpoints).state

    def bounds_of(self, fleets: list[Fleet], day: range) -> Stores:
        """The day's envelope, without what holds only because a plan ends there."""
        envelopes, present = [], [np.empty(0, bool)]
        for fleet, state in zip(fleets, self.states, strict=True):
            if (rows := plan_rows(fleet, day, 1)).size:
                envelopes.append(plan_envelope(fleet, day, 1, state))
                present.append(np.isin(rows, fleet.present(day)))
        today: Ints = np.flatnonzero(np.concatenate(present))
        return Stores.of(join(envelopes), self._hours, len(day) + 1).part(today, slice(len(day)))

    def cost(self, ptu: int, power_mw: Floats, energy_mwh: Floats) -> Floats:
        now, done = ptu - self._first, np.array([power_mw, power_mw, energy_mwh, energy_mwh])
        return self.stores.range_cost(slice(now, now + 1), *done[..., None])[:, 0]
