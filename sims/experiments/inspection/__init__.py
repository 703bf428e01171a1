"""`inspect`: what flexcosim reads in a series, a fleet table, a grid or a scenario."""

from collections.abc import Mapping
from contextlib import suppress
from os import PathLike, fspath
from pathlib import Path
from typing import Any

from flexcosim.agents.grids.grid import BUILT_IN
from flexcosim.sims.errors import InputError
from flexcosim.sims.examples import list_examples
from flexcosim.sims.experiments.inspection.findings import Inspection
from flexcosim.sims.experiments.inspection.grids import inspect_built_in, inspect_grid
from flexcosim.sims.experiments.inspection.tables import inspect_table
from flexcosim.sims.readers.grids.tables import OTHER_GRID_FORMATS, GridSource, as_source
from flexcosim.sims.readers.keys import TableFile, Wanted
from flexcosim.sims.readers.tables.table import open_table
from flexcosim.sims.readers.times.dates import holds_times
from flexcosim.sims.scenario.overrides import apply_override
from flexcosim.sims.start_method import keeping_start_method
from flexcosim.sims.validation import validated

__all__ = ["Inspection", "inspect"]


def inspect(
    file: str | PathLike[str],
    *,
    column: str | None = None,
    where: Mapping[str, Wanted] | None = None,
    timezone: str | None = None,
    overrides: Mapping[str, Any] | None = None,
) -> Inspection:
    """Show how a run would read a file. Nothing is solved but a grid's power flow.

    Args:
        file: A series, a table of devices, a grid or a scenario. It may also be the name of a
            bundled example or of a built-in grid, or a SimBench code.
        column: The column of a series, if the file has several.
        where: Keeps the rows that have these values, by column.
        timezone: The zone of time stamps that name none.
        overrides: Further keys of the file's entry in a scenario, such as `date_order`. For a
            scenario it changes keys, as it does in `run`.

    Raises:
        InputError: The file cannot be read. The message says where and why.

    Example:
        >>> flexcosim.inspect("case33bw").summary["buses"]
        33
    """
    name, changes = fspath(file), dict(overrides or {})
    chosen = {"column": column, "where": dict(where) if where else None, "timezone": timezone}
    keys: dict[str, Any] = {key: value for key, value in chosen.items() if value is not None}
    source = as_source(name)
    foreign = Path(name).suffix.lower() in OTHER_GRID_FORMATS
    if foreign and (keys or _is_table(name)):  # a table may have any name
        source = name
    is_grid = isinstance(source, dict) or name in BUILT_IN
    if keys and (is_grid or _is_scenario(name)):
        raise InputError(f"{next(iter(keys))} is for a table, and {name} is none.")
    if _is_scenario(name) and not is_grid:
        # The world imports the solvers, which take seconds.
        with keeping_start_method():
            from flexcosim.sims.experiments.inspection.scenarios import inspect_scenario

        return inspect_scenario(name, changes)
    for key, value in changes.items():
        apply_override(keys, key, value)
    if isinstance(source, dict):
        return inspect_grid(validated(GridSource, source | keys))
    return inspect_built_in(name) if is_grid else inspect_table({**keys, "file": name})


def _is_table(name: str) -> bool:
    with suppress(InputError):
        table = open_table(TableFile(file=name))
        return any(holds_times(table, column) for column in range(len(table.header)))
    return False


def _is_scenario(name: str) -> bool:
    if name.lower().endswith(".toml") or name in list_examples():
        return True
    try:
        return Path(name).is_dir()
    except OSError:
        return False  # the reader of tables says why
