"""Inspects a grid: its size and shape, and an AC power flow at the file's own loads."""

from typing import Any

import numpy as np
import pandas as pd

from flexcosim.agents.grids.grid import Grid, GridError, as_feeder, built_in
from flexcosim.agents.grids.newton import solve_ac
from flexcosim.protocols.wire import Floats
from flexcosim.sims.building.grid_tables import as_grid
from flexcosim.sims.experiments.inspection.findings import Inspection
from flexcosim.sims.readers.grids.draft import GridFile
from flexcosim.sims.readers.grids.sources import read_grid
from flexcosim.sims.readers.grids.tables import MAX_BUSES, GridSource


def inspect_built_in(name: str) -> Inspection:
    grid = built_in(name)
    notes = ["A built-in grid has no generators: the substation supplies all load."]
    voltage, flow = _flow(grid, None, notes)
    summary = {"kind": "grid", **_shape(grid, notes), **flow, "unmodelled": {}, "notes": notes}
    return Inspection(summary, _tables(grid, voltage))


def inspect_grid(source: GridSource) -> Inspection:
    found = read_grid(source)
    tables, grid, notes = found.tables, as_grid(found.tables), list(found.notes)
    if len(tables.buses) > MAX_BUSES:
        notes.append(
            f"No scenario can use it: it has {len(tables.buses):,} buses, above the limit of "
            f"{MAX_BUSES:,}."
        )
    voltage, flow = _flow(grid, found, notes)
    summary = {
        "kind": "grid",
        **_shape(grid, notes),
        "renewables": len(tables.renewables),
        "renewables_mw": float(sum(unit.capacity_mw for unit in tables.renewables)),
        "storage": len(tables.storage),
        "storage_mwh": float(sum(unit.capacity_mwh for unit in tables.storage)),
        "profiles": len(tables.profiles),
        **flow,
        "unmodelled": found.unmodelled,
        "notes": notes,
    }
    return Inspection(summary, _tables(grid, voltage))


def _shape(grid: Grid, notes: list[str]) -> dict[str, Any]:
    radial = True
    try:
        as_feeder(grid)
    except GridError as error:
        radial = False
        notes.append(f"It can be a TSO's grid, but no DSO's: {error}.")
    return {
        "name": grid.name,
        "buses": grid.buses.size + len(grid.joined),
        "joined_buses": len(grid.joined),
        "lines": grid.line_from.size,
        "substations": grid.buses[grid.substations].tolist(),
        "radial": radial,
        "load_mw": float(grid.load_mw.sum()),
        "load_mvar": float(grid.load_mvar.sum()),
    }


def _flow(grid: Grid, found: GridFile | None, notes: list[str]) -> tuple[Floats, dict[str, Any]]:
    power, held = -grid.load_mw - 1j * grid.load_mvar, np.full(grid.buses.size, np.nan)
    for unit in found.tables.renewables if found else ():
        power[grid.position(unit.bus)] += complex(unit.capacity_mw, unit.mvar)
    for each in found.injections if found else ():
        power[grid.position(each.bus)] += complex(each.mw, each.mvar)
        if each.voltage_pu is not None:
            held[grid.position(each.bus)] = each.voltage_pu
    held[grid.substations] = grid.substation_voltage_pu * grid.voltage_base[grid.substations]
    shifts = np.array(found.shifts_degrees) if found else np.zeros(grid.line_from.size)
    if (solved := solve_ac(grid, power, held, shifts)) is None:
        notes.append(
            "No AC power flow was found at these loads. Are they in MW, and impedances in p.u.?"
        )
        keys = ("losses_mw", "min_voltage_pu", "min_voltage_bus", "max_voltage_pu")
        return np.full(held.size, np.nan), dict.fromkeys(keys)
    voltage = np.abs(solved[0])
    return voltage, {
        "losses_mw": solved[1],
        "min_voltage_pu": float(voltage.min()),
        "min_voltage_bus": int(grid.buses[voltage.argmin()]),
        "max_voltage_pu": float(voltage.max()),
    }


def _tables(grid: Grid, voltage_pu: Floats) -> dict[str, pd.DataFrame]:
    by_bus = ("load_mw", "load_mvar", "min_voltage_pu", "max_voltage_pu")
    by_line = ("resistance_pu", "reactance_pu", "ratio", "rating_mva")
    ends = {"from_bus": grid.buses[grid.line_from], "to_bus": grid.buses[grid.line_to]}
    buses = {"bus": grid.buses, "voltage_pu": voltage_pu}
    return {
        "buses": pd.DataFrame(buses | {key: getattr(grid, key) for key in by_bus}),
        "lines": pd.DataFrame(ends | {key: getattr(grid, key) for key in by_line}),
    }
