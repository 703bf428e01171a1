"""The keys of prosumers, of the DSO's unit commitment, and of mixed-integer problems."""

from typing import Annotated, Self, TypeAlias

from pydantic import Field, model_validator

from flexcosim.sims.keys import NonNegative, Positive, Share, Table
from flexcosim.sims.readers.keys import Series

Ptu: TypeAlias = Annotated[int, Field(ge=1, le=1500)]
Kilowatts: TypeAlias = Annotated[list[NonNegative], Field(min_length=1)]


class Appliance(Table):
    profile_kw: Kilowatts = Field(description="Its cycle, PTU by PTU. It runs once every day.")
    start: Ptu = Field(description="The PTU of the local day in which it usually starts.")
    earliest: Ptu = Field(description="The first PTU in which it may start.")
    latest: Ptu = Field(description="The last.")
    payment: NonNegative | None = Field(None, description="For a move; by default derived.")

    @model_validator(mode="after")
    def _check_window(self) -> Self:
        if not self.earliest <= self.start <= self.latest:
            raise ValueError(
                f"starts in PTU {self.start}, outside {self.earliest} to {self.latest}"
            )
        return self


class AdjustableLoad(Table):
    start: Ptu = Field(description="The PTU of the local day from which the lists count.")
    baseline_kw: Kilowatts = Field(description="Its power, PTU by PTU, every day.")
    min_kw: Kilowatts = Field(description="The least, in the same PTUs.")
    max_kw: Kilowatts = Field(description="The most.")
    price: NonNegative | None = Field(None, description="Per MWh changed; by default derived.")

    @model_validator(mode="after")
    def _check_range(self) -> Self:
        if not len(self.baseline_kw) == len(self.min_kw) == len(self.max_kw):
            raise ValueError("has baseline_kw, min_kw and max_kw of different lengths")
        for number, (low, usual, high) in enumerate(
            zip(self.min_kw, self.baseline_kw, self.max_kw, strict=True)
        ):
            if not low <= usual <= high:
                raise ValueError(
                    f"has baseline_kw[{number}] = {usual:g}, outside {low:g} to {high:g}"
                )
        return self


class ProsumersSpec(Table):
    request_mw: Series | None = Field(
        None, description="The flexibility wanted of all; by default derived from nodal prices."
    )
    request_share: Share = Field(
        0.1, description="Of the baseline's energy, for a derived request."
    )
    mismatch_price: Positive = Field(200.0, description="Per MWh between order and delivery.")
    order_price: NonNegative | None = Field(
        None, description="Per MWh ordered; by default `mismatch_price`, so idling earns nothing."
    )
    day_ahead_share: Share = Field(
        0.2, description="Caps moved cycles against the baseline's energy."
    )
    real_time_share: Share = Field(
        0.04, description="Caps the adjustment against the PTU's baseline."
    )
    payment_share: NonNegative = Field(
        0.3, description="Of the energy's worth, for derived payments."
    )
    max_rounds: Annotated[int, Field(ge=1, le=100)] = Field(
        2, description="Of requests and answers."
    )


class Milp(Table):
    gap: Share = Field(0.005, description="A MILP stops at this relative gap.")
    nodes: Annotated[int, Field(ge=0, le=10**9)] = Field(
        200, description="Or after this many branch-and-bound nodes; with 0, after rounding the LP."
    )
    loss_segments: Annotated[int, Field(ge=1, le=100)] = Field(
        6, description="Of each line's losses in the unit commitment, each way."
    )
