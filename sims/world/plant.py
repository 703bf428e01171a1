"""The plant: takes setpoints, steps the physics, and meters. Every reported figure starts here."""

from dataclasses import dataclass

import numpy as np

from flexcosim.agents.grids.power_flow import Flow, PowerFlow
from flexcosim.agents.grids.shift_factors import shift_factors
from flexcosim.protocols.bus import PLANT, TSO, Bus
from flexcosim.protocols.messages.local import (
    DeviceSetpoints,
    DeviceState,
    GridSetpoints,
)
from flexcosim.protocols.wire import Floats, Message, Role
from flexcosim.sims.world.networks import Network
from flexcosim.sims.world.site import Site, SiteReading, ask_schedule
from flexcosim.sims.world.system import System


@dataclass(frozen=True)
class GridReading:
    setpoints: GridSetpoints
    load_mw: Floats  # by bus, before any is shed
    load_mvar: Floats
    output_mw: Floats  # by unit
    output_mvar: Floats
    unserved_mw: Floats
    surplus_mw: Floats


@dataclass(frozen=True)
class Meters:
    """All readings of one PTU."""

    ptu: int
    sites: dict[str, SiteReading]
    consumption_mw: dict[str, float]  # by aggregator
    grids: dict[str, GridReading]
    flows: dict[str, Flow]  # by DSO
    line_mw: Floats  # of the transmission grid
    balance_error_mw: float


class Plant:
    name, role = PLANT, Role.PLANT

    def __init__(self, system: System) -> None:
        self._system = system
        self._networks = {TSO: system.transmission} | {n: d.network for n, d in system.dsos.items()}
        self._sites = {n: Site(node, system.horizon.hours) for n, node in system.tree.nodes.items()}
        self._power_flows = {n: PowerFlow(d.network.grid, n) for n, d in system.dsos.items()}
        self._shift_factors = shift_factors(system.transmission.grid)
        self._last_output: dict[str, Floats] = {}
        self._for_grids: dict[str, GridSetpoints] = {}
        self._for_sites: dict[str, Floats] = {}

    def forecasts(self, ptus: range) -> dict[str, Message]:
        """What each party can foresee of its own part of the coming day."""
        price = self._system.prices
        return {
            **{name: network.forecast(ptus, price) for name, network in self._networks.items()},
            **{name: s.open_day(ptus) for name, s in self._sites.items()},
        }

    def take_contracts(self, bus: Bus) -> None:
        for name, site in self._sites.items():
            site.contract(ask_schedule(bus, name))

    def observations(self, ptu: int, slot: int) -> dict[str, Message]:
        """What each party sees of its own part as a PTU starts."""
        return {
            **{name: network.nowcast(ptu, slot) for name, network in self._networks.items()},
            **{
                n: DeviceState(slot=slot, energy_mwh=s.energy_mwh()) for n, s in self._sites.items()
            },
        }

    def handle(self, message: Message, sender: str) -> None:
        if isinstance(message, DeviceSetpoints):
            self._for_sites[sender] = message.power_mw
        elif isinstance(message, GridSetpoints):
            self._for_grids[sender] = message

    def step(self, ptu: int) -> Meters:
        sites = {name: s.step(ptu, self._for_sites.pop(name)) for name, s in self._sites.items()}
        totals = self._system.tree.totals({n: r.power_mw.sum() for n, r in sites.items()})
        consumption = {name: float(total) for name, total in totals.items()}
        grids = {name: self._step_units(network, ptu) for name, network in self._networks.items()}
        flows = {name: self._flow(name, grids[name], consumption) for name in self._system.dsos}

        tso, grid = grids[TSO], self._system.transmission.grid
        injection = grid.by_bus(self._system.transmission.units.positions, tso.output_mw)
        injection += tso.unserved_mw - tso.surplus_mw - tso.load_mw
        for name, coupling in self._system.couplings.items():
            injection[coupling] -= flows[name].import_mw

        # From every meter, with no slack to hide in: generation, less loads, devices and losses.
        residual = (
            sum(
                g.output_mw.sum() + (g.unserved_mw - g.surplus_mw - g.load_mw).sum()
                for g in grids.values()
            )
            - sum(reading.power_mw.sum() for reading in sites.values())
            - sum(flow.line_losses_mw.sum() for flow in flows.values())
        )
        line_mw = self._shift_factors @ injection
        return Meters(ptu, sites, consumption, grids, flows, line_mw, float(residual))

    def _step_units(self, network: Network, ptu: int) -> GridReading:
        """Units follow their setpoints as far as their limits, ramps and the weather allow."""
        name, table, units = network.operator, network.table, network.units
        wanted, now = self._for_grids.pop(name), network.nowcast(ptu, 0)
        last = self._last_output.get(name, wanted.scheduled_mw)
        output = np.clip(wanted.output_mw, last - units.ramp_mw, last + units.ramp_mw)
        output = self._last_output[name] = np.clip(output, table.min_mw[ptu], now.max_mw)
        return GridReading(
            wanted,
            now.load_mw,
            now.load_mvar,
            output,
            np.clip(wanted.output_mvar, units.min_mvar, units.max_mvar),
            _without_noise(wanted.unserved_mw),
            _without_noise(wanted.surplus_mw),
        )

    def _flow(self, dso: str, reading: GridReading, consumption: dict[str, float]) -> Flow:
        feeder = self._system.dsos[dso].feeder
        loads = feeder.net_loads(
            reading.load_mw,
            reading.load_mvar,
            reading.output_mw,
            reading.output_mvar,
            np.array([consumption[name] for name in feeder.aggregators]),
            reading.unserved_mw,
        )
        return self._power_flows[dso].solve(*loads)


def _without_noise(power_mw: Floats) -> Floats:
    """Less than a few watts is a solver's rounding, and nobody sheds load for it."""
    return np.where(power_mw > 5e-6, power_mw, 0.0)
