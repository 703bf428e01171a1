"""Builds each agent from its own slice of the system, and the bus that links them.

Slices are copies, so that no agent shares memory with the plant or with another.
"""

from copy import deepcopy
from typing import Literal

from flexcosim.agents.activation import ActivationRules
from flexcosim.agents.agent import Recipe
from flexcosim.agents.aggregation.methods import METHODS, MONOLITHIC
from flexcosim.agents.aggregator import Aggregator
from flexcosim.agents.commitment.schedule import CommitmentRules
from flexcosim.agents.day_ahead import DayAheadRules
from flexcosim.agents.dso import Dso, DsoRules
from flexcosim.agents.market_operator import MarketOperator
from flexcosim.agents.models.appliances import ProsumerRules
from flexcosim.agents.models.hosting import HostingRules
from flexcosim.agents.prosumers import Prosumers
from flexcosim.agents.protection.guard import Guard, Protection
from flexcosim.agents.protection.masks import GROUP
from flexcosim.agents.schemes import MarketRules
from flexcosim.agents.solving.milp import Effort
from flexcosim.agents.tso import Tso
from flexcosim.protocols.admm import AdmmSettings
from flexcosim.protocols.bus import MARKET, TSO, Bus
from flexcosim.protocols.faults import Faults
from flexcosim.protocols.messages.day_ahead import Procedure
from flexcosim.protocols.messages.local import Stage
from flexcosim.protocols.messages.market import Disclosure
from flexcosim.protocols.shifting import ShiftRules
from flexcosim.protocols.wire import Message
from flexcosim.sims.errors import InputError
from flexcosim.sims.scenario.base import nearest
from flexcosim.sims.scenario.horizon import Horizon
from flexcosim.sims.scenario.schema import Scenario
from flexcosim.sims.world.lookup import look_up
from flexcosim.sims.world.protecting import check_protections
from flexcosim.sims.world.system import Feeders, System, find_scheme
from flexcosim.sims.world.tree import Tree


def cast_day(system: System, trade_day_ahead: bool, day: range) -> list[Recipe]:
    """All agents of one day, each parent before its children."""
    market, scheme, guarding = system.scenario.market, find_scheme(system.scenario), system.guarding
    check_protections(guarding.keys, make_procedure(system.scenario).method)
    admm = AdmmSettings(
        market.rho, market.adaptive_rho, market.warm_start, market.tolerance, market.max_rounds
    )
    coarse = guarding.keys.curve_steps
    rules = DsoRules(
        system.horizon.hours,
        market.unserved_price,
        make_day_ahead_rules(system.scenario, "run" if trade_day_ahead else "market"),
        None if scheme.discloses else min(market.bid_steps, coarse or market.bid_steps),
        scheme.holds_schedule,
        coarse,
    )
    grid, units = deepcopy((system.transmission.grid, system.transmission.units))
    market_rules = MarketRules(market.unserved_price, admm, market.curve_steps)
    recipes = [
        Recipe(Tso, TSO, (grid, units, dict(system.couplings), market.unserved_price)),
        Recipe(MarketOperator, MARKET, (scheme, list(system.dsos), market_rules)),
    ]
    for name, dso in system.dsos.items():
        recipes.append(
            Recipe(Dso, name, (deepcopy(dso.feeder.only(guarding.children(name))), rules))
        )
        recipes += (_guarded(system, below, day) for below in system.tree.below(name))
    return recipes


def _guarded(system: System, name: str, day: range) -> Recipe:
    guarding, node = system.guarding, system.tree.nodes[name]
    protection, parent = guarding.protection(name, system.draws, day), guarding.parent(name)
    if name in system.providers:
        recipe = system.providers[name].recipe(parent)
    elif node.homes:
        recipe = Recipe(Prosumers, name, (parent, _prosumer_rules(system)))
    else:
        children = [GROUP] if protection.masked_children else guarding.children(name)
        hours = system.horizon.hours, system.scenario.market.recovery_hours
        recipe = Recipe(Aggregator, name, (parent, children, node.strategy, *hours))
    return recipe if protection == Protection() else Recipe(Guard, name, (recipe, protection))


