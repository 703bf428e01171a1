"""Bidding strategies: what an aggregator reports of its owners' flexibility costs."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from importlib.metadata import entry_points
from typing import TypeAlias

import numpy as np

from flexcosim.agents.agent import AgentError
from flexcosim.agents.devices.envelope import Stores
from flexcosim.protocols.wire import Floats

ENTRY_POINTS = "flexcosim.strategies"


@dataclass(frozen=True, kw_only=True)
class FlexibilityCosts:
    """Per MWh of departure from the baseline (Wen et al., eq. 1), as arrays of device by PTU."""

    raise_cost: Floats  # of consuming more
    lower_cost: Floats  # of consuming less
    surplus_cost: Floats  # of holding more energy at the end of a PTU
    deficit_cost: Floats  # of holding less

    def scaled(self, factor: float | Floats) -> "FlexibilityCosts":
        """All four times a number, or times an array that broadcasts to them."""
        return FlexibilityCosts(**{name: factor * cost for name, cost in vars(self).items()})


Strategy: TypeAlias = Callable[..., FlexibilityCosts]


def truthful(costs: FlexibilityCosts) -> FlexibilityCosts:
    return costs


def markup(costs: FlexibilityCosts, factor: float) -> FlexibilityCosts:
    return costs.scaled(factor)


_BUILT_IN: dict[str, Strategy] = {"truthful": truthful, "markup": markup}
_registered: dict[str, Strategy] = {}


def register_strategy(name: str, strategy: Strategy) -> None:
    """Let scenarios name `strategy(costs, **parameters)`, which returns the costs to report."""
    if name in _BUILT_IN:
        raise ValueError(f'"{name}" is a built-in strategy: choose another name')
    _registered[name] = strategy


def strategy_names() -> list[str]:
    return [*_BUILT_IN, *_registered, *sorted(entry_points(group=ENTRY_POINTS).names)]


def find_strategy(name: str) -> Strategy | None:
    """Built in, registered, or an entry point of an installed package."""
    if found := _BUILT_IN.get(name) or _registered.get(name):
        return found
    return next((point.load() for point in entry_points(group=ENTRY_POINTS, name=name)), None)


def as_reported(stores: Stores, strategy: Strategy, owner: str) -> Stores:
    names = [field.name for field in fields(FlexibilityCosts)]
    costs = strategy(FlexibilityCosts(**{name: getattr(stores, name).copy() for name in names}))
    if not isinstance(costs, FlexibilityCosts):
        raise AgentError(f"the strategy of {owner} must return FlexibilityCosts")
    reported = {name: np.asarray(getattr(costs, name), float) for name in names}
    for name, cost in reported.items():
        if cost.shape != stores.shape or not (np.isfinite(cost) & (cost >= 0)).all():
            raise AgentError(
                f"the strategy of {owner} must give {name} as finite values of zero or more, "
                f"in the shape {stores.shape}"
            )
    return replace(stores, **reported)  # type: ignore[arg-type]
