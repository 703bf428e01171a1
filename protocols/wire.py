"""How a message is frozen, checked and turned into bytes."""

from enum import StrEnum
from operator import methodcaller
from typing import Annotated, Any, ClassVar, TypeAlias

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, GetPydanticSchema
from pydantic_core import core_schema


class Role(StrEnum):
    CLOCK = "clock"
    PLANT = "plant"
    TSO = "tso"
    MARKET = "market operator"
    DSO = "dso"
    AGGREGATOR = "aggregator"


Route: TypeAlias = tuple[Role, Role]
PARTIES: list[Role] = [role for role in Role if role not in (Role.CLOCK, Role.PLANT)]


def _frozen_array(dtype: type) -> GetPydanticSchema:
    empty: NDArray[Any] = np.empty(0, dtype)
    empty.flags.writeable = False

    def freeze(values: Any) -> NDArray[Any]:
        if type(values) is tuple and not values:
            return empty
        # A copy, so that no memory is shared between the sender and the recipient.
        array: NDArray[Any] = np.array(values, dtype=dtype)
        array.setflags(write=False)
        return array

    schema = core_schema.no_info_plain_validator_function(
        freeze,
        serialization=core_schema.plain_serializer_function_ser_schema(
            methodcaller("tolist"), when_used="json"
        ),
    )
    return GetPydanticSchema(lambda *_: schema)


Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
FloatField: TypeAlias = Annotated[Floats, _frozen_array(np.float64)]
IntField: TypeAlias = Annotated[Ints, _frozen_array(np.int64)]


class Payload(BaseModel):
    """Frozen, typed data that can be part of a message."""

    model_config = ConfigDict(frozen=True, extra="forbid", ser_json_inf_nan="strings")


class Message(Payload):
    """Something one party tells another. `routes` says which role may tell which."""

    routes: ClassVar[frozenset[Route]]
    rare: ClassVar[tuple[str, ...]] = ()  # fields that add nothing to the traffic while unset

    def encode(self) -> bytes:
        """The message as it would travel: UTF-8 JSON, which `model_validate_json` reads back."""
        if not self.rare:
            return self.__pydantic_serializer__.to_json(self)
        unset = {n for n in self.rare if (value := getattr(self, n)) is None or value is False}
        return self.__pydantic_serializer__.to_json(self, exclude=unset or None)


def between(senders: Role | list[Role], recipients: Role | list[Role]) -> frozenset[Route]:
    """Every route from one of `senders` to one of `recipients`."""
    origins = [senders] if isinstance(senders, Role) else senders
    ends = [recipients] if isinstance(recipients, Role) else recipients
    return frozenset((origin, end) for origin in origins for end in ends)
