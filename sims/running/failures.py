"""Turns an agent's failure into an error for the user."""

from collections.abc import Iterator
from contextlib import contextmanager

from flexcosim.protocols.bus import AgentError
from flexcosim.sims.errors import RunError


@contextmanager
def failing_in(place: str) -> Iterator[None]:
    try:
        yield
    except AgentError as error:
        raise RunError(f"{place}: {error}.") from None
