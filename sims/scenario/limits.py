"""Limits on the size of a scenario, checked before anything of that size is built."""

from collections.abc import Iterator
from typing import Any

from flexcosim.agents.grids.grid import BUILT_IN, built_in
from flexcosim.sims.errors import InputError
from flexcosim.sims.keys import Table
from flexcosim.sims.readers.grids.tables import MAX_BUSES, GridTables
from flexcosim.sims.scenario.devices import AggregatorSpec, Households
from flexcosim.sims.scenario.operators import DsoSpec, Operator
from flexcosim.sims.scenario.schema import Scenario

MAX_DEVICES = 1_000_000
MAX_AGGREGATORS = 100_000
MAX_DEVICE_PTUS = 1_000_000_000
MAX_BUS_PTUS = 200_000_000
MAX_DEPTH = 100
MAX_NUMBER = 1e12


def check_number(value: float, key: str) -> None:
    if not abs(value) <= MAX_NUMBER:
        raise InputError(f"{key} is {value:g}, beyond the limit of {MAX_NUMBER:g}. Check its unit.")


def check_sizes(scenario: Scenario, ptus: int) -> None:
    operators: dict[str, Operator | None] = {f"dsos[{i}]": d for i, d in enumerate(scenario.dsos)}
    for key, operator in ({"tso": scenario.tso} | operators).items():
        if operator and isinstance(operator.grid, GridTables):
            _check(key, len(operator.grid.buses), "buses in one grid", MAX_BUSES)
            _check(key, len(operator.grid.buses) * ptus, "buses times PTUs", MAX_BUS_PTUS)
    aggregators = devices = 0
    for key, copies, spec in _parts(scenario):
        aggregators, devices = aggregators + copies, devices + copies * _devices(spec)
        _check(key, aggregators, "aggregators and households", MAX_AGGREGATORS)
        _check(key, devices, "devices", MAX_DEVICES)
        _check(key, devices * ptus, "devices times PTUs", MAX_DEVICE_PTUS)
    _check_depth(scenario.aggregators)


def count_devices(scenario: Scenario, kind: str) -> int:
    """Count the devices that all parties list under one key, such as "batteries"."""
    parts = ((copies, spec) for key, copies, spec in _parts(scenario) if not key.startswith("fsps"))
    return sum(copies * entry.count for copies, spec in parts for entry in getattr(spec, kind))


def _check(key: str, count: int, what: str, limit: int) -> None:
    if count > limit:
        raise InputError(
            f"{key} brings the scenario to {count:,} {what}, above the limit of {limit:,}."
        )


def _parts(scenario: Scenario) -> Iterator[tuple[str, int, Table]]:
    """Yield each entry's key, how many parties it stands for, and the entry."""
    for key in ("aggregators", "fsps"):
        for number, spec in enumerate(getattr(scenario, key, [])):
            buses = None if getattr(spec, "spread", None) else getattr(spec, "buses", None)
            yield f"{key}[{number}]", len(buses or [0]), spec
    for number, dso in enumerate(scenario.dsos):
        for entry, households in enumerate(dso.households):
            yield (
                f"dsos[{number}].households[{entry}]",
                households.count * (1 if households.spread else _buses(dso, households)),
                households,
            )


def _devices(spec: Table) -> int:
    lists: list[Any] = [value for _, value in spec if isinstance(value, list)]
    listed = (
        getattr(item, "count", 1) for items in lists for item in items if isinstance(item, Table)
    )
    return int(sum(listed) + getattr(spec, "homes", 0))


def _buses(dso: DsoSpec, households: Households) -> int:
    if households.buses is not None:
        return len(households.buses)
    if isinstance(dso.grid, GridTables):
        return len({load.bus for load in dso.grid.loads if load.mw > 0})
    return (
        int((built_in(dso.grid).load_mw > 0).sum())
        if dso.grid in BUILT_IN and isinstance(dso.grid, str)
        else 0
    )


def _check_depth(aggregators: list[AggregatorSpec]) -> None:
    """A short cycle is left to the tree, which names it."""
    parents = {spec.name: spec.parent for spec in aggregators}
    for number, spec in enumerate(aggregators):
        chain, name = set[str](), spec.name
        while name in parents and name not in chain and len(chain) <= MAX_DEPTH:
            chain.add(name)
            name = parents[name] or ""
        if len(chain) > MAX_DEPTH:
            raise InputError(
                f'aggregators[{number}] ("{spec.name}") lies more than {MAX_DEPTH} levels deep.'
            )