def make_dsos(feeders: Feeders, day_ahead: DayAheadRules) -> list[Dso]:
    """For a study, as are the next two: without a market or protections."""
    rules = DsoRules(feeders.horizon.hours, feeders.scenario.market.unserved_price, day_ahead, None)
    return [Dso(name, deepcopy(dso.feeder), rules) for name, dso in feeders.dsos.items()]


def make_aggregators(tree: Tree, horizon: Horizon) -> list[Aggregator]:
    return [
        Aggregator(name, node.parent, tree.children(name), node.strategy, horizon.hours, 1.0)
        for name, node in tree.nodes.items()
        if node.homes is None
    ]


def make_prosumers(feeders: Feeders) -> list[Prosumers]:
    rules, nodes = _prosumer_rules(feeders), feeders.tree.nodes
    return [Prosumers(name, node.parent, rules) for name, node in nodes.items() if node.homes]


def _prosumer_rules(feeders: Feeders) -> ProsumerRules:
    keys, milp = feeders.scenario.prosumers, feeders.scenario.milp
    shares = keys.day_ahead_share, keys.real_time_share, keys.payment_share
    return ProsumerRules(
        feeders.horizon.hours, keys.mismatch_price, *shares, Effort(milp.gap, milp.nodes)
    )


def make_day_ahead_rules(
    scenario: Scenario, stage: Literal["run", "market", "activation", "prosumers"]
) -> DayAheadRules:
    """A study leaves the other stages out, and takes its paper's grid model."""
    keys, milp, procedure = scenario.activation, scenario.milp, make_procedure(scenario)
    corrected = stage in ("run", "market") if keys.ac_correction is None else keys.ac_correction
    hosting = HostingRules(keys.voltage_limits, corrected)
    commitment = CommitmentRules(milp.loss_segments, Effort(milp.gap, milp.nodes))
    return DayAheadRules(
        ActivationRules(
            procedure if stage in ("run", "activation") else None, hosting, stage == "run"
        ),
        commitment if stage in ("run", "prosumers") else None,
        ShiftRules(scenario.prosumers.request_share, scenario.prosumers.max_rounds),
    )


def make_procedure(scenario: Scenario) -> Procedure:
    """Under the monolithic scheme the planner sees every device, whatever the method."""
    keys = scenario.aggregation
    if keys.method == MONOLITHIC:
        raise InputError('there is no method "monolithic": that is a scheme.')
    look_up(METHODS, keys.method, f'there is no method "{keys.method}".')
    return Procedure(
        method=MONOLITHIC if find_scheme(scenario).discloses else keys.method,
        groups=keys.groups,
        grouping=keys.grouping,
        tolerance=keys.tolerance,
        max_rounds=keys.max_rounds,
    )


def make_bus(system: System, concurrent: bool) -> Bus:
    links = [(TSO, MARKET), *system.tree.links()]
    links += [(dso, other) for dso in system.dsos for other in (TSO, MARKET)]
    return Bus(links, forbidden_messages(make_procedure(system.scenario)), concurrent)


def make_faults(system: System) -> Faults | None:
    keys, parties = system.scenario.faults, [TSO, MARKET, *system.dsos, *system.tree.nodes]
    for number, silence in enumerate(keys.silences):
        key = f"faults.silences[{number}]"
        if silence.party not in parties:
            hint = nearest(silence.party, parties)
            raise InputError(f'{key}.party is "{silence.party}", which is no party. {hint}')
        if silence.start > len(system.horizon):
            raise InputError(
                f"{key}.start is {silence.start}, but the run has {len(system.horizon)} PTUs."
            )
    deadlines = {
        Stage.DAY_AHEAD.value: keys.day_ahead_deadline_s,
        Stage.MARKET.value: keys.market_deadline_s,
        Stage.DISPATCH.value: keys.dispatch_deadline_s,
    }
    silences = tuple((s.party, range(s.start - 1, s.start - 1 + s.ptus)) for s in keys.silences)
    faults = Faults(keys.loss, keys.duplicates, keys.delay_s, keys.timeout_s, deadlines, silences)
    return faults if keys.present else None


def forbidden_messages(procedure: Procedure | None) -> list[type[Message]]:
    return [] if procedure and procedure.method == MONOLITHIC else [Disclosure]
