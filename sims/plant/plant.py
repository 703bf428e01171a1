"""The plant: takes setpoints, steps the physics, and meters. Every reported figure starts here."""

from dataclasses import dataclass

import numpy as np

from flexcosim.agents.agent import State
from flexcosim.agents.grids.dc_flow import DcFlow
from flexcosim.agents.grids.extensions import Verdict
from flexcosim.agents.grids.power_flow import Flow, PowerFlow
from flexcosim.protocols.bus import PLANT, TSO
from flexcosim.protocols.local.messages import GridSetpoints, Telemetry
from flexcosim.protocols.wire import Floats, Ints, Message, Role
from flexcosim.sims.building.cohort import cohort_of
from flexcosim.sims.building.networks import Network
from flexcosim.sims.building.surprises.outages import without_lines
from flexcosim.sims.building.system import System
from flexcosim.sims.building.tariffs import months
from flexcosim.sims.plant.cohort import CohortSite
from flexcosim.sims.plant.extensions import judge_extensions
from flexcosim.sims.plant.generation import Generation, GridReading
from flexcosim.sims.plant.readings import SiteReading
from flexcosim.sims.plant.site import Site
from flexcosim.sims.plant.sites import Sites


@dataclass(frozen=True)
class Meters:
    """All readings of one PTU."""

    ptu: int
    devices: SiteReading  # of all aggregators
    aggregator: Ints  # by device: its number among the system's `parents`
    sites: dict[str, SiteReading]  # of those outside the cohort, with all that only they can have
    consumption_mw: dict[str, float]  # by aggregator
    grids: dict[str, GridReading]
    flows: dict[str, Flow]  # by DSO
    line_mw: Floats  # of the transmission grid
    balance_error_mw: float
    extensions: dict[str, list[Verdict]]  # by operator that has any
    month_peak_mw: dict[str, float]  # by aggregator, if a tariff asks for it

    def by_aggregator(self, by_device: Floats) -> list[float]:
        sums: list[float] = np.bincount(
            self.aggregator, by_device, len(self.consumption_mw)
        ).tolist()
        return sums


class Plant:
    name, role = PLANT, Role.PLANT

    def __init__(self, system: System) -> None:
        self._system = system
        self._networks = {TSO: system.transmission} | {n: d.network for n, d in system.dsos.items()}
        self.sites = Sites(system, system.whole_day, cohort_of(system))
        self._units = {
            n: Generation(net, system.horizon.hours) for n, net in self._networks.items()
        }
        self._power_flows = {
            n: PowerFlow(d.network.grid, n, as_read=True) for n, d in system.dsos.items()
        }
        self._dc_flow = DcFlow(system.transmission.grid)
        self._month_peak_mw = np.zeros(
            len(system.parents) * bool(system.scenario.tariff.monthly_peak)
        )
        self._for_grids: dict[str, GridSetpoints] = {}

    def forecasts(self, ptus: range) -> dict[str, Message]:
        """What each party can foresee of its own part of the coming day."""
        price, ahead, self._day = self._system.prices, self._system.ahead, ptus
        return {
            **{
                name: network.forecast(ptus, price, ahead)
                for name, network in self._networks.items()
            },
            **self.sites.forecasts(ptus, ahead),
        }

    def observations(self, ptu: int, slot: int, together: bool = False) -> dict[str, Message]:
        """What each party sees of its own part as a PTU starts."""
        return {
            **{name: self._nowcast(network, ptu, slot) for name, network in self._networks.items()},
            **self.sites.observations(slot, together),
        }

    def _nowcast(self, network: Network, ptu: int, slot: int) -> Message:
        now = network.nowcast(ptu, slot)
        if not network.outages.break_out(ptu):
            return now
        day = network.forecast(self._day, self._system.prices, self._system.ahead, ptu)
        return now.model_copy(update={"revised": day})

    @property
    def surprised(self) -> bool:
        """Whether a device has just done what its aggregator could not know."""
        return any(abs(reading.undelivered_mw) > 1e-9 for reading in self._below[0].values())

    def handle(self, message: Message, sender: str) -> None:
        if isinstance(message, GridSetpoints):
            self._for_grids[sender] = message
        else:
            self.sites.handle(message, sender)

    def hand_over(self) -> State:
        parts = self._stateful().items()
        own = {f"{name}/{key}": v for name, part in parts for key, v in part.hand_over().items()}
        return own | {"month_peak_mw": self._month_peak_mw}

    def take_over(self, state: State) -> None:
        by_part: dict[str, dict[str, Floats]] = {name: {} for name in self._stateful()}
        parts = dict(state)
        self._month_peak_mw = parts.pop("month_peak_mw")
        for place, values in parts.items():
            name, key = place.split("/", 1)
            by_part[name][key] = values
        for name, part in self._stateful().items():
            part.take_over(by_part[name])

    def _stateful(self) -> dict[str, Generation | Site | CohortSite]:
        cohort = {"": self.sites.cohort} if self.sites.cohort else {}
        return {**self._units, **self.sites.aggregators, **self.sites.fsps, **cohort}

    def step_feeders(self, ptu: int) -> Telemetry:
        """The first half of a PTU: all that lies below the TSO's meters."""
        system, (sites, self._devices, self._aggregator) = self._system, self.sites.step_all(ptu)
        own = np.bincount(self._aggregator, self._devices.power_mw, len(system.parents)).tolist()
        totals = system.tree.totals(dict(zip(system.parents, own, strict=True)))
        consumption, dsos = {name: float(total) for name, total in totals.items()}, system.dsos
        grids = {name: self._units[name].step(ptu, self._for_grids.pop(name)) for name in dsos}
        flows = {name: self._flow(name, grids[name], consumption) for name in dsos}
        self._below = sites, consumption, grids, flows
        return Telemetry(import_mw=np.array([flow.import_mw for flow in flows.values()]))

    def meter(self, ptu: int) -> Meters:
        """The second half: the TSO's units, and then all readings."""
        sites, consumption, grids, flows = self._below
        grids = {TSO: self._units[TSO].step(ptu, self._for_grids.pop(TSO)), **grids}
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
            - self._devices.power_mw.sum()
            - sum(flow.line_losses_mw.sum() for flow in flows.values())
        )
        line_mw = self._line_mw(ptu, injection)
        verdicts = judge_extensions(self._system, ptu, consumption, grids, flows, line_mw)
        peaks = self._month_peaks(ptu, consumption) if self._month_peak_mw.size else {}
        return Meters(
            ptu,
            self._devices,
            self._aggregator,
            sites,
            consumption,
            grids,
            flows,
            line_mw,
            float(residual),
            verdicts,
            peaks,
        )

    def _month_peaks(self, ptu: int, consumption_mw: dict[str, float]) -> dict[str, float]:
        horizon, so_far = self._system.horizon, self._month_peak_mw
        if horizon.ends_day[ptu - 1]:  # only a new day can start a month
            _, whole, left = months(horizon, range(ptu, ptu + 1))
            so_far = so_far * (left < whole)
        self._month_peak_mw = np.maximum(so_far, list(consumption_mw.values()))
        return dict(zip(consumption_mw, self._month_peak_mw.tolist(), strict=True))

    def _line_mw(self, ptu: int, injection_mw: Floats) -> Floats:
        network = self._system.transmission
        out = network.outages.out("lines", network.grid.line_from.size, range(ptu, ptu + 1))[0]
        flow = DcFlow(without_lines(network.grid, out)) if out.any() else self._dc_flow
        line_mw = np.zeros(out.size)
        line_mw[~out] = flow.line_mw(injection_mw)
        return line_mw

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
        return self._power_flows[dso].flow(*loads)
