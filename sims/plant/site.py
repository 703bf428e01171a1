"""An aggregator's own devices, as they really behave."""

import numpy as np

from flexcosim.agents.agent import State
from flexcosim.agents.devices.envelope import Stores, join
from flexcosim.protocols.bus import PLANT, Bus
from flexcosim.protocols.local.messages import DeviceForecast, DeviceSchedule, ScheduleRequest
from flexcosim.protocols.wire import Floats
from flexcosim.sims.building.tree import Node
from flexcosim.sims.plant.readings import SiteReading


class Site:
    def __init__(self, node: Node, hours: float) -> None:
        self._node, self._fleets, self._hours = node, node.fleets, hours
        self._states = [fleet.initial_state for fleet in node.fleets]

    def hand_over(self) -> State:
        return {str(number): state for number, state in enumerate(self._states)}

    def take_over(self, state: State) -> None:
        self._states = [state[str(number)] for number in range(len(self._fleets))]

    def open_day(self, ptus: range) -> DeviceForecast:
        self._first, self._rows = ptus.start, [fleet.present(ptus) for fleet in self._fleets]
        members = list(zip(self._fleets, self._states, self._rows, strict=True))
        envelope = join(
            [fleet.envelope(ptus, state) for fleet, state, rows in members if rows.size]
        )
        self._stores = Stores.of(envelope, self._hours, len(ptus))
        self._names = np.array([f.names[row] for f, _, rows in members for row in rows], object)
        self._kinds = np.array([f.kind for f, _, rows in members for _ in rows], object)
        self._contracted: list[Floats] | None = None
        node = self._node
        return DeviceForecast(envelope=envelope, min_mw=node.min_mw[ptus], max_mw=node.max_mw[ptus])

    def contract(self, schedule: DeviceSchedule) -> Floats:
        """Note the ranges that the owners are paid for, and return the two total profiles."""
        stores = self._stores
        powers = [mw.reshape(stores.shape) for mw in (schedule.low_mw, schedule.high_mw)]
        self._contracted = [*powers, *map(stores.trajectory, powers)]
        return np.asarray(np.sum(powers, axis=1))

    def contract_cost(self, schedule: DeviceSchedule) -> Floats:
        """What a schedule's ranges cost all owners, by PTU."""
        self.contract(schedule)
        return np.asarray(self._stores.range_cost(slice(None), *self._contracted or []).sum(axis=0))

    def energy_mwh(self) -> Floats:
        pairs = zip(self._fleets, self._states, strict=True)
        return self._of_present([fleet.energy_mwh(state) for fleet, state in pairs])

    def step(self, ptu: int, setpoint_mw: Floats) -> SiteReading:
        before, steps, first = self._worth_mwh(ptu), [], 0
        for fleet, state, rows in zip(self._fleets, self._states, self._rows, strict=True):
            setpoints = np.zeros(len(fleet))
            setpoints[rows] = setpoint_mw[first : first + rows.size]
            steps.append(fleet.step(ptu, state, setpoints))
            first += rows.size
        self._states = [step.state for step in steps]
        power, energy = self._of_present([step.power_mw for step in steps]), self.energy_mwh()
        return SiteReading(
            self._names,
            self._kinds,
            power,
            self._of_present(self._states),
            energy,
            *self._costs(ptu - self._first, power[:, None], energy[:, None]),
            np.abs(power - setpoint_mw),
            self._of_present([step.need_unmet.astype(float) for step in steps]) > 0,
            self._worth_mwh(ptu + 1) - before,
        )

    def _costs(self, slot: int, power_mw: Floats, energy_mwh: Floats) -> tuple[Floats, Floats]:
        now, done = slice(slot, slot + 1), [power_mw, power_mw, energy_mwh, energy_mwh]
        paid_for = done
        if self._contracted is not None:
            widen = (np.minimum, np.maximum) * 2
            paid_for = [
                f(a, b[:, now]) for f, a, b in zip(widen, done, self._contracted, strict=True)
            ]
        return self._stores.range_cost(now, *done)[:, 0], self._stores.range_cost(now, *paid_for)[
            :, 0
        ]

    def _of_present(self, by_fleet: list[Floats]) -> Floats:
        parts = (values[rows] for values, rows in zip(by_fleet, self._rows, strict=True))
        return np.concatenate([np.empty(0), *parts])

    def _worth_mwh(self, ptu: int) -> float:
        pairs = zip(self._fleets, self._states, strict=True)
        return float(sum(fleet.worth_mwh(ptu, state).sum() for fleet, state in pairs))


def ask_schedule(bus: Bus, aggregator: str) -> DeviceSchedule:
    return bus.request(PLANT, aggregator, ScheduleRequest(), DeviceSchedule)
