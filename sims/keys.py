"""What all keys are made of: a strict table, names and numbers."""

import unicodedata
from difflib import SequenceMatcher, get_close_matches
from typing import Annotated, Any, TypeAlias

from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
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


Efficiency: TypeAlias = Annotated[float, Field(gt=0, le=1), at_least(0.01)]
