"""A dynamic tariff: dear where and when the connections' own plans would break a limit."""

from collections.abc import Callable

import numpy as np

from flexcosim.agents.dso.instruments.limits import Limits, OtherLoad
from flexcosim.protocols.bus import Conversation
from flexcosim.protocols.wire import Floats

_MOST = 10.0  # since a limit may be zero


def overloads(limits: Limits, other: OtherLoad, plans_mw: Floats) -> Floats:
    """Return the worst overload that each member adds to, as a share: side by PTU by member."""
    share = np.clip(limits.excess_at(other, plans_mw) / np.maximum(limits.size, 1e-9), 0, _MOST)
    return np.stack(
        [share[..., loads].max(axis=-1, initial=0) for loads in limits.effect.T > 0], -1
    )


def derive_surcharge(
    try_out: Callable[[Floats], Conversation[Floats]], none: Floats, price: float, rounds: int
) -> Conversation[Floats]:
    """Each round adds `price` times the overloads that `try_out` finds under the last surcharge.

    Plans that all flee to the same hour can make things worse, so the best round stands: that with
    the least sum of squared overloads.
    """
    best, least, surcharge = none, np.inf, none
    for _ in range(rounds):
        overload = yield from try_out(surcharge)
        if (strain := float((overload.max(axis=-1) ** 2).sum())) < least:
            best, least = surcharge, strain
        if not strain:
            break
        surcharge = surcharge + price * overload
    return best
