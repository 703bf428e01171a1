"""Refusals that print the entry of a scenario with which the file would be read."""

import json
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeAlias

from flexcosim.sims.errors import InputError

Keys: TypeAlias = Mapping[str, Any]
_MOST_ENTRIES = 4


class Unsettled(InputError):
    """A file leaves something open, and each of `options` holds keys that would settle it.

    A key whose value is None must be removed from the entry.
    """

    def __init__(self, message: str, options: Iterable[Keys] = ()) -> None:
        super().__init__(message)
        self.options = list(options)


def either(key: str, values: Iterable[Any]) -> list[Keys]:
    """Returns an option for each value that the key could have."""
    return [{key: value} for value in dict.fromkeys(values)]


@contextmanager
def offering_entries(entry: Keys, year: int | None = None) -> Iterator[None]:
    """Ends a refusal with the user's own entry, once for each option that would settle it.

    `year` is offered for dates that have none.
    """
    try:
        yield
    except Unsettled as error:
        options = [{"year": year} if year and "year" in keys else keys for keys in error.options]
        entries = [_toml({**entry, **keys}) for keys in options[:_MOST_ENTRIES]]
        lead = "Write the entry that fits the file:" if entries[1:] else "The entry would be:"
        message = "\n  ".join([f"{error} {lead}", *entries]) if entries else str(error)
        raise InputError(message) from None


def _toml(value: Any) -> str:
    if isinstance(value, Mapping):
        pairs = (
            f"{key if re.fullmatch('[A-Za-z0-9_-]+', key) else _toml(key)} = {_toml(item)}"
            for key, item in value.items()
            if item is not None
        )
        return f"{{ {', '.join(pairs)} }}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_toml, value))}]"
    return json.dumps(value, ensure_ascii=False) if isinstance(value, str | bool) else str(value)
