"""The keys that say how to read a file, and the forms that a series can take."""

from datetime import date
from typing import Annotated, Any, Literal, TypeAlias

from pydantic import (
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Field,
    RootModel,
    Tag,
)

from flexcosim.sims.keys import Table


class ListSeries(RootModel[list[float]]):
    """A list holds one value for each PTU of the horizon."""

    model_config = ConfigDict(strict=True, frozen=True, allow_inf_nan=False)


Wanted: TypeAlias = str | int | list[str | int]


def _check_wanted(wanted: Any) -> Any:
    values = wanted if isinstance(wanted, list) else [wanted]
    if not values or any(type(value) not in (str, int) for value in values):
        raise ValueError("must be text, a whole number, or a list of them")
    return wanted


def _check_columns(names: Any) -> Any:
    listed = names if isinstance(names, list) else [names]
    if not listed or not all(isinstance(name, str) for name in listed):
        raise ValueError("must be a column's name, or a list of names")
    return names


def _check_mark(mark: Any) -> Any:
    if type(mark) not in (str, int, float):
        raise ValueError("must be text or a number")
    return mark


Columns: TypeAlias = Annotated[str | list[str], BeforeValidator(_check_columns)]


class TableFile(Table):
    file: str = Field(description="A CSV or xlsx file, relative to the scenario.")
    where: dict[str, Annotated[Wanted, BeforeValidator(_check_wanted)]] = Field(
        {}, description="Keeps the rows with these values. A list allows several."
    )
    timezone: str | None = Field(
        None,
        description="The time zone of time stamps without an offset, as `Europe/Oslo` or "
        "`UTC-06:00`; by default the scenario's.",
    )
    date_order: Literal["day-first", "month-first"] | None = Field(
        None, description="`day-first` or `month-first`, if no date shows it."
    )
    decimal: Literal[".", ","] | None = Field(
        None, description="The decimal mark, if no number shows it."
    )
    encoding: str | None = Field(None, description="Of a file that is not Unicode, as `cp1250`.")
    sheet: str | None = Field(
        None, description="The sheet to read, if a workbook holds several tables."
    )
    delimiter: Literal[",", ";", "\t", "|", " "] | None = Field(
        None, description='What sets the columns apart. `" "` stands for any run of spaces.'
    )
    header_line: Annotated[int, Field(ge=0)] | None = Field(
        None, description="The line that holds the columns' names, or 0 if there is none."
    )
    first_line: Annotated[int, Field(ge=1)] | None = Field(
        None, description="The first line of values. Lines count from 1, at the top of the file."
    )
    last_line: Annotated[int, Field(ge=1)] | None = Field(
        None, description="The last line of values."
    )
    gaps: list[Annotated[str | int | float, BeforeValidator(_check_mark)]] = Field(
        [], description="Further marks that stand for an empty cell, as `[-999]`."
    )
    time_format: str | None = Field(
        None,
        description="How times are written, in the codes of Python's `strptime`, as "
        "`%d%m%y %Hh%M`. A space joins the cells of several columns. A series has its times in "
        "`time_column`, or else in its first column.",
    )
    year: Annotated[int, Field(ge=1800, le=2300)] | None = Field(
        None, description="The year of dates that have none."
    )


def _check_fill(fill: Any) -> Any:
    if isinstance(fill, bool) or not (isinstance(fill, int | float) or fill in _FILLS):
        raise ValueError('must be "previous", "linear" or a number')
    if isinstance(fill, int | float) and not abs(fill) < 1e300:
        raise ValueError("must be a finite number")
    return fill


_FILLS = ("previous", "linear", None)


class FileSeries(TableFile):
    column: str | None = Field(None, description="A unique part of the value column's name.")
    time_column: Columns | None = Field(
        None,
        description="A unique part of the time column's name, if several columns hold times. A "
        "list names the columns that make up one time, such as a date and a time of day.",
    )
    stamped: Literal["start", "end"] | None = Field(
        None, description="Whether a stamp marks the `start` or the `end` of its interval."
    )
    unit: str | None = Field(
        None, description='Replaces the unit in the header; `""` takes the values as they are.'
    )
    cumulative: bool | None = Field(
        None, description="Whether the values are a meter's running total of energy."
    )
    fill: Annotated[Literal["previous", "linear"] | float | None, BeforeValidator(_check_fill)] = (
        Field(None, description="Fills gaps: `previous`, `linear`, or a number in the key's unit.")
    )
    scale: float = Field(1.0, description="Multiplies the values, once they are in the key's unit.")


class SyntheticSeries(Table):
    synthetic: Literal["price", "load", "pv", "wind", "temperature"] = Field(
        description="A made-up shape that exists for every date."
    )
    scale: float = Field(1.0, description="Multiplies the values.")
    offset: float = Field(0.0, description="Is added after scaling.")


def _series_form(value: Any) -> str:
    if isinstance(value, list | ListSeries):
        return "<list>"
    if isinstance(value, SyntheticSeries) or (isinstance(value, dict) and "synthetic" in value):
        return "<synthetic>"
    return "<file>" if isinstance(value, dict | FileSeries) else "<number>"


Series: TypeAlias = Annotated[
    Annotated[float, Tag("<number>")]
    | Annotated[ListSeries, Tag("<list>")]
    | Annotated[FileSeries, Tag("<file>")]
    | Annotated[SyntheticSeries, Tag("<synthetic>")],
    Discriminator(_series_form),
]


class SessionColumns(Table):
    arrival: Columns = Field(
        description="The column of the date and time of plugging in, or a list of the columns "
        "that make them up."
    )
    departure: Columns = Field(description="The same for unplugging.")
    expected_kwh: str = Field(description="The column of the metered energy.")
    power_kw: str | None = Field(
        None, description="The column of the largest power, if there is one."
    )
    name: str | None = Field(None, description="The column of the session's name, if there is one.")


class SessionFile(TableFile):
    columns: SessionColumns | None = Field(
        None, description="Which column holds what. A log from ElaadNL does not need this."
    )
    impossible: Literal["cap", "drop", "refuse"] = Field(
        "cap",
        description="`cap`, `drop` or `refuse` a session with more energy than fits its stay.",
    )
    first_day: date | None = Field(
        None, description="The log's day that is replayed on the horizon's first."
    )
    energy_unit: str | None = Field(None, description="The unit of the log's energies, as `Wh`.")
    power_unit: str | None = Field(None, description="The unit of the log's powers, as `W`.")
