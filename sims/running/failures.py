"""Turns an agent's failure into an error for the user."""

from collections.abc import Iterator
from contextlib import contextmanager

from flexcosim.protocols.bus import AgentError
from flexcosim.sims.errors import RunError, within_memory


@contextmanager
def failing_in(place: str) -> Iterator[None]:
    """Turn an agent's failure, or a lack of memory, into a `RunError` that starts with `place`."""
    try:
        with within_memory(place):
            yield
    except AgentError as error:
        raise RunError(f"{place}: {error}.") from None
