"""A bidder that learns its markup by trial and error: an epsilon-greedy bandit."""

import numpy as np

from flexcosim.agents.bidding.strategy import Observation, Strategy

_MOST_LEVELS = 1_000_000  # each is tried once first, and no run has more PTUs


class Learner(Strategy):
    """Tries each of `levels` markups from 0 to `highest`, and then mostly the one that paid best.

    It explores less and less often, and weighs recent profits more, since its rivals learn too.
    """

    def __init__(
        self, highest: float, levels: int = 6, patience: float = 20.0, step: float = 0.2
    ) -> None:
        if not (highest > 0 and patience > 0 and 0 < step <= 1):
            raise ValueError("highest and patience must be above 0, and step in (0, 1]")
        if not isinstance(levels, int) or not 2 <= levels <= _MOST_LEVELS:
            raise ValueError(f"levels must be a whole number from 2 to {_MOST_LEVELS:,}")
        self._markups = np.linspace(0, highest, levels)
        self._patience, self._step = patience, step
        self._value, self._tries = np.zeros(levels), np.zeros(levels)
        self._chosen: int | None = None

    def bid(self, seen: Observation) -> float:
        last = self._chosen
        # An experimenter may have overruled it, and that profit says nothing of its own choice.
        if last is not None and seen.markup_up == seen.markup_down == self._markups[last]:
            self._tries[last] += 1
            weight = max(1 / self._tries[last], self._step)
            self._value[last] += weight * (seen.market_profit - self._value[last])
        self._chosen = self._choose()
        return float(self._markups[self._chosen])

    def _choose(self) -> int:
        if not self._tries.all():
            return int(self.rng.choice(np.flatnonzero(self._tries == 0)))
        if self.rng.random() < 1 / (1 + (self._tries.sum() / self._patience) ** 2):
            return int(self.rng.integers(self._markups.size))
        return int(self.rng.choice(np.flatnonzero(self._value == self._value.max())))
