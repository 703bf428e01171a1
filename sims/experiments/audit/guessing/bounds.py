"""The bounds on power and energy that a child's day-ahead offers show."""

from typing import NamedTuple

import numpy as np

from flexcosim.agents.solving.problem import Problem
from flexcosim.protocols.market.messages import Disclosure
from flexcosim.protocols.wire import Floats
from flexcosim.sims.experiments.audit.view import View


class Bounds(NamedTuple):
    """Of one device or virtual battery, as far as they are known."""

    min_mw: Floats
    max_mw: Floats
    min_mwh: Floats  # taken since the day began
    max_mwh: Floats
    single: bool = False  # whether it is known to be one device


def known_bounds(view: View, rounds: bool) -> list[Bounds]:
    """Within the day."""
    planned = _planned_bounds(view, rounds)
    return [Bounds._make([*(side[: len(view.ptus)] for side in b[:4]), b.single]) for b in planned]


def _planned_bounds(view: View, rounds: bool) -> list[Bounds]:
    periods = len(view.ptus) + view.ahead
    for told in view.day_ahead("Disclosure"):
        return _disclosed(Problem.unpack(Disclosure(**told).problem), periods)
    for told in view.day_ahead("FlexOffer"):
        halves = ([np.split(np.array(o[k]), 2) for k in ("lower", "upper")] for o in told["offers"])
        return [Bounds(low[0], high[0], low[1], high[1]) for low, high in halves]
    offers = view.day_ahead("ProfileOffer")[: None if rounds else 1]
    tables = [np.reshape(offer["power_mw"], (-1, periods)) for offer in offers]
    if sum(len(offer["cost"]) for offer in offers) < 2:  # the baseline alone bounds nothing
        return []
    profiles = np.vstack(tables)
    energy = view.hours * profiles.cumsum(axis=1)
    return [
        Bounds(profiles.min(axis=0), profiles.max(axis=0), energy.min(axis=0), energy.max(axis=0))
    ]


def _disclosed(problem: Problem, periods: int) -> list[Bounds]:
    found = []
    for name in (name for name in problem.variables if name.endswith("device_power")):
        if not problem[name].size:
            continue
        energies = problem[name.removesuffix("device_power") + "energy"]
        for power, energy in zip(problem[name][:, -periods:], energies[:, -periods:], strict=True):
            sides = (
                side[columns]
                for columns in (power, energy)
                for side in (problem.lower, problem.upper)
            )
            found.append(Bounds._make([*sides, True]))
    return found
