"""How far a DSO dims chargers and heat pumps: no further than its meters show to be needed.

It knows each device's rating, but only the total that those of one connection draw. So it reckons
with the most that they can draw under a new limit, and corrects that in the next PTU.
"""

from collections.abc import Sequence

import numpy as np

from flexcosim.agents.dso.instruments.limits import IMPORT, Limits, OtherLoad
from flexcosim.protocols.wire import Floats

_STEPS = 69  # from 4.2 to 11 kW, these are 0.1 kW apart
OVERLOAD = 1e-9  # an excess beyond rounding


def device_limits(
    limits: Limits,
    other: OtherLoad,
    power_mw: Floats,
    dimmable_mw: Floats,
    ratings_mw: Sequence[Floats],
    in_force_mw: Floats,
    least_mw: float,
) -> Floats:
    """Return the limit on each device of each connection, or infinity. Arguments are as metered.

    All limits rise together from `least_mw`. Those of the connections behind a grid limit stop at
    the last step that keeps it, and the others go on. `power_mw` may end with plants, which stay.
    """
    largest = np.array([ratings.max(initial=0) for ratings in ratings_mw])
    ladder = np.linspace(least_mw, largest.max(initial=least_mw), _STEPS)
    drawn = np.transpose(
        [most_drawn(ladder, *own) for own in zip(dimmable_mw, ratings_mw, in_force_mw, strict=True)]
    )
    expected = power_mw[: largest.size] - dimmable_mw + drawn
    plants = np.tile(power_mw[largest.size :], (_STEPS, 1))
    step, rising = np.full(largest.size, _STEPS - 1), largest > least_mw
    while rising.any():
        tried = np.where(rising, expected, expected[step, np.arange(step.size)])
        broken = limits.excess_at(other, np.hstack([tried, plants]))[IMPORT] > OVERLOAD
        to_blame = (broken @ (limits.effect[:, : largest.size] > 0)) & rising
        if not to_blame.any():
            break
        first = int(to_blame.any(axis=1).argmax())
        step[to_blame[first]], rising = max(first - 1, 0), rising & ~to_blame[first]
    return np.where(ladder[step] < largest, ladder[step], np.inf)


def most_drawn(limit_mw: Floats, drawn_mw: float, ratings_mw: Floats, in_force_mw: float) -> Floats:
    """What devices that now draw `drawn_mw` in all can draw under each new limit, at most.

    Under a higher limit only those that are held back draw more, and it may be all of them.
    """
    ceiling = np.minimum(limit_mw[:, None], ratings_mw).sum(axis=1)
    growth = np.minimum(limit_mw, ratings_mw.max(initial=0)) / in_force_mw
    return np.asarray(np.minimum(drawn_mw * np.maximum(growth, 1), ceiling))
