"""The keys of aggregators and their devices."""

from datetime import time
from typing import Annotated, TypeAlias

from pydantic import Field

from flexcosim.sims.scenario.base import Name, NonNegative, Positive, Share, Table

Efficiency: TypeAlias = Annotated[float, Field(gt=0, le=1)]


class Balancing(Table):
    times: list[time] = Field(description="Local times at which the owner wants its level back.")
    surplus_price: NonNegative = Field(description="Per MWh above the day's starting level.")
    deficit_price: NonNegative = Field(description="Per MWh below it.")


class Battery(Table):
    power_mw: Positive = Field(description="Largest power, in either direction.")
    capacity_mwh: Positive = Field(description="Usable energy.")
    soc: Share = Field(0.5, description="State of charge at the start.")
    efficiency: Efficiency = Field(1.0, description="Of charging, and again of discharging.")
    discharge_efficiency: Efficiency | None = Field(None, description="If it differs.")
    wear_cost: NonNegative = Field(0.0, description="Per MWh charged or discharged.")
    return_to_start: bool = Field(False, description="It must end each day at `soc`.")
    balancing: Balancing | None = Field(None, description="Compensation for a changed level.")


class AggregatorSpec(Table):
    name: Name = Field(description="Unique among all parties.")
    parent: Name | None = Field(None, description="A DSO.")
    bus: int | None = Field(None, description="Its bus in the DSO's grid.")
    batteries: list[Battery] = Field([], description="Batteries.")
