"""The keys of a grid: where it comes from, and the form in which results store it."""

import re
from collections import Counter
from pathlib import PurePath
from typing import Annotated, Any, Literal, Self, TypeAlias

from pydantic import Discriminator, Field, Tag, model_validator

from flexcosim.sims.keys import Efficiency, Name, NonNegative, Positive, Share, Table
from flexcosim.sims.readers.keys import Series

MAX_BUSES = 10_000
GRID_SUFFIXES = (".m", ".mat", ".json")
OTHER_GRID_FORMATS = {
    ".dss": "an OpenDSS file",
    ".glm": "a GridLAB-D file",
    ".uct": "a UCTE file",
    ".epc": "a PSLF file",
    **dict.fromkeys((".raw", ".rawx", ".sav"), "a PSS/E file"),
    **dict.fromkeys((".dgs", ".pfd"), "a PowerFactory file"),
    **dict.fromkeys((".pwb", ".aux"), "a PowerWorld file"),
    **dict.fromkeys((".xiidm", ".iidm"), "a PowSyBl file"),
    **dict.fromkeys((".cim", ".rdf"), "a CIM file"),
    **dict.fromkeys((".p", ".pkl", ".pickle"), "a pickle"),
}
SIMBENCH_CODE = re.compile(r"\d+-\w+-[\w.]*-[\w.]*-\d-\w+")

BusNumber: TypeAlias = Annotated[int, Field(gt=-(2**53), lt=2**53)]


class Storage(Table):
    name: Name | None = Field(None, description="By default `storage1` and so on.")
    bus: int = Field(description="As its grid numbers it.")
    power_mw: Positive = Field(description="Largest power, in either direction.")
    capacity_mwh: Positive = Field(description="Usable energy.")
    soc: Share = Field(0.5, description="State of charge at the start and the end of each day.")
    efficiency: Efficiency = Field(1.0, description="Of charging, and again of discharging.")
    wear_cost: NonNegative = Field(0.0, description="Per MWh charged or discharged.")
    charge_mw: NonNegative | None = Field(None, description="Replaces `power_mw` for charging.")
    discharge_mw: NonNegative | None = Field(None, description="Replaces it for discharging.")
    charge_wear_cost: NonNegative | None = Field(
        None, description="Replaces `wear_cost` for each MWh charged."
    )
    discharge_wear_cost: NonNegative | None = Field(
        None, description="Replaces it for each MWh discharged."
    )


class Line(Table):
    start: int = Field(alias="from", description="The bus at one end.")
    end: int = Field(alias="to", description="The bus at the other.")


class GridBus(Table):
    bus: BusNumber = Field(description="Its number.")
    min_voltage_pu: Positive = Field(0.9, description="Lowest voltage.")
    max_voltage_pu: Positive = Field(1.1, description="Highest voltage.")
    shunt_mw: float = Field(0.0, description="Drawn at 1 p.u., as by iron losses.")
    shunt_mvar: float = Field(0.0, description="Likewise; negative for cables and capacitors.")
    joined: list[BusNumber] = Field([], description="Buses that closed switches join to it.")


class GridSubstation(Table):
    bus: int = Field(description="Where the grid is fed.")
    voltage_pu: Positive = Field(1.0, description="Held there.")


class GridLine(Line):
    resistance_pu: float = Field(description="On 1 MVA: ohms divided by the square of the kV.")
    reactance_pu: float = Field(description="Likewise.")
    rating_mva: Positive | None = Field(None, description="Largest apparent power.")
    ratio: Annotated[float, Field(ge=0.5, le=2)] = Field(
        1.0, description="A transformer's off-nominal ratio, at the `from` end."
    )
    shift_degrees: Annotated[float, Field(ge=-180, le=180)] = Field(
        0.0, description="In a TSO's grid: a phase shift that delays the `from` end's voltage."
    )

    @model_validator(mode="after")
    def _check_impedance(self) -> Self:
        if abs(complex(self.resistance_pu, self.reactance_pu)) < 1e-15:
            raise ValueError("has no impedance. List one of its buses as `joined` to the other")
        return self


