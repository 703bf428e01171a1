"""The day-ahead exchange. Names follow USEF's UFTP, and power is positive when consumed.

Here a price is per MW held for one PTU, so that a profile costs `price @ power`. With reserve,
the powers and prices of offers and orders hold two profiles in a row: the lowest, then the highest.
"""

from typing import ClassVar, Literal

import numpy as np

from flexcosim.protocols.wire import (
    FloatField,
    Floats,
    IntField,
    Ints,
    Message,
    Payload,
    Role,
    Route,
    between,
)

_PARENTS = [Role.DSO, Role.AGGREGATOR]
_TO_CHILD = between(_PARENTS, Role.AGGREGATOR)
_TO_PARENT = between(Role.AGGREGATOR, _PARENTS)

RANGES = ("power_above", "power_below", "energy_above", "energy_below")  # the baseline


class PrognosisRequest(Message):
    routes: ClassVar[frozenset[Route]] = between(Role.TSO, Role.DSO) | _TO_CHILD


class Prognosis(Message):
    """The sender's profile for the coming day: its baseline, or what it makes of an order."""

    routes: ClassVar[frozenset[Route]] = between(Role.DSO, Role.TSO) | _TO_PARENT
    power_mw: FloatField
    reserve_mw: FloatField | None = None  # up and down, if `power_mw` is a reference profile

    @classmethod
    def with_reserve(cls, profiles_mw: Floats, direction: Ints) -> "Prognosis":
        """It rests on the highest profile where it holds up-reserve, and else on the lowest."""
        low, high = np.split(profiles_mw, 2)
        reserve = (high - low) * np.array([direction > 0, direction < 0])
        return cls(power_mw=np.where(direction > 0, high, low), reserve_mw=reserve)


class FirmPrognosis(Prognosis):
    """Its reserve is held at a stated reliability. The rest lets the parent add up the risks."""

    cumulants: FloatField  # of the band that events may take: at fixed arguments, by PTU
    hazard: FloatField  # -ln of the chance that no event takes any
    margin_mw: FloatField  # that errors of the weather and of loads may take


class Procedure(Payload):
    """The public rules by which offers are made."""

    method: str
    groups: int
    grouping: Literal["similar", "dissimilar"]
    tolerance: float
    max_rounds: int


class OfferRequest(Message):
    routes: ClassVar[frozenset[Route]] = _TO_CHILD
    procedure: Procedure
    profiles: int  # 2 with reserve, otherwise 1
    with_costs: bool  # whether owners' flexibility costs count
    end_price: float  # of a MWh still in store at the day's end
    price_scale: float  # the size of the prices to expect
    breach_price: float  # of going beyond a limit
    price: FloatField | None = None  # what the parent expects, for a method that builds on it
    min_mw: FloatField | None = None  # the child's share of the limits above it, likewise
    max_mw: FloatField | None = None
    rests_high: IntField | None = None  # under a tariff: 1 where the reference is the highest
    many: bool = False  # whether the parent has so many children that it wants brief answers
    rare = ("rests_high", "many")


class Bill(Payload):
    """What a connection pays its DSO for a plan. Costs are per MW held for one PTU."""

    columns: IntField  # by PTU: the entry of the plan that its meter will show
    import_cost: FloatField
    export_cost: FloatField
    contracted_mw: float
    excess_cost: float  # of each MW above that
    spans: IntField  # peak by PTU: 1 in the day or the month over which that peak is taken
    peak_price: FloatField  # per MW and by peak
    reached_mw: FloatField  # by peak: how high it is already


class Offer(Payload):
    """A virtual battery: bounds on power and on accumulated energy (Wen et al., eq. 9-11).

    The bounds and costs have an entry for the power in each PTU, and then one for the energy
    taken up to each PTU's end.

    Attributes:
        baseline_mw: The power in each PTU if nothing is ordered.
        lower: The lower bounds.
        upper: The upper bounds.
        raise_cost: The cost of each unit above the baseline.
        lower_cost: The cost of each unit below it.
        end_value: The value of each MWh that is taken over the whole day.
    """

    baseline_mw: FloatField
    lower: FloatField
    upper: FloatField
    raise_cost: FloatField
    lower_cost: FloatField
    end_value: float


