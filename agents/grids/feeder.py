"""A DSO's radial grid with all that is connected to it, and the limits that it must keep."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from flexcosim.agents.grids.extensions import NO_EXTENSIONS, Extensions
from flexcosim.agents.grids.grid import Grid
from flexcosim.agents.grids.power_flow import Flow, Takers
from flexcosim.agents.grids.units import Units
from flexcosim.protocols.local.messages import GridForecast, GridLimits
from flexcosim.protocols.wire import Floats, Ints


@dataclass(frozen=True)
class Feeder:
    grid: Grid
    units: Units
    aggregators: tuple[str, ...]
    aggregator_positions: Ints
    mvar_per_mw: Floats  # of each aggregator: tan(phi)
    max_import_mw: Floats | float
    max_export_mw: Floats | float
    supply_limits_mw: Floats  # the lowest and the highest import, by substation
    prosumers: tuple[str, ...]  # the aggregators that take requests instead of making offers
    extensions: Extensions = NO_EXTENSIONS  # a user's, for the PTUs that are being planned
    blind: bool = False  # whether its DSO heeds no limit

    def under(self, limits: GridLimits | None, slots: int | slice | Ints) -> "Feeder":
        """Return it with the limits of one PTU. For several, each limit gets an axis for them."""
        if limits is None or self.blind:
            return self
        imports = np.moveaxis(limits.import_mw[slots], -2, 0)
        return replace(
            self,
            grid=replace(self.grid, rating_mva=limits.rating_mva[slots]),
            max_import_mw=imports[1, ..., -1],
            max_export_mw=-imports[0, ..., -1],
            supply_limits_mw=imports[..., :-1],
        )

    def only(self, names: Sequence[str]) -> "Feeder":
        """The same feeder with these aggregators alone."""
        kept = [self.aggregators.index(name) for name in names]
        return replace(
            self,
            aggregators=tuple(names),
            aggregator_positions=self.aggregator_positions[kept],
            mvar_per_mw=self.mvar_per_mw[kept],
            prosumers=tuple(name for name in names if name in self.prosumers),
        )

    @property
    def takers(self) -> Takers:
        return Takers(self.aggregator_positions, self.mvar_per_mw)

    def without_limits(self) -> "Feeder":
        grid, most = self.grid, np.full(self.grid.buses.size, np.inf)
        rating = np.full(grid.rating_mva.size, np.inf)
        grid = replace(
            grid, rating_mva=rating, min_voltage_pu=np.zeros(most.size), max_voltage_pu=most
        )
        supply = np.outer([-1, 1], most[grid.substations])
        free = replace(self, grid=grid, extensions=self.extensions.on_units_alone(), blind=True)
        return replace(free, max_import_mw=np.inf, max_export_mw=np.inf, supply_limits_mw=supply)

    def drawn(self, consumption_mw: Floats) -> tuple[Floats, Floats]:
        """The aggregators' active and reactive power, by bus."""
        at = self.aggregator_positions
        return self.grid.by_bus(at, consumption_mw), self.grid.by_bus(
            at, consumption_mw * self.mvar_per_mw
        )

    def net_loads(
        self,
        load_mw: Floats,
        load_mvar: Floats,
        output_mw: Floats,
        output_mvar: Floats,
        consumption_mw: Floats,
        unserved_mw: Floats | float = 0.0,
    ) -> tuple[Floats, Floats]:
        """Active and reactive power drawn at each bus. Any leading axes are kept."""
        grid, units = self.grid, self.units.positions
        flexible, reactive = self.drawn(consumption_mw)
        return (
            load_mw - unserved_mw + flexible - grid.by_bus(units, output_mw),
            load_mvar - unserved_mw * grid.mvar_per_mw + reactive - grid.by_bus(units, output_mvar),
        )

    def forecast_loads(
        self, day: GridForecast, consumption_mw: Floats, unserved_mw: Floats | float = 0.0
    ) -> tuple[Floats, Floats]:
        """Net loads with units on schedule. `consumption_mw` may cover the day several times."""
        times = len(consumption_mw) // len(day.load_mw), 1
        load_mw, load_mvar, output_mw = (
            np.tile(x, times) for x in (day.load_mw, day.load_mvar, day.output_mw)
        )
        mvar = np.clip(0, self.units.min_mvar, self.units.max_mvar)
        return self.net_loads(load_mw, load_mvar, output_mw, mvar, consumption_mw, unserved_mw)

    def voltage_excess_pu(self, flow: Flow) -> Floats:
        """How far each bus is outside its limits; negative inside them."""
        grid = self.grid
        excess = np.maximum(
            grid.min_voltage_pu - flow.voltage_pu, flow.voltage_pu - grid.max_voltage_pu
        )
        excess[..., grid.substations] = -np.inf
        return excess

    def exchange_excess_mw(self, flow: Flow) -> Floats:
        lowest, highest = self.supply_limits_mw
        each = np.maximum(lowest - flow.substation_mw, flow.substation_mw - highest).max(axis=-1)
        total = np.maximum(
            flow.import_mw - self.max_import_mw, -flow.import_mw - self.max_export_mw
        )
        return np.asarray(np.maximum(each, total))

    def excess(self, flow: Flow) -> float:
        """How far the worst limit is broken, in p.u. or MW; zero or less if all hold."""
        return max(float(np.max(part, initial=-np.inf)) for part in self.excesses(flow))

    def excesses(self, flow: Flow) -> list[Floats]:
        """Return how far each line, each voltage and each exchange limit is broken."""
        lines = flow.line_mva - self.grid.rating_mva
        return [lines, self.voltage_excess_pu(flow), self.exchange_excess_mw(flow)]
