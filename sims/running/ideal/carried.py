"""The states that cross midnight, through which the problems of two days are joined."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from flexcosim.protocols.wire import Floats, Ints


class Carried(NamedTuple):
    """The variables for some states. One day's `after` is in the order of the next day's `before`.

    The run's first day has no `before`, since it starts from the scenario's own states.
    """

    before: Ints
    lowest: Floats  # that the days before can leave in each of `before`, whatever their plan
    highest: Floats
    whole: Floats  # 1 for each of `before` that a plan leaves as a whole number
    after: Ints
    worth_mwh: Floats  # of a unit in each of `after`


def carry(
    before: Ints, reach: Floats, after: Ints, worth_mwh: ArrayLike = 0.0, whole: ArrayLike = 0.0
) -> Carried:
    """Flatten tables of states. `reach` holds the lowest and then the highest of `before`."""
    lowest, highest, whole = (np.broadcast_to(x, before.shape).ravel() for x in (*reach, whole))
    worth = np.broadcast_to(worth_mwh, after.shape).ravel()
    return Carried(before.ravel(), lowest, highest, whole, after.ravel(), worth)


def joined(parts: Iterable[tuple[int, Carried]]) -> Carried:
    """Join the states of several problems, each given with its first column in a larger one."""
    moved = (own._replace(before=own.before + at, after=own.after + at) for at, own in parts)
    return Carried(*map(np.concatenate, zip(*moved, strict=True)))
