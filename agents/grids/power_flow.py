"""The physics of a feeder, as all planning sees it: `flow` and `linearise`.

A *node* is a place where power is drawn. On a balanced feeder that is a bus.
"""

from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from power_grid_model import (
    ComponentType,
    DatasetType,
    LoadGenType,
    PowerGridModel,
    initialize_array,
)

from flexcosim.agents.grids.grid import Grid
from flexcosim.agents.grids.paths import paths, supplied
from flexcosim.agents.solving.backends import SolveError
from flexcosim.protocols.wire import Floats, Ints

_MEGA = 1e6
_OUTPUTS: Any = {
    ComponentType.node: ["u_pu", "p"],
    ComponentType.generic_branch: ["p_from", "q_from", "s_from", "p_to", "q_to", "s_to"],
}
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

    def case(self, row: int) -> "Flow":
        return Flow(*(table[row] for table in vars(self).values()))


@dataclass(frozen=True)
class Takers:
    """The nodes at which power can be changed, each with the Mvar that come with a MW."""

    nodes: Ints
    mvar_per_mw: Floats

    @classmethod
    def of_units(cls, nodes: Ints) -> "Takers":
        """Units take power by producing less, at a power factor of 1."""
        return cls(nodes, np.zeros(nodes.size))

    def __add__(self, other: "Takers") -> "Takers":
        return Takers(np.r_[self.nodes, other.nodes], np.r_[self.mvar_per_mw, other.mvar_per_mw])


class Linear:
    """A flow, and what each of its quantities gains from a MW more at each taker (the last axis).

    Attributes leave the losses out, as LinDistFlow does (Wen et al., eq. 17-22). Methods have them.
    """

    def __init__(self, physics: "PowerFlow", flow: Flow, takers: Takers) -> None:
        self._physics, self._grid, self.flow = physics, physics.grid, flow
        self.line_mw = physics.paths[:, takers.nodes]
        self.line_mvar = self.line_mw * takers.mvar_per_mw
        self.substation_mw = physics.supplied[:, takers.nodes]

    def around(self, flow: Flow) -> "Linear":
        """Return the same takers at another flow."""
        self.squared_voltage  # noqa: B018 - it does not depend on the flow, and is worth sharing
        other = copy(self)
        other.flow = flow
        return other

    def moved(self, taken_mw: Floats) -> Flow:
        """Return the flow of one case if the takers take this much more, to first order."""
        flow = self.flow
        p, q = flow.line_mw + self.line_mw @ taken_mw, flow.line_mvar + self.line_mvar @ taken_mw
        voltage = np.sqrt(np.maximum(flow.voltage_pu**2 + self.squared_voltage @ taken_mw, 0))
        mva = flow.line_mva + np.hypot(p, q) - np.hypot(flow.line_mw, flow.line_mvar)
        imported = flow.substation_mw + self.substation_mw @ taken_mw
        return Flow(voltage, p, q, mva, flow.line_losses_mw, imported)

    def neglected_losses_mw(self, taken_mw: Floats) -> float:
        """Return the losses of such a change beyond its marginal ones."""
        squares = (self.line_mw @ taken_mw) ** 2 + (self.line_mvar @ taken_mw) ** 2
        return float(self._grid.resistance_pu @ squares)

    @cached_property
    def squared_voltage(self) -> Floats:
        r, x = self._grid.resistance_pu[:, None], self._grid.reactance_pu[:, None]
        return np.asarray(-2 * self._physics.paths.T @ (r * self.line_mw + x * self.line_mvar))

    def loss_curvature(self) -> Floats:
        """Return the second derivative of the losses by each taker's own power."""
        return np.asarray(2 * self._grid.resistance_pu @ self.line_mw)

    def import_factors(self) -> Floats:
        """Return the import that a MW more takes with its losses, by case and taker."""
        return 1 + self._losses(slice(None), 1.0)

    def line_factors(self, cases: Ints, lines: Ints) -> Floats:
        """Return what a MW more adds to each of these lines in its case, with the losses beyond."""
        beyond = self._physics.paths[lines][:, self._grid.line_to]
        return np.asarray(self.line_mw[lines] + self._losses(cases, beyond))

    def _losses(self, cases: Ints | slice, counted: Floats | float) -> Floats:
        grid, flow = self._grid, self.flow
        per_mw = counted * 2 * grid.resistance_pu / flow.voltage_pu[cases][..., grid.line_from] ** 2
        active, reactive = per_mw * flow.line_mw[cases], per_mw * flow.line_mvar[cases]
        return np.asarray(active @ self.line_mw + reactive @ self.line_mvar)


