"""The Mesa model: a step is a PTU, and the first of each local day opens the day-ahead gate."""

from collections.abc import Mapping

import mesa

from flexcosim.protocols.bus import CLOCK, PLANT, Bus, Party, Record
from flexcosim.protocols.messages.local import Gate, Stage
from flexcosim.protocols.wire import Message, Role
from flexcosim.sims.results.day_ahead import record_exchange, record_schedules
from flexcosim.sims.results.recorder import record
from flexcosim.sims.results.tables import Tables
from flexcosim.sims.settlement.contracts import Contracts
from flexcosim.sims.settlement.delivery import Delivery
from flexcosim.sims.settlement.exchange import read_exchanges
from flexcosim.sims.world.cast import make_agents, make_bus
from flexcosim.sims.world.failures import failing_in
from flexcosim.sims.world.plant import Plant
from flexcosim.sims.world.system import System


class Seat(mesa.Agent):  # type: ignore[misc]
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


class Simulation(mesa.Model):  # type: ignore[misc]
    """Without `whole_day`, aggregators keep their baselines and only the PTU market trades."""

    def __init__(self, system: System, whole_day: bool = True) -> None:
        super().__init__(rng=system.scenario.seed)
        self.system, self.whole_day = system, whole_day
        self.bus, self.plant = make_bus(system), Plant(system)
        self.bus.join(self.plant)
        for party in make_agents(system, whole_day):
            Seat(self, self.bus, party)
        self.tables = Tables(system.horizon)
        self._contracts = Contracts()
        self._days = {day.start: day for day in system.horizon.days()}
        self._ptu = self._day_start = 0

    def step(self) -> None:
        ptu = self._ptu
        place = self.system.horizon.describe(ptu)
        if ptu in self._days:
            with failing_in(f"the day-ahead stage before {place}"):
                self._day_ahead(self._days[ptu])
        with failing_in(place):
            self._real_time(ptu)
        self._ptu += 1
        self.running = self._ptu < len(self.system.horizon)

    def _day_ahead(self, day: range) -> None:
        self._day_start = day.start
        self.agents.do("observe", self.plant.forecasts(day))
        self.agents.do("observe", self.plant.premises.tasks(day))
        records = self._open(Stage.DAY_AHEAD, Role.TSO)
        record_schedules(self.tables, self.system, day, records)
        if self.whole_day:
            self._contracts.exchanges = read_exchanges(records, self.system.parents)
            for name, exchange in self._contracts.exchanges.items():
                record_exchange(self.tables, day, name, exchange, exchange.committed_mw)

    def _real_time(self, ptu: int) -> None:
        slot = ptu - self._day_start
        self.agents.do("observe", self.plant.observations(ptu, slot))
        self.agents.do("observe", self.plant.premises.real_time_prices(ptu, slot))
        self._open(Stage.MARKET, Role.TSO)
        self._open(Stage.DISPATCH, Role.TSO, Role.DSO)
        delivery = Delivery(self.system, self._contracts, self.plant.step(ptu), slot)
        record(self.tables, delivery, self.whole_day)

    def _open(self, stage: Stage, *roles: Role) -> list[Record]:
        self.agents.do("open_gate", stage, roles)
        if stage is Stage.DAY_AHEAD:
            self.plant.premises.take_contracts(self.bus)
        records = self.bus.drain()
        self._contracts.read(records)
        self.tables.add_messages(self._ptu, stage.value, records)
        return records
