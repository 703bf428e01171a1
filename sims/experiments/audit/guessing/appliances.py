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
    if baseline_mw is None:
        return placing.times(view, placing.usual(view, "start"), count)
    expected = _expected_starts(view, baseline_mw[: len(view.ptus)])
    levels = (np.arange(count) + 0.5) / count * expected.sum()
    return np.asarray(view.ptus.start + np.searchsorted(expected.cumsum(), levels), float)


def _expected_starts(view: View, baseline_mw: Floats) -> Floats:
    """The best linear estimate, if each of the prior's cycles runs a Poisson number of times.

    The noise is the likeliest one, so a profile that says nothing leaves the prior as it is. A few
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
    smooth = np.exp(-((apart / _SMOOTH_HOURS) ** 2) / 2) * np.mean(others**2) / count

    rates, noise = np.full(slots.size, count / slots.size), None
    for _ in range(_REFITS if count < _FEW * periods * view.hours else 1):
        variances, axes = np.linalg.eigh(profiles.T * rates @ profiles + smooth)
        surprise = axes.T @ (baseline_mw - others - rates @ profiles)
        variances = np.maximum(variances, 0)
        if noise is None:
            tried = max(variances.mean(), 1e-18) * _NOISES
            total = variances + tried[:, None]
            noise = tried[(np.log(total) + surprise**2 / total).sum(axis=1).argmin()]
        rates = rates * np.maximum(1 + profiles @ axes @ (surprise / (variances + noise)), 0.02)
    return np.bincount(slots, rates, periods).astype(float)
