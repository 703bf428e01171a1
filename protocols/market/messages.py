"""The PTU market. Flexibility is positive when it lowers consumption or raises generation."""

from typing import ClassVar

from flexcosim.protocols.market.sparse import SparseProblem
from flexcosim.protocols.wire import FloatField, Floats, Message, Role, Route, between

_OPERATORS = [Role.TSO, Role.DSO]
_PARENTS = [Role.DSO, Role.AGGREGATOR]


class PositionRequest(Message):
    routes: ClassVar[frozenset[Route]] = between(Role.TSO, Role.DSO)


class Position(Message):
    """What a DSO imports in this PTU if it sells nothing. It is safe for its grid."""

    routes: ClassVar[frozenset[Route]] = between(Role.DSO, Role.TSO)
    import_mw: float


class BidRequest(Message):
    """Asks for a curve of at most `steps` steps each way; with None, a step for every device."""

    routes: ClassVar[frozenset[Route]] = between(_PARENTS, Role.AGGREGATOR)
    steps: int | None


class BidCurve(Message):
    """What a party consumes in this PTU if left alone, and how it can depart from that.

    Steps stand in merit order. A DSO's curve counts from the import that it has reported.

    Attributes:
        reference_mw: What an aggregator consumes if none of its bids is taken. A DSO's is 0.
        up_mw: The size of each step of consuming less.
        up_price: What it asks for each of those, per MWh.
        down_mw: The size of each step of consuming more.
        down_price: What it pays for each of those, per MWh.
    """

    routes: ClassVar[frozenset[Route]] = between(Role.AGGREGATOR, _PARENTS) | between(
        Role.DSO, Role.MARKET
    )
    reference_mw: float
    up_mw: FloatField
    up_price: FloatField
    down_mw: FloatField
    down_price: FloatField

    @classmethod
    def without_steps(cls, reference_mw: float) -> "BidCurve":
        """A curve that offers nothing beside this `reference_mw`."""
        return cls(reference_mw=reference_mw, up_mw=(), up_price=(), down_mw=(), down_price=())

    def marked_up(self, up: Floats | float, down: Floats | float) -> "BidCurve":
        prices = {"up_price": self.up_price + up, "down_price": self.down_price - down}
        return BidCurve(**dict(self) | prices)


class CurveRequest(Message):
    """Asks a DSO for a curve of at most `steps` steps, on all of which its grid is safe."""

    routes: ClassVar[frozenset[Route]] = between(Role.MARKET, Role.DSO)
    steps: int


class ResourceRequest(Message):
    """Asks a DSO to pass on its resources' own bids: all, or those that its grid can bear."""

    routes: ClassVar[frozenset[Route]] = between(Role.MARKET, Role.DSO)
    prequalified: bool


class Bids(Message):
    """A curve for each DSO, for the TSO to clear against its Gencos."""

    routes: ClassVar[frozenset[Route]] = between(Role.MARKET, Role.TSO)
    curves: tuple[BidCurve, ...]


class Acceptance(Message):
    """By DSO, what the TSO takes of each side of its curve, and the price at its bus."""

    routes: ClassVar[frozenset[Route]] = between(Role.TSO, Role.MARKET)
    up_mw: FloatField
    down_mw: FloatField
    price: FloatField


class ResourceOrder(Message):
    """The resources behind these volumes of each side's merit order are to deliver."""

    routes: ClassVar[frozenset[Route]] = between(Role.MARKET, Role.DSO)
    up_mw: float
    down_mw: float


class FlexRequest(Message):
    """The TSO opens the market. `need_mw` is its net shortage, for the record."""

    routes: ClassVar[frozenset[Route]] = between(Role.TSO, Role.MARKET)
    need_mw: float
    absent: tuple[str, ...] = ()  # DSOs that gave no position, and so cannot trade


class PriceSignal(Message):
    """One round of ADMM, with an entry for each TSO-DSO interface that the recipient is part of."""

    routes: ClassVar[frozenset[Route]] = between(Role.MARKET, _OPERATORS)
    price: FloatField
    target_mw: FloatField
    rho: FloatField


class Proposal(Message):
    """The flexibility that an operator would trade at each of its interfaces."""

    routes: ClassVar[frozenset[Route]] = between(_OPERATORS, Role.MARKET)
    flexibility_mw: FloatField
    solved: bool = True  # false if its solver gave up, and it stays at its position


class Choice(Message):
    """The TSO is to buy between `lower_mw` and `upper_mw` at each interface, at `price`."""

    routes: ClassVar[frozenset[Route]] = between(Role.MARKET, Role.TSO)
    price: FloatField
    lower_mw: FloatField
    upper_mw: FloatField


class Award(Message):
    """What the TSO buys from a DSO at `price`. Each MWh off that quantity costs it `penalty`."""

    routes: ClassVar[frozenset[Route]] = between(Role.MARKET, Role.DSO)
    flexibility_mw: float
    price: float
    penalty: float


class Commitment(Message):
    """What a DSO will deliver, by an AC power flow of its own setpoints."""

    routes: ClassVar[frozenset[Route]] = between(Role.DSO, Role.MARKET)
    flexibility_mw: float
    solved: bool = True  # false if its solver gave up, and it stays at its position


class Activation(Message):
    """A parent calls on an aggregator's bid curve."""

    routes: ClassVar[frozenset[Route]] = between(_PARENTS, Role.AGGREGATOR)
    flexibility_mw: float


class Clearing(Message):
    """The firm result of the market, with an entry for each DSO."""

    routes: ClassVar[frozenset[Route]] = between(Role.MARKET, Role.TSO)
    flexibility_mw: FloatField
    rounds: int
    converged: bool


class NodalPrices(Message):
    """The TSO publishes the price at each of its buses in this PTU."""

    routes: ClassVar[frozenset[Route]] = between(Role.TSO, Role.MARKET)
    price: FloatField


class DisclosureRequest(Message):
    routes: ClassVar[frozenset[Route]] = between(Role.MARKET, _OPERATORS)


class Disclosure(Message):
    """A party's whole private problem: the monolithic benchmark's exception to privacy."""

    routes: ClassVar[frozenset[Route]] = between(_OPERATORS, Role.MARKET) | between(
        Role.AGGREGATOR, _PARENTS
    )
    problem: SparseProblem


class PlannerSolution(Message):
    """The part of the monolithic optimum that belongs to one disclosed problem."""

    routes: ClassVar[frozenset[Route]] = between(Role.MARKET, _OPERATORS)
    values: FloatField
    duals: FloatField
