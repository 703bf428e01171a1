"""Names a power that is far too large for its grid, as one in kW is when it is taken for MW."""

import logging
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

from flexcosim.agents.grids.grid import BUILT_IN, built_in
from flexcosim.sims.keys import Table
from flexcosim.sims.readers.grids.tables import GridTables
from flexcosim.sims.readers.keys import ListSeries, SyntheticSeries
from flexcosim.sims.scenario.devices import Uniform
from flexcosim.sims.scenario.operators import Operator
from flexcosim.sims.scenario.schema import Scenario

MOST_TIMES_THE_GRID = 10
# Any other power is a limit, for which a huge number is a usual way to write "none".
_FLOWS = (
    *("need_mw", "output_mw", "baseline_mw", "request_mw", "requests_mw", "demand_mw"),
    *("base_flow_mw", "base_flows_mw", "power_mw", "power_kw", "capacity_mw"),
)


def note_scale(scenario: Scenario, inputs: list[dict[str, Any]]) -> None:
    """Warns of each power that is out of scale, and adds that to the notes on its file.

    Nothing is refused, since a study may overload a grid on purpose.
    """
    files, sizes = {record["key"] for record in inputs}, dict[str, tuple[float, float]]()
    for owner, part, name, operator in _parts(scenario):
        if name not in sizes:
            sizes[name] = _size(operator)
        load_mw, size_mw = sizes[name]
        powers = list(_powers(part, owner, "", files))
        if part is operator:
            powers.append((f"{owner}.load_profile", _peak(operator.load_profile) * load_mw))
        for key, mw in sorted(powers, key=lambda power: -power[1])[:3]:
            if not 0 < MOST_TIMES_THE_GRID * size_mw < mw:
                break
            note = (
                f"{key} comes to {mw:.4g} MW, which is {mw / size_mw:.0f} times the {size_mw:.4g} "
                f"MW that the grid of {name} is built for. Check its unit and scale."
            )
            _warn(note)
            fleet = key.rpartition("[")[0] + "["  # a file's rows have moved the entries of its list
            own = [record for record in inputs if record["key"] == key]
            for record in own or (r for r in inputs if r["key"].rstrip("0123456789]") == fleet):
                record["notes"] = [*record["notes"], note]


@lru_cache(maxsize=256)
def _warn(note: str) -> None:
    """Says it once, although a sweep loads its scenario for every case."""
    logging.getLogger("flexcosim").warning("warning: %s", note)


def _parts(scenario: Scenario) -> Iterator[tuple[str, Table, str, Operator]]:
    """Yields each part's key and table, with the name and the table of its grid's operator."""
    if scenario.tso:
        yield "tso", scenario.tso, "the TSO", scenario.tso
        yield "market", scenario.market, "the TSO", scenario.tso
    dsos = {dso.name: dso for dso in scenario.dsos}
    for number, dso in enumerate(scenario.dsos):
        yield f"dsos[{number}]", dso, dso.name, dso
    parents = {spec.name: spec.parent for spec in scenario.aggregators}
    for key in ("aggregators", "fsps"):
        for number, spec in enumerate(getattr(scenario, key)):
            name, seen = spec.parent, set()
            while name in parents and name not in seen:
                seen.add(name)
                name = parents[name]
            if name in dsos:
                yield f"{key}[{number}]", spec, name, dsos[name]
    if dsos:  # these name no feeder, so the largest is the measure
        largest = max(dsos.values(), key=lambda dso: _size(dso)[1])
        for key in ("aggregation", "prosumers", "assessment"):
            yield key, getattr(scenario, key), largest.name, largest


def _size(operator: Operator) -> tuple[float, float]:
    """Returns the grid's load, and the most that its load, generation or ratings come to."""
    grid = operator.grid
    if isinstance(grid, GridTables):
        load = sum(abs(each.mw) for each in grid.loads)
        sizes = [line.rating_mva or 0.0 for line in grid.lines]
        return load, max(load, sum(unit.capacity_mw for unit in grid.renewables), *sizes)
    load = float(built_in(grid).load_mw.sum()) if isinstance(grid, str) and grid in BUILT_IN else 0
    return load, load


def _powers(node: Any, key: str, field: str, files: set[str]) -> Iterator[tuple[str, float]]:
    """Yields the key and the peak in MW of each power that flows or that came from a file."""
    if isinstance(node, float | ListSeries | SyntheticSeries | Uniform):
        if field in _FLOWS or (key in files and field.endswith(("mw", "mva"))):
            yield key, _peak(node) / (1000 if field.endswith("_kw") else 1)
    elif isinstance(node, Table) and field != "grid":
        factor = max(_peak(getattr(node, "profile", 1.0)), 1.0)
        for name, value in node:
            if name == "capacity_mw" and factor > 1:
                yield f"{key}.profile", factor * _peak(value)
            else:
                yield from _powers(value, f"{key}.{name}", name, files)
    elif isinstance(node, list):
        for number, item in enumerate(node):
            yield from _powers(item, f"{key}[{number}]", field, files)
    elif isinstance(node, dict):
        for name, item in node.items():
            yield from _powers(item, f"{key}.{name}", field, files)


def _peak(value: Any) -> float:
    """Returns the largest size of a number, a series or a range."""
    if isinstance(value, SyntheticSeries):  # the shapes of powers peak at about 1
        return abs(value.scale) + abs(value.offset)
    if isinstance(value, ListSeries | Uniform):
        return float(max(map(abs, value.root if isinstance(value, ListSeries) else value.uniform)))
    return abs(value) if isinstance(value, float) else 0.0
