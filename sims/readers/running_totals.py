"""A meter's running total, which says how much was used between two readings."""

import re
from pathlib import Path

import numpy as np

from flexcosim.protocols.wire import Floats, Ints
from flexcosim.sims.errors import InputError
from flexcosim.sims.readers.units import Unit

_NAMES_TOTAL = re.compile(r"[ck]umul|running|counter|reading|(meter|z(ä|ae?)hler|teller).?stand")


def looks_cumulative(name: str, unit: Unit | None, values: Floats) -> bool:
    """Tells whether values rise for longer, or in smaller steps, than consumption does."""
    if unit is not None and unit.quantity != "energy":
        return False
    known = values[~np.isnan(values)]
    steps = np.diff(known)
    rises = steps[steps > 0]
    resets = ((steps < 0) & (np.abs(known[1:]) < 0.01 * known[:-1])).sum()  # as at each midnight
    if not rises.size or max((steps < 0).sum() - resets, resets / 6) > 0.03 * rises.size:
        return False
    level = 1000 if unit is None else 200 if rises.size < 4 else 40
    creeps = rises.size > 1 and np.median(known) > level * np.median(rises)
    return bool(creeps or _NAMES_TOTAL.search(name.casefold()) or (unit and rises.size >= 12))


def differences(
    path: Path, seconds: Ints, totals: Floats, notes: list[str]
) -> tuple[Ints, Ints, Floats]:
    """Returns the starts, the ends and the energy of the intervals between readings."""
    known = ~np.isnan(totals)
    if known.sum() < 2:
        raise InputError(f"{path} needs two readings, since `cumulative` is set.")
    seconds, used = seconds[known], np.diff(totals[known])
    notes.append(
        "The values are a running total. Each rise was spread evenly between its readings."
    )
    if (falls := used < 0).any():
        # What follows a fall may be the way back up from a false reading.
        doubtful = falls | np.append(False, falls[:-1])
        used[doubtful] = np.nan
        notes.append(f"The total falls {falls.sum()} times. The steps around each fall are gaps.")
    return seconds[:-1], seconds[1:], used
