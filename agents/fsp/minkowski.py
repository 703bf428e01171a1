"""Flexibility by Minkowski summation, and what that overstates (Gusain et al., section 3.1)."""

from typing import NamedTuple

import numpy as np

from flexcosim.protocols.wire import Floats


class Summation(NamedTuple):
    """In one direction, by PTU."""

    bound_mw: Floats  # the summed room, as far as the summed ramp reaches in a PTU (eq. 1)
    summed_minutes: Floats  # the time to ramp that the sums promise (eq. 4)
    true_minutes: Floats  # that of the slowest resource (eq. 5)
    gap_mwh: Floats  # between the summed profile and the sum of the profiles


def minkowski_sum(room_mw: Floats, ramp_mw: Floats, hours: float) -> Summation:
    """`room_mw` is resource by PTU. `ramp_mw` is by resource, per PTU, and may be infinite."""
    ramps = ramp_mw[:, None]
    room, ramp = room_mw.sum(axis=0), np.maximum(ramps.sum(axis=0), 1e-300)
    slowest = np.minimum((room_mw / ramps).max(axis=0, initial=0), 1)
    gap = _mean_mw(room, ramp) - _mean_mw(room_mw, ramps).sum(axis=0)
    return Summation(
        np.minimum(room, ramp),
        60 * hours * room / ramp,
        60 * hours * slowest,
        hours * np.maximum(gap, 0),
    )


def _mean_mw(room_mw: Floats, ramp_mw: Floats) -> Floats:
    """The mean over a PTU of min(ramp x time, room), eq. 2."""
    reached = np.minimum(room_mw, ramp_mw)
    return np.asarray(reached * (1 - reached / ramp_mw / 2))
