"""The keys of grid tariffs, operating envelopes and dimming."""

from typing import Annotated, Literal

from pydantic import Field

from flexcosim.sims.keys import NonNegative, Positive, Table
from flexcosim.sims.readers.keys import Series
from flexcosim.sims.scenario.devices import LocalTime


class TariffBand(Table):
    start: LocalTime = Field(description="A local time, every day.")
    end: LocalTime = Field(description="The first such time after the start.")
    price: NonNegative = Field(description="Per MWh imported. Bands that overlap add up.")


class Tariff(Table):
    energy: Series | None = Field(None, description="Per MWh that a connection imports.")
    time_of_use: list[TariffBand] = Field([], description="Hours in which importing costs more.")
    peak: NonNegative | None = Field(
        None, description="Per MW of a connection's highest import in a PTU, for each local day."
    )
    monthly_peak: NonNegative | None = Field(
        None,
        description="Per MW of a connection's highest import in a PTU, for each calendar month. A "
        "part of a month pays that part.",
    )
    contracted_mw: NonNegative | None = Field(
        None, description="The capacity of each connection that has no `contracted_mw` of its own."
    )
    excess_price: NonNegative | None = Field(
        None, description="Per MWh that a connection imports above its contracted capacity."
    )
    dynamic: NonNegative | None = Field(
        None,
        description="Per MWh. Each round raises the tariff by this, times the share by which the "
        "plans overload the grid.",
    )
    dynamic_rounds: Annotated[int, Field(ge=2, le=1000)] = Field(
        8, description="How often, at most, the DSO asks for plans before it sets that tariff."
    )

    @property
    def present(self) -> bool:
        return bool(self.model_dump(exclude_defaults=True, exclude={"dynamic_rounds"}))


class Envelopes(Table):
    sharing: Literal["equal", "by-rating"] = Field(
        "equal",
        description="`equal` gives each household the same power, and `by-rating` the same share "
        "of its devices' ratings.",
    )
    margin: Annotated[float, Field(ge=0, le=10)] = Field(
        2.0, description="The forecast error that the day's envelopes bear, in standard deviations."
    )
    payment: NonNegative = Field(
        0.0, description="Per MW and hour by which an envelope is below a connection's rating."
    )


class Dimming(Table):
    least_kw: Positive = Field(4.2, description="What each charger and heat pump may always draw.")
    delay_minutes: NonNegative = Field(
        5.0, description="From a PTU's start until a new limit acts. At most the PTU's length."
    )