class GridLoad(Table):
    bus: int = Field(description="Where it draws.")
    mw: float = Field(description="Active power.")
    mvar: float = Field(0.0, description="Reactive power.")
    profile: str | None = Field(None, description="The name of a factor in `profiles`.")
    mvar_profile: str | None = Field(None, description="If it differs for reactive power.")


class GridRenewable(Table):
    name: Name = Field(description="Unique among the operator's units.")
    kind: Literal["pv", "wind", "renewable"] = Field("renewable", description="For the results.")
    bus: int = Field(description="Where it feeds in.")
    capacity_mw: NonNegative = Field(description="Its output at a profile of 1.")
    mvar: float = Field(0.0, description="A fixed reactive output.")
    profile: str | None = Field(None, description="The name of a share in `profiles`.")
    forecast_error: NonNegative = Field(
        0.0, description="Standard deviation, as a share of the forecast."
    )


class GridTables(Table):
    name: str = Field("the grid", description="For messages.")
    buses: list[GridBus] = Field(min_length=2, description="At least two.")
    substations: list[GridSubstation] = Field(min_length=1, description="At least one.")
    lines: list[GridLine] = Field(min_length=1, description="Lines and transformers in service.")
    loads: list[GridLoad] = Field([], description="`load_profile` multiplies them.")
    renewables: list[GridRenewable] = Field([], description="Curtailable, at a bid of 0.")
    storage: list[Storage] = Field([], description="A DSO's own batteries.")
    profiles: dict[str, Series] = Field({}, description="By name.")

    @model_validator(mode="after")
    def _check_references(self) -> Self:
        numbers = Counter(n for bus in self.buses for n in (bus.bus, *bus.joined))
        if (repeated := numbers.most_common(1)[0])[1] > 1:
            raise ValueError(f"has bus {repeated[0]} twice")
        for key in ("substations", "lines", "loads", "renewables", "storage"):
            for number, element in enumerate(getattr(self, key)):
                for field, value in element:
                    if field in ("bus", "start", "end") and value not in numbers:
                        raise ValueError(f"has no bus {value}, which {key}[{number}] names")
                    if (
                        field.endswith("profile")
                        and value is not None
                        and value not in self.profiles
                    ):
                        raise ValueError(f'has no profile "{value}", which {key}[{number}] names')
        return self


class GridSource(Table):
    file: str | None = Field(None, description="MATPOWER `.m` or `.mat`, or pandapower `.json`.")
    simbench: str | None = Field(None, description="Instead of `file`: a SimBench code.")
    ignore: list[str] = Field([], description="Kinds of element to leave out, as `storage`.")
    open_lines: list[Line] = Field([], description="Taken out of service, as to break a loop.")
    forecast_error: NonNegative = Field(0.0, description="Of each of the grid's own renewables.")

    @model_validator(mode="after")
    def _check_source(self) -> Self:
        if (self.file is None) == (self.simbench is None):
            raise ValueError("needs either file or simbench")
        return self


def as_source(value: Any) -> Any:
    """A path or a SimBench code is short for the table that names it."""
    if isinstance(value, PurePath) or (
        isinstance(value, str) and value.lower().endswith((*GRID_SUFFIXES, *OTHER_GRID_FORMATS))
    ):
        return {"file": str(value)}
    if isinstance(value, str) and SIMBENCH_CODE.fullmatch(value):
        return {"simbench": value}
    return value


def _grid_form(value: Any) -> str:
    if isinstance(value, GridTables) or (isinstance(value, dict) and {"buses", "lines"} & {*value}):
        return "<tables>"
    return "<source>" if isinstance(value, dict | GridSource) else "<name>"


AnyGrid: TypeAlias = Annotated[
    Annotated[str, Tag("<name>")]
    | Annotated[GridSource, Tag("<source>")]
    | Annotated[GridTables, Tag("<tables>")],
    Discriminator(_grid_form),
]
