"""Where to put a number of guesses, given a prior and evidence. Times are PTUs, from 1."""

import numpy as np
from scipy.ndimage import gaussian_filter1d, maximum_filter1d, median_filter

from flexcosim.protocols.wire import Floats
from flexcosim.sims.experiments.audit.view import View

SIZE_TOLERANCE = 0.05  # a size is right within this share
_LEAST_RISE_MW = 3e-4  # lights and electronics change more slowly than this
_CELLS = 4  # in a tolerance


def likeliest(density: Floats, count: int, reach: int) -> Floats:
    """The cells for `count` guesses, each of which finds one value within `reach` cells.

    Each goes where most is still expected, and takes away the chance that it finds something.
    """
    left, cells = density * count / max(density.sum(), 1e-300), np.zeros(count)
    window = np.ones(2 * reach + 1)
    window[reach] += 1e-6  # of equal windows, the one that is centred on the mass
    for guess in range(count):
        expected = np.convolve(left, window)[reach : reach + left.size]
        cells[guess] = cell = int(expected.argmax())
        found = -np.expm1(-expected[cell]) / max(expected[cell], 1e-300)
        left[max(cell - reach, 0) : cell + reach + 1] *= 1 - found
    return np.sort(cells)


def usual_values(samples: Floats, count: int, tolerance: float) -> Floats:
    """The blind guess of values that are right within `tolerance`."""
    if not samples.size or not count:
        return np.empty(0)
    cell = tolerance / (_CELLS + 0.6)  # a window then lies just within the tolerance
    histogram = np.bincount(((samples - samples.min()) / cell).astype(int)).astype(float)
    density = gaussian_filter1d(histogram, max(0.5 * samples.std() * samples.size**-0.2 / cell, 1))
    return np.asarray(samples.min() + cell * (likeliest(density, count, _CELLS) + 0.5))


def usual_sizes(samples: Floats, count: int) -> Floats:
    return np.exp(usual_values(np.log(samples), count, np.log1p(SIZE_TOLERANCE)))


def shares_of(total: float, samples: Floats, count: int) -> Floats:
    """Sizes that add up to `total`, as unequal as the prior has them."""
    sizes = (
        np.quantile(samples, (np.arange(count) + 0.5) / count) if samples.size else np.ones(count)
    )
    return np.asarray(sizes * total / sizes.sum())


def usual(view: View, event: str) -> Floats:
    """The prior of an arrival, a departure or a start, by PTU."""
    slots = (view.prior[event] - view.ptus.start).astype(int)
    counts = np.bincount(slots, minlength=len(view.ptus)).astype(float)
    return np.asarray(gaussian_filter1d(counts, 0.5) + 1e-9)


def possible(view: View, event: str) -> Floats:
    """1 in the PTUs within about an hour of any that the prior has, and otherwise 0."""
    near = maximum_filter1d(usual(view, event), 2 * round(1 / view.hours) + 1)
    return np.asarray(near > 1e-6, float)


def times(view: View, density: Floats, count: int) -> Floats:
    """The likeliest PTUs, for guesses that are right within one."""
    return view.ptus.start + likeliest(density, count, 1)


def steps(profile_mw: Floats) -> Floats:
    """The changes that stand out from the noise, of which the median change is a measure."""
    change = np.diff(profile_mw, prepend=profile_mw[0])
    noise = np.median(np.abs(change))
    if noise > _LEAST_RISE_MW:  # a median filter keeps edges, and drops lone spikes
        change = np.diff(median_filter(profile_mw, 3, mode="nearest"), prepend=profile_mw[0])
        change[0] = 0
    return np.where(np.abs(change) > 2.5 * noise, change, 0.0)
