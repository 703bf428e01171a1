"""The day-ahead exchange. Names follow USEF's UFTP, and power is positive when consumed."""

from typing import ClassVar

from flexcosim.protocols.wire import FloatField, Message, Payload, Role, Route, between

_PARENTS = [Role.DSO, Role.AGGREGATOR]
_DOWN = between(Role.TSO, Role.DSO) | between(_PARENTS, Role.AGGREGATOR)


class OfferRequest(Message):
    """Asks for an offer by `method`. A MWh still stored at the day's end is worth `end_price`."""

    routes: ClassVar[frozenset[Route]] = between(_PARENTS, Role.AGGREGATOR)
    method: str
    end_price: float


class Offer(Payload):
    """A virtual battery: `lower <= U P <= upper` (Wen et al., eq. 9-11).

    U has a row for the power in each PTU and then one for the energy taken up to each PTU's end.
    Costs are per unit of departure from the baseline on each row.
    """

    baseline_mw: FloatField
    lower: FloatField
    upper: FloatField
    raise_cost: FloatField
    lower_cost: FloatField
    end_value: float  # of each MWh taken over the whole day


class FlexOffer(Message):
    """An aggregator can take any sum of one profile from each of `offers`."""

    routes: ClassVar[frozenset[Route]] = between(Role.AGGREGATOR, _PARENTS)
    offers: tuple[Offer, ...]


class FlexOrder(Message):
    """The profile that a parent orders. `values` places it in a disclosed problem."""

    routes: ClassVar[frozenset[Route]] = between(_PARENTS, Role.AGGREGATOR)
    power_mw: FloatField
    values: FloatField | None = None


class PrognosisRequest(Message):
    routes: ClassVar[frozenset[Route]] = _DOWN


class Prognosis(Message):
    """The sender's profile for the coming day: its baseline, or what it makes of an order."""

    routes: ClassVar[frozenset[Route]] = between(Role.DSO, Role.TSO) | between(
        Role.AGGREGATOR, _PARENTS
    )
    power_mw: FloatField


class PriceOutlook(Message):
    """The price that the TSO's schedule leads it to expect at the recipient's bus, by PTU."""

    routes: ClassVar[frozenset[Route]] = _DOWN
    price: FloatField
