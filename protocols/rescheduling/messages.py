"""The exchange with prosumers. Flexibility is positive when it lowers consumption."""

from typing import ClassVar

from flexcosim.protocols.wire import FloatField, IntField, Message, Role, Route, between

_TO_PROSUMERS = between(Role.DSO, Role.AGGREGATOR)
_TO_DSO = between(Role.AGGREGATOR, Role.DSO)


class ShiftRequest(Message):
    """The flexibility wanted in each PTU, and the nodal price, if there is one."""

    routes: ClassVar[frozenset[Route]] = _TO_PROSUMERS
    request_mw: FloatField
    price: FloatField | None


class ShiftPlan(Message):
    """What moved appliances give, and what adjustable loads are expected to add in real time."""

    routes: ClassVar[frozenset[Route]] = _TO_DSO
    day_ahead_mw: FloatField
    real_time_mw: FloatField
    gap: float  # of its MILP


class AdjustRequest(Message):
    """PTU `slot` of the day starts, at this price."""

    routes: ClassVar[frozenset[Route]] = _TO_PROSUMERS
    slot: int
    price: float | None


class ShiftTask(Message):
    """For a DSO with prosumers: the scenario's request, if any, and the wholesale price."""

    routes: ClassVar[frozenset[Route]] = between(Role.PLANT, Role.DSO)
    periods: int
    request_mw: FloatField | None
    price: FloatField | None


class RealTimePrice(Message):
    """A PTU starts. Without a price of its own, the day-ahead nodal price stands."""

    routes: ClassVar[frozenset[Route]] = between(Role.PLANT, Role.DSO)
    slot: int
    price: float | None


class HomesForecast(Message):
    """An aggregator's own homes on the coming day. A payment of NaN is to be derived."""

    routes: ClassVar[frozenset[Route]] = between(Role.PLANT, Role.AGGREGATOR)
    periods: int
    cycles_mw: tuple[FloatField, ...]  # by appliance, as are the next four
    start: IntField  # slots of the day, from 0
    earliest: IntField
    latest: IntField
    payment: FloatField
    baseline_mw: FloatField  # adjustable load by PTU, as are the next two
    min_mw: FloatField
    max_mw: FloatField
    price: FloatField  # by adjustable load
    ahead_mw: FloatField  # all of them together on their baselines, in the hours after the day


class HomesSetpoints(Message):
    """Which appliances start now, the adjustable loads' powers, and what their owners get."""

    routes: ClassVar[frozenset[Route]] = between(Role.AGGREGATOR, Role.PLANT)
    starting: IntField
    payment: FloatField  # for each of those, if it starts off its usual time
    power_mw: FloatField
    price: FloatField
