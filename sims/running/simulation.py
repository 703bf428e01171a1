"""The Mesa model: a step is a PTU, and the first of each local day opens the day-ahead gate."""

import json
from collections.abc import Callable, Mapping, Sequence
from copy import deepcopy
from typing import Any, TypeAlias

from flexcosim.agents.agent import Recipe, State
from flexcosim.agents.aggregator.agent import Aggregator
from flexcosim.agents.aggregator.cohort import Cohort
from flexcosim.protocols.bus import CLOCK, COHORT, MARKET, PLANT, TSO, Member, Record
from flexcosim.protocols.currency import counting_in
from flexcosim.protocols.faults import Wire
from flexcosim.protocols.instruments.messages import DimmingOrder
from flexcosim.protocols.local.messages import Gate, Handover, HandoverRequest, Stage
from flexcosim.protocols.wire import Message, Role
from flexcosim.sims.building.cohort import cohort_of, talks_as_cohort
from flexcosim.sims.building.recipes import check_run, make_recipes
from flexcosim.sims.building.system import System
from flexcosim.sims.errors import InputError
from flexcosim.sims.plant.causes import short_connections
from flexcosim.sims.plant.plant import Plant
from flexcosim.sims.results.day_ahead import record_day_ahead, record_protections
from flexcosim.sims.results.fsps import record_plan, record_scenarios
from flexcosim.sims.results.recorder import record, record_notes
from flexcosim.sims.results.tables import Tables
from flexcosim.sims.running.bidding import TABLE, Bidding, Settled, role_of
from flexcosim.sims.running.changes import changed, show_at_once
from flexcosim.sims.running.failures import failing_in
from flexcosim.sims.running.ideal.replay import Replay
from flexcosim.sims.running.mesa_base import Model
from flexcosim.sims.running.parties import Party
from flexcosim.sims.running.wiring import make_bus, make_faults
from flexcosim.sims.settlement.contracts import Contracts
from flexcosim.sims.settlement.delivery import Delivery

Host: TypeAlias = Callable[[Sequence[Recipe]], Sequence[Member]]  # builds agents elsewhere


