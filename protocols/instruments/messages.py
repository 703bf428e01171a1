"""What a DSO tells its connections, and the little that it asks of them.

A *connection* is an aggregator right under a DSO. Power is positive when it is imported.
"""

from collections.abc import Iterable
from typing import ClassVar

import numpy as np

from flexcosim.protocols.hierarchy.messages import Procedure
from flexcosim.protocols.wire import FloatField, IntField, Message, Payload, Role, Route, between

_TO_CONNECTION = between(Role.DSO, Role.AGGREGATOR)
_FROM_CONNECTION = between(Role.AGGREGATOR, Role.DSO)
_INWARD = between(Role.AGGREGATOR, Role.AGGREGATOR)


class RegistrationRequest(Message):
    routes: ClassVar[frozenset[Route]] = _TO_CONNECTION | _INWARD


class Registration(Message):
    """The ratings of all devices behind a meter, and nothing of their use."""

    routes: ClassVar[frozenset[Route]] = _FROM_CONNECTION | _INWARD
    households: int
    most_mw: FloatField  # of export and of import, as is the next
    firm_mw: FloatField  # that its devices cannot turn down
    dimmable_mw: FloatField  # the rating of each charger and heat pump

    @classmethod
    def total(cls, parts: Iterable["Registration"]) -> "Registration":
        parts = list(parts)
        return cls(
            households=sum(part.households for part in parts),
            most_mw=sum(part.most_mw for part in parts),
            firm_mw=sum(part.firm_mw for part in parts),
            dimmable_mw=np.concatenate([part.dimmable_mw for part in parts]),
        )


class GridTariff(Payload):
    import_price: FloatField  # per MWh and by PTU, as is the next
    export_price: FloatField
    peak_price: float = 0.0  # per MW of each day's highest import
    month: IntField | None = None  # by PTU, if each month's highest import has a price
    month_price: FloatField | None = None  # per MW and by month: this plan's part of that price
    contracted_mw: float | None = None
    excess_price: float = 0.0  # per MWh above the contracted capacity


class GridTerms(Message):
    """The tariff and the envelope of a connection, for its day and the hours after it."""

    routes: ClassVar[frozenset[Route]] = _TO_CONNECTION
    energy_price: FloatField
    ends_day: IntField
    tariff: GridTariff
    envelope_mw: FloatField | None = None  # the lowest and the highest power, each by PTU
    procedure: Procedure  # for the rounds with its own children
    unserved_price: float
    draft: bool = False  # whether the DSO asks to see the plan, and may then change the tariff
    plans: bool = True  # whether the connection is to plan by itself, and not to wait for orders


class DraftPlan(Message):
    """What a connection would draw on the terms of a draft."""

    routes: ClassVar[frozenset[Route]] = _FROM_CONNECTION
    power_mw: FloatField


class EnvelopeUpdate(Message):
    """Replaces the envelope of this PTU. The answer is a bid curve with the new reference."""

    routes: ClassVar[frozenset[Route]] = _TO_CONNECTION
    min_mw: float
    max_mw: float


class Supposing(Message):
    """A question or an order that starts from the setpoints which this activation would give."""

    flexibility_mw: float = 0.0


class RoomRequest(Supposing):
    routes: ClassVar[frozenset[Route]] = _INWARD


class Room(Message):
    """How much of their consumption and of their feed-in a child's devices could give up now."""

    routes: ClassVar[frozenset[Route]] = _INWARD
    consumption_mw: float
    feed_in_mw: float


class Curtailment(Supposing):
    """Every device gives up these shares of its `Room`. The answer is a bid curve."""

    routes: ClassVar[frozenset[Route]] = _INWARD
    consumption: float
    feed_in: float


class ReadingRequest(Supposing):
    routes: ClassVar[frozenset[Route]] = _TO_CONNECTION | _INWARD


class Reading(Message):
    """What all chargers and heat pumps behind a meter draw together as the PTU starts."""

    routes: ClassVar[frozenset[Route]] = _FROM_CONNECTION | _INWARD
    power_mw: float


class DimmingOrder(Message):
    """The most that each charger and heat pump may draw; None lifts the limit.

    An order that is not renewed in the next PTU lapses at that PTU's end. The answer is a bid curve
    whose reference is the mean over this PTU.
    """

    routes: ClassVar[frozenset[Route]] = _TO_CONNECTION | _INWARD
    limit_mw: float | None
