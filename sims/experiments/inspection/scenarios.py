"""Inspects a scenario: reads its files and builds its world, as a run does before it solves."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import pandas as pd

from flexcosim.sims.building.draws import Draws
from flexcosim.sims.building.fsps.checks import check_choices
from flexcosim.sims.building.fsps.providers import make_providers
from flexcosim.sims.building.networks import Network
from flexcosim.sims.building.system import make_feeders
from flexcosim.sims.building.tree import Node, Tree, make_tree
from flexcosim.sims.experiments.inspection.findings import Inspection, utc_text
from flexcosim.sims.plant.fsp_checks import check_heat
from flexcosim.sims.running.simulate import prepare
from flexcosim.sims.scenario.load import Loaded, blaming, load


def inspect_scenario(source: str, overrides: Mapping[str, Any]) -> Inspection:
    loaded = load(source, overrides)
    scenario, horizon = loaded.scenario, loaded.horizon
    tree, networks = _world(loaded)
    nodes = list(tree.nodes.values())
    summary = {
        "kind": "scenario",
        "description": scenario.description,
        "start": utc_text(horizon.first_second),
        "end": utc_text((horizon.starts[-1] + horizon.step).timestamp()),
        "timezone": str(horizon.zone),
        "ptus": len(horizon),
        "ptu_minutes": scenario.time.ptu_minutes,
        "seed": scenario.seed,
        "scheme": scenario.market.scheme,
        "grids": {network.operator: network.grid.name for network in networks},
        "units": dict(Counter(kind for network in networks for kind in network.table.kinds)),
        "aggregators": len(nodes) - len(scenario.fsps),
        "fsps": len(scenario.fsps),
        "devices": dict(sum(map(_devices, nodes), Counter[str]())),
        "inputs": loaded.inputs,
        "notes": [f"{file['key']}: {note}" for file in loaded.inputs for note in file["notes"]],
    }
    tables = {
        "operators": [
            {
                "operator": n.operator,
                "grid": n.grid.name,
                "buses": n.grid.buses.size,
                "units": len(n.units),
            }
            for n in networks
        ],
        "aggregators": [
            {"aggregator": n.name, "parent": n.parent, "bus": n.bus, "devices": _devices(n).total()}
            for n in nodes
        ],
        "inputs": [
            {"key": i["key"], "source": i.get("file", i.get("simbench"))} for i in loaded.inputs
        ],
    }
    frames = {name: pd.DataFrame(rows).convert_dtypes() for name, rows in tables.items()}
    return Inspection(summary, frames)


def _world(loaded: Loaded) -> tuple[Tree, list[Network]]:
    """As much as the scenario has: a study may do without a TSO, or without any grid."""
    scenario, horizon = loaded.scenario, loaded.horizon
    if scenario.tso is not None:
        system = prepare(loaded, whole_day=scenario.prices.energy is not None).system
        return system.tree, [system.transmission, *(dso.network for dso in system.dsos.values())]
    draws = Draws(horizon, scenario.seed, scenario.forecasts.error_hours)
    with blaming(loaded.label):
        providers = make_providers(scenario, draws)
        for provider in providers.values():
            check_choices(provider)
            check_heat(provider)
        feeders = make_feeders(scenario, horizon) if scenario.dsos else None
        tree = feeders.tree if feeders else make_tree(scenario, draws)
    networks = [dso.network for dso in feeders.dsos.values()] if feeders else []
    return Tree(tree.nodes | {name: p.node for name, p in providers.items()}), networks


def _devices(node: Node) -> Counter[str]:
    """An EV counts once for each stay."""
    counts = Counter({fleet.kind: len(fleet.names) for fleet in node.fleets})
    if node.appliances:
        appliances, loads = node.appliances
        counts.update(appliance=len(appliances), adjustable_load=len(loads))
    return +counts
