"""A parent's guesses of the devices behind a child: EV stays, battery sizes and appliances.

It is told how many there are. Times are PTUs of the run, counted from 1.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import median_filter

from flexcosim.agents.solving.problem import Problem
from flexcosim.protocols.market.messages import Disclosure
from flexcosim.protocols.wire import Floats, Ints
from flexcosim.sims.experiments.audit.view import View

# What anyone would guess: the usual hours, at home and at work, and a home battery.
_ARRIVALS, _DEPARTURES, _CYCLES = (18.5, 18.5, 8.3), (7.5, 7.5, 17.3), (9.5, 13.0, 19.0, 19.5)
_HOME_BATTERY = 0.005, 0.01  # MW and MWh
_LEAST_RISE_MW = 3e-4  # lights and electronics change more slowly than this


class Bounds(NamedTuple):
    """Of one device or virtual battery, as far as they are known."""

    min_mw: Floats
    max_mw: Floats
    min_mwh: Floats  # taken since the day began
    max_mwh: Floats
    single: bool = False  # whether it is known to be one device


def ev_stays(view: View, rounds: bool) -> tuple[Ints, Ints]:
    """An arrival raises the most that can be drawn, or the baseline. A departure lowers it."""
    rises, falls = np.zeros((2, len(view.ptus)))
    for bounds in _bounds(view, rounds):
        if bounds.single and (bounds.min_mw.any() or bounds.max_mw.all()):
            continue
        change = _steps(bounds.max_mw)
        change = change / (max(bounds.max_mw.max(), 1e-9) if bounds.single else 1)
        rises, falls = rises + np.maximum(change, 0), falls + np.maximum(-change, 0)
    if not view.day_ahead("FlexOffer") and not view.day_ahead("Disclosure"):
        rises, falls = _baseline_rises(view), _after_charging(view, rounds)
    arrivals = _quantiles(view, rises, _ARRIVALS, view.counts["arrivals"])
    return arrivals, _quantiles(view, falls, _DEPARTURES, view.counts["departures"])


def battery_sizes(view: View, rounds: bool) -> Floats:
    """Power and capacity of each. Only a battery feeds in below zero, and it starts half full."""
    sizes, count = [], view.counts["batteries"]
    for bounds in _bounds(view, rounds):
        if bounds.single and bounds.min_mw.max() < 0 < bounds.max_mw.min():
            sizes.append((bounds.max_mw.max(), (bounds.max_mwh - bounds.min_mwh).max()))
        elif not bounds.single and min(bounds.min_mw.min(), bounds.min_mwh.min()) < -1e-6:
            lowest = (
                np.median(bounds.min_mw) if view.day_ahead("FlexOffer") else bounds.min_mw.min()
            )
            sizes.append((max(-lowest, 1e-6), max(-2 * bounds.min_mwh.min(), 1e-6)))
    if len(sizes) != count:
        sizes = [np.sum(sizes, axis=0) / count if sizes else _HOME_BATTERY] * count
    return np.sort(np.transpose(sizes))


def appliance_starts(view: View) -> Ints:
    """A cycle that starts makes the schedule jump."""
    return _quantiles(view, _baseline_rises(view), _CYCLES, view.counts["appliances"])


def ev_stays_from_bids(view: View) -> tuple[Ints, Ints]:
    """What it offers to draw beyond its batteries' power is an EV that is plugged in."""
    least, _, most = view.bid_ranges()
    beyond = np.maximum(most + least.min(initial=0), 0) if most.size else np.zeros(len(view.ptus))
    earlier = np.maximum.reduce([np.roll(beyond, n + 1) for n in range(_lookout(view))])
    rises = np.maximum(beyond - earlier, 0) * _usual(view, _ARRIVALS)
    falls = _not_while_charging(view, beyond > 1e-3)
    arrivals = _quantiles(view, rises, _ARRIVALS, view.counts["arrivals"])
    return arrivals, _quantiles(view, falls, _DEPARTURES, view.counts["departures"])


def battery_sizes_from_bids(view: View) -> Floats:
    """The most that it ever offers to feed in is its batteries' power."""
    fed_in, count = -view.bid_ranges()[0].min(initial=0), view.counts["batteries"]
    size = np.array(_HOME_BATTERY)
    return np.transpose([size * fed_in / (count * size[0]) if fed_in > 1e-6 else size] * count)


def appliance_starts_from_bids(view: View) -> Ints:
    """A bid's reference is the power that is about to be drawn."""
    reference = view.bid_ranges()[1]
    rises = _rises(reference) if reference.size else np.zeros(len(view.ptus))
    return _quantiles(view, rises, _CYCLES, view.counts["appliances"])


def _bounds(view: View, rounds: bool) -> list[Bounds]:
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


def _after_charging(view: View, rounds: bool) -> Floats:
    """Profiles show no bound, but they show charging beyond what batteries can take."""
    charging = np.zeros(len(view.ptus), bool)
    for bounds in _bounds(view, rounds):
        charging |= bounds.max_mw + min(bounds.min_mw.min(), 0) > 1e-3
    return _not_while_charging(view, charging)


def _not_while_charging(view: View, charging: NDArray[np.bool_]) -> Floats:
    """Nobody leaves while there is still charging to come."""
    reach = _lookout(view)
    still = np.convolve(charging, np.ones(reach))[reach - 1 :] > 0
    return _usual(view, _DEPARTURES) * np.where(still, 0.02, 1.0)


def _lookout(view: View) -> int:
    """PTUs within which a pause in charging is taken for the same stay."""
    return max(round(4 / view.hours), 1)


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


def _baseline_rises(view: View) -> Floats:
    for told in view.day_ahead("Prognosis"):
        return _rises(np.array(told["power_mw"][: len(view.ptus)]))
    return np.zeros(len(view.ptus))


def _rises(profile_mw: Floats) -> Floats:
    steps = _steps(profile_mw)
    return np.where(steps > _LEAST_RISE_MW, steps, 0.0)


def _steps(profile_mw: Floats) -> Floats:
    """The changes that stand out from the noise, of which the median change is a measure."""
    change = np.diff(profile_mw, prepend=profile_mw[0])
    noise = np.median(np.abs(change))
    if noise > _LEAST_RISE_MW:  # a median filter keeps edges, and drops lone spikes
        change = np.diff(median_filter(profile_mw, 3, mode="nearest"), prepend=profile_mw[0])
        change[0] = 0
    return np.where(np.abs(change) > 2.5 * noise, change, 0.0)


def _quantiles(view: View, evidence: Floats, usual_hours: tuple[float, ...], count: int) -> Ints:
    """`count` times, spread as the evidence is; without any, around the usual hours."""
    if evidence.sum() < 1e-9:
        evidence = _usual(view, usual_hours)
    levels = (np.arange(count) + 0.5) / max(count, 1) * evidence.sum()
    return np.asarray(view.ptus.start + np.searchsorted(evidence.cumsum(), levels))


def _usual(view: View, hours: tuple[float, ...]) -> Floats:
    return np.asarray(np.exp(-((view.clock[:, None] - hours) ** 2) / 3).sum(axis=1) + 1e-6)
