"""Bidding strategies: what an aggregator reports of its owners' flexibility costs."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any, TypeAlias

import numpy as np

from flexcosim.agents.bidding.learner import Learner
from flexcosim.agents.bidding.strategy import FixedMarkup
from flexcosim.agents.devices.envelope import Stores
from flexcosim.agents.plugins import Registry
from flexcosim.protocols.bus import AgentError
from flexcosim.protocols.wire import Floats


@dataclass(frozen=True, kw_only=True)
class FlexibilityCosts:
    """What it costs owners to leave their baselines (Wen et al., eq. 1).

    Each is an array of device by PTU, in money per MWh.

    Attributes:
        raise_cost: The cost of consuming more.
        lower_cost: The cost of consuming less.
        surplus_cost: The cost of holding more energy at the end of a PTU.
        deficit_cost: The cost of holding less.
    """

    raise_cost: Floats
    lower_cost: Floats
    surplus_cost: Floats
    deficit_cost: Floats

    def scaled(self, factor: float | Floats) -> "FlexibilityCosts":
        """Return all four times `factor`, which is a number or an array that fits them."""
        return FlexibilityCosts(**{name: factor * cost for name, cost in vars(self).items()})


CostStrategy: TypeAlias = Callable[..., FlexibilityCosts]


def truthful(costs: FlexibilityCosts) -> FlexibilityCosts:
    return costs


def is_truthful(strategy: CostStrategy) -> bool:
    return getattr(strategy, "func", strategy) is truthful


def markup(costs: FlexibilityCosts, factor: float) -> FlexibilityCosts:
    return costs.scaled(factor)


STRATEGIES = Registry[Callable[..., Any]](
    "strategies",
    {"truthful": truthful, "markup": markup, "fixed": FixedMarkup, "learner": Learner},
    replaceable=("fixed", "learner"),
)


def as_reported(stores: Stores, strategy: CostStrategy, owner: str) -> Stores:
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


def day_by_day(strategy: CostStrategy, periods: int) -> CostStrategy:
    """A strategy is written for one day, so it gets the hours after that in the same shape."""

    def reported(costs: FlexibilityCosts) -> FlexibilityCosts:
        length = costs.raise_cost.shape[1]
        if length == periods:
            return strategy(costs)
        padded = {n: np.pad(c, [(0, 0), (0, -length % periods)]) for n, c in vars(costs).items()}
        days = []
        for first in range(0, length, periods):
            day = {name: cost[:, first : first + periods] for name, cost in padded.items()}
            days.append(strategy(FlexibilityCosts(**day)))
            shapes = {np.shape(getattr(days[-1], name, 0)) for name in day}
            if shapes != {day["raise_cost"].shape}:
                return days[-1]  # which `as_reported` refuses
        return FlexibilityCosts(
            **{n: np.hstack([getattr(day, n) for day in days])[:, :length] for n in padded}
        )

    return reported
