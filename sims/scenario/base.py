"""The building blocks of the schema: a strict table, names, numbers and series."""

import unicodedata
from difflib import SequenceMatcher, get_close_matches
from typing import Annotated, Any, Literal, TypeAlias

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Field,
    RootModel,
    Tag,
    model_validator,
)
from pydantic_core import PydanticCustomError


def at_least(least: float) -> AfterValidator:
    """For a positive number that the models divide by."""

    def check(value: float) -> float:
        if value < least:
            raise ValueError(f"is {value:g}, below the limit of {least:g}. Check its unit")
        return value

    return AfterValidator(check)


Positive: TypeAlias = Annotated[float, Field(gt=0), at_least(1e-15)]
NonNegative: TypeAlias = Annotated[float, Field(ge=0)]
Share: TypeAlias = Annotated[float, Field(ge=0, le=1)]


def nearest(word: str, known: list[str]) -> str:
    """A hint for a word that is not among `known`."""
    if close := get_close_matches(word, known, cutoff=0.5):
        # Of equally close ones, the first that is known.
        best = max(
            sorted(close, key=known.index), key=lambda k: SequenceMatcher(None, k, word).ratio()
        )
        return f'Did you mean "{best}"?'
    return f"Known: {', '.join(known)}." if known else "There is none."


class Table(BaseModel):
    """A TOML table that takes no unknown key and converts no text to a number."""

    model_config = ConfigDict(strict=True, frozen=True, allow_inf_nan=False, extra="forbid")

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, data: Any) -> Any:
        known = [field.alias or name for name, field in cls.model_fields.items()]
        for key in data if isinstance(data, dict) else ():
            if key not in known:
                hint = nearest(str(key), known)
                raise PydanticCustomError("unknown_key", "{hint}", {"key": key, "hint": hint})
        return data


def _check_name(name: str) -> str:
    if not name.strip() or "/" in name or not name.isprintable():
        raise ValueError(f'is {name[:60]!r}, but it must be printable text without "/"')
    return unicodedata.normalize("NFC", name)  # an accent is one name, however it is stored


Name: TypeAlias = Annotated[str, AfterValidator(_check_name)]


class ListSeries(RootModel[list[float]]):
    """One value for each PTU of the horizon."""

    model_config = ConfigDict(strict=True, frozen=True, allow_inf_nan=False)


class TableFile(Table):
    file: str = Field(description="A CSV or xlsx file, relative to the scenario.")
    where: dict[str, str | int] = Field({}, description="Keeps the rows with these values.")
    timezone: str | None = Field(
        None, description="Of stamps without an offset; by default the scenario's."
    )
    date_order: Literal["day-first", "month-first"] | None = Field(
        None, description="`day-first` or `month-first`, if no date shows it."
    )
    decimal: Literal[".", ","] | None = Field(
        None, description="The decimal mark, if no number shows it."
    )
    encoding: str | None = Field(None, description="Of a file that is not Unicode, as `cp1250`.")
    sheet: str | None = Field(None, description="Of a workbook that holds several tables.")


def _check_fill(fill: Any) -> Any:
    if isinstance(fill, bool) or not (isinstance(fill, int | float) or fill in _FILLS):
        raise ValueError('must be "previous", "linear" or a number')
    if isinstance(fill, int | float) and not abs(fill) < 1e300:
        raise ValueError("must be a finite number")
    return fill


_FILLS = ("previous", "linear", None)


class FileSeries(TableFile):
    column: str | None = Field(None, description="A unique part of the value column's name.")
    time_column: str | None = Field(None, description="Likewise, if several columns hold times.")
    stamped: Literal["start", "end"] | None = Field(
        None, description="Whether a stamp marks the `start` or the `end` of its interval."
    )
    unit: str | None = Field(
        None, description='Replaces the unit in the header; `""` takes the values as they are.'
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