class PowerFlow:
    """The AC flow of a balanced feeder, by power-grid-model. Loads are net, and by node.

    With `lossless` the flow is that of LinDistFlow instead. With `as_read` it is solved on the
    grid's own lines and transformers, and then stated in the terms of the reduced feeder.
    """

    def __init__(
        self, grid: Grid, subject: str, lossless: bool = False, as_read: bool = False
    ) -> None:
        self.grid, self._subject, self._lossless = grid, subject, lossless
        self._solved = grid.as_read if as_read and grid.as_read else grid

    @cached_property
    def paths(self) -> Floats:
        return paths(self.grid)

    @cached_property
    def supplied(self) -> Floats:
        return supplied(self.grid)

    def flow(self, load_mw: Floats, load_mvar: Floats, always: bool = False) -> Flow:
        """Return the flow for one set of loads, or for a table of them.

        With `always`, loads that the feeder cannot carry get their lossless flow. Its voltages lie
        far below any limit.
        """
        if self._lossless:
            return self.without_losses(load_mw, load_mvar)
        cases = np.ascontiguousarray(np.atleast_2d(load_mw))
        mvar = np.ascontiguousarray(np.atleast_2d(load_mvar))
        loads: Any = {"p_specified": cases * _MEGA, "q_specified": mvar * _MEGA}
        found: Any = self._model.calculate_power_flow(
            update_data={ComponentType.sym_load: loads},
            error_tolerance=1e-10,
            max_iterations=50,
            output_component_types=_OUTPUTS,
            continue_on_batch_error=True,
        )
        error = self._model.batch_error
        failed: Any = [] if error is None else error.failed_scenarios
        if len(failed) and not always:
            when = f" in step {min(failed) + 1} of the day's profiles" * (len(cases) > 1)
            raise VoltageCollapse(
                f"the AC power flow of {self._subject} has no solution{when} at a net load of "
                f"{cases[min(failed)].sum():.4g} MW, which is more than the feeder can carry"
            )
        for columns in found.values() if len(failed) else ():
            for column in columns.values():
                column[failed] = 0
        fields = self._fields(found[ComponentType.node], found[ComponentType.generic_branch], cases)
        if len(failed):
            rough = vars(self.without_losses(cases, mvar)).values()
            for field, stand_in in zip(fields, rough, strict=True):
                field[failed] = stand_in[failed]
        return Flow(*(field.reshape(*load_mw.shape[:-1], -1) for field in fields))

    def linearise(self, load_mw: Floats, load_mvar: Floats, takers: Takers) -> Linear:
        """Return the flow for these loads, with its sensitivities to each of the takers."""
        return Linear(self, self.flow(load_mw, load_mvar), takers)

    def idle(self, takers: Takers) -> Linear:
        """Linearise the feeder without any load."""
        none = np.zeros(self.grid.buses.size)
        return Linear(self, self.without_losses(none, none), takers)

    def without_losses(self, load_mw: Floats, load_mvar: Floats) -> Flow:
        grid = self.grid
        active, reactive = load_mw @ self.paths.T, load_mvar @ self.paths.T
        drop = 2 * (grid.resistance_pu * active + grid.reactance_pu * reactive) @ self.paths
        voltage = np.sqrt(np.maximum(grid.substation_voltage_pu**2 - drop, 0))
        imported = load_mw @ self.supplied.T
        return Flow(voltage, active, reactive, np.hypot(active, reactive), 0 * active, imported)

    def _fields(self, nodes: Any, branches: Any, load_mw: Floats) -> list[Floats]:
        grid, solved = self.grid, self._solved
        # A node reports its net injection, so the substation's own load must be added.
        imported = (nodes["p"] / _MEGA + load_mw)[:, grid.substations]
        p, q, lost = branches["p_from"], branches["q_from"], branches["p_from"] + branches["p_to"]
        voltage, mva = nodes["u_pu"], np.maximum(branches["s_from"], branches["s_to"])
        if solved is not grid:
            line, share = grid.merged_into, grid.merged_share
            outward = solved.line_from == grid.line_from[line]
            p, q = np.where(outward, p, branches["p_to"]), np.where(outward, q, branches["q_to"])
            parts, (p, q, lost, mva) = (p, q, lost, mva), np.zeros((4, len(p), grid.line_to.size))
            for total, part in zip((p, q, lost), parts, strict=False):
                np.add.at(total.T, line, part.T)
            np.maximum.at(mva.T, line, (parts[3] / share).T)  # full when the first of them is
            voltage = voltage / grid.voltage_base
        return [voltage, p / _MEGA, q / _MEGA, mva / _MEGA, lost / _MEGA, imported]

    @cached_property
    def _model(self) -> PowerGridModel:
        grid = self._solved
        buses, lines = grid.buses.size, grid.line_from.size
        nodes = np.arange(buses)
        held = grid.substation_voltage_pu * grid.voltage_base[grid.substations]
        return PowerGridModel(
            {
                ComponentType.node: _table(ComponentType.node, nodes, u_rated=_VOLTS),
                ComponentType.sym_load: _table(
                    ComponentType.sym_load,
                    buses + nodes,
                    node=nodes,
                    status=1,
                    type=LoadGenType.const_power,
                    p_specified=0,
                    q_specified=0,
                ),
                ComponentType.generic_branch: _table(
                    ComponentType.generic_branch,
                    2 * buses + np.arange(lines),
                    from_node=grid.line_from,
                    to_node=grid.line_to,
                    from_status=1,
                    to_status=1,
                    r1=grid.resistance_pu,
                    x1=grid.reactance_pu,
                    g1=0,
                    b1=0,
                    k=grid.ratio,
                    theta=0,
                    sn=_MEGA,
                ),
                ComponentType.source: _table(
                    ComponentType.source,
                    2 * buses + lines + np.arange(grid.substations.size),
                    node=grid.substations,
                    status=1,
                    u_ref=grid.substation_voltage_pu if grid is self.grid else held,
                    sk=1e20,  # a stiff source, as the branch flow model has
                ),
            }
        )


def _table(component: ComponentType, ids: Any, **columns: Any) -> Any:
    table = initialize_array(DatasetType.input, component, len(ids))
    table["id"] = ids
    for name, values in columns.items():
        table[name] = values
    return table
