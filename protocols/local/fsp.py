"""Between an FSP and its own surroundings. To its DSO it speaks as an aggregator does.

A request is positive when it asks for less consumption, and a purchase when it brings power in.
"""

from typing import ClassVar, Literal

from flexcosim.protocols.local.messages import Envelope
from flexcosim.protocols.wire import FloatField, IntField, Message, Payload, Role, Route, between

_TO_FSP = between(Role.PLANT, Role.AGGREGATOR)
_TO_PLANT = between(Role.AGGREGATOR, Role.PLANT)


class Links(Payload):
    """By resource of an envelope: how its power, electric or thermal, is tied to the others'."""

    electric: IntField  # 1 if the power passes the meter
    network: IntField  # the heat network that it is on, or -1
    heat_per_mw: FloatField  # what it feeds into that network; negative if it takes heat
    ramp_mw: FloatField  # from one PTU to the next
    last_mw: FloatField  # in the PTU before the day; NaN at the start of a run
    buys_fuel: IntField  # 1 if it must burn in a day just what its schedule does
    has_need: IntField  # 1 if its energy bounds are somebody's need, and not physics


class Policy(Payload):
    """A demand response policy: the energy bounds that hold under it, resource by PTU."""

    name: str
    min_mwh: FloatField
    max_mwh: FloatField
    cost: float  # for this day


class Purchase(Payload):
    """A way to buy intraday what the portfolio is expected to leave unserved."""

    name: str
    risk: Literal["neutral", "averse"]
    option: bool
    fee: float  # per MWh contracted


class PortfolioForecast(Message):
    """An FSP's own resources on the coming day, its choices, and the requests that may come."""

    routes: ClassVar[frozenset[Route]] = _TO_FSP
    periods: int  # of the day, and of the requests. The rest reaches into the hours after it
    envelope: Envelope
    links: Links
    min_mw: FloatField  # its connection limit, by PTU
    max_mw: FloatField
    energy_price: FloatField
    goes_on: bool  # whether another day follows that it cannot see
    imbalance_price: float | None  # the day's mean magnitude
    policies: tuple[Policy, ...]
    purchases: tuple[Purchase, ...]
    request_memory: float  # the correlation of requests from one PTU to the next
    requests_mw: FloatField  # scenario by PTU
    fresh_mw: FloatField | None  # other scenarios, to score purchases on


class Score(Payload):
    """The operational simulation of one case: a policy, and perhaps a purchase on top of it."""

    policy: str
    purchase: Purchase | None
    fresh: bool
    purchase_mw: FloatField  # by PTU
    unserved_mw: FloatField  # scenario by PTU, signed as the request is
    bound_mwh: FloatField  # by scenario; NaN without foresight
    fixed_cost: float  # of the policy and the purchase's fee


class PortfolioPlan(Message):
    """What an FSP has scheduled, what it found in its assessment, and which case it runs."""

    routes: ClassVar[frozenset[Route]] = _TO_PLANT
    power_mw: FloatField  # resource by PTU
    scores: tuple[Score, ...]
    chosen: int


class ServiceRequest(Message):
    """PTU `slot` starts, and the balance responsible party's wind falls short by this much."""

    routes: ClassVar[frozenset[Route]] = _TO_FSP
    slot: int
    request_mw: float


class PortfolioSetpoints(Message):
    routes: ClassVar[frozenset[Route]] = _TO_PLANT
    power_mw: FloatField  # by resource
    exercised_mw: float  # of an intraday option
    sold_mw: float  # the part of the DSO's order that it took on
