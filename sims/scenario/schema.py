"""The scenario format. Each key's description is the source of docs/scenario-keys.md."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from flexcosim.sims.horizon import Time
from flexcosim.sims.keys import NonNegative, Positive, Table
from flexcosim.sims.readers.keys import Series
from flexcosim.sims.scenario.activation import ActivationSpec
from flexcosim.sims.scenario.aggregation import Aggregation
from flexcosim.sims.scenario.devices import AggregatorSpec
from flexcosim.sims.scenario.fsps import Assessment, FspSpec
from flexcosim.sims.scenario.instruments import Dimming, Envelopes, Tariff
from flexcosim.sims.scenario.operators import DsoSpec, TsoSpec
from flexcosim.sims.scenario.privacy import FaultsSpec, Protections
from flexcosim.sims.scenario.prosumers import Milp, ProsumersSpec
from flexcosim.sims.scenario.surprises import Outage, SurprisesSpec

FORMAT = 1
VALUED_HOURS = 4.0  # after the run: their mean price is the worth of what is left in store


def _bus_keys(table: Any) -> Any:
    if not isinstance(table, dict):
        return table
    for key in table:
        if not str(key).isdecimal():
            raise ValueError(f'has the key "{key}", but its keys must be bus numbers')
    return {int(key): value for key, value in table.items()}


class Prices(Table):
    energy: Series | None = Field(None, description="The wholesale price, per MWh.")
    day_ahead: Literal["given", "cleared"] = Field(
        "given",
        description="DSOs plan on `energy` as `given`, or on prices `cleared` with the TSO.",
    )
    reserve_up: Series | None = Field(
        None, description="Per MW and hour; by default none is bought."
    )
    reserve_down: Series | None = Field(
        None, description="Per MW and hour; by default none is bought."
    )
    real_time: Series | None = Field(
        None, description="Per MWh, for adjustable loads; by default the nodal price."
    )
    imbalance: Series | None = Field(
        None, description="The price of imbalance, per MWh; by default each PTU's price at the bus."
    )


class Forecasts(Table):
    error_hours: NonNegative = Field(
        1.0, description="The time in which an error's correlation falls to 1/e."
    )
    lookahead_hours: Annotated[float, Field(ge=0, le=72)] = Field(
        12.0, description="In `run`, how far plans reach past their day. With 0 nobody looks ahead."
    )
    window_ptus: Annotated[int, Field(ge=0, le=1000)] = Field(
        12,
        description="In `run`, how many PTUs the TSO plans in each clearing. They reach no "
        "further than `lookahead_hours`.",
    )
    beyond: dict[str, list[float]] = Field(
        {},
        description="The values of a series after the run's end, under that series' dotted key. "
        "For a series from a file, they are filled in for you.",
    )

    @property
    def hours_beyond(self) -> float:
        """How far the series must go on past the run."""
        return max(self.lookahead_hours, VALUED_HOURS)


class Weather(Table):
    outdoor_c: Series | None = Field(None, description="The outdoor temperature.")


class Market(Table):
    scheme: str = Field("admm", description="One of [the schemes](market.md#schemes), or your own.")
    parameters: dict[str, dict[str, float | int | str | bool]] = Field(
        {},
        description="The arguments of `configure` for a scheme of your own, under that scheme's "
        "name.",
    )
    need_mw: Annotated[dict[int, Series], BeforeValidator(_bus_keys)] = Field(
        {},
        description="Load that nobody forecast, by bus of the TSO. A positive value is a need for "
        "upward flexibility.",
    )
    unserved_price: Positive = Field(
        3000.0, description="Per MWh of need that nobody meets, in either direction."
    )
    settlement: Literal["clearing-price", "bid"] = Field(
        "clearing-price", description="Pay the price at the bus, or each seller's own bid."
    )
    bid_steps: Annotated[int, Field(ge=1, le=1000)] = Field(
        4, description="Most steps, each way, in an aggregator's bid curve."
    )
    curve_steps: Annotated[int, Field(ge=1, le=1000)] = Field(
        8, description="Under `hierarchical`, the most steps in a DSO's bid curve."
    )
    recovery_hours: Positive = Field(
        1.0, description="The time constant with which devices return to their plan."
    )
    rho: Annotated[float, Field(ge=1e-4, le=1e6)] = Field(
        1.0,
        description="ADMM's penalty, per MWh and MW. With `adaptive_rho` it is only the first "
        "value, and counts in price units.",
    )
    adaptive_rho: bool = Field(
        True, description="`false` gives the paper's rounds: a fixed penalty, no acceleration."
    )
    warm_start: bool = Field(True, description="Start each PTU from the last one's result.")
    tolerance: Positive = Field(
        1e-6, description="ADMM stops when both of its squared residuals are below this."
    )
    max_rounds: Annotated[int, Field(ge=1)] = Field(
        300, description="After this many rounds, ADMM stops and the PTU counts as unconverged."
    )
    day_ahead_rounds: Annotated[int, Field(ge=1)] = Field(
        60, description="The most rounds of ADMM on a `cleared` day."
    )


class Output(Table):
    detail: Literal["full", "days"] = Field(
        "full",
        description="`full` keeps every PTU and message. `days` keeps "
        "[totals by day](results.md#long-runs) and the worst day, and gives the same summary.",
    )


class Scenario(Table):
    format: Literal[1] = Field(description="The version of this format.")
    description: str = Field("", description="Free text, kept with the results.")
    seed: Annotated[int, Field(ge=0, lt=2**63)] = Field(
        0, description="Fixes every random draw, so that a run can be repeated."
    )
    time: Time = Field(description="When the run starts, and how long it lasts.")
    prices: Prices = Field(Prices(), description="Prices from outside the simulation.")
    forecasts: Forecasts = Field(Forecasts(), description="Forecast errors, and the look-ahead.")
    weather: Weather = Field(
        Weather(), description="The weather, which is the same for all devices."
    )
    market: Market = Field(Market(), description="The PTU market.")
    tariff: Tariff = Field(
        Tariff(), description="The DSOs' [grid tariff](instruments.md), in `run`."
    )
    instruments: list[Literal["envelopes", "dimming"]] = Field(
        [], description="How DSOs [limit their connections](instruments.md), in `run`."
    )
    envelopes: Envelopes = Field(Envelopes(), description="Settings of that instrument.")
    dimming: Dimming = Field(Dimming(), description="Settings of that instrument.")
    aggregation: Aggregation = Field(Aggregation(), description="How aggregators make offers.")
    activation: ActivationSpec = Field(ActivationSpec(), description="The DSOs' day-ahead plan.")
    prosumers: ProsumersSpec = Field(ProsumersSpec(), description="The exchange with prosumers.")
    milp: Milp = Field(Milp(), description="Unit commitment and the rescheduling of appliances.")
    protections: Protections = Field(
        Protections(),
        description="[Protections of privacy](privacy.md#protections), in `run` and `study "
        "market`.",
    )
    faults: FaultsSpec = Field(
        FaultsSpec(),
        description="[Lost and late messages](faults.md), in `run` and `study market`.",
    )
    surprises: SurprisesSpec = Field(
        SurprisesSpec(),
        description="Devices that [do otherwise than told](surprises.md), in `run`.",
    )
    outages: list[Outage] = Field([], description="Of lines, units and aggregators, in `run`.")
    tso: TsoSpec | None = Field(None, description="The transmission system.")
    dsos: list[DsoSpec] = Field([], description="The feeders.")
    aggregators: list[AggregatorSpec] = Field([], description="The aggregators.")
    fsps: list[FspSpec] = Field([], description="The flexibility service providers.")
    assessment: Assessment = Field(Assessment(), description="How FSPs score their portfolios.")
    output: Output = Field(Output(), description="How much `run` keeps.")

    @property
    def uncertain(self) -> bool:
        """Whether it has keys for surprises or outages."""
        return self.surprises.present or bool(self.outages)

    @property
    def missed_price(self) -> float:
        given = self.surprises.missed_price
        return self.market.unserved_price if given is None else given
