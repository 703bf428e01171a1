"""What the meters behind an aggregator read."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, fields, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from flexcosim.protocols.wire import Floats, Ints

_NONE = np.empty(0)


@dataclass(frozen=True)
class SiteReading:
    """The readings of one PTU, with an entry for each device that is present."""

    names: NDArray[np.object_]
    kinds: NDArray[np.object_]
    power_mw: Floats
    state: Floats  # at the PTU's end, as is the energy
    energy_mwh: Floats
    owner_cost: Floats  # of what it really did
    remuneration: Floats  # for that, and for the range that was activated the day before
    shortfall_mw: Floats  # of the power against the setpoint
    need_unmet: NDArray[np.bool_]
    gained_mwh: Floats  # of stored energy that spares later purchases
    true_cost: Floats  # to owners, on terms that are the same under every scheme
    _: KW_ONLY
    missed_mwh: Floats | None = None  # of owners' needs, under surprises or with users' own types
    undelivered_mw: float = 0.0  # what all draw beyond the setpoints, for reasons not yet known
    band_mw: float = 0.0  # that they were to hold as reserve
    delivery: float = 1.0  # the share of its orders that the aggregator has delivered

    @staticmethod
    def joined(parts: Sequence["SiteReading"], order: Ints) -> "SiteReading":
        """Return the devices of all these readings, in this order."""
        names = [field.name for field in fields(SiteReading) if not field.kw_only]
        tables = (np.concatenate([getattr(p, n) for p in parts] or [_NONE])[order] for n in names)
        return SiteReading(*tables)

    def only(self, kept: NDArray[np.bool_]) -> Self:
        if kept.all():
            return self
        arrays = {n: v[kept] for n, v in vars(self).items() if isinstance(v, np.ndarray)}
        return replace(self, **arrays)  # type: ignore[arg-type]
