"""Builds each agent from its own slice of the system, and the bus that links them."""

from copy import deepcopy

from flexcosim.agents.agent import Agent
from flexcosim.agents.aggregation.methods import METHODS, MONOLITHIC
from flexcosim.agents.aggregator import Aggregator
from flexcosim.agents.dso import Dso, DsoRules
from flexcosim.agents.market_operator import MarketOperator
from flexcosim.agents.schemes import SCHEMES, MarketRules, Scheme
from flexcosim.agents.tso import Tso
from flexcosim.protocols.admm import AdmmSettings
from flexcosim.protocols.bus import MARKET, TSO, Bus
from flexcosim.protocols.messages.day_ahead import Procedure
from flexcosim.protocols.messages.market import Disclosure
from flexcosim.sims.errors import InputError
from flexcosim.sims.scenario.base import nearest
from flexcosim.sims.scenario.schema import Scenario
from flexcosim.sims.world.system import System


def make_agents(system: System, trade_day_ahead: bool) -> list[Agent]:
    """Slices are copies, so that no agent shares memory with the plant or with another."""
    scenario, hours = system.scenario, system.horizon.hours
    market, scheme = scenario.market, _scheme(scenario)
    procedure, tree = make_procedure(scenario), system.tree
    rules = DsoRules(
        hours,
        market.unserved_price,
        procedure if trade_day_ahead else None,
        None if scheme.discloses else market.bid_steps,
    )
    admm = AdmmSettings(
        market.rho, market.adaptive_rho, market.warm_start, market.tolerance, market.max_rounds
    )
    grid, units = deepcopy((system.transmission.grid, system.transmission.units))
    couplings = {name: dso.coupling for name, dso in system.dsos.items()}
    return [
        Tso(grid, units, couplings, market.unserved_price),
        MarketOperator(scheme(list(system.dsos), MarketRules(market.unserved_price, admm))),
        *(Dso(name, deepcopy(dso.feeder), deepcopy(rules)) for name, dso in system.dsos.items()),
        *(
            Aggregator(name, tree.children(name), hours, market.recovery_hours)
            for name in tree.nodes
        ),
    ]


def make_procedure(scenario: Scenario) -> Procedure:
    """Under the monolithic scheme the planner sees every device, whatever the method."""
    keys, known = scenario.aggregation, [name for name in METHODS if name != MONOLITHIC]
    if keys.method not in known:
        raise InputError(f'there is no method "{keys.method}". {nearest(keys.method, known)}')
    return Procedure(
        method=MONOLITHIC if _scheme(scenario).discloses else keys.method,
        groups=keys.groups,
        grouping=keys.grouping,
        tolerance=keys.tolerance,
        max_rounds=keys.max_rounds,
    )


def make_bus(system: System) -> Bus:
    links = [(TSO, MARKET), *system.parents.items()]
    links += [(dso, other) for dso in system.dsos for other in (TSO, MARKET)]
    return Bus(links, forbidden=() if _scheme(system.scenario).discloses else [Disclosure])


def _scheme(scenario: Scenario) -> type[Scheme]:
    name = scenario.market.scheme
    if name not in SCHEMES:
        raise InputError(f'there is no scheme "{name}". {nearest(name, list(SCHEMES))}')
    return SCHEMES[name]
