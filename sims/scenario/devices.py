"""The keys of aggregators and their devices. An entry stands for `count` devices."""

from datetime import datetime, time
from typing import Annotated, Any, Generic, Literal, Self, TypeAlias, TypeVar

from pydantic import AfterValidator, Discriminator, Field, Tag, model_validator

from flexcosim.sims.keys import Efficiency, Name, NonNegative, Positive, Share, Table
from flexcosim.sims.readers.keys import Series
from flexcosim.sims.scenario.prosumers import AdjustableLoad, Appliance

T = TypeVar("T")
Count: TypeAlias = Annotated[int, Field(ge=1, le=1_000_000)]


class Uniform(Table, Generic[T]):
    uniform: Annotated[list[T], Field(min_length=2, max_length=2)] = Field(
        description="The lowest and the highest value. Times may wrap past midnight."
    )

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        low, high = self.uniform
        if isinstance(low, float) and isinstance(high, float) and low > high:
            raise ValueError(f"has the lowest value {low:g} above the highest, {high:g}")
        return self


def _check_year(value: datetime) -> datetime:
    if not 1800 <= value.year <= 2300:
        raise ValueError("must lie in the years 1800 to 2300")
    return value


def _check_local(value: time) -> time:
    if value.tzinfo is not None:
        raise ValueError("must be a local time without an offset: time.timezone places it")
    return value


LocalTime: TypeAlias = Annotated[time, AfterValidator(_check_local)]


def _form(value: Any) -> str:
    if isinstance(value, dict | Uniform):
        return "<drawn>"
    return "<dated>" if isinstance(value, datetime) else "<given>"


def _number_form(value: Any) -> str:
    return "<drawn>" if _form(value) == "<drawn>" else "<given>"


_GIVEN, _DRAWN, _EITHER = Tag("<given>"), Tag("<drawn>"), Discriminator(_number_form)
AnyNumber: TypeAlias = Annotated[
    Annotated[float, _GIVEN] | Annotated[Uniform[float], _DRAWN], _EITHER
]
AnyPositive: TypeAlias = Annotated[
    Annotated[Positive, _GIVEN] | Annotated[Uniform[Positive], _DRAWN], _EITHER
]
AnyNonNegative: TypeAlias = Annotated[
    Annotated[NonNegative, _GIVEN] | Annotated[Uniform[NonNegative], _DRAWN], _EITHER
]
AnyShare: TypeAlias = Annotated[
    Annotated[Share, _GIVEN] | Annotated[Uniform[Share], _DRAWN], _EITHER
]
AnyEfficiency: TypeAlias = Annotated[
    Annotated[Efficiency, _GIVEN] | Annotated[Uniform[Efficiency], _DRAWN], _EITHER
]
AnyTime: TypeAlias = Annotated[
    Annotated[LocalTime, _GIVEN]
    | Annotated[datetime, AfterValidator(_check_year), Tag("<dated>")]
    | Annotated[Uniform[time], _DRAWN],
    Discriminator(_form),
]


class Device(Table):
    name: Name | None = Field(None, description="By default its kind and number, as `ev17`.")
    count: Count = Field(1, description="How many there are. Each makes its own draws.")


class Balancing(Table):
    times: list[time] = Field(description="Local times at which the owner wants its level back.")
    surplus_price: NonNegative = Field(description="Per MWh above the day's starting level.")
    deficit_price: NonNegative = Field(description="Per MWh below it.")


class Battery(Device):
    power_mw: AnyPositive = Field(description="Largest power, in either direction.")
    capacity_mwh: AnyPositive = Field(description="Usable energy.")
    soc: AnyShare = Field(0.5, description="State of charge at the start.")
    efficiency: AnyEfficiency = Field(1.0, description="Of charging, and again of discharging.")
    discharge_efficiency: AnyEfficiency | None = Field(
        None, description="The efficiency of discharging, if it differs from `efficiency`."
    )
    wear_cost: AnyNonNegative = Field(0.0, description="Per MWh charged or discharged.")
    return_to_start: bool = Field(False, description="It must end each day at `soc`.")
    balancing: Balancing | None = Field(None, description="Compensation for a changed level.")


class Ev(Device):
    arrival: AnyTime = Field(description="A local time, every day; or one date and time.")
    departure: AnyTime = Field(description="The first such time after the arrival.")
    power_kw: AnyPositive = Field(description="Largest charging power.")
    expected_kwh: AnyNonNegative = Field(description="What the owner expects from a stay.")
    least_kwh: AnyNonNegative | None = Field(
        None, description="What it must get; by default `expected_kwh`."
    )
    max_kwh: AnyNonNegative | None = Field(
        None, description="What it has room for; by default `expected_kwh`."
    )
    efficiency: AnyEfficiency = Field(1.0, description="Of charging.")
    shortfall_price: AnyNonNegative = Field(0.0, description="Per MWh below `expected_kwh`.")
    midnight_price: AnyNonNegative = Field(
        0.0, description="Per MWh behind the baseline when a plan ends during its stay."
    )