class FlexOffer(Message):
    """An aggregator offers any sum of one profile from each of `offers`, within its limits."""

    routes: ClassVar[frozenset[Route]] = _TO_PARENT
    offers: tuple[Offer, ...]
    min_mw: FloatField
    max_mw: FloatField
    bill: Bill | None = None  # which a connection's offers cannot hold themselves
    rare = ("bill",)


class ProfileRequest(Message):
    """Asks for the profile P that minimises `cost + price P + weight / 2 |P - target|^2`.

    It also asks for a proven lower bound on `cost + bound_price P`, over all that the child can do.
    """

    routes: ClassVar[frozenset[Route]] = _TO_CHILD
    price: FloatField
    target_mw: FloatField
    weight: float
    bound_price: FloatField | None = None  # if it is not `price`
    tight: bool = False  # whether the best bound is worth a solve of its own
    brief: bool = False  # whether one step toward P will do, with no bound unless `tight`
    rare = ("brief",)


class ProfileOffer(Message):
    """An aggregator offers any weighted mean of these profiles and its earlier ones."""

    routes: ClassVar[frozenset[Route]] = _TO_PARENT
    power_mw: FloatField  # profile by PTU
    cost: FloatField
    range_mw: float  # how far it can move in a typical PTU
    unsettled: float = 0.0  # what more rounds with its own children may still gain
    bound: float | None = None  # that a `ProfileRequest` asks for, if the child gives one
    quick: bool = False  # whether a brief answer costs it little, so that many rounds are cheap
    rare = ("quick",)


class RestartRequest(Message):
    """Withdraws all profiles. Each battery keeps the directions of its plan from now on."""

    routes: ClassVar[frozenset[Route]] = _TO_CHILD


class FlexOrder(Message):
    """The profile that a parent orders.

    `values` are the weights of the profiles offered, or the solution of a disclosed problem.
    """

    routes: ClassVar[frozenset[Route]] = _TO_CHILD
    power_mw: FloatField
    values: FloatField | None = None
    converged: bool = True  # false if the rounds ran out, or batteries' directions were rounded
    gap: float | None = (
        None  # by how much the plan behind it may cost more than the best, if proven
    )


class ValuationRequest(Message):
    """Asks what the ranges of the child's plan are worth at its nodal price."""

    routes: ClassVar[frozenset[Route]] = _TO_CHILD
    price: FloatField


class Valuation(Message):
    """Activated ranges, and marginal flexibility prices times those: each of `RANGES` by PTU."""

    routes: ClassVar[frozenset[Route]] = _TO_PARENT
    ranges: FloatField
    worth: FloatField
    energy_part: float  # of the plan's value; the rest is due to limits on power


class FlexSettlement(Message):
    """What a DSO pays for the day (Wen et al., eq. 31-32). Tables are each of `RANGES` by PTU."""

    routes: ClassVar[frozenset[Route]] = between(Role.DSO, Role.AGGREGATOR)
    payment: float
    energy_part: float
    ranges: FloatField
    prices: FloatField
    baseline_within_limits: bool  # which the paper's Proposition 2 assumes


class ReserveOrder(Message):
    """By PTU: 1 to rest on the highest profile and hold up-reserve, -1 the reverse, 0 for none."""

    routes: ClassVar[frozenset[Route]] = _TO_CHILD
    direction: IntField


class PriceOutlook(Message):
    """Per MWh and by PTU, the price that the TSO's schedule leads it to expect at a DSO's bus."""

    routes: ClassVar[frozenset[Route]] = between(Role.TSO, Role.DSO)
    price: FloatField
    below_mw: FloatField  # how far the DSO can count on leaving its position
    above_mw: FloatField


class RecoveryTerms(Message):
    """The price outlook, and by how much the child can count on departing from its schedule."""

    routes: ClassVar[frozenset[Route]] = _TO_CHILD
    price: FloatField
    end_price: float  # of a MWh still in store at the day's end
    below_mw: FloatField
    above_mw: FloatField
    plan_stands: bool = True  # false if the activation was not completed
    surplus_price: FloatField | None = None  # of taking less later, where a tariff makes it differ
    rare = ("surplus_price",)
