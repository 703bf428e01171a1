"""The Mesa model: a step is a PTU, and the first of each local day opens the day-ahead gate."""

from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias

import mesa

from flexcosim.agents.agent import Recipe, State
from flexcosim.agents.market.schemes import Ideal
from flexcosim.protocols.bus import CLOCK, PLANT, TSO, Bus, Party, Record
from flexcosim.protocols.currency import counting_in
from flexcosim.protocols.faults import Wire
from flexcosim.protocols.local.messages import Gate, Handover, HandoverRequest, Stage
from flexcosim.protocols.wire import Message, Role
from flexcosim.sims.building.recipes import make_recipes
from flexcosim.sims.building.system import System, find_scheme
from flexcosim.sims.plant.causes import short_connections
from flexcosim.sims.plant.plant import Plant
from flexcosim.sims.results.day_ahead import record_day_ahead, record_protections
from flexcosim.sims.results.fsps import record_plan, record_scenarios
from flexcosim.sims.results.recorder import record, record_notes
from flexcosim.sims.results.tables import Tables
from flexcosim.sims.running.failures import failing_in
from flexcosim.sims.running.ideal.planner import check_ideal
from flexcosim.sims.running.ideal.replay import Replay
from flexcosim.sims.running.wiring import make_bus, make_faults
from flexcosim.sims.settlement.contracts import Contracts
from flexcosim.sims.settlement.delivery import Delivery

Host: TypeAlias = Callable[[Sequence[Recipe]], Sequence[Party]]  # builds agents elsewhere


class MesaAgent(mesa.Agent):  # type: ignore[misc]
    """A party's place in the model. Mesa's reference to the model stops here."""

    def __init__(self, model: "Simulation", bus: Bus, party: Party) -> None:
        super().__init__(model)
        self.party, self._bus = party, bus
        bus.join(party)

    def observe(self, messages: Mapping[str, Message]) -> None:
        if self.party.name in messages:
            self._bus.send(PLANT, self.party.name, messages[self.party.name])

    def open_gate(self, stage: Stage, roles: tuple[Role, ...]) -> None:
        if self.party.role in roles:
            self._bus.send(CLOCK, self.party.name, Gate(stage=stage))

    def hand_over(self) -> State:
        return self._bus.request(CLOCK, self.party.name, HandoverRequest(), Handover).state


class Simulation(mesa.Model):  # type: ignore[misc]
    """Without the system's `whole_day`, aggregators keep their baselines.

    Each day has new agents. `midnight` is all that passes from one day to the next, by party.
    """

    def __init__(self, system: System, host: Host | None = None) -> None:
        super().__init__(rng=system.scenario.seed)
        self.system, self._host = system, host
        self.plant, self.tables = Plant(system), Tables(system.horizon)
        self._days = {day.start: day for day in system.horizon.days()}
        self._faults = make_faults(system)
        make_recipes(system, self._days[0])  # refuses what no day could run with
        self.midnight: dict[str, State] = {}
        self._ptu = 0
        self.ideal = issubclass(find_scheme(system.scenario), Ideal)
        self.replay: Replay | None = None
        if self.ideal:
            check_ideal(system)

    def resume(self, ptu: int, midnight: dict[str, State]) -> None:
        self._ptu, self.midnight = ptu, midnight
        self.plant.take_over(midnight[PLANT])

    def step(self) -> None:
        with counting_in(self.system.price_unit):
            if self.ideal:
                self._replay()
            else:
                self._step()
        self._ptu += 1
        self.running = self._ptu < len(self.system.horizon)

    def _replay(self) -> None:
        with failing_in(self.system.horizon.describe(self._ptu)):
            self.replay = self.replay or Replay(self.system, self.plant, self.tables)
            if self._ptu in self._days:
                self.replay.open_day(self._days[self._ptu])
                self.tables.add_messages(self._ptu, Stage.DAY_AHEAD.value, [])
            self.replay.step(self._ptu)

    def _step(self) -> None:
        ptu = self._ptu
        place = self.system.horizon.describe(ptu)
        if ptu in self._days:
            self._day = self._days[ptu]
            with failing_in(f"the day-ahead stage before {place}"):
                self._create_agents()
                self._day_ahead()
        with failing_in(place):
            self._real_time(ptu)
        if ptu == self._day[-1]:
            self.midnight = {agent.party.name: agent.hand_over() for agent in self.agents}
            self.midnight[PLANT] = self.plant.hand_over()

    def _create_agents(self) -> None:
        self.remove_all_agents()
        self.bus = make_bus(self.system, concurrent=self._host is not None)
        self.bus.join(self.plant)
        recipes = make_recipes(self.system, self._day)
        for party in self._host(recipes) if self._host else [r.build() for r in recipes]:
            MesaAgent(self, self.bus, party)
            if party.name in self.midnight:
                self.bus.send(CLOCK, party.name, Handover(state=dict(self.midnight[party.name])))
        self.bus.drain()
        # Mesa 3.3 numbers agents in a table of all models, which would keep this one alive.
        getattr(mesa.Agent, "_ids", {}).pop(self, None)

    def _day_ahead(self) -> None:
        day, sites = self._day, self.plant.sites
        self._open(Stage.DAY_AHEAD)
        self.agents.do("observe", self.plant.forecasts(day))
        self.agents.do("observe", sites.tasks(day))
        self._gate(Role.TSO)
        self._gate(Role.DSO, Role.AGGREGATOR)
        plans = sites.take_contracts(self.bus)
        records = self._close()
        self._contracts = Contracts(records, self.system, len(day), plans)
        exchanges = self._contracts.exchanges if self.system.whole_day else {}
        record_day_ahead(self.tables, self.system, day, records, exchanges)
        record_protections(self.tables, self.system, day)
        for slot, name, cause in short_connections(self.system, sites, day):
            self.tables.add("concessions", day[slot], party=name, cause=cause)
        for site in sites.fsps.values():
            record_plan(self.tables, site, day)
            record_scenarios(self.tables, site, day, chosen_only=True)

    def _real_time(self, ptu: int) -> None:
        slot = ptu - self._day.start
        self._open(Stage.MARKET)
        self.agents.do("observe", self.plant.observations(ptu, slot))
        self.agents.do("observe", self.plant.sites.real_time_prices(ptu, slot))
        self._gate(Role.TSO)
        records = self._close()
        self._open(Stage.DISPATCH)
        self._gate(Role.DSO, Role.AGGREGATOR)
        records += self._close()
        telemetry = self.plant.step_feeders(ptu)
        # While all is heard, the TSO balances on the messages alone, and the meters check that.
        if self.system.protections.distorts or not all(record.delivered for record in records):
            self.bus.send(PLANT, TSO, telemetry)
        self._gate(Role.TSO)
        self._contracts.read_ptu(slot, records + self._close())
        delivery = Delivery(self.system, self._contracts, self.plant.meter(ptu), slot)
        record(self.tables, delivery)

    def _open(self, stage: Stage) -> None:
        self._stage = stage
        if self._faults is not None:
            self.bus.wire = Wire(self._faults, self._ptu, stage.value, self.system.draws.stream)

    def _gate(self, *roles: Role) -> None:
        self.agents.do("open_gate", self._stage, roles)

    def _close(self) -> list[Record]:
        records = self.bus.drain()
        self.tables.add_messages(self._ptu, self._stage.value, records)
        record_notes(self.tables, self._ptu, self._stage.value, records)
        return records
