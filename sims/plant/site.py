"""An aggregator's own devices, as they really behave. It hears of a surprise only as it happens."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from flexcosim.agents.agent import State
from flexcosim.agents.devices.batteries import Batteries
from flexcosim.agents.devices.envelope import Stores, join
from flexcosim.agents.devices.fleet import (
    ENERGY_TOLERANCE_MWH,
    Fleet,
    Step,
    plan_envelope,
    plan_rows,
)
from flexcosim.agents.devices.modelled import Modelled, modelled_among
from flexcosim.agents.devices.steering import as_envelope, as_usual, pinned, reachable
from flexcosim.protocols.bus import PLANT, Bus
from flexcosim.protocols.local.messages import (
    DeviceForecast,
    DeviceSchedule,
    DeviceState,
    Envelope,
    ScheduleRequest,
)
from flexcosim.protocols.wire import Floats, Message
from flexcosim.sims.building.surprises.devices import Surprises
from flexcosim.sims.building.surprises.spells import during_any, gate_before
from flexcosim.sims.building.tree import Node
from flexcosim.sims.plant.models import Models
from flexcosim.sims.plant.needs import has_own_envelope, is_users_own, missed_mwh
from flexcosim.sims.plant.readings import SiteReading
from flexcosim.sims.plant.usual import UsualCourse, pack, unpack


class Site:
    """Arrays are by the devices of the plan, which include those that come only after the day.

    The fleets and `stores` are the true ones. Each message is made from what is known by then.
    """

    def __init__(
        self,
        node: Node,
        hours: float,
        usual: UsualCourse | None = None,
        price: Floats | None = None,
    ) -> None:
        """Pyomo devices need the wholesale `price`, and surprises need the `usual` course."""
        self._node, self._fleets, self._hours, self._usual = node, node.fleets, hours, usual
        self.states, self._surprises = (
            [fleet.initial_state for fleet in node.fleets],
            node.surprises,
        )
        self._lack_mwh = [np.zeros(len(f) * has_own_envelope(f)) for f in node.fleets]
        self._counts_lack = usual is not None and any(map(is_users_own, node.fleets))
        self._day, self.models = range(0), None
        if price is not None and modelled_among(node.fleets):
            self.models = Models(node.fleets, price, needs_give=node.surprises is not None)

    def hand_over(self) -> State:
        own = pack("", self._fleets, self.states, self._day)
        own |= {f"lack{n}": mwh for n, mwh in enumerate(self._lack_mwh) if mwh.size}
        own |= {"modelled": self.models.state} if self.models else {}
        return own | dict(self._usual.hand_over() if self._usual else {})

    def take_over(self, state: State) -> None:
        self.states = unpack("", self._fleets, state)
        self._lack_mwh = [state.get(f"lack{n}", mwh) for n, mwh in enumerate(self._lack_mwh)]
        if self.models:
            self.models.state = state["modelled"]
        if self._usual:
            self._usual.take_over(state)

    def open_day(self, day: range, ahead: int = 0, for_noise: bool = False) -> DeviceForecast:
        node, window, surprises = self._node, range(day.start, day.stop + ahead), self._surprises
        self._day, self._ahead, self._first_states = day, ahead, list(self.states)
        self._rows = [plan_rows(fleet, day, ahead) for fleet in self._fleets]
        members = list(zip(self._fleets, self._rows, strict=True))
        self._modelled = self._marked([isinstance(fleet, Modelled) for fleet in self._fleets])
        if self.models:
            self.models.open_day(window)
        envelope = self._envelope(self._fleets)
        self.stores = self._agreed = Stores.of(envelope, self._hours, len(window))
        self.names = np.array([f.names[row] for f, rows in members for row in rows], object)
        self._kinds = np.array([f.kind for f, rows in members for _ in rows], object)
        present = [np.isin(rows, fleet.present(day)) for fleet, rows in members]
        self.today = np.concatenate([np.empty(0, bool), *present])
        self._contracted: list[Floats] | None = None
        usual = owner = None
        if self._usual:
            self._first_usual = list(self._usual.states)
            self._usual.open_day(day)
            envelope = envelope and self._within_reach(envelope)
        if surprises:
            self._last_known = envelope = self._known(surprises, gate_before(day))
            self._agreed = Stores.of(envelope, self._hours, len(window))
        if for_noise:
            known = surprises.known(gate_before(day)) if surprises else self._fleets
            usual = self._envelope(known, self._first_usual)
        if usual is not None:
            owners = zip(node.owners.by_kind, self._rows, strict=True)
            owner = np.concatenate([numbers[rows] for numbers, rows in owners])
        forecast = DeviceForecast(
            dimmable_mw=self._of_present([fleet.dimmable_mw for fleet in self._fleets]),
            usual=usual,
            owner=owner,
            ahead=ahead,
            envelope=envelope,
            min_mw=node.min_mw[window.start : window.stop],
            max_mw=node.max_mw[window.start : window.stop],
            risk=surprises.risk(day, ahead, self._rows) if surprises else None,
        )
        return (
            self.models.added_to(forecast, np.flatnonzero(self._modelled))
            if self.models
            else forecast
        )

    def contract(self, schedule: DeviceSchedule) -> Floats:
        """Note the ranges that the owners are paid for, and return the day's two total profiles."""
        stores = self._agreed
        powers = [mw.reshape(stores.shape) for mw in (schedule.low_mw, schedule.high_mw)]
        self._contracted = [*powers, *map(stores.trajectory, powers)]
        return np.asarray(np.sum(powers, axis=1)[:, : len(self._day)])

    def contract_cost(self, schedule: DeviceSchedule) -> Floats:
        """Return what a schedule's ranges cost all owners, by PTU."""
        self.contract(schedule)
        return np.asarray(self.stores.range_cost(slice(None), *self._contracted or []).sum(axis=0))

    def energy_mwh(self) -> Floats:
        pairs = zip(self._fleets, self.states, strict=True)
        return self._of_present([fleet.energy_mwh(state) for fleet, state in pairs])

    def observation(self, slot: int) -> Message:
        own, news = self._surprises, None
        if own and own.has_news and self._last_known is not None:
            known = self._known(own, self._day.start + slot)
            if not all(np.array_equal(a, getattr(known, name)) for name, a in self._last_known):
                self._last_known = news = known
        return DeviceState(slot=slot, energy_mwh=self.energy_mwh(), envelope=news)

    def step(self, ptu: int, setpoint_mw: Floats) -> SiteReading:
        if not (own := self._surprises):
            return self._step(ptu, setpoint_mw).only(self.today)
        assert self._usual is not None
        now, slot, usual = range(ptu, ptu + 1), ptu - self._day.start, np.zeros(setpoint_mw.size)
        usual[self.today] = self._usual.stores.baseline_mw[:, slot]
        cut = np.full(usual.size, during_any(own.cuts, now)[0])
        share = own.delivery[ptu] * ~during_any(own.outages, now)[0]
        steps = self._steps(own.known(ptu), ptu, setpoint_mw * ~cut)
        expected = self._of_present([step.power_mw for step in steps]) * ~cut
        reading = self._step(ptu, setpoint_mw + (1 - share) * (usual - setpoint_mw), cut)
        low, high = np.zeros((2, 1)) if self._contracted is None else self._contracted[:2]
        return replace(
            reading,
            # A setpoint is at fault only if the device could be known not to follow it.
            shortfall_mw=np.abs([expected, reading.power_mw] - setpoint_mw).min(axis=0),
            undelivered_mw=float((reading.power_mw - expected).sum()),
            band_mw=0.0 if self._contracted is None else (high - low)[:, slot].sum(),
            delivery=share,
        ).only(self.today)

    def replay(self, setpoints_mw: Floats) -> list[SiteReading]:
        """Return what `step` would read from the run's start on. Batteries are metered at once."""
        ptus = range(setpoints_mw.shape[1])
        self.open_day(ptus)
        fleets = [fleet for fleet in self._fleets if type(fleet) is Batteries]
        if len(fleets) < len(self._fleets):
            return [self.step(ptu, setpoints_mw[:, ptu]) for ptu in ptus]
        wanted = np.ascontiguousarray(setpoints_mw.T)  # from here on, tables are PTU by device
        *parts, none = np.hsplit(wanted, np.cumsum([len(fleet) for fleet in fleets], dtype=int))
        steps = [fleet.steps(part) for fleet, part in zip(fleets, parts, strict=True)]
        power, state, unmet = (
            np.hstack([none, *(getattr(step, name) for step in steps)])
            for name in ("power_mw", "state", "need_unmet")
        )
        energy = np.hstack(
            [none, *(f.energy_mwh(s.state) for f, s in zip(fleets, steps, strict=True))]
        )
        gained = np.diff(energy, axis=0, prepend=self._worth_mwh(0)[None])
        cost = self.stores.range_cost(slice(None), power.T, power.T, energy.T, energy.T).T
        tables = power, state, energy, cost, cost, np.abs(power - wanted), unmet > 0, gained
        rows = zip(*tables, 0 * power, strict=True)
        return [SiteReading(self.names, self._kinds, *row) for row in rows]

    def _envelope(self, fleets: list[Fleet], states: list[Floats] | None = None) -> Envelope | None:
        """Return the envelope of the day's plan, from the states with which the day began."""
        members = zip(fleets, states or self._first_states, self._rows, strict=True)
        day, ahead = self._day, self._ahead
        found = join(
            [plan_envelope(f, day, ahead, state) for f, state, rows in members if rows.size]
        )
        if found is None or not self.models:
            return found
        baseline = found.baseline_mw.copy()
        baseline[self._modelled] = self.models.baseline_mw
        return Envelope(**dict(found) | {"baseline_mw": baseline})

    def _within_reach(self, envelope: Envelope) -> Envelope:
        """A need that the days before have left out of reach gives, and the meters report it."""
        stores = self.stores
        lowest, highest = stores.within_reach()
        if (lowest == stores.min_mwh).all() and (highest == stores.max_mwh).all():
            return envelope
        return Envelope(**dict(envelope) | {"min_mwh": lowest, "max_mwh": highest})

    def _known(self, own: Surprises, now: float) -> Envelope | None:
        fleets, ptus = own.known(now), range(self._day.start, self._day.stop + self._ahead)
        if (envelope := self._envelope(fleets)) is None:
            return None
        free = stores = Stores.of(envelope, self._hours, len(ptus))
        # A user's equations may have no solution at a pinned power, so they are planned free.
        held = ~self._modelled[:, None] | (now >= self._day.start)
        if (out := during_any(own.outages, ptus, now)).any():
            usual = Stores.of(self._envelope(fleets, self._first_usual), self._hours, len(ptus))
            stores = pinned(stores, out & held, usual.baseline_mw)
        if (cut := during_any(own.cuts, ptus, now)).any():
            stores = pinned(stores, cut & held, 0.0)
        if stores is not free:
            stores = replace(stores, baseline_mw=as_usual(stores, free.baseline_mwh))
        return as_envelope(reachable(stores))

    def _steps(self, fleets: list[Fleet], ptu: int, setpoint_mw: Floats) -> list[Step]:
        steps, first = [], 0
        for fleet, state, rows in zip(fleets, self.states, self._rows, strict=True):
            setpoints = np.zeros(len(fleet))
            setpoints[rows] = setpoint_mw[first : first + rows.size]
            steps.append(fleet.step(ptu, state, setpoints))
            first += rows.size
        return steps

    def _step(
        self, ptu: int, setpoint_mw: Floats, cut: NDArray[np.bool_] | None = None
    ) -> SiteReading:
        """Step the true devices, of which those that are `cut` off draw nothing."""
        supplied, cut_off = (1.0, False) if cut is None else (~cut, bool(cut.any()))
        worth, held = self._worth_mwh(ptu), self.energy_mwh() if self._counts_lack else None
        steps = self._steps(self._fleets, ptu, setpoint_mw * supplied)
        self.states = [step.state for step in steps]
        power = self._of_present([step.power_mw for step in steps]) * supplied
        energy, true_cost, missed = self.energy_mwh(), np.zeros(power.size), None
        if self._usual:
            true_cost[self.today] = self._usual.cost(ptu, power[self.today], energy[self.today])
        if self._surprises:
            pairs = zip(self._fleets, self.states, strict=True)
            missed = self._of_present([missed_mwh(f, ptu, state, cut_off) for f, state in pairs])
        if held is not None:
            missed = self._new_lack_mwh(ptu, held, power, energy) + (
                0 if missed is None else missed
            )
        reading = SiteReading(
            self.names,
            self._kinds,
            power,
            self._of_present(self.states),
            energy,
            *self._costs(ptu - self._day.start, power[:, None], energy[:, None]),
            np.abs(power - setpoint_mw),
            self._of_present([step.need_unmet.astype(float) for step in steps]) > 0,
            self._worth_mwh(ptu + 1) - worth,
            true_cost,
            missed_mwh=missed,
        )
        if not self.models:
            return reading
        own = self.models.step(ptu, setpoint_mw[self._modelled], cut_off)
        own["shortfall_mw"] = np.abs(own["power_mw"] - setpoint_mw[self._modelled])
        fields = {n: getattr(reading, n).copy() for n in own if getattr(reading, n) is not None}
        for name, values in fields.items():
            values[self._modelled] = own[name]
        return replace(reading, **fields)

    def _new_lack_mwh(
        self, ptu: int, held_mwh: Floats, power_mw: Floats, left_mwh: Floats
    ) -> Floats:
        """Return what users' devices lack of their envelope's lower bound, and did not before."""
        assert self._usual is not None
        stores, slot = self._usual.stores, ptu - self._day.start
        own = self._marked([has_own_envelope(fleet) for fleet in self._fleets])
        least, kept, added = (
            x[own[self.today]]
            for x in (
                stores.min_mwh[:, slot],
                stores.retention[:, 0],
                stores.inflow_mwh[:, slot] + stores.stored(power_mw[self.today, None])[:, 0],
            )
        )
        lack = np.zeros(own.size)
        lack[own] = least - added - kept * (held_mwh[own] + np.concatenate(self._lack_mwh))
        cuts = np.cumsum([mwh.size for mwh in self._lack_mwh])[:-1]
        self._lack_mwh = np.split(np.maximum(least - left_mwh[own], 0), cuts)
        return np.where(lack > ENERGY_TOLERANCE_MWH, lack, 0.0)

    def _costs(self, slot: int, power_mw: Floats, energy_mwh: Floats) -> tuple[Floats, Floats]:
        """Return the owners' cost and their pay. Ranges are paid on the forecast that set them."""
        now, done = slice(slot, slot + 1), [power_mw, power_mw, energy_mwh, energy_mwh]
        cost = paid = self.stores.range_cost(now, *done)
        if self._contracted is not None:
            agreed = [table[:, now] for table in self._contracted]
            if self._surprises:
                paid = np.maximum(cost, self._agreed.range_cost(now, *agreed))
            else:
                widest = zip((np.minimum, np.maximum) * 2, done, agreed, strict=True)
                paid = self.stores.range_cost(now, *(widen(a, b) for widen, a, b in widest))
        return cost[:, 0], paid[:, 0]

    def _marked(self, by_fleet: list[bool]) -> NDArray[np.bool_]:
        return np.repeat(np.array(by_fleet, bool), np.array([r.size for r in self._rows], int))

    def _of_present(self, by_fleet: list[Floats]) -> Floats:
        parts = (values[rows] for values, rows in zip(by_fleet, self._rows, strict=True))
        return np.concatenate([np.empty(0), *parts])

    def _worth_mwh(self, ptu: int) -> Floats:
        pairs = zip(self._fleets, self.states, strict=True)
        return self._of_present([fleet.worth_mwh(ptu, state) for fleet, state in pairs])


def ask_schedule(bus: Bus, aggregator: str) -> DeviceSchedule:
    return bus.request(PLANT, aggregator, ScheduleRequest(), DeviceSchedule)
