"""EUFE and EFI (Gusain et al., section 3.3). Arrays of unserved power are scenario by PTU."""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from flexcosim.protocols.wire import Floats

ZERO_MW = 1e-5  # a PTU with less than this unserved counts as served
HOURS_A_YEAR = 8760


class Estimate(NamedTuple):
    """A mean over scenarios, with its 95% confidence interval; NaN for a single scenario."""

    mean: float
    low: float
    high: float


def estimate(values: Floats, most: float = np.inf) -> Estimate:
    """By Student's t, for a quantity between 0 and `most`."""
    mean, count = float(values.mean()), values.size
    if count < 2:
        return Estimate(mean, np.nan, np.nan)
    margin = float(stdtrit(count - 1, 0.975) * values.std(ddof=1) / np.sqrt(count))
    return Estimate(mean, max(mean - margin, 0.0), min(mean + margin, most))


def energy_mwh(power_mw: Floats, hours: float) -> Floats:
    """In both directions together. Of unserved power it is the UFE, whose mean is eq. 7."""
    return np.asarray(hours * np.abs(power_mw).sum(axis=-1))


def flexibility_index(unserved_mw: Floats) -> Floats:
    """The share of PTUs that are served in full, whose mean is the EFI."""
    return np.asarray((np.abs(unserved_mw) < ZERO_MW).mean(axis=-1))


def yearly(amount: float, span_hours: float) -> float:
    """For one day, 365 times the amount (section 4.8)."""
    return amount * HOURS_A_YEAR / span_hours
