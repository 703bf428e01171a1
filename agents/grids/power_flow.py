"""AC power flow on a feeder, by power-grid-model."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from power_grid_model import (
    ComponentType,
    DatasetType,
    LoadGenType,
    PowerGridModel,
    initialize_array,
)
from power_grid_model.errors import PowerGridBatchError  # type: ignore[attr-defined]

from flexcosim.agents.grids.grid import Grid
from flexcosim.agents.solving.backends import SolveError
from flexcosim.protocols.wire import Floats

_MEGA = 1e6
_VOLTS = 1e3  # with 1 MVA, this makes an ohm one per unit


class VoltageCollapse(SolveError):
    """No power flow exists for these loads."""


@dataclass(frozen=True)
class Flow:
    """A solved flow. Each array has the leading axes of the loads, then one by bus or by line."""

    voltage_pu: Floats
    line_mw: Floats  # at the substation's end
    line_mvar: Floats
    line_mva: Floats  # at the end where it is larger
    line_losses_mw: Floats
    substation_mw: Floats

    @property
    def import_mw(self) -> Floats:
        total: Floats = self.substation_mw.sum(axis=-1)
        return total


class PowerFlow:
    def __init__(self, grid: Grid, subject: str) -> None:
        self._subject = subject
        buses, lines = grid.buses.size, grid.line_from.size
        nodes = np.arange(buses)
        self._load_ids = buses + nodes
        self._model = PowerGridModel(
            {
                ComponentType.node: _table(ComponentType.node, nodes, u_rated=_VOLTS),
                ComponentType.sym_load: _table(
                    ComponentType.sym_load,
                    self._load_ids,
                    node=nodes,
                    status=1,
                    type=LoadGenType.const_power,
                    p_specified=0,
                    q_specified=0,
                ),
                ComponentType.line: _table(
                    ComponentType.line,
                    2 * buses + np.arange(lines),
                    from_node=grid.line_from,
                    to_node=grid.line_to,
                    from_status=1,
                    to_status=1,
                    r1=grid.resistance_pu,
                    x1=grid.reactance_pu,
                    c1=0,
                    tan1=0,
                ),
                ComponentType.source: _table(
                    ComponentType.source,
                    2 * buses + lines + np.arange(grid.substations.size),
                    node=grid.substations,
                    status=1,
                    u_ref=grid.substation_voltage_pu,
                    sk=1e20,  # a stiff source, as the branch flow model has
                ),
            }
        )
        self._substations = grid.substations

    def solve(self, load_mw: Floats, load_mvar: Floats) -> Flow:
        """The flow for net loads by bus; or many flows, for a table of them."""
        cases = np.atleast_2d(load_mw)
        loads = initialize_array(DatasetType.update, ComponentType.sym_load, cases.shape)
        loads["id"] = self._load_ids
        loads["p_specified"], loads["q_specified"] = cases * _MEGA, load_mvar * _MEGA
        try:
            found: Any = self._model.calculate_power_flow(
                update_data={ComponentType.sym_load: loads},
                error_tolerance=1e-10,
                max_iterations=50,
                output_component_types=[ComponentType.node, ComponentType.line],
            )
        except PowerGridBatchError as error:
            first = int(min(error.failed_scenarios))
            when = f" in step {first + 1} of the day's profiles" * (len(cases) > 1)
            raise VoltageCollapse(
                f"the AC power flow of {self._subject} has no solution{when} at a net load of "
                f"{cases[first].sum():.4g} MW, which is more than the feeder can carry"
            ) from None
        nodes, lines = found[ComponentType.node], found[ComponentType.line]
        # A node reports its net injection, so the substation's own load must be added.
        supplied = (nodes["p"] / _MEGA + cases)[:, self._substations]
        fields = (
            nodes["u_pu"],
            lines["p_from"] / _MEGA,
            lines["q_from"] / _MEGA,
            np.maximum(lines["s_from"], lines["s_to"]) / _MEGA,
            (lines["p_from"] + lines["p_to"]) / _MEGA,
            supplied,
        )
        return Flow(*(field.reshape(*load_mw.shape[:-1], -1) for field in fields))


def _table(component: ComponentType, ids: Any, **columns: Any) -> Any:
    table = initialize_array(DatasetType.input, component, len(ids))
    table["id"] = ids
    for name, values in columns.items():
        table[name] = values
    return table
