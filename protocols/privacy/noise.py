"""The Laplace mechanism, on a short description of what households have.

Each household's share of the description is clipped, so taking it out moves the sum by no more
than the sensitivity. All that is worked out from the noised sum afterwards costs no more budget.
"""

from dataclasses import dataclass

import numpy as np

from flexcosim.protocols.wire import Floats, Ints

_BLOCK_HOURS = 2.0  # the fewer figures are released, the less noise is in each MW


@dataclass(frozen=True)
class NoiseRules:
    epsilon: float  # for one day
    sensitivity_mwh: float
    hours: float  # of a PTU
    owners: int  # a public number
    seed: int


@dataclass(frozen=True)
class Release:
    parts: list[Floats]  # each is profile by PTU, as it was given
    clipped: float  # the largest share of a part that clipping took away. It is never sent


def release(parts: list[Floats], owner: Ints, rules: NoiseRules) -> Release:
    """Each part is device by profile by PTU, in MW. They share the budget evenly."""
    rng, noised, clipped = np.random.default_rng(rules.seed), [], 0.0
    block = np.arange(parts[0].shape[2]) // max(round(_BLOCK_HOURS / rules.hours), 1)
    hours = rules.hours * np.bincount(block)
    for part in parts:
        energy = rules.hours * np.add.reduceat(part, np.flatnonzero(np.diff(block, prepend=-1)), 2)
        by_owner = np.zeros((rules.owners, *energy.shape[1:]))
        np.add.at(by_owner, owner, energy)
        kept = clip(by_owner, rules.sensitivity_mwh)
        clipped = max(clipped, 1 - (np.abs(kept).sum() + 1e-30) / (np.abs(by_owner).sum() + 1e-30))
        scale = len(parts) * rules.sensitivity_mwh / rules.epsilon
        total = kept.sum(axis=0) + laplace(rng, scale, kept.shape[1:])
        noised.append((_plausible(total, rules.owners * rules.sensitivity_mwh) / hours)[:, block])
    return Release(noised, clipped)


def clip(by_owner: Floats, sensitivity: float) -> Floats:
    size = np.abs(by_owner).sum(axis=(1, 2), keepdims=True)
    return np.asarray(by_owner * sensitivity / np.maximum(size, sensitivity))


def laplace(rng: np.random.Generator, scale: float, shape: tuple[int, ...]) -> Floats:
    return rng.laplace(0, scale, shape)


def _plausible(total: Floats, most: float) -> Floats:
    """The nearest figures that so many clipped households could have."""
    sizes = np.sort(np.abs(total).ravel())[::-1]
    threshold = max(((sizes.cumsum() - most) / np.arange(1, sizes.size + 1)).max(), 0.0)
    return np.asarray(np.sign(total) * np.maximum(np.abs(total) - threshold, 0))
