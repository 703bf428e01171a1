"""MATPOWER cases, from `.m` and `.mat` files."""

import io
import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy.io import loadmat

from flexcosim.protocols.wire import Floats
from flexcosim.sims.errors import InputError
from flexcosim.sims.readers.grids.draft import Branch, Draft, Injection, voltage_limits
from flexcosim.sims.readers.grids.gencos import matpower_gencos
from flexcosim.sims.readers.grids.matlab import FIELDS

_PV, _REFERENCE, _ISOLATED = 2, 3, 4
_COLUMNS = {  # in MATPOWER's order; a dash is a column that is not read
    "bus": "bus type pd qd gs bs - vm - - - vmax vmin",
    "gen": "bus pg qg - - vg - status",
    "branch": "start end r x b rate - - tap shift status",
    "dcline": "start end status",
}


def read_mat(raw: bytes, fields: tuple[str, ...] = FIELDS) -> dict[str, Floats]:
    if raw.startswith(b"MATLAB 7.3"):
        raise InputError("it is a version 7.3 MAT-file. Save it with the option -v7.")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            content = loadmat(io.BytesIO(raw), simplify_cells=True)
        cases = [v for v in (content, *content.values()) if isinstance(v, dict) and "bus" in v]
        found = [
            {key: np.array(case[key], float) for key in fields if key in case} for case in cases
        ]
    except Exception as error:  # SciPy passes on whatever its parsers raise
        raise InputError(f"it is not a MAT-file of a case, or it is damaged ({error}).") from None
    if len(found) != 1:
        raise InputError(f"it must hold one MATPOWER case, but holds {len(found)}.")
    return found[0]


def from_matpower(case: dict[str, Floats], name: str, with_gencos: bool = False) -> Draft:
    for key in ("baseMVA", "bus", "gen", "branch"):
        if key not in case:
            raise InputError(f"it is not a MATPOWER case: it has no mpc.{key}.")
    base = float(case["baseMVA"].flat[0]) if case["baseMVA"].size == 1 else np.nan
    if not 1e-6 < base < 1e9:
        raise InputError("mpc.baseMVA must be one positive number.")
    buses, draft = _table(case, "bus"), Draft(name)
    for bus in buses.bus[buses.bus.duplicated()]:
        raise InputError(f"mpc.bus has bus {bus} twice.")
    for row in buses[buses.type != _ISOLATED].itertuples():
        _add_bus(draft, row)
    gens, branches, links = (
        _in_service(case, key, buses, draft) for key in ("gen", "branch", "dcline")
    )
    for row in branches.itertuples():
        series, charging = complex(row.r, row.x) / base, 1j * row.b * base
        draft.add_branch(
            Branch(row.start, row.end, series, charging, row.rate, row.tap or 1.0, row.shift)
        )
    _add_generators(draft, gens, buses.set_index("bus").type)
    if with_gencos:
        draft.gencos = matpower_gencos(case, gens.index.tolist())
    draft.cannot_model("dcline", "DC lines", [*links.start, *links.end])
    return draft


def _table(case: dict[str, Floats], key: str) -> pd.DataFrame:
    columns = {name: at for at, name in enumerate(_COLUMNS[key].split(), 1) if name != "-"}
    width = max(columns.values())
    values = np.atleast_2d(case[key]) if np.size(case.get(key, [])) else np.zeros((0, width))
    if values.ndim != 2 or values.shape[1] < width:
        raise InputError(f"mpc.{key} has {values.shape[1]} columns, but needs {width}.")
    table = pd.DataFrame({name: values[:, at - 1] for name, at in columns.items()})
    for name, at in columns.items():
        column, is_bus = table[name].to_numpy(), name in ("bus", "start", "end")
        fine = (np.abs(column) < 1e15) | (np.isposinf(column) & (name in ("rate", "vmax")))
        fine &= (column == np.round(column)) | (not is_bus)
        fine &= (column == 0) | (np.abs(column - 1) < 0.9) | (name != "tap")
        for row in np.flatnonzero(~fine)[:1]:
            raise InputError(f"mpc.{key} has {column[row]:g} in row {row + 1}, column {at}.")
        table[name] = column.astype(np.int64) if is_bus else column
    return table


def _in_service(
    case: dict[str, Floats], key: str, buses: pd.DataFrame, draft: Draft
) -> pd.DataFrame:
    table = _table(case, key)
    ends = table.filter(["bus", "start", "end"])
    for row, column in np.argwhere(~ends.isin(set(buses.bus)).to_numpy())[:1]:
        raise InputError(
            f"row {row + 1} of mpc.{key} names bus {ends.iat[row, column]}, which mpc.bus lacks."
        )
    if key == "branch" and (opened := int((table.status <= 0).sum())):
        draft.notes.append(f"Open branches were left out: {opened}.")
    return table[(table.status > 0) & ends.isin(set(draft.limits)).all(axis=1)]


def _add_bus(draft: Draft, row: Any) -> None:
    draft.limits[row.bus] = voltage_limits(row.vmin, row.vmax)
    draft.shunts[row.bus] += complex(row.gs, row.bs)
    if row.pd or row.qd:
        draft.loads.append({"bus": row.bus, "mw": row.pd, "mvar": row.qd})
    if row.type == _REFERENCE:
        draft.substations[row.bus] = row.vm


def _add_generators(draft: Draft, gens: pd.DataFrame, types: pd.Series) -> None:
    """The generator at a reference bus stands for the grid above, and gives only its voltage."""
    for row in gens.itertuples():
        if row.bus in draft.substations:
            draft.substations[row.bus] = row.vg
        else:
            held = row.vg if types[row.bus] == _PV else None
            draft.injections.append(Injection(row.bus, row.pg, row.qg, held))
    draft.cannot_model("gen", "generators", (each.bus for each in draft.injections))
