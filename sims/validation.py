"""Turns the schema's complaints into one plain sentence."""

from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from flexcosim.sims.errors import InputError

M = TypeVar("M", bound=BaseModel)


def validated(model: type[M], data: Any) -> M:
    try:
        return model.model_validate(data)
    except ValidationError as error:
        raise InputError(explain(error)) from None


def check_given(model: type[BaseModel], data: dict[str, Any]) -> None:
    """Check the keys that are there, though others may be missing."""
    try:
        model.model_validate(data)
    except ValidationError as failure:
        for error in failure.errors():
            if error["type"] != "missing" or len(error["loc"]) > 1:
                raise InputError(_sentence(error)) from None


def explain(failure: ValidationError) -> str:
    """The first fault, by its key."""
    return _sentence(failure.errors()[0])


def _sentence(error: ErrorDetails) -> str:
    parts, kind, message = list(error["loc"]), error["type"], error["msg"]
    if kind == "unknown_key":
        parts.append(str(error["ctx"]["key"]))
    key = "".join(
        f"[{part}]" if isinstance(part, int) else f".{part}"
        for part in parts
        if not str(part).startswith("<")  # the tag of a union's member
    ).lstrip(".")
    if kind == "unknown_key":
        return f"{key} is not a known key. {message}"
    if kind == "missing":
        return f"{key} is missing."
    if kind == "value_error":
        return f"{key} {message.removeprefix('Value error, ')}."
    if kind in ("too_short", "too_long"):
        bound = error["ctx"].get("min_length") or error["ctx"]["max_length"]
        side = "at least" if kind == "too_short" else "at most"
        return f"{key} has {len(error['input'])} entries, but it should have {side} {bound}."
    rule = "should be a table" if kind == "model_type" else message.removeprefix("Input ")
    given = " ".join(repr(error["input"]).splitlines())
    given = given if len(given) < 60 else given[:57] + "..."
    return f"{key} is {given}, but it {rule}.{_hint(error)}"


def _hint(error: ErrorDetails) -> str:
    given = error["input"]
    if error["loc"][-1:] == ("<number>",) and not isinstance(given, int | float):
        return ' A series may also be a list with a number for each PTU, or {file = "name.csv"}.'
    if isinstance(given, str) and error["type"] in ("time_type", "date_type", "datetime_type"):
        return " Write it without quotes."
    return ""
