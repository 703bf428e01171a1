"""A grid's tables as arrays."""

import numpy as np

from flexcosim.agents.grids.grid import Grid
from flexcosim.protocols.wire import Floats
from flexcosim.sims.building.draws import Draws
from flexcosim.sims.readers.grids.tables import GridTables


def as_grid(tables: GridTables) -> Grid:
    """At the loads that the tables state, without their profiles."""
    buses, lines = tables.buses, tables.lines
    at = {number: i for i, bus in enumerate(buses) for number in (bus.bus, *bus.joined)}
    loads = [at[load.bus] for load in tables.loads]
    held = {at[substation.bus]: substation.voltage_pu for substation in tables.substations}
    first = next(iter(held.values()))
    base = np.ones(len(buses))
    base[list(held)] = np.array(list(held.values())) / first
    return Grid(
        name=tables.name,
        buses=np.array([bus.bus for bus in buses], np.int64),
        load_mw=_summed(loads, [load.mw for load in tables.loads], len(buses)),
        load_mvar=_summed(loads, [load.mvar for load in tables.loads], len(buses)),
        min_voltage_pu=np.array([bus.min_voltage_pu for bus in buses]),
        max_voltage_pu=np.array([bus.max_voltage_pu for bus in buses]),
        substations=np.array(list(held), np.int64),
        line_from=np.array([at[line.start] for line in lines], np.int64),
        line_to=np.array([at[line.end] for line in lines], np.int64),
        resistance_pu=np.array([line.resistance_pu for line in lines]),
        reactance_pu=np.array([line.reactance_pu for line in lines]),
        rating_mva=np.array([line.rating_mva or np.inf for line in lines]),
        ratio=np.array([line.ratio for line in lines]),
        shunt_mw=np.array([bus.shunt_mw for bus in buses]),
        shunt_mvar=np.array([bus.shunt_mvar for bus in buses]),
        voltage_base=base,
        substation_voltage_pu=first,
        shift_rad=np.radians([line.shift_degrees for line in lines]),
        joined={number: bus.bus for bus in buses for number in bus.joined},
    )


def _summed(positions: list[int], values: list[float], size: int) -> Floats:
    return np.bincount(np.array(positions, np.int64), values, size).astype(np.float64)


def profiled_loads(tables: GridTables, grid: Grid, key: str, draws: Draws) -> Floats:
    """Active and reactive power, each PTU by bus."""
    factors: dict[str | None, Floats] = {
        name: draws.series(series, f"{key}.profiles.{name}")
        for name, series in tables.profiles.items()
    }
    factors[None] = np.ones(len(draws.horizon))
    loads = np.zeros((2, len(draws.horizon), grid.buses.size))
    for load in tables.loads:
        loads[0, :, grid.position(load.bus)] += load.mw * factors[load.profile]
        loads[1, :, grid.position(load.bus)] += (
            load.mvar * factors[load.mvar_profile or load.profile]
        )
    return loads


def fixed_loads(tables: GridTables, grid: Grid, dc_flow: bool) -> Floats:
    """Active and reactive power by bus that follows no profile.

    A shunt draws what it would at the voltage that its bus has without load. In a DC flow
    that is 1 p.u.
    """
    squared = 1.0 if dc_flow else (grid.substation_voltage_pu * grid.voltage_base) ** 2
    units = [grid.position(unit.bus) for unit in tables.renewables]
    made = _summed(units, [unit.mvar for unit in tables.renewables], grid.buses.size)
    return np.array([grid.shunt_mw * squared, grid.shunt_mvar * squared - made])
