"""The whole power system of a scenario. Building it checks all that the schema cannot."""

from dataclasses import dataclass

import numpy as np

from flexcosim.agents.devices.fleet import Fleet
from flexcosim.agents.grids.feeder import Feeder
from flexcosim.protocols.bus import CLOCK, MARKET, PLANT, TSO
from flexcosim.protocols.wire import Floats
from flexcosim.sims.errors import InputError
from flexcosim.sims.scenario.base import nearest
from flexcosim.sims.scenario.horizon import Horizon
from flexcosim.sims.scenario.operators import DsoSpec
from flexcosim.sims.scenario.schema import Scenario
from flexcosim.sims.settlement.accounts import OUTSIDE_ACCOUNTS
from flexcosim.sims.world.draws import Draws
from flexcosim.sims.world.fleets import make_fleets
from flexcosim.sims.world.networks import Network, make_network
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
    fleets: dict[str, list[Fleet]]  # by aggregator
    parents: dict[str, str]


def make_system(scenario: Scenario, horizon: Horizon) -> System:
    draws = Draws(horizon, scenario.seed, scenario.forecasts.error_hours)
    energy, imbalance = (
        None if spec is None else draws.series(spec, f"prices.{name}")
        for name, spec in scenario.prices
    )
    transmission = _transmission(scenario, draws, energy)
    _check_names(scenario, transmission)
    parents = _parents(scenario)
    dsos = {
        spec.name: _distribution(scenario, spec, f"dsos[{number}]", transmission, draws, energy)
        for number, spec in enumerate(scenario.dsos)
    }
    for network in (transmission, *(dso.network for dso in dsos.values())):
        _check_bids(network, scenario.market.unserved_price, horizon)
    fleets = {
        spec.name: make_fleets(spec, f"aggregators[{number}]", draws)
        for number, spec in enumerate(scenario.aggregators)
    }
    price = np.zeros(len(horizon)) if energy is None else energy
    return System(scenario, horizon, price, imbalance, transmission, dsos, fleets, parents)


def _transmission(scenario: Scenario, draws: Draws, price: Floats | None) -> Network:
    if scenario.tso is None:
        raise InputError("tso is missing, and the market needs one.")
    if all(genco.output_mw is not None for genco in scenario.tso.gencos):
        raise InputError("tso.gencos needs a Genco without output_mw, to balance the baseline.")
    network = make_network(scenario.tso, "tso", draws, price)
    for bus, need in scenario.market.need_mw.items():
        position = locate(network.grid, bus, "a bus in market.need_mw", TSO)
        network.extra_load_mw[:, position] = draws.series(need, f"market.need_mw.{bus}")
    return network


def _distribution(
    scenario: Scenario, spec: DsoSpec, key: str, tso: Network, draws: Draws, price: Floats | None
) -> Distribution:
    if spec.bus is None:
        raise InputError(f"{key}.bus is missing: {spec.name} needs a bus in the TSO's grid.")
    if spec.bid is None and scenario.market.settlement == "bid":
        raise InputError(f'{key}.bid is missing, and market.settlement = "bid" pays by it.')
    network = make_network(spec, key, draws, price)
    positions = {}
    for number, child in enumerate(scenario.aggregators):
        if child.parent == spec.name:
            at = f"aggregators[{number}].bus"
            if child.bus is None:
                raise InputError(
                    f"{at} is missing: {child.name} needs a bus in {spec.name}'s grid."
                )
            positions[child.name] = locate(network.grid, child.bus, at, spec.name)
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


def _parents(scenario: Scenario) -> dict[str, str]:
    dsos, parents = [dso.name for dso in scenario.dsos], {}
    for number, spec in enumerate(scenario.aggregators):
        if spec.parent is None:
            raise InputError(f"aggregators[{number}].parent is missing: {spec.name} needs a DSO.")
        if spec.parent not in dsos:
            raise InputError(
                f'aggregators[{number}].parent is "{spec.parent}", which is no DSO. '
                + nearest(spec.parent, dsos)
            )
        parents[spec.name] = spec.parent
    return parents


def _check_names(scenario: Scenario, transmission: Network) -> None:
    """Names are addresses on the bus and accounts in the ledger."""
    taken = dict.fromkeys((CLOCK, MARKET, PLANT, TSO, *OUTSIDE_ACCOUNTS), "flexcosim itself")
    named = [
        *(("a unit of the TSO", name) for name in transmission.table.names),
        *((f"dsos[{i}]", spec.name) for i, spec in enumerate(scenario.dsos)),
        *((f"aggregators[{i}]", spec.name) for i, spec in enumerate(scenario.aggregators)),
    ]
    for key, name in named:
        if name in taken:
            raise InputError(f'{key} is named "{name}", but {taken[name]} uses that name.')
        taken[name] = key


def _check_bids(network: Network, unserved_price: float, horizon: Horizon) -> None:
    table = network.table
    for bids in (table.bid, table.down_bid):
        for ptu, unit in np.argwhere(np.abs(bids) >= unserved_price)[:1]:
            raise InputError(
                f"{table.names[unit]} of {network.operator} bids {bids[ptu, unit]:g} in "
                f"{horizon.describe(ptu)}, so leaving need unserved would be cheaper. "
                f"Raise market.unserved_price above {abs(bids[ptu, unit]):g}."
            )