class HeatPump(Device):
    power_kw: AnyPositive = Field(description="Largest electric power.")
    cop: AnyPositive = Field(description="Heat per unit of electricity.")
    conductance_kw_per_k: AnyPositive = Field(description="The building's heat loss.")
    capacitance_kwh_per_k: AnyPositive = Field(description="Its thermal mass.")
    setpoint_c: AnyNumber = Field(20.0, description="The indoor temperature, also at the start.")
    band_k: AnyNonNegative = Field(1.0, description="How far it may be off, each way.")
    cold_price: AnyNonNegative = Field(0.0, description="Per K and hour below the baseline.")
    warm_price: AnyNonNegative = Field(0.0, description="Per K and hour above it.")
    cold_energy_price: AnyNonNegative = Field(
        0.0,
        description="This price, times the MWh that warm the building by 1 K, is added to "
        "`cold_price`.",
    )
    warm_energy_price: AnyNonNegative = Field(0.0, description="The same, added to `warm_price`.")


class CurtailableDevice(Device):
    capacity_mw: AnyPositive = Field(description="Rated power.")
    profile: Series = Field(1.0, description="The baseline, as a share of the capacity.")
    curtailable: AnyShare = Field(1.0, description="The share of the baseline that may be cut.")
    price: AnyNonNegative = Field(0.0, description="Per MWh that is cut.")


class OwnDevices(Table):
    type: Name = Field(description="The name of a device type of your own.")
    count: Count = Field(1, description="How many there are.")
    parameters: dict[str, float | int | str | bool | list[float]] = Field(
        {}, description="Passed to its `build` by keyword."
    )


class Connection(Table):
    max_import_mw: Series | None = Field(
        None, description="The most that all behind its meter may draw."
    )
    max_export_mw: Series | None = Field(
        None, description="The most that all behind its meter may feed in."
    )
    contracted_mw: NonNegative | None = Field(
        None, description="Of a connection: the import above which `tariff.excess_price` is due."
    )
    batteries: list[Battery] = Field([], description="Batteries.")
    evs: list[Ev] = Field([], description="Electric vehicles.")
    heat_pumps: list[HeatPump] = Field([], description="They need `weather.outdoor_c`.")
    pv: list[CurtailableDevice] = Field([], description="Curtailable PV.")
    loads: list[CurtailableDevice] = Field([], description="Curtailable loads.")
    devices: list[OwnDevices] = Field(
        [], description="Devices of [your own types](extending.md#a-device-type)."
    )


class StrategySpec(Table):
    name: str = Field(
        "truthful", description="One of [the strategies](strategies.md), or one of your own."
    )
    parameters: dict[str, float | int | str | bool] = Field(
        {}, description="Passed to it by keyword."
    )


class AggregatorSpec(Connection):
    name: Name = Field(description="Unique among all parties.")
    parent: Name | None = Field(None, description="A DSO or another aggregator.")
    bus: int | None = Field(None, description="Its bus in the grid, if its parent is a DSO.")
    buses: Annotated[list[int], Field(min_length=1)] | None = Field(
        None, description="Instead of `bus`: a copy at each, with the bus after its name."
    )
    spread: Literal["even", "load"] | None = Field(
        None,
        description="Its devices are a total, shared among `buses` or all with a load: `even`ly, "
        "or by `load`.",
    )
    appliances: list[Appliance] = Field([], description="Prosumers' shiftable appliances.")
    adjustable_loads: list[AdjustableLoad] = Field([], description="Prosumers' adjustable loads.")
    homes: Annotated[int, Field(ge=0, le=100_000)] = Field(
        0, description="Prosumers drawn from the seed."
    )
    owners: Count | None = Field(
        None,
        description="How many owners its listed devices have, for "
        "[protections](privacy.md#households).",
    )
    power_factor: Efficiency = Field(
        1.0,
        description="The power factor of all behind its meter, if its parent is a DSO. Consuming "
        "draws reactive power.",
    )
    strategy: StrategySpec = Field(
        StrategySpec(),
        description="How it bids, or which costs it reports for its own devices; by default "
        "truthfully.",
    )


class Households(Connection):
    count: Count = Field(1, description="How many there are at each bus, or in all with `spread`.")
    spread: Literal["even", "load"] | None = Field(
        None, description="`count` is a total, shared among the buses `even`ly or by `load`."
    )
    buses: list[int] | None = Field(None, description="By default, every bus that has a load.")


FLEET_KEYS: dict[str, type[Device]] = {
    "batteries": Battery,
    "evs": Ev,
    "heat_pumps": HeatPump,
    "pv": CurtailableDevice,
    "loads": CurtailableDevice,
}
