"""A `DeviceModel` laid out for the compiled kernel, and the threads that run it."""

import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from flexcosim.agents.devices import kernel
from flexcosim.agents.devices.model import DeviceModel
from flexcosim.agents.solving.backends import Infeasible
from flexcosim.protocols.wire import Floats

_TEAM_SIZE = 250  # devices that are worth a thread
_MOST_TEAMS = 16
_FEW = 16  # devices, whose tables are not worth narrowing


@dataclass(frozen=True)
class TotalCost:
    """price P + weight / 2 (P - target)^2 in the devices' total power P, within a soft limit.

    The limit is an augmented Lagrangian, whose slope is at most `breach_price`.
    """

    price: Floats
    target_mw: Floats | float = 0.0
    weight: Floats | float = 0.0
    min_mw: Floats | float = -np.inf
    max_mw: Floats | float = np.inf
    multiplier: Floats | float = 0.0
    penalty: Floats | float = 0.0
    breach_price: float = 0.0

    def next_multiplier(self, total_mw: Floats) -> tuple[Floats, float]:
        """The slope of the limit's term, and what taking it as the multiplier gains in the dual."""
        if not np.any(self.penalty):
            return np.zeros(total_mw.size), 0.0
        above, below = np.minimum(self._pressures(total_mw), self.breach_price)
        step = above - below - self.multiplier
        return above - below, float((step**2).sum() / np.max(self.penalty))

    def at(self, total_mw: Floats) -> float:
        """Its value, but for a constant."""
        value = self.price * total_mw + self.weight / 2 * (total_mw - self.target_mw) ** 2
        for pressure in self._pressures(total_mw) if np.any(self.penalty) else ():
            slope = np.minimum(pressure, self.breach_price)
            value += slope * (pressure - slope / 2) / np.where(self.penalty, self.penalty, 1)
        return float(value.sum())

    def _pressures(self, total_mw: Floats) -> tuple[Floats, Floats]:
        penalty = np.where(self.penalty, self.penalty, 1)  # without one, the limits are infinite
        above = self.multiplier + penalty * (total_mw - self.max_mw)
        below = penalty * (self.min_mw - total_mw) - self.multiplier
        return np.maximum(above, 0), np.maximum(below, 0)


class CompiledStores:
    """Teams are fixed by the number of devices, so results do not depend on the threads."""

    def __init__(self, model: DeviceModel, subject: str) -> None:
        if model.profiles != 1:
            raise ValueError("the kernel plans one profile, and no reserve")
        stores, self._subject = model.directed or model.stores, subject
        self._hours, self._end_price = float(stores.hours), float(model.end_price)
        self._shape = stores.shape
        parts = [getattr(stores, name) for name in kernel.FIELDS]
        parts = list(map(narrowed, parts)) if stores.shape[0] > _FEW else parts
        starts = accumulate((part.size for part in parts[:-1]), initial=0)
        self._values = np.concatenate([part.ravel() for part in parts], dtype=float)
        # For each field: where it starts, its step by device, and whether it changes with time.
        self._layout = np.array(
            [
                (start, part.shape[1] * (part.shape[0] > 1), part.shape[1] > 1)
                for start, part in zip(starts, parts, strict=True)
            ],
            np.int64,
        )

    def take_turns(
        self, cost: TotalCost, plan_mw: Floats, total_mw: Floats
    ) -> tuple[Floats, float]:
        """Each device in turn replaces its line of `plan_mw` by its best answer to the others.

        `total_mw` is the sum of the plan. Returns the new sum, and the model's objective.
        """
        devices, periods = self._shape
        teams = min(max(devices // _TEAM_SIZE, 1), _MOST_TEAMS)
        terms, costs, moved = np.empty((7, periods)), np.empty(devices), np.zeros((teams, periods))
        for line, values in zip(range(7), vars(cost).values(), strict=False):
            terms[line] = values
        fleet = self._values, self._layout, self._hours, self._end_price
        aim = terms, float(cost.breach_price), np.array(total_mw, float)

        def run(team: int) -> int:
            return kernel.take_turns(*fleet, *aim, team, teams, plan_mw, costs, moved[team])

        if teams == 1 or (threads := min(teams, _threads())) == 1:
            stuck = max(map(run, range(teams)))
        else:
            with ThreadPoolExecutor(threads) as pool:
                stuck = max(pool.map(run, range(teams)))
        if stuck >= 0:
            raise Infeasible(f"{self._subject} has no solution within its limits")
        return plan_mw.sum(axis=0), float(costs.sum())

    def least_cost(self, price: Floats) -> float:
        """The least that the model's objective + price x total power can be, in one pass."""
        total, cost = self.take_turns(TotalCost(price), np.zeros(self._shape), 0 * price)
        return cost + float(price @ total)


def narrowed(values: Floats) -> Floats:
    """A table of device by PTU, with length one on each axis along which it does not change."""
    if not values.strides[1] or (values == values[:, :1]).all():
        values = values[:, :1]
    return np.array(values[:1] if (values == values[:1]).all() else values)


def _threads() -> int:
    """The cores at hand, unless OMP_NUM_THREADS says otherwise, as it does in a sweep's workers."""
    if (asked := os.environ.get("OMP_NUM_THREADS", "")).isdigit():
        return max(int(asked), 1)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
