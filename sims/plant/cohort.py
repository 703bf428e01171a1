"""The devices of a cohort's members, stepped as one site that holds only the stays of its day."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from flexcosim.agents.agent import State
from flexcosim.agents.devices.envelope import Stores
from flexcosim.agents.devices.fleet import Fleet, plan_rows
from flexcosim.protocols.local.messages import DeviceForecast, DeviceSchedule, DeviceState, Envelope
from flexcosim.protocols.wire import Floats
from flexcosim.sims.building.cohort import KINDS, merged, only
from flexcosim.sims.building.tree import Node
from flexcosim.sims.plant.readings import SiteReading
from flexcosim.sims.plant.site import Site
from flexcosim.sims.plant.usual import UsualCourse, pack, unpack


class CohortSite:
    """The site has its devices by type. All that goes in or out has them by member."""

    def __init__(self, nodes: Sequence[Node], hours: float) -> None:
        self._nodes, self._hours, self._day = nodes, hours, range(0)
        own = [(row, fleet) for row, node in enumerate(nodes) for fleet in node.fleets]
        by_kind = [[pair for pair in own if type(pair[1]) is kind] for kind in KINDS]
        by_kind = [pairs for pairs in by_kind if pairs]
        self._fleets: list[Fleet] = [merged([fleet for _, fleet in pairs]) for pairs in by_kind]
        self._members = [np.repeat([r for r, _ in p], [len(f) for _, f in p]) for p in by_kind]
        self._states = {
            course: [f.initial_state.copy() for f in self._fleets] for course in ("", "usual")
        }

    def hand_over(self) -> State:
        self._take_back()
        return {
            key: values
            for course, states in self._states.items()
            for key, values in pack(course, self._fleets, states, self._day).items()
        }

    def take_over(self, state: State) -> None:
        for course in self._states:
            self._states[course] = [np.array(s) for s in unpack(course, self._fleets, state)]

    def open_day(self, day: range, ahead: int) -> dict[str, DeviceForecast]:
        self._take_back()
        self._day, self._rows = day, [plan_rows(fleet, day, ahead) for fleet in self._fleets]
        fleets = list(map(only, self._fleets, self._rows))
        self._usual = UsualCourse(fleets, self._hours)
        self._site = site = Site(replace(self._nodes[0], fleets=fleets), self._hours, self._usual)
        site.states, self._usual.states = (
            [state[rows] for state, rows in zip(states, self._rows, strict=True)]
            for states in self._states.values()
        )
        whole, window = site.open_day(day, ahead), slice(day.start, day.stop + ahead)
        member = np.concatenate(
            [m[rows] for m, rows in zip(self._members, self._rows, strict=True)]
        )
        self._order = member.argsort(kind="stable")
        self._back, self.member_of_reading = self._order.argsort(), member[site.today]
        ends = np.bincount(member, minlength=len(self._nodes)).cumsum().tolist()
        self.parts = {
            node.name: slice(a, b)
            for node, a, b in zip(self._nodes, [0, *ends], ends, strict=False)
        }
        self.setpoints_mw, forecasts = np.zeros(member.size), {}
        tables = vars(whole.envelope) if whole.envelope else {}
        for node in self._nodes:
            rows = self._order[self.parts[node.name]]
            forecasts[node.name] = DeviceForecast(
                dimmable_mw=None if whole.dimmable_mw is None else whole.dimmable_mw[rows],
                ahead=ahead,
                envelope=Envelope(**{n: t[rows] for n, t in tables.items()}) if rows.size else None,
                min_mw=node.min_mw[window],
                max_mw=node.max_mw[window],
            )
        return forecasts

    def devices_of(self, name: str) -> tuple[Stores, Floats]:
        rows = self._order[self.parts[name]]
        return self._site.stores.part(rows), self._site.names[rows]

    def contract(self, schedules: Mapping[str, DeviceSchedule]) -> dict[str, Floats]:
        """Note the members' ranges, and return each one's two total profiles for the day."""
        both = np.concatenate([(s.low_mw, s.high_mw) for s in schedules.values()], axis=1)
        self._site.contract(DeviceSchedule(low_mw=both[0, self._back], high_mw=both[1, self._back]))
        return {n: both[:, part, : len(self._day)].sum(axis=1) for n, part in self.parts.items()}

    def observation(self, slot: int) -> DeviceState:
        return DeviceState(slot=slot, energy_mwh=self._site.energy_mwh()[self._order])

    def step(self, ptu: int) -> SiteReading:
        return self._site.step(ptu, self.setpoints_mw[self._back])

    def _take_back(self) -> None:
        if self._day:
            for kept, found in zip(
                self._states.values(), (self._site.states, self._usual.states), strict=True
            ):
                for state, rows, new in zip(kept, self._rows, found, strict=True):
                    state[rows] = new
