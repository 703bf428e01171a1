"""The plant replays the ideal plan. No agent takes part, and no message is sent."""

import numpy as np

from flexcosim.agents.agent import State
from flexcosim.protocols.bus import PLANT, TSO
from flexcosim.protocols.local.fsp import PortfolioPlan, PortfolioSetpoints, Score
from flexcosim.protocols.local.messages import DayAheadPrices, DeviceSetpoints, GridSetpoints
from flexcosim.protocols.local.modelled import ModelledSetpoints
from flexcosim.protocols.wire import Floats, Message
from flexcosim.sims.building.networks import Network
from flexcosim.sims.building.system import System
from flexcosim.sims.plant.plant import Plant
from flexcosim.sims.running.ideal.devices import DeviceRun
from flexcosim.sims.running.ideal.planner import Planner
from flexcosim.sims.settlement.contracts import Contracts
from flexcosim.sims.settlement.delivery import Delivery
from flexcosim.sims.settlement.exchange import Exchange


class Replay:
    """The books show each party on the plan as its schedule, at the plan's nodal prices."""

    def __init__(self, system: System, plant: Plant) -> None:
        self._system, self._plant = system, plant
        self.planner = Planner(system)
        self._ptus = range(0)  # that the plan covers

    def hand_over(self) -> dict[str, State]:
        """Return all that a run in windows needs to go on after the day that has just ended."""
        return self.planner.midnight | {PLANT: self._plant.hand_over()}

    def open_day(self, day: range) -> None:
        if day.start not in self._ptus:
            self._take_plan(day.start)
        system, sites = self._system, self._plant.sites
        slots = slice(day.start - self._ptus.start, day.stop - self._ptus.start)
        sites.forecasts(day, system.ahead)
        self._day, self._devices_mw = day, {}
        for name, site in (sites.aggregators | sites.fsps).items():
            run = self._sites[name]
            assert isinstance(run, DeviceRun)
            power = self._devices_mw[name] = np.zeros((site.today.size, len(day)))
            power[site.today] = run.power_mw(self._plan, day)
            if name in sites.fsps:
                policy = system.providers[name].policies[run.policy(self._plan, day)]
                sites.handle(_unassessed(power, policy.name), name)
        books = self._contracts = Contracts(system, day)
        books.cleared = DayAheadPrices(price=self._price[slots], rounds=0, converged=True)
        books.schedule_mw = {name: mw[slots] for name, mw in self._schedule_mw.items()}
        for name, parent in system.parents.items():
            books.exchanges[name] = Exchange.at_baseline(parent, books.schedule_mw[name])

    def step(self, ptu: int) -> Delivery:
        system, plant, slot = self._system, self._plant, ptu - self._day.start
        for name in self._sites:
            plant.handle(self._setpoints(name, slot), name)
        for network in (system.transmission, *(dso.network for dso in system.dsos.values())):
            plant.handle(self._grid_setpoints(network, ptu), network.operator)
        plant.step_feeders(ptu)
        meters, books = plant.meter(ptu), self._contracts
        tso = meters.grids[TSO]
        moved = tso.output_mw - tso.setpoints.reference_mw
        books.open_ptu(slot)
        books.need_mw = float(moved.sum() + (tso.unserved_mw - tso.surplus_mw).sum())
        books.clearing_price = books.nodal_price = self._price[ptu - self._ptus.start]
        return Delivery(system, self._contracts, meters, slot)

    def _take_plan(self, first: int) -> None:
        system, (kept, plan) = self._system, self.planner.plan(first)
        self._ptus, self._sites, self._plan = kept.ptus, kept.sites, plan
        self._price = plan.dual(f"{TSO}/demand") / system.horizon.hours
        own_mw = {name: plan.values[site.total] for name, site in kept.sites.items()}
        self._schedule_mw = system.tree.totals(own_mw)
        self._schedule_mw |= {dso: plan[f"{dso}/exchange"][:, 0] for dso in system.dsos}

    def _setpoints(self, name: str, slot: int) -> Message:
        run = self._sites[name]
        if not isinstance(run, DeviceRun):
            return run.setpoints(self._plan, self._day, slot)
        power = self._devices_mw[name][:, slot]
        if name in self._system.providers:
            return PortfolioSetpoints(power_mw=power, exercised_mw=0.0, sold_mw=0.0)
        if run.modelled:
            state = run.modelled.state(self._plan, self._day[slot])
            return ModelledSetpoints(power_mw=power, state=state)
        return DeviceSetpoints(power_mw=power)

    def _grid_setpoints(self, network: Network, ptu: int) -> GridSetpoints:
        def planned(name: str, otherwise: Floats) -> Floats:
            name = f"{network.operator}/{name}"
            return (
                plan.values[plan.problem[name][ptu - self._ptus.start]]
                if name in plan.problem.variables
                else otherwise
            )

        plan, by_unit = self._plan, np.zeros(len(network.units))
        output, by_bus = planned("output", by_unit), np.zeros(network.grid.buses.size)
        reference = np.where(network.units.scheduled_by_owner, network.table.output_mw[ptu], output)
        out = network.outages.out("units", by_unit.size, range(ptu, ptu + 1))[0]
        return GridSetpoints(
            on=planned("units/on", 1.0 * ~out).round(),
            scheduled_mw=reference,
            reference_mw=reference,
            output_mw=output,
            output_mvar=planned("output_mvar", by_unit),
            unserved_mw=planned("unserved", by_bus),
            surplus_mw=planned("surplus", by_bus),
        )


def _unassessed(power_mw: Floats, policy: str) -> PortfolioPlan:
    nothing = np.zeros(power_mw.shape[1])
    score = Score(
        policy=policy,
        purchase=None,
        fresh=False,
        purchase_mw=nothing,
        unserved_mw=nothing[None],
        bound_mwh=np.zeros(1),
        fixed_cost=0.0,
    )
    return PortfolioPlan(power_mw=power_mw, scores=(score,), chosen=0)
