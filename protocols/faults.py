"""An imperfect wire, in simulated seconds since a stage opened.

A sender repeats a message until it is acknowledged, or its patience or the stage's time runs out.
The recipient acts on the first copy, and discards the rest by their sequence number.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

_PATIENCE = 0.1  # of a stage's deadline, so that one silent party cannot use it all up


class Transit(NamedTuple):
    copies: int  # that went on the wire
    delivered: bool
    seconds: float  # when it arrived, or else when its sender gave up


@dataclass(frozen=True)
class Faults:
    loss: float
    duplicates: float
    delay_s: float  # the mean of an exponential distribution
    timeout_s: float
    deadlines_s: Mapping[str, float]  # by stage
    silences: tuple[tuple[str, range], ...]  # who, and in which PTUs


class Wire:
    """One stage of one PTU. Each link has its own stream, so no order of work changes a draw."""

    def __init__(
        self, faults: Faults, ptu: int, stage: str, stream: Callable[..., np.random.Generator]
    ) -> None:
        self._faults, self._deadline = faults, faults.deadlines_s[stage]
        self._silent = {name for name, ptus in faults.silences if ptu in ptus}
        self._stream, self._place = stream, ("faults", str(ptu), stage)
        self._links: dict[tuple[str, str], np.random.Generator] = {}

    def transmit(self, sender: str, recipient: str, now: float) -> Transit:
        if now >= self._deadline:
            return Transit(0, False, now)
        faults, link = self._faults, (sender, recipient)
        if link not in self._links:
            self._links[link] = self._stream(*self._place, *link)
        rng, loss = self._links[link], 1.0 if self._silent & set(link) else faults.loss

        def crossing() -> float:
            return np.inf if rng.random() < loss else rng.exponential(faults.delay_s)

        given_up = min(now + _PATIENCE * self._deadline, self._deadline)
        copies, arrival, acknowledged = 0, np.inf, np.inf
        while now < min(given_up, acknowledged):
            copies += 1 + (rng.random() < faults.duplicates)
            there = now + crossing()
            arrival, acknowledged = min(arrival, there), min(acknowledged, there + crossing())
            now += faults.timeout_s
        return Transit(copies, arrival <= given_up, min(arrival, given_up))
