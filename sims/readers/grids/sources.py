"""From a grid's file or SimBench code to the tables that a scenario stores."""

import warnings
from collections.abc import Collection
from functools import lru_cache
from pathlib import Path

from flexcosim.sims.errors import InputError
from flexcosim.sims.horizon import Horizon
from flexcosim.sims.keys import nearest
from flexcosim.sims.readers.grids.draft import Draft, GridFile
from flexcosim.sims.readers.grids.gencos import Keys, UnusableGencos
from flexcosim.sims.readers.grids.matlab import FIELDS, read_assignments
from flexcosim.sims.readers.grids.matpower import from_matpower, read_mat
from flexcosim.sims.readers.grids.pandapower_json import Net, read_net
from flexcosim.sims.readers.grids.pandapower_net import OPTIONAL, from_pandapower
from flexcosim.sims.readers.grids.profiles import on_horizon
from flexcosim.sims.readers.grids.tables import (
    GRID_SUFFIXES,
    OTHER_GRID_FORMATS,
    GridSource,
    GridTables,
)
from flexcosim.sims.readers.keys import ListSeries
from flexcosim.sims.readers.tables.text import decode, read_bytes, unicode_encoding


def read_grid(source: GridSource, with_gencos: bool = False) -> GridFile:
    if source.file is None:
        code = str(source.simbench)
        draft = from_pandapower(_simbench_net(code), code, source.ignore, with_gencos)
        return draft.finish(source.open_lines)
    path = Path(source.file)
    raw = read_bytes(path)
    if path.suffix.lower() not in GRID_SUFFIXES:
        what = OTHER_GRID_FORMATS.get(path.suffix.lower(), "in another format")
        raise InputError(
            f"{path} is {what}, which flexcosim does not read. It reads MATPOWER cases (.m, .mat) "
            "and pandapower nets that were saved with to_json (.json). Convert it to one of these."
        )
    # Outside comments and names, both text formats are ASCII, so the code page does not matter.
    binary = path.suffix.lower() == ".mat"
    text = (
        "" if binary else decode(raw, path, unicode_encoding(raw) or "latin-1", "Save it as UTF-8.")
    )
    try:
        return _draft(path, raw, text, source.ignore, with_gencos).finish(source.open_lines)
    except InputError as error:
        raise type(error)(f"{path}: {error}") from None


def _draft(path: Path, raw: bytes, text: str, ignore: Collection[str], with_gencos: bool) -> Draft:
    fields = (*FIELDS, "gencost") if with_gencos else FIELDS
    match path.suffix.lower():
        case ".m":
            return from_matpower(read_assignments(text, fields), path.stem, with_gencos)
        case ".mat":
            return from_matpower(read_mat(raw, fields), path.stem, with_gencos)
        case _:
            return from_pandapower(read_net(text), path.stem, ignore, with_gencos)


@lru_cache(maxsize=4)
def _simbench_net(code: str) -> Net:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # simbench's own, about its use of pandas
        try:
            import simbench
        except ImportError:
            raise InputError(
                f"{code} needs the simbench package: install flexcosim with its extra [simbench]."
            ) from None
        if code not in (codes := simbench.collect_all_simbench_codes()):
            raise InputError(f'"{code}" is no SimBench code. {nearest(code, codes)}')
        net = dict(simbench.get_simbench_net(code))
    # simbench leaves the type empty, with which the tap positions of its data would not count.
    net["trafo"] = net["trafo"].assign(tap_changer_type="Ratio")
    return net


def resolve_grid(
    source: GridSource, horizon: Horizon, of_tso: bool, with_gencos: bool = False
) -> tuple[GridTables, list[str], list[Keys]]:
    """The tables with their profiles on the horizon, notes on how they were read, and Gencos."""
    found = read_grid(source, with_gencos)
    notes = [*found.notes, *_left_out(found, source, of_tso)]
    tables = found.tables
    shares = {unit.profile for unit in tables.renewables}
    used = shares | {name for load in tables.loads for name in (load.profile, load.mvar_profile)}
    profiles = found.profiles[[name for name in found.profiles if name in used]]
    values = profiles if profiles.empty else on_horizon(profiles, horizon, notes)
    error = {"forecast_error": source.forecast_error}
    changes = {
        "profiles": {
            # SimBench's generation dips below zero by some millionths.
            name: ListSeries(column.mask((name in shares) & column.between(-1e-3, 0), 0.0).tolist())
            for name, column in values.items()
        },
        "renewables": [unit.model_copy(update=error) for unit in tables.renewables],
    }
    if of_tso and "phase_shift" not in source.ignore:
        changes["lines"] = [
            line.model_copy(update={"shift_degrees": shift}) if shift else line
            for line, shift in zip(tables.lines, found.shifts_degrees, strict=True)
        ]
    return tables.model_copy(update=changes), notes, found.gencos


def _left_out(found: GridFile, source: GridSource, of_tso: bool) -> list[str]:
    """Nothing that changes a flow is dropped unless the scenario says so."""
    unmodelled, notes = dict(found.unmodelled), []
    if of_tso and unmodelled.pop("gen", "") and not found.gencos:
        notes.append("The file's generators are not used: tso.gencos take their place.")
    if found.gencos:
        if "gen" in source.ignore:
            raise UnusableGencos('ignore has "gen", so the file gives no generators.')
        notes.append(
            f"The file's generators in service became tso.gencos: {len(found.gencos)}. They are "
            "always on, and their ramps and costs of starting are not read."
        )
    if of_tso and "phase_shift" not in source.ignore:
        unmodelled.pop("phase_shift", "")
    if of_tso and found.tables.storage:
        unmodelled["storage"] = "storage in a TSO's grid"
    known = [
        *found.unmodelled,
        *(OPTIONAL if source.file is None or source.file.lower().endswith(".json") else ()),
    ]
    for kind in source.ignore:
        if kind not in known:
            raise InputError(
                f'ignore has "{kind}", which this grid does not. {nearest(kind, known)}'
            )
        notes.append(f"Left out, as `ignore` says: {unmodelled.pop(kind, kind)}.")
    if unmodelled:
        kinds = ", ".join(f'"{kind}"' for kind in (*source.ignore, *unmodelled))
        what = "; ".join(unmodelled.values())
        advice = " List generators under the DSO's `generators`." * ("gen" in unmodelled)
        raise InputError(
            f"{found.tables.name} has what flexcosim does not model: {what}. "
            f"To run without, give the grid as a table with ignore = [{kinds}].{advice}"
        )
    return notes
