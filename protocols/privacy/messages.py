"""The messages of masked sums and of noise."""

from typing import ClassVar

from pydantic import SerializeAsAny

from flexcosim.protocols.wire import FloatField, IntField, Message, Role, Route, between

_IN_A_TREE = between(Role.AGGREGATOR, Role.AGGREGATOR)
_FILED = between(Role.AGGREGATOR, Role.PLANT)


class GroupRequest(Message):
    """One request to all `members` alike, of which each works out its own part.

    It holds no total of the group. `shares` are the weights of the group's profiles, or the share
    taken of each band of bids.
    """

    routes: ClassVar[frozenset[Route]] = _IN_A_TREE
    request: SerializeAsAny[Message]
    turn: int  # so that no mask is used twice
    members: tuple[str, ...]
    shares: FloatField | None = None


class MaskedReply(Message):
    """A reply's fields as whole numbers, plus masks that cancel in the sum over all children."""

    routes: ClassVar[frozenset[Route]] = _IN_A_TREE
    kind: str
    turn: int
    fields: dict[str, IntField]


class BidBands(Message):
    """A bid curve on public bands of price, so that curves add up. Rows are up, then down."""

    routes: ClassVar[frozenset[Route]] = frozenset()
    reference_mw: float
    mw: FloatField
    value: FloatField  # MW times price


class Statement(Message):
    """A child files its own side of a masked exchange for settlement: its parent cannot."""

    routes: ClassVar[frozenset[Route]] = _FILED
    request: SerializeAsAny[Message]
    reply: SerializeAsAny[Message] | None


class BudgetSpent(Message):
    """`uncovered` names a channel that the noise does not cover, which voids the guarantee."""

    routes: ClassVar[frozenset[Route]] = between([Role.AGGREGATOR, Role.DSO], Role.PLANT)
    epsilon: float
    clipped: float = 0.0
    uncovered: str = ""
