"""Between a party and its own surroundings: the clock, forecasts, meters and switches."""

from enum import StrEnum
from typing import ClassVar

from flexcosim.protocols.hierarchy.messages import Procedure
from flexcosim.protocols.wire import (
    PARTIES,
    FloatField,
    IntField,
    Message,
    Payload,
    Role,
    Route,
    between,
)

_OPERATORS = [Role.TSO, Role.DSO]


class Stage(StrEnum):
    REGISTRATION = "registration"
    DAY_AHEAD = "day-ahead"
    MARKET = "market"
    DISPATCH = "dispatch"


class Gate(Message):
    """A stage opens for the TSO. For the rest it closes: they act on what they have heard."""

    routes: ClassVar[frozenset[Route]] = between(Role.CLOCK, PARTIES)
    stage: Stage


class HandoverRequest(Message):
    routes: ClassVar[frozenset[Route]] = between(Role.CLOCK, PARTIES)


class Handover(Message):
    """All that a party takes from one day into the next."""

    routes: ClassVar[frozenset[Route]] = between(Role.CLOCK, PARTIES) | between(PARTIES, Role.CLOCK)
    state: dict[str, FloatField]


class Markups(Message):
    """What a party's strategy adds to its bids in this PTU. For the TSO, by unit."""

    routes: ClassVar[frozenset[Route]] = between(Role.CLOCK, [*_OPERATORS, Role.AGGREGATOR])
    up: FloatField
    down: FloatField


class Telemetry(Message):
    """The TSO's meters show each DSO's import, and its Gencos follow them."""

    routes: ClassVar[frozenset[Route]] = between(Role.PLANT, Role.TSO)
    import_mw: FloatField


class BalancingPrices(Message):
    """The price at each of the TSO's buses, once the meters have moved its Gencos."""

    routes: ClassVar[frozenset[Route]] = between(Role.TSO, Role.PLANT)
    price: FloatField
    late_mw: FloatField  # each unit's move since the clearing


class PositionReport(Message):
    """A DSO's day-ahead position, whether or not the TSO gets to hear of it."""

    routes: ClassVar[frozenset[Route]] = between(Role.DSO, Role.PLANT)
    import_mw: FloatField


class MeritOrderReport(Message):
    """A DSO files its private merit order, against which the audit scores guesses."""

    routes: ClassVar[frozenset[Route]] = between(Role.DSO, Role.PLANT)
    edges_mw: FloatField  # of its steps, as flexibility
    price: FloatField


class GridLimits(Payload):
    """Limits that change with time. The first axis is the PTU."""

    rating_mva: FloatField  # by line
    import_mw: FloatField  # the lowest and the highest: at each substation, and last over all


class GridOutages(Payload):
    """1 where it holds. The first axis is the PTU."""

    lines: IntField  # that are out
    units: IntField  # that are out, or cut off
    unramped: IntField  # units that are out or have just come back, so that no ramp holds


class GridForecast(Message):
    """An operator's outlook on its own grid, for the coming day and the hours after it.

    The first axis is the PTU.
    """

    routes: ClassVar[frozenset[Route]] = between(Role.PLANT, _OPERATORS)
    periods: int  # of the day itself, in which plans bind
    ends_day: IntField
    energy_price: FloatField
    reserve_up_price: FloatField | None  # per MW and hour
    reserve_down_price: FloatField | None
    load_mw: FloatField  # by bus
    load_mvar: FloatField
    min_mw: FloatField  # by unit, as are the rest
    max_mw: FloatField
    output_mw: FloatField  # means nothing for a unit that the operator schedules
    bid: FloatField
    down_bid: FloatField
    limits: GridLimits | None = None
    outages: GridOutages | None = None  # as far as they are known


class Nowcast(Message):
    """An operator's own grid in the PTU about to start, which is row `slot` of the forecast."""

    routes: ClassVar[frozenset[Route]] = between(Role.PLANT, _OPERATORS)
    slot: int
    load_mw: FloatField
    load_mvar: FloatField
    max_mw: FloatField
    revised: GridForecast | None = None  # if an outage begins that nobody has announced


class GridSetpoints(Message):
    """What an operator has its units do in this PTU, beside what they would have done."""

    routes: ClassVar[frozenset[Route]] = between(_OPERATORS, Role.PLANT)
    on: IntField  # by unit: 1 or 0
    scheduled_mw: FloatField  # the day-ahead schedule
    reference_mw: FloatField  # the schedule, after the weather has had its say
    output_mw: FloatField
    output_mvar: FloatField
    unserved_mw: FloatField  # by bus: load that is shed
    surplus_mw: FloatField  # by bus: generation that is dumped
    sale_cost: float = 0.0  # per hour, of a DSO's move from its position, at its resources' bids


