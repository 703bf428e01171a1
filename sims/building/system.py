"""The power system of a scenario. Building it checks all that the schema cannot."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from flexcosim.agents.dso.hosting import HostingRules
from flexcosim.agents.grids.feeder import Feeder
from flexcosim.protocols.bus import TSO
from flexcosim.protocols.wire import Floats
from flexcosim.sims.building.choices import Choices
from flexcosim.sims.building.draws import Draws
from flexcosim.sims.building.fsps.checks import check_choices, check_requests
from flexcosim.sims.building.fsps.providers import Provider, make_providers, with_providers
from flexcosim.sims.building.names import check_names
from flexcosim.sims.building.networks import Network, make_network
from flexcosim.sims.building.prices import OutsidePrices, find_price_unit, make_prices
from flexcosim.sims.building.protections import ProtectionPlan
from flexcosim.sims.building.pyomo_models import Operator, OperatorExtensions, make_extensions
from flexcosim.sims.building.surprised_tree import with_surprises
from flexcosim.sims.building.tariffs import import_price
from flexcosim.sims.building.tree import Tree, make_tree, position
from flexcosim.sims.building.units import locate
from flexcosim.sims.errors import InputError
from flexcosim.sims.horizon import Horizon
from flexcosim.sims.scenario.operators import DsoSpec
from flexcosim.sims.scenario.schema import VALUED_HOURS, Scenario
from flexcosim.sims.scenario.surprises import Outage

REQUESTER = "dso"


@dataclass(frozen=True)
class Distribution:
    network: Network
    feeder: Feeder
    bid: Floats | None

    def feeder_in(self, ptu: int) -> Feeder:
        """Return the feeder with the limits in force. `feeder` has each at its tightest."""
        return self.feeder.under(self.network.limits_in(ptu), 0)

    def has_limits(self, rules: HostingRules) -> bool:
        feeder = self.feeder
        limits = [
            *feeder.grid.rating_mva,
            *np.ravel([feeder.max_import_mw, feeder.max_export_mw]),
            *feeder.supply_limits_mw.ravel(),
        ]
        return rules.voltage_limits or bool(np.isfinite(limits).any())


@dataclass(frozen=True)
class Feeders:
    """The DSOs' grids and all that hangs under them."""

    scenario: Scenario
    horizon: Horizon
    prices: OutsidePrices
    dsos: dict[str, Distribution]
    tree: Tree
    providers: dict[str, Provider]  # the FSPs among the tree's nodes
    price_unit: float

    @cached_property
    def parents(self) -> dict[str, str]:
        return dict(self.tree.links())

    @cached_property
    def tops(self) -> dict[str, str]:
        """The DSO of each aggregator, and each DSO itself."""
        return {name: self.tree.top(name) for name in (*self.dsos, *self.tree.nodes)}

    @cached_property
    def draws(self) -> Draws:
        return Draws.of(self.scenario, self.horizon)

    @cached_property
    def choices(self) -> Choices:
        return Choices.of(self.scenario)

    @cached_property
    def uncertain(self) -> bool:
        """Whether something may happen that leaves an owner's need out of reach."""
        return self.scenario.uncertain or any(n.surprises for n in self.tree.nodes.values())

    def only(self, aggregator: str) -> "Feeders":
        """One aggregator, with all below it, alone in its DSO's grid."""
        tree = Tree({n: self.tree.nodes[n] for n in (aggregator, *self.tree.below(aggregator))})
        name = self.parents[aggregator]
        dso = self.dsos[name]
        feeder = dso.feeder.only([aggregator])
        dsos = {name: replace(dso, feeder=feeder)}
        return Feeders(self.scenario, self.horizon, self.prices, dsos, tree, {}, self.price_unit)


