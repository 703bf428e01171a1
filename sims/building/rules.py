"""A scenario's keys, as the public rules that agents are given."""

import inspect
from typing import Any, Literal

from flexcosim.agents.aggregation.methods import METHODS, MONOLITHIC
from flexcosim.agents.dso.activation import ActivationRules
from flexcosim.agents.dso.commitment.schedule import CommitmentRules
from flexcosim.agents.dso.day_ahead import DayAheadRules
from flexcosim.agents.dso.hosting import HostingRules
from flexcosim.agents.market.scheme import Scheme
from flexcosim.agents.prosumers.appliances import ProsumerRules
from flexcosim.agents.solving.milp import Effort
from flexcosim.protocols.hierarchy.messages import Procedure
from flexcosim.protocols.rescheduling.exchange import ShiftRules
from flexcosim.sims.building.choices import Answers, Choices, scheme_names
from flexcosim.sims.building.lookup import look_up
from flexcosim.sims.building.system import Feeders
from flexcosim.sims.errors import InputError
from flexcosim.sims.keys import nearest
from flexcosim.sims.scenario.schema import Scenario


def make_prosumer_rules(feeders: Feeders) -> ProsumerRules:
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
    choices = Choices.of(scenario)
    answers = choices.answers if stage in ("run", "market") else Answers.ORDERS
    hosting = HostingRules(keys.voltage_limits and answers is Answers.ORDERS, corrected)
    commitment = CommitmentRules(milp.loss_segments, Effort(milp.gap, milp.nodes))
    moves, runs = answers is not Answers.NOTHING, stage == "run"
    activates = stage == "activation" or (runs and moves and not choices.plans_alone)
    prosumers = scenario.prosumers
    return DayAheadRules(
        ActivationRules(procedure if activates else None, hosting, runs, runs and choices.tariff),
        commitment if stage in ("run", "prosumers") else None,
        ShiftRules(prosumers.request_share, prosumers.max_rounds * moves),
    )


def make_procedure(scenario: Scenario) -> Procedure:
    """Under the monolithic scheme the planner sees every device, whatever the method.

    Under `price-following` each aggregator gives its own best answer, which is what `exact` asks.
    """
    keys, choices = scenario.aggregation, Choices.of(scenario)
    if keys.method == MONOLITHIC:
        raise InputError('there is no method "monolithic": that is a scheme.')
    look_up(METHODS, keys.method, f'there is no method "{keys.method}".')
    method = keys.method if choices.answers is Answers.ORDERS else "exact"
    return Procedure(
        method=MONOLITHIC if choices.discloses else method,
        groups=keys.groups,
        grouping=keys.grouping,
        tolerance=keys.tolerance,
        max_rounds=keys.max_rounds,
    )


def scheme_parameters(scenario: Scenario) -> dict[str, Any]:
    """Return the parameters of the scheme in force. All are checked, so no misspelt name passes."""
    for name, parameters in scenario.market.parameters.items():
        if name not in (names := scheme_names()):
            hint = nearest(name, names)
            raise InputError(f'market.parameters has "{name}", which is no scheme. {hint}')
        _check_parameters(scenario, name, parameters)
    chosen = scenario.market.scheme
    _check_parameters(scenario, chosen, parameters := scenario.market.parameters.get(chosen, {}))
    return dict(parameters)


def _check_parameters(scenario: Scenario, name: str, parameters: dict[str, Any]) -> None:
    try:
        inspect.signature((Choices.of(scenario, name).market or Scheme).configure).bind(
            None, **parameters
        )
    except TypeError as error:
        raise InputError(f'market.parameters.{name} do not fit "{name}": {error}.') from None