class DsoSchedule(Message):
    """A DSO publishes its day-ahead schedule and nodal prices. The first axis is the PTU."""

    routes: ClassVar[frozenset[Route]] = between(Role.DSO, Role.PLANT)
    on: IntField  # by unit, as is the next
    output_mw: FloatField
    import_mw: FloatField
    losses_mw: FloatField
    unserved_mw: FloatField  # by bus, as are the next two
    price: FloatField
    congestion_price: FloatField
    cost: float  # of the day itself
    gap: float
    slack: float  # the gap in money


class DayAheadPrices(Message):
    """The TSO publishes the prices of a cleared day, PTU by bus."""

    routes: ClassVar[frozenset[Route]] = between(Role.TSO, Role.PLANT)
    price: FloatField
    rounds: int
    converged: bool


class SolverSlack(Message):
    """What a party's plan may cost above the optimum of its own problem, in money."""

    routes: ClassVar[frozenset[Route]] = between(PARTIES, Role.PLANT)
    problem: str
    amount: float


class Concession(Message):
    """No plan that a DSO found keeps all its limits. `cause` names the one that gives most."""

    routes: ClassVar[frozenset[Route]] = between(Role.DSO, Role.PLANT)
    slot: int
    cause: str


class Envelope(Payload):
    """What devices can do in a day, and at what cost to their owners. Arrays are device by PTU.

    Every device is a store: `energy[t] = retention * energy[t-1] + inflow[t] + hours *
    (charge_efficiency * charge[t] - discharge[t] / discharge_efficiency)`. An axis of length one
    stands for all. Costs are per MWh of departure from the baseline (Wen et al., eq. 1).
    """

    initial_mwh: FloatField  # a column, as are the next three
    retention: FloatField
    charge_efficiency: FloatField
    discharge_efficiency: FloatField
    inflow_mwh: FloatField
    baseline_mw: FloatField
    min_mw: FloatField
    max_mw: FloatField
    min_mwh: FloatField  # at the end of each PTU
    max_mwh: FloatField
    raise_cost: FloatField  # of consuming more than the baseline
    lower_cost: FloatField
    surplus_cost: FloatField  # of holding more than the baseline at the end of a PTU
    deficit_cost: FloatField
    keeps_energy: FloatField  # a column: 1 where what is held at the day's end is worth something


class Risk(Payload):
    """What may happen to a band of reserve, by public statistics. Tables are device by PTU."""

    failure: float  # the chance that events may take more of the band than is allowed for
    chance: FloatField  # that an event has cost the device its band
    margin_mw: FloatField  # that errors of the weather and of loads may take of it
    partial_chance: float  # that orders are delivered in part
    partial_delivery: float


class DeviceForecast(Message):
    """An aggregator's own devices report their envelope for the coming day, if it has any."""

    routes: ClassVar[frozenset[Route]] = between(Role.PLANT, Role.AGGREGATOR)
    ahead: int = 0  # the PTUs by which it reaches past the day
    envelope: Envelope | None
    min_mw: FloatField  # its connection limit, by PTU
    max_mw: FloatField
    dimmable_mw: FloatField | None = None  # the rating of each charger and heat pump, or else 0
    # For noise: the envelope had every device kept its baseline so far, and each one's owner.
    usual: Envelope | None = None
    owner: IntField | None = None
    risk: Risk | None = None  # if reserve is to be sold at a stated reliability


class DeviceState(Message):
    """The energy that each device holds as PTU `slot` of the day starts."""

    routes: ClassVar[frozenset[Route]] = between(Role.PLANT, Role.AGGREGATOR)
    slot: int
    energy_mwh: FloatField
    envelope: Envelope | None = None  # of the whole day, if a surprise has changed it


class DeviceSetpoints(Message):
    routes: ClassVar[frozenset[Route]] = between(Role.AGGREGATOR, Role.PLANT)
    power_mw: FloatField
    replanned_mw: float = 0.0  # how far surprises have moved the plan of all for this PTU
    # By aggregator: what its devices draw above these means until a dimming order acts.
    early_mw: FloatField | None = None


class FlattenRequest(Message):
    """A root aggregator is to minimise the squares of this flow plus its own power."""

    routes: ClassVar[frozenset[Route]] = between(Role.CLOCK, Role.AGGREGATOR)
    base_flow_mw: FloatField
    procedure: Procedure


class FlattenPlan(Message):
    """The root's own power: without any order, and as it has planned it."""

    routes: ClassVar[frozenset[Route]] = between(Role.AGGREGATOR, Role.CLOCK)
    baseline_mw: FloatField
    power_mw: FloatField
    relaxed_mw: FloatField  # were batteries allowed to charge and discharge at once


class ScheduleRequest(Message):
    """Asks an aggregator for its day-ahead plan."""

    routes: ClassVar[frozenset[Route]] = between(Role.PLANT, Role.AGGREGATOR)


class DeviceSchedule(Message):
    """The range of power that is activated, by device and PTU. Owners are paid for it."""

    routes: ClassVar[frozenset[Route]] = between(Role.AGGREGATOR, Role.PLANT)
    low_mw: FloatField
    high_mw: FloatField