@dataclass(frozen=True)
class System(Feeders):
    transmission: Network
    couplings: dict[str, int]  # the position of each DSO's bus in the TSO's grid
    whole_day: bool
    ahead: int  # the PTUs by which a plan reaches past its day
    end_price: float  # of a MWh that is left in store: the wholesale price of the next hours
    mean_price: float

    @cached_property
    def extensions(self) -> dict[str, OperatorExtensions]:
        """The users' extensions of each operator."""
        scenario, price = self.scenario, self.scenario.market.unserved_price
        assert scenario.tso is not None
        operators = [Operator("tso", scenario.tso, self.transmission, tuple(self.dsos))]
        for number, (spec, dso) in enumerate(zip(scenario.dsos, self.dsos.values(), strict=True)):
            operators.append(Operator(f"dsos[{number}]", spec, dso.network, dso.feeder.aggregators))
        return {o.network.operator: make_extensions(o, self.horizon, price) for o in operators}

    @cached_property
    def tariff(self) -> Floats:
        """The tariff on a MWh of import in each PTU, without what a DSO adds for congestion."""
        beyond = self.prices.energy.size - len(self.horizon)
        draws = Draws.of(self.scenario, self.horizon.extended(beyond))
        return import_price(self.scenario.tariff, draws)

    @cached_property
    def limited(self) -> list[int]:
        """The numbers of the aggregators that have a connection limit."""
        limits = ((node.min_mw, node.max_mw) for node in self.tree.nodes.values())
        return [number for number, own in enumerate(limits) if np.isfinite(own).any()]

    @cached_property
    def protections(self) -> ProtectionPlan:
        return ProtectionPlan.of(self.tree, self.scenario.protections)


def make_feeders(
    scenario: Scenario,
    horizon: Horizon,
    without_grid: bool = False,
    with_fsps: bool = False,
    beyond: int = 0,
) -> Feeders:
    """`without_grid`, prosumers hang under a DSO that only passes on a request.

    Every series goes on for `beyond` PTUs after the horizon.
    """
    draws = Draws.of(scenario, horizon.extended(beyond))
    # A stand-in could promise reserve, but cannot know whether the true devices hold it.
    choices = Choices.of(scenario)
    buys_reserve = (
        bool(choices.market and choices.market.buys_from_dsos)
        and scenario.protections.epsilon is None
    )
    prices = make_prices(scenario, draws, buys_reserve)
    tree = make_tree(scenario, draws, direct=with_fsps and choices.has_connections)
    if without_grid:
        check_names(
            [
                ("the DSO that makes the request", REQUESTER),
                *((n.key, n.name) for n in tree.nodes.values()),
            ]
        )
        tree = Tree(
            {
                name: replace(node, parent=REQUESTER) if node.appliances else node
                for name, node in tree.nodes.items()
            }
        )
    _check_prosumers(scenario, tree)
    providers = make_providers(scenario, draws) if with_fsps else {}
    tree = with_providers(tree, providers, [dso.name for dso in scenario.dsos])
    for node in tree.nodes.values():
        if node.parent is None:
            raise InputError(f"{node.key}.parent is missing: {node.name} needs a DSO above it.")
    energy = None if scenario.prices.energy is None else prices.energy
    dsos = {
        spec.name: _distribution(spec, f"dsos[{number}]", tree, draws, energy, scenario.outages)
        for number, spec in enumerate(scenario.dsos)
    }
    networks = {name: dso.network for name, dso in dsos.items()}
    if beyond or scenario.uncertain:  # a study has no surprises
        tree = with_surprises(tree, scenario, draws, networks, providers, not choices.ideal)
    return Feeders(
        scenario, horizon, prices, dsos, tree, providers, find_price_unit(scenario, horizon)
    )


def make_system(scenario: Scenario, horizon: Horizon, whole_day: bool = True) -> System:
    """Without `whole_day` only the PTU market trades, and nobody looks ahead."""
    forecasts = scenario.forecasts
    beyond, ahead = (
        horizon.count(hours) * whole_day
        for hours in (forecasts.hours_beyond, forecasts.lookahead_hours)
    )
    feeders = make_feeders(scenario, horizon, with_fsps=True, beyond=beyond)
    energy = None if scenario.prices.energy is None else feeders.prices.energy
    tso = _transmission(scenario, Draws.of(scenario, horizon.extended(beyond)), energy)
    check_names(
        [
            *(("a unit of the TSO", name) for name in tso.table.names),
            *((f"dsos[{number}]", spec.name) for number, spec in enumerate(scenario.dsos)),
            *((node.key, node.name) for node in feeders.tree.nodes.values()),
        ]
    )
    couplings = {}
    for number, spec in enumerate(scenario.dsos):
        key = f"dsos[{number}]"
        if spec.bus is None:
            raise InputError(f"{key}.bus is missing: {spec.name} needs a bus in the TSO's grid.")
        if spec.bid is None and scenario.market.settlement == "bid":
            raise InputError(f'{key}.bid is missing, and market.settlement = "bid" pays by it.')
        couplings[spec.name] = locate(tso.grid, spec.bus, f"{key}.bus", TSO)
    for network in (tso, *(dso.network for dso in feeders.dsos.values())):
        _check_bids(network, scenario.market.unserved_price, horizon)
    for provider in feeders.providers.values():
        check_requests(provider)
        check_choices(provider)
    own, after = np.split(feeders.prices.energy, [len(horizon)])
    end_price = float(after[: horizon.count(VALUED_HOURS)].mean()) if beyond else 0.0
    below = feeders.prices, feeders.dsos, feeders.tree, feeders.providers, feeders.price_unit
    return System(
        scenario, horizon, *below, tso, couplings, whole_day, ahead, end_price, own.mean()
    )


