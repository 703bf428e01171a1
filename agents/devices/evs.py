"""Electric vehicles, with a row for each stay. The state is the MWh charged since arrival."""

from dataclasses import dataclass

import numpy as np

from flexcosim.agents.devices.envelope import make_envelope
from flexcosim.agents.devices.fleet import ENERGY_TOLERANCE_MWH, Fleet, Step
from flexcosim.protocols.local.messages import Envelope
from flexcosim.protocols.wire import Floats, Ints


@dataclass(frozen=True)
class Evs(Fleet):
    kind = "ev"
    looks_ahead = True

    vehicle: Ints  # by stay, counted from 0 among those that come within the run
    arrival: Floats  # in PTUs since the start of the run, with fractions
    departure: Floats
    power_mw: Floats
    efficiency: Floats
    least_mwh: Floats
    expected_mwh: Floats
    max_mwh: Floats
    shortfall_price: Floats
    midnight_price: Floats

    @property
    def device_numbers(self) -> Ints:
        return self.vehicle

    @property
    def dimmable_mw(self) -> Floats:
        return self.power_mw

    def present(self, ptus: range) -> Ints:
        return np.flatnonzero((self.arrival < ptus.stop) & (self.departure > ptus.start))

    def envelope(self, ptus: range, state: Floats) -> Envelope:
        """The baseline charges at once, up to the expected energy (Wen et al., section II-B1)."""
        rows, ends = self.present(ptus)[:, None], np.array(ptus) + 1
        start, expected, departure = state[rows], self.expected_mwh[rows], self.departure[rows]
        max_mw = self.power_mw[rows] * _connected(self.arrival[rows], departure, ends - 1)
        per_mw = self.hours * self.efficiency[rows]
        wanted = np.maximum(expected, start)
        baseline_mwh = np.minimum(start + per_mw * max_mw.cumsum(axis=1), wanted)

        # A stay that outlasts the plan keeps all it expects within reach, and has its
        # share of the least energy by then: a limit may bar it from full power.
        leaves, stays_on = np.ceil(departure) == ends, (departure > ends) & (ends == ptus.stop)
        later = per_mw * self.power_mw[rows] * (departure - ptus.stop)
        elapsed = (ptus.stop - self.arrival[rows]) / (departure - self.arrival[rows])
        by_end = np.maximum(expected - later, elapsed * self.least_mwh[rows])
        needed = np.where(stays_on, by_end, leaves * self.least_mwh[rows])
        return make_envelope(
            *max_mw.shape,
            initial_mwh=start,
            charge_efficiency=self.efficiency[rows],
            baseline_mw=np.clip(np.diff(baseline_mwh, prepend=start) / per_mw, 0, max_mw),
            min_mw=0.0,
            max_mw=max_mw,
            min_mwh=np.clip(needed, 0, baseline_mwh),
            max_mwh=np.where(stays_on, wanted, self.max_mwh[rows]),
            deficit_cost=leaves * self.shortfall_price[rows] + stays_on * self.midnight_price[rows],
            keeps_energy=stays_on[:, -1:].astype(float),
        )

    def step(self, ptu: int, state: Floats, setpoint_mw: Floats) -> Step:
        plugged_mw = self.power_mw * _connected(self.arrival, self.departure, ptu)
        room_mw = np.maximum(self.max_mwh - state, 0) / (self.hours * self.efficiency)
        power = np.clip(setpoint_mw, 0, np.minimum(plugged_mw, room_mw))
        state = state + self.hours * self.efficiency * power
        short = state < self.least_mwh - ENERGY_TOLERANCE_MWH
        return Step(power, state, short & (np.ceil(self.departure) == ptu + 1))

    def energy_mwh(self, state: Floats) -> Floats:
        return state

    def worth_mwh(self, ptu: int, state: Floats) -> Floats:
        return np.where(self.departure > ptu, state, 0.0)


def _connected(arrival: Floats, departure: Floats, ptu: Ints | int) -> Floats:
    """The share of a PTU for which a vehicle is plugged in."""
    share: Floats = np.clip(np.minimum(departure, ptu + 1) - np.maximum(arrival, ptu), 0, 1)
    return share
