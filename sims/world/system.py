"""The whole power system of a scenario. Building it checks all that the schema cannot."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from flexcosim.agents.grids.feeder import Feeder
from flexcosim.protocols.bus import TSO
from flexcosim.protocols.wire import Floats
from flexcosim.sims.errors import InputError
from flexcosim.sims.scenario.horizon import Horizon
from flexcosim.sims.scenario.operators import DsoSpec
from flexcosim.sims.scenario.schema import Scenario
from flexcosim.sims.world.draws import Draws
from flexcosim.sims.world.names import check_names
from flexcosim.sims.world.networks import Network, make_network
from flexcosim.sims.world.tree import Tree, make_tree, position
from flexcosim.sims.world.units import locate


@dataclass(frozen=True)
class Distribution:
    network: Network
    feeder: Feeder
    coupling: int  # the position of its bus in the TSO's grid
    bid: Floats | None


@dataclass(frozen=True)
class System:
    scenario: Scenario
    horizon: Horizon
    energy_price: Floats
    imbalance_price: Floats | None
    transmission: Network
    dsos: dict[str, Distribution]
    tree: Tree

    @cached_property
    def parents(self) -> dict[str, str]:
        return dict(self.tree.links())


def make_system(scenario: Scenario, horizon: Horizon) -> System:
    draws = Draws(horizon, scenario.seed, scenario.forecasts.error_hours)
    energy, imbalance = (
        None if spec is None else draws.series(spec, f"prices.{name}")
        for name, spec in scenario.prices
    )
    transmission = _transmission(scenario, draws, energy)
    tree = make_tree(scenario, draws)
    for node in tree.nodes.values():
        if node.parent is None:
            raise InputError(f"{node.key}.parent is missing: {node.name} needs a DSO above it.")
    check_names(
        [
            *(("a unit of the TSO", name) for name in transmission.table.names),
            *((f"dsos[{number}]", spec.name) for number, spec in enumerate(scenario.dsos)),
            *((node.key, node.name) for node in tree.nodes.values()),
        ]
    )
    dsos = {}
    for number, spec in enumerate(scenario.dsos):
        key = f"dsos[{number}]"
        if spec.bid is None and scenario.market.settlement == "bid":
            raise InputError(f'{key}.bid is missing, and market.settlement = "bid" pays by it.')
        dsos[spec.name] = _distribution(spec, key, tree, transmission, draws, energy)
    for network in (transmission, *(dso.network for dso in dsos.values())):
        _check_bids(network, scenario.market.unserved_price, horizon)
    price = np.zeros(len(horizon)) if energy is None else energy
    return System(scenario, horizon, price, imbalance, transmission, dsos, tree)


def _transmission(scenario: Scenario, draws: Draws, price: Floats | None) -> Network:
    if scenario.tso is None:
        raise InputError("tso is missing, and the market needs one.")
    if all(genco.output_mw is not None for genco in scenario.tso.gencos):
        raise InputError("tso.gencos needs a Genco without output_mw, to balance the baseline.")
    network = make_network(scenario.tso, "tso", draws, price)
    for bus, need in scenario.market.need_mw.items():
        at = locate(network.grid, bus, "a bus in market.need_mw", TSO)
        network.extra_load_mw[:, at] = draws.series(need, f"market.need_mw.{bus}")
    return network


def _distribution(
    spec: DsoSpec, key: str, tree: Tree, tso: Network, draws: Draws, price: Floats | None
) -> Distribution:
    if spec.bus is None:
        raise InputError(f"{key}.bus is missing: {spec.name} needs a bus in the TSO's grid.")
    network = make_network(spec, key, draws, price)
    positions = {
        name: position(tree.nodes[name], network.grid) for name in tree.children(spec.name)
    }
    feeder = Feeder(
        network.grid,
        network.units,
        tuple(positions),
        np.array(list(positions.values()), np.int64),
        np.inf if spec.max_import_mw is None else spec.max_import_mw,
        np.inf if spec.max_export_mw is None else spec.max_export_mw,
    )
    bid = None if spec.bid is None else draws.series(spec.bid, f"{key}.bid")
    return Distribution(network, feeder, locate(tso.grid, spec.bus, f"{key}.bus", TSO), bid)


def _check_bids(network: Network, unserved_price: float, horizon: Horizon) -> None:
    table = network.table
    for bids in (table.bid, table.down_bid):
        for ptu, unit in np.argwhere(np.abs(bids) >= unserved_price)[:1]:
            raise InputError(
                f"{table.names[unit]} of {network.operator} bids {bids[ptu, unit]:g} in "
                f"{horizon.describe(ptu)}, so leaving need unserved would be cheaper. "
                f"Raise market.unserved_price above {abs(bids[ptu, unit]):g}."
            )
