"""Builds each agent from its own slice of the system.

Slices are copies, so that no agent shares memory with the plant or with another.
"""

from copy import deepcopy
from dataclasses import replace

from flexcosim.agents.agent import Recipe
from flexcosim.agents.aggregation.strategies import truthful
from flexcosim.agents.aggregator.agent import Aggregator, AggregatorRules
from flexcosim.agents.aggregator.guard import Guard
from flexcosim.agents.aggregator.stand_in import StandIn
from flexcosim.agents.dso.agent import Dso, DsoRules
from flexcosim.agents.dso.day_ahead import DayAheadRules
from flexcosim.agents.market.agent import MarketOperator
from flexcosim.agents.market.day_ahead import DayRules
from flexcosim.agents.market.scheme import MarketRules, clears_day
from flexcosim.agents.prosumers.agent import Prosumers
from flexcosim.agents.prosumers.stand_in import ProsumerStandIn
from flexcosim.agents.tso.agent import Tso, TsoRules
from flexcosim.protocols.bus import MARKET, TSO
from flexcosim.protocols.market.admm import AdmmSettings
from flexcosim.protocols.privacy.masks import GROUP
from flexcosim.sims.building.choices import Answers
from flexcosim.sims.building.instruments import (
    check_instruments,
    data_sheet,
    delay_share,
    make_instrument_rules,
)
from flexcosim.sims.building.pyomo_checks import (
    check_pyomo_models,
    refuse_extensions_in_study,
    refuse_modelled_in_study,
)
from flexcosim.sims.building.refusals import check_pairs
from flexcosim.sims.building.rules import (
    make_day_ahead_rules,
    make_prosumer_rules,
    scheme_parameters,
)
from flexcosim.sims.building.system import Feeders, System
from flexcosim.sims.building.tree import Tree
from flexcosim.sims.horizon import Horizon


def check_run(system: System) -> None:
    """Refuse all that no day could run with."""
    check_pairs(system)
    check_instruments(system)
    scheme_parameters(system.scenario)
    first = system.horizon.days()[0]
    check_pyomo_models(system, range(first.stop + system.ahead))
    if not system.choices.ideal:
        make_recipes(system, first)


def make_recipes(system: System, day: range) -> list[Recipe]:
    """Return all agents of one day, each parent before its children."""
    market, choices, protections = system.scenario.market, system.choices, system.protections
    scheme, window = choices.market, range(day.start, day.stop + system.ahead)
    assert scheme is not None
    extensions = {name: deepcopy(own.over(window)) for name, own in system.extensions.items()}
    admm = AdmmSettings(
        market.rho, market.adaptive_rho, market.warm_start, market.tolerance, market.max_rounds
    )
    coarse = protections.keys.curve_steps
    steps = None if scheme.discloses else min(market.bid_steps, coarse or market.bid_steps)
    rules = DsoRules(
        system.horizon.hours,
        market.unserved_price,
        make_day_ahead_rules(system.scenario, "run" if system.whole_day else "market"),
        steps if choices.answers is Answers.ORDERS else 0,
        scheme.holds_schedule,
        coarse,
        system.uncertain,
        choices.answers is Answers.ORDERS,
    )
    grid, units = deepcopy((system.transmission.grid, system.transmission.units))
    day_rules = DayRules(system.horizon.hours, market.day_ahead_rounds, market.unserved_price)
    market_rules = MarketRules(
        market.unserved_price,
        admm,
        market.curve_steps,
        day_rules,
        scheme_parameters(system.scenario),
    )
    cleared = system.scenario.prices.day_ahead == "cleared" and clears_day(scheme)
    tso_rules = TsoRules(
        system.horizon.hours,
        market.unserved_price,
        min(system.scenario.forecasts.window_ptus, system.ahead),
        system.draws.memory,
        cleared and system.whole_day,
    )
    recipes = [
        Recipe(Tso, TSO, (grid, units, dict(system.couplings), tso_rules, extensions[TSO])),
        Recipe(MarketOperator, MARKET, (scheme, list(system.dsos), market_rules)),
    ]
    for name, dso in system.dsos.items():
        heard = system.tree.children(name) if choices.instruments else protections.children(name)
        feeder = replace(deepcopy(dso.feeder.only(heard)), extensions=extensions[name])
        terms = make_instrument_rules(system, name, heard, day) if choices.sets_terms else None
        own = replace(rules, instruments=terms, withheld=_only_metered(system, name))
        recipes.append(Recipe(Dso, name, (feeder, own, protections.noise(name, system.draws, day))))
        recipes += (_guarded(system, below, day) for below in system.tree.below(name))
    return recipes


