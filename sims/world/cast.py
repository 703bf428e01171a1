"""Builds each agent from its own slice of the system, and the bus that links them.

Slices are copies, so that no agent shares memory with the plant or with another.
"""

from copy import deepcopy
from typing import Literal

from flexcosim.agents.activation import ActivationRules
from flexcosim.agents.agent import Agent
from flexcosim.agents.aggregation.methods import METHODS, MONOLITHIC
from flexcosim.agents.aggregator import Aggregator
from flexcosim.agents.commitment.schedule import CommitmentRules
from flexcosim.agents.day_ahead import DayAheadRules
from flexcosim.agents.dso import Dso, DsoRules
from flexcosim.agents.market_operator import MarketOperator
from flexcosim.agents.models.appliances import ProsumerRules
from flexcosim.agents.models.hosting import HostingRules
from flexcosim.agents.prosumers import Prosumers
from flexcosim.agents.schemes import MarketRules
from flexcosim.agents.solving.milp import Effort
from flexcosim.agents.tso import Tso
from flexcosim.protocols.admm import AdmmSettings
from flexcosim.protocols.bus import MARKET, TSO, Bus
from flexcosim.protocols.messages.day_ahead import Procedure
from flexcosim.protocols.messages.market import Disclosure
from flexcosim.protocols.shifting import ShiftRules
from flexcosim.protocols.wire import Message
from flexcosim.sims.errors import InputError
from flexcosim.sims.scenario.base import nearest
from flexcosim.sims.scenario.horizon import Horizon
from flexcosim.sims.scenario.schema import Scenario
from flexcosim.sims.world.system import Feeders, System, find_scheme
from flexcosim.sims.world.tree import Tree


def make_agents(system: System, trade_day_ahead: bool) -> list[Agent]:
    market, scheme = system.scenario.market, find_scheme(system.scenario)
    rules = make_day_ahead_rules(system.scenario, "run" if trade_day_ahead else "market")
    admm = AdmmSettings(
        market.rho, market.adaptive_rho, market.warm_start, market.tolerance, market.max_rounds
    )
    grid, units = deepcopy((system.transmission.grid, system.transmission.units))
    return [
        Tso(grid, units, dict(system.couplings), market.unserved_price),
        MarketOperator(scheme(list(system.dsos), MarketRules(market.unserved_price, admm))),
        *make_dsos(system, rules, None if scheme.discloses else market.bid_steps),
        *make_aggregators(system.tree, system.horizon, market.recovery_hours),
        *make_prosumers(system),
    ]


def make_dsos(feeders: Feeders, day_ahead: DayAheadRules, bid_steps: int | None) -> list[Dso]:
    rules = DsoRules(
        feeders.horizon.hours, feeders.scenario.market.unserved_price, day_ahead, bid_steps
    )
    return [Dso(name, deepcopy(dso.feeder), rules) for name, dso in feeders.dsos.items()]


def make_aggregators(tree: Tree, horizon: Horizon, recovery_hours: float) -> list[Aggregator]:
    return [
        Aggregator(name, tree.children(name), node.strategy, horizon.hours, recovery_hours)
        for name, node in tree.nodes.items()
        if node.homes is None
    ]


def make_prosumers(feeders: Feeders) -> list[Prosumers]:
    keys, milp = feeders.scenario.prosumers, feeders.scenario.milp
    shares = keys.day_ahead_share, keys.real_time_share, keys.payment_share
    rules = ProsumerRules(
        feeders.horizon.hours, keys.mismatch_price, *shares, Effort(milp.gap, milp.nodes)
    )
    return [Prosumers(name, rules) for name, node in feeders.tree.nodes.items() if node.homes]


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
    keys, known = scenario.aggregation, [name for name in METHODS if name != MONOLITHIC]
    if keys.method not in known:
        raise InputError(f'there is no method "{keys.method}". {nearest(keys.method, known)}')
    return Procedure(
        method=MONOLITHIC if find_scheme(scenario).discloses else keys.method,
        groups=keys.groups,
        grouping=keys.grouping,
        tolerance=keys.tolerance,
        max_rounds=keys.max_rounds,
    )


def make_bus(system: System) -> Bus:
    links = [(TSO, MARKET), *system.tree.links()]
    links += [(dso, other) for dso in system.dsos for other in (TSO, MARKET)]
    return Bus(links, forbidden_messages(make_procedure(system.scenario)))


def forbidden_messages(procedure: Procedure | None) -> list[type[Message]]:
    return [] if procedure and procedure.method == MONOLITHIC else [Disclosure]