class SystemModel(Model):  # type: ignore[misc]
    """Without the system's `whole_day`, aggregators keep their baselines.

    Each day has new agents, in `actors`. `midnight` is all that they pass on to the next, by party.
    """

    def __init__(self, system: System, host: Host | None = None) -> None:
        super().__init__(rng=system.scenario.seed)
        self.system, self.host = system, host
        counted = system.scenario.output.detail == "days"
        self.plant, self.tables = Plant(system), Tables(system.horizon, counted)
        self._days = {day.start: day for day in system.horizon.days()}
        self._faults = make_faults(system)
        check_run(system)
        self.bidding = Bidding(system)
        self.actors: dict[str, Member] = {}
        self.midnight: dict[str, State] = {}
        self.done = 0  # PTUs
        self.changes: dict[int, list[Mapping[str, Any]]] = {}  # by PTU
        self._tomorrow: System | None = None
        self.ideal = system.choices.ideal
        self.replay = Replay(system, self.plant) if self.ideal else None
        roles = {TSO: Role.TSO.value, MARKET: Role.MARKET.value}
        feeders = (name for dso in system.dsos for name in (dso, *system.tree.below(dso)))
        for name in (*roles, *feeders, *system.transmission.table.names):
            Party(self, name, roles.get(name) or role_of(system, name))

    def resume(self, day: range, tables: Mapping[str, Any], midnight: dict[str, State]) -> None:
        """Go on after this day, which was stored."""
        bids = tables.get(TABLE)
        if "changes" in tables or (bids is not None and bids["overruled"].any()):
            raise InputError("a run whose inputs or bids were changed by hand cannot be resumed.")
        if bids is not None:
            self.bidding.relive(day, bids)
        self.bidding.take_over(midnight[CLOCK])
        self.done, self.midnight = day.stop, midnight
        self.running = self.done < len(self.system.horizon)
        self.plant.take_over(midnight[PLANT])
        if self.replay:
            self.replay.planner.midnight = midnight

    def check_open(self) -> None:
        """Whether the experimenter can still act."""
        if not self.running:
            raise InputError("the simulation has ended.")
        if self.ideal:
            raise InputError(
                'under "ideal" one planner fixes the whole run, so nothing can change.'
            )

    def change(self, overrides: Mapping[str, Any]) -> None:
        self.check_open()
        new = changed(self._tomorrow or self.system, overrides, self.done)
        check_run(new)
        show_at_once(self.system, new, self.done)
        self._tomorrow = new
        self.changes.setdefault(self.done, []).append(deepcopy(overrides))
        for key, value in overrides.items():
            self.tables.add("changes", self.done, key=key, value=json.dumps(value, default=str))
        if self.done in self._days:
            self._take_changes()

    def step(self) -> None:
        with counting_in(self.system.price_unit):
            delivery = self._replay(self.replay) if self.replay else self._step()
            self.bidding.close(self.tables, Settled(delivery, record(self.tables, delivery)))
        self.done += 1
        self.running = self.done < len(self.system.horizon)
        if self.system.whole_day and self.system.horizon.ends_day[self.done - 1]:
            self.midnight[CLOCK] = self.bidding.hand_over()
        if self.done in self._days:
            self._take_changes()

    def _take_changes(self) -> None:
        """At midnight a changed system takes over, as it would in a resumed run."""
        if self._tomorrow is not None:
            self.system = self.bidding.system = self._tomorrow
            self.plant, self._tomorrow = Plant(self.system), None
            if self.midnight:
                self.plant.take_over(self.midnight[PLANT])

    def _replay(self, replay: Replay) -> Delivery:
        with failing_in(self.system.horizon.describe(self.done)):
            if self.done in self._days:
                replay.open_day(self._days[self.done])
                self.tables.add_messages(self.done, Stage.DAY_AHEAD.value, [])
            delivery = replay.step(self.done)
        if self.system.horizon.ends_day[self.done]:
            self.midnight = replay.hand_over()
        return delivery

    def _step(self) -> Delivery:
        ptu = self.done
        place = self.system.horizon.describe(ptu)
        if ptu in self._days:
            self._day = self._days[ptu]
            with failing_in(f"the day-ahead stage before {place}"):
                self._create_actors()
                self._day_ahead()
        with failing_in(place):
            delivery = self._real_time(ptu)
        if ptu == self._day[-1]:
            if isinstance(self.bus.cohort, Cohort):
                self.bus.cohort.disband()
                self.bus.cohort = None
            self.midnight = {
                name: self.bus.request(CLOCK, name, HandoverRequest(), Handover).state
                for name in self.actors
            }
            self.midnight[PLANT] = self.plant.hand_over()
        return delivery

    def _create_actors(self) -> None:
        self.actors = {}
        self.bus = make_bus(self.system, concurrent=self.host is not None)
        self.bus.join(self.plant)
        recipes = make_recipes(self.system, self._day)
        for actor in self.host(recipes) if self.host else [r.build() for r in recipes]:
            self.actors[actor.name] = actor
            self.bus.join(actor)
            if actor.name in self.midnight:
                self.bus.send(CLOCK, actor.name, Handover(state=dict(self.midnight[actor.name])))
        self.bus.drain()
        self._addressed = dict(self.actors)  # by the clock and the plant, in a PTU

    def _day_ahead(self) -> None:
        day, sites = self._day, self.plant.sites
        if self.system.choices.instruments:  # a contract is made beforehand, so no fault strikes it
            self._stage = Stage.REGISTRATION
            self._gate(Role.DSO)
        self._open(Stage.DAY_AHEAD)
        self._tell(self.bidding.open_day(day, self.plant.forecasts(day)))
        self._tell(sites.tasks(day))
        self._gate(Role.TSO)
        self._gate(Role.DSO, Role.AGGREGATOR)
        plans = sites.take_contracts(self.bus)
        records = self._close()
        self._contracts = Contracts(self.system, day)
        self._contracts.read_day(records, plans)
        # Where surprises can strike, what is delivered is known only at the day's end.
        at_once = self.system.whole_day and not self.system.uncertain
        exchanges = self._contracts.exchanges if at_once else {}
        record_day_ahead(self.tables, self.system, day, records, exchanges)
        record_protections(self.tables, self.system, day)
        for slot, name, cause in short_connections(self.system, sites, day):
            self.tables.add("concessions", day[slot], party=name, cause=cause)
        for site in sites.fsps.values():
            record_plan(self.tables, site, day)
            record_scenarios(self.tables, site, day, chosen_only=True)
        self._form_cohort()

    def _form_cohort(self) -> None:
        names = cohort_of(self.system) if not self.host and talks_as_cohort(self.system) else []
        if members := [
            a for name in names if isinstance(a := self._addressed.pop(name), Aggregator)
        ]:
            self._addressed[COHORT] = self.bus.cohort = cohort = Cohort(members)
            self.bus.join(cohort)

    def _real_time(self, ptu: int) -> Delivery:
        slot = ptu - self._day.start
        self._open(Stage.MARKET)
        self._tell(self.plant.observations(ptu, slot, together=self.bus.cohort is not None))
        self._tell(self.plant.sites.real_time_prices(ptu, slot))
        markups = self.bidding.markups(ptu)
        self._tell(self.bidding.messages(markups), CLOCK)
        self._gate(Role.TSO)
        records = self._close()
        self._open(Stage.DISPATCH)
        self._gate(Role.DSO, Role.AGGREGATOR)
        records += (dispatched := self._close())
        telemetry = self.plant.step_feeders(ptu)
        # While all is heard, the TSO balances on the messages alone, and the meters check that.
        dimmed = any(type(record.message) is DimmingOrder for record in dispatched)
        surprised = self.plant.surprised or dimmed
        if (
            surprised
            or self.system.protections.distorts
            or not all(record.delivered for record in records)
        ):
            self.bus.send(PLANT, TSO, telemetry)
        self._gate(Role.TSO)
        self._contracts.read_ptu(slot, records + self._close(), surprised)
        meters, day_markups = self.plant.meter(ptu), self.bidding.day_markups(slot)
        return Delivery(self.system, self._contracts, meters, slot, day_markups, markups)

    def _tell(self, messages: Mapping[str, Message], sender: str = PLANT) -> None:
        for name in (*self.actors, COHORT) if messages else ():
            if name in messages:
                self.bus.send(sender, name, messages[name])

    def _open(self, stage: Stage) -> None:
        self._stage = stage
        if self._faults is not None:
            self.bus.wire = Wire(self._faults, self.done, stage.value, self.system.draws.stream)

    def _gate(self, *roles: Role) -> None:
        gate = Gate(stage=self._stage)
        self._tell({n: gate for n, actor in self._addressed.items() if actor.role in roles}, CLOCK)

    def _close(self) -> list[Record]:
        records = self.bus.drain()
        cohort = self.bus.cohort.rows if self.bus.cohort else ()
        self.tables.add_messages(self.done, self._stage.value, records, cohort)
        record_notes(self.tables, self.done, self._stage.value, records)
        return records