def _only_metered(system: System, parent: str) -> tuple[str, ...]:
    """A child that is too small to speak is still bound by envelopes and dimming."""
    children = system.tree.children(parent) if system.choices.instruments else []
    return tuple(name for name in children if name in system.protections.withheld)


def _guarded(system: System, name: str, day: range) -> Recipe:
    protections, node, choices = system.protections, system.tree.nodes[name], system.choices
    guard = protections.guard_rules(name, system.draws, day, choices.instruments)
    parent = protections.parent(name)
    noise = None if parent is None else protections.noise(name, system.draws, day)
    if name in system.providers:
        recipe = system.providers[name].recipe(parent, choices.answers is not Answers.NOTHING)
    elif node.appliances:
        recipe = Recipe(Prosumers, name, (parent, make_prosumer_rules(system)))
        recipe = Recipe(ProsumerStandIn, name, (recipe, noise)) if noise else recipe
    else:
        children = [GROUP] if guard and guard.masked_children else protections.children(name)
        rules = _aggregator_rules(system, name, day)
        recipe = Recipe(Aggregator, name, (parent, children, node.strategy, rules))
        if noise:
            metered = (*children, *rules.metered) if choices.instruments else ()
            true = replace(rules, bids=not choices.instruments, metered=metered)
            follower = Recipe(
                Aggregator, name, (parent if choices.instruments else None, [], truthful, true)
            )
            recipe = Recipe(
                StandIn, name, (recipe, follower, noise, not children, choices.instruments)
            )
    return Recipe(Guard, name, (recipe, guard)) if guard else recipe


def _aggregator_rules(system: System, name: str, day: range) -> AggregatorRules:
    choices, node = system.choices, system.tree.nodes[name]
    rules = AggregatorRules(
        system.horizon.hours,
        system.scenario.market.recovery_hours,
        keeps_limit=choices.answers is not Answers.NOTHING,
        bids=choices.answers is Answers.ORDERS,
    )
    if not choices.instruments:
        return rules
    connection = node.parent in system.dsos
    return replace(
        rules,
        needs_envelope=choices.envelopes and connection,
        delay=delay_share(system),
        metered=_only_metered(system, name),
        ratings=data_sheet(node, day, system.scenario),
        fuse_mw=(-node.min_mw.min(), node.max_mw.max()) if connection else rules.fuse_mw,
    )


def make_dsos(feeders: Feeders, day_ahead: DayAheadRules) -> list[Dso]:
    """Build the DSOs of a study, which has no market and no protections."""
    refuse_extensions_in_study(feeders.scenario)
    rules = DsoRules(feeders.horizon.hours, feeders.scenario.market.unserved_price, day_ahead, None)
    return [Dso(name, deepcopy(dso.feeder), rules) for name, dso in feeders.dsos.items()]


def make_aggregators(tree: Tree, horizon: Horizon) -> list[Aggregator]:
    refuse_modelled_in_study(tree)
    return [
        Aggregator(
            name, node.parent, tree.children(name), node.strategy, AggregatorRules(horizon.hours)
        )
        for name, node in tree.nodes.items()
        if node.appliances is None
    ]


def make_prosumers(feeders: Feeders) -> list[Prosumers]:
    rules, nodes = make_prosumer_rules(feeders), feeders.tree.nodes
    return [Prosumers(name, node.parent, rules) for name, node in nodes.items() if node.appliances]
