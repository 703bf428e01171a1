"""When the appliances behind an aggregator usually start."""

import numpy as np

from flexcosim.protocols.wire import Floats
from flexcosim.sims.experiments.audit.guessing import placing
from flexcosim.sims.experiments.audit.view import View

_SMOOTH_HOURS = 2.0  # over which lights and electronics change
_NOISES = np.logspace(-3, 5, 17)  # variances, over the mean variance that cycles cause
_FEW = 3.0  # cycles an hour, below which they can be told apart
_REFITS = 8


def starts(view: View, baseline_mw: Floats | None) -> Floats:
    count = view.counts["appliances"]
    if not count or not view.prior["start"].size:
        return np.empty(0)
    expected = (
        None if baseline_mw is None else _expected_starts(view, baseline_mw[: len(view.ptus)])
    )
    if expected is None:
        return placing.times(view, placing.usual(view, "start"), count)
    if _few(view):  # the k-th cycle of a PTU is there if more than k - 1 are expected
        claims = expected[:, None] - np.arange(count)
        slots = np.argsort(-claims, axis=None, kind="stable")[:count] // count
    else:
        slots = np.searchsorted(
            expected.cumsum(), (np.arange(count) + 0.5) / count * expected.sum()
        )
    return np.asarray(view.ptus.start + slots, float)


def _few(view: View) -> bool:
    return view.counts["appliances"] < _FEW * len(view.ptus) * view.hours


def _expected_starts(view: View, baseline_mw: Floats) -> Floats | None:
    """The best linear estimate, if each of the prior's cycles runs a Poisson number of times.

    The noise is the likeliest one, and where it drowns the cycles there is no estimate. A few
    cycles stand out further if the estimate is taken as the prior of another.
    """
    periods, count = baseline_mw.size, view.counts["appliances"]
    slots, cycles = (view.prior["start"] - view.ptus.start).astype(int), view.prior["cycle_mw"]
    profiles = np.zeros((slots.size, periods + cycles.shape[1]))
    np.put_along_axis(profiles, slots[:, None] + np.arange(cycles.shape[1]), cycles, axis=1)
    profiles = profiles[:, :periods]
    samples = view.prior["baseline_mw"]
    others = samples.mean(axis=0) - profiles.sum(axis=0) / len(samples)
    apart = view.hours * np.subtract.outer(np.arange(periods), np.arange(periods))
    smooth = np.exp(-((apart / _SMOOTH_HOURS) ** 2) / 2) * np.outer(others, others) / count

    rates, noise = np.full(slots.size, count / slots.size), None
    for _ in range(_REFITS if _few(view) else 1):
        variances, axes = np.linalg.eigh(profiles.T * rates @ profiles + smooth)
        surprise = axes.T @ (baseline_mw - others - rates @ profiles)
        variances = np.maximum(variances, 0)
        if noise is None:
            tried = max(variances.mean(), 1e-18) * _NOISES
            total = variances + tried[:, None]
            noise = tried[(np.log(total) + surprise**2 / total).sum(axis=1).argmin()]
            if noise > variances.max():
                return None
        rates = rates * np.maximum(1 + profiles @ axes @ (surprise / (variances + noise)), 0.02)
    return np.bincount(slots, rates, periods).astype(float)
