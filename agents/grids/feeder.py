"""A DSO's radial grid with all that is connected to it, and the limits that it must keep."""

from dataclasses import dataclass

import numpy as np

from flexcosim.agents.grids.grid import Grid
from flexcosim.agents.grids.power_flow import Flow
from flexcosim.agents.models.units import Units
from flexcosim.protocols.wire import Floats, Ints


@dataclass(frozen=True)
class Feeder:
    grid: Grid
    units: Units
    aggregators: tuple[str, ...]
    aggregator_positions: Ints
    max_import_mw: float
    max_export_mw: float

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
        flexible = grid.by_bus(self.aggregator_positions, consumption_mw)
        return (
            load_mw - unserved_mw + flexible - grid.by_bus(units, output_mw),
            load_mvar - unserved_mw * grid.mvar_per_mw - grid.by_bus(units, output_mvar),
        )

    def voltage_excess_pu(self, flow: Flow) -> Floats:
        """How far each bus is outside its limits; negative inside them."""
        grid = self.grid
        excess = np.maximum(
            grid.min_voltage_pu - flow.voltage_pu, flow.voltage_pu - grid.max_voltage_pu
        )
        excess[..., grid.substations] = -np.inf
        return excess

    def exchange_excess_mw(self, flow: Flow) -> Floats:
        return np.maximum(flow.import_mw - self.max_import_mw, -flow.import_mw - self.max_export_mw)

    def is_safe(self, flow: Flow) -> bool:
        return bool(
            (self.voltage_excess_pu(flow) <= 0).all()
            and (flow.line_mva <= self.grid.rating_mva).all()
            and (self.exchange_excess_mw(flow) <= 0).all()
        )
