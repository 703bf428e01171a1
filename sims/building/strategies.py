"""Finds the strategies that a scenario names: functions of costs, and classes with memory."""

import inspect
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

from flexcosim.agents.aggregation.strategies import STRATEGIES, CostStrategy, markup, truthful
from flexcosim.agents.bidding.strategy import Strategy
from flexcosim.sims.building.lookup import look_up
from flexcosim.sims.errors import InputError
from flexcosim.sims.scenario.devices import AggregatorSpec, StrategySpec
from flexcosim.sims.scenario.operators import DsoSpec, Genco
from flexcosim.sims.scenario.schema import Scenario


def cost_strategy(spec: StrategySpec, key: str) -> CostStrategy:
    """Find how an aggregator reports its owners' costs. A class marks up its bids instead."""
    function = _find(spec, key)
    if _has_memory(function):
        return truthful
    factor = spec.parameters.get("factor")
    if function is markup and (isinstance(factor, str | bool) or factor is None or factor < 0):
        raise InputError(
            f"{key}.parameters.factor is {factor!r}, but must be a number of 0 or more."
        )
    return partial(function, **spec.parameters)


def with_memory(scenario: Scenario) -> Iterator[tuple[str, Callable[[], Strategy]]]:
    """Yield the key of each party whose strategy is a class, and a function that makes one."""
    groups: dict[str, Sequence[Genco | DsoSpec | AggregatorSpec]] = {
        "tso.gencos": scenario.tso.gencos if scenario.tso else [],
        "dsos": scenario.dsos,
        "aggregators": scenario.aggregators,
    }
    for group, members in groups.items():
        for number, member in enumerate(members):
            key, spec = f"{group}[{number}]", member.strategy or StrategySpec()
            if _has_memory(found := _find(spec, f"{key}.strategy")):
                yield key, partial(_make, found, spec, f"{key}.strategy")
            elif group != "aggregators" and found is not truthful:
                raise InputError(
                    f'{key}.strategy.name is "{spec.name}", which changes the costs of an '
                    'aggregator\'s devices. Use "fixed", "learner" or a subclass of Strategy.'
                )


def _has_memory(found: Callable[..., Any]) -> bool:
    return isinstance(found, type) and issubclass(found, Strategy)


def _find(spec: StrategySpec, key: str) -> Callable[..., Any]:
    found = look_up(STRATEGIES, spec.name, f'{key}.name is "{spec.name}", which is no strategy.')
    try:
        inspect.signature(found).bind(*([] if _has_memory(found) else [None]), **spec.parameters)
    except TypeError as error:
        raise InputError(f'{key}.parameters do not fit "{spec.name}": {error}.') from None
    return found


def _make(kind: Callable[..., Strategy], spec: StrategySpec, key: str) -> Strategy:
    try:
        return kind(**spec.parameters)
    except MemoryError:
        raise InputError(f'{key}.parameters make "{spec.name}" too large for the memory.') from None
    except (TypeError, ValueError) as error:
        raise InputError(f'{key}.parameters do not fit "{spec.name}": {error}.') from None