def _distribution(
    spec: DsoSpec, key: str, tree: Tree, draws: Draws, price: Floats | None, outages: list[Outage]
) -> Distribution:
    network = make_network(spec, key, draws, price, outages)
    lowest, highest = (
        network.limits.import_mw[:, 0].max(axis=0),
        network.limits.import_mw[:, 1].min(axis=0),
    )
    nodes = [tree.nodes[name] for name in tree.children(spec.name)]
    feeder = Feeder(
        grid=network.grid,
        units=network.units,
        max_import_mw=float(highest[-1]),
        max_export_mw=float(-lowest[-1]),
        supply_limits_mw=np.array([lowest[:-1], highest[:-1]]),
        aggregators=tuple(node.name for node in nodes),
        aggregator_positions=np.array([position(node, network.grid) for node in nodes], np.int64),
        mvar_per_mw=np.tan(np.arccos([node.power_factor for node in nodes])),
        prosumers=tuple(node.name for node in nodes if node.appliances),
    )
    return Distribution(
        network, feeder, None if spec.bid is None else draws.series(spec.bid, f"{key}.bid")
    )


def _check_prosumers(scenario: Scenario, tree: Tree) -> None:
    nodes = [node for node in tree.nodes.values() if node.appliances]
    given = scenario.prosumers.request_mw is not None
    if given and len({node.parent for node in nodes}) != 1:
        raise InputError("prosumers.request_mw needs exactly one DSO that has prosumers.")
    if nodes and not scenario.dsos and scenario.prices.energy is None:
        terms = (
            value
            for appliances, loads in (node.appliances for node in nodes if node.appliances)
            for value in (*(a.payment for a in appliances), *(load.price for load in loads))
        )
        if not given or None in terms:
            raise InputError(
                "prices.energy is missing, and a request or a payment is to be derived from it."
            )


def _transmission(scenario: Scenario, draws: Draws, price: Floats | None) -> Network:
    if scenario.tso is None:
        raise InputError("tso is missing, and the market needs one.")
    if all(genco.output_mw is not None for genco in scenario.tso.gencos):
        advice = "" if scenario.tso.gencos else " List one, or give a grid file that has costs."
        raise InputError(
            f"tso.gencos needs a Genco without output_mw, to balance the baseline.{advice}"
        )
    network = make_network(scenario.tso, "tso", draws, price, scenario.outages)
    for bus, need in scenario.market.need_mw.items():
        at = locate(network.grid, bus, "a bus in market.need_mw", TSO)
        network.extra_load_mw[:, at] = draws.series(need, f"market.need_mw.{bus}")
    return network


def _check_bids(network: Network, unserved_price: float, horizon: Horizon) -> None:
    table = network.table
    up, down = table.bid, table.down_bid
    if network.operator == TSO:
        premiums = network.units.operation.premiums
        up, down = up + premiums(table.forecast_max_mw), down + premiums(table.min_mw)
    for bids in (up, down):
        for ptu, unit in np.argwhere(np.abs(bids[: len(horizon)]) >= unserved_price)[:1]:
            raise InputError(
                f"{table.names[unit]} of {network.operator} bids {bids[ptu, unit]:g} in "
                f"{horizon.describe(ptu)}, so leaving need unserved would be cheaper. "
                f"Raise market.unserved_price above {abs(bids[ptu, unit]):g}."
            )
