"""The errors that users meet."""

from collections.abc import Iterator
from contextlib import contextmanager


class FlexcosimError(Exception):
    """The base of `InputError` and `RunError`. Catch it to catch both."""


class InputError(FlexcosimError, ValueError):
    """A scenario, a file or an argument is wrong. The command exits with 2."""


class RunError(FlexcosimError, RuntimeError):
    """Valid input led to a problem that could not be solved or saved. The command exits with 1."""


@contextmanager
def within_memory(place: str) -> Iterator[None]:
    """Turn running out of memory into a `RunError`, which starts with `place`."""
    try:
        yield
    except MemoryError as error:
        detail = f" ({error})" if str(error) else ""
        raise RunError(
            f"{place}: the memory ran out{detail}. Use fewer devices, PTUs or workers, or a "
            "machine with more memory."
        ) from None
