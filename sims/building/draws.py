"""Series as arrays, and random draws that depend on the seed and a name, and on nothing else."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from flexcosim.protocols.wire import Floats
from flexcosim.sims.errors import InputError
from flexcosim.sims.horizon import Horizon
from flexcosim.sims.readers.keys import ListSeries, Series, SyntheticSeries
from flexcosim.sims.scenario.schema import Scenario
from flexcosim.sims.scenario.synthetic import synthetic


@dataclass(frozen=True)
class Draws:
    horizon: Horizon
    seed: int
    error_hours: float
    beyond: Mapping[str, list[float]] = field(default_factory=dict)  # by key: past the run

    @classmethod
    def of(cls, scenario: Scenario, horizon: Horizon) -> "Draws":
        forecasts = scenario.forecasts
        return cls(horizon, scenario.seed, forecasts.error_hours, forecasts.beyond)

    @property
    def memory(self) -> float:
        """The share of a forecast error that is left a PTU later."""
        return float(np.exp(-self.horizon.hours / self.error_hours)) if self.error_hours else 0.0

    def stream(self, *names: str) -> np.random.Generator:
        digest = hashlib.sha256("/".join(names).encode()).digest()
        return np.random.default_rng([self.seed, int.from_bytes(digest)])

    def errors(self, deviation: float, *names: str) -> Floats:
        """A stationary AR(1) process. A longer horizon leaves its earlier values as they were."""
        errors = self.stream("error", *names).standard_normal(len(self.horizon))
        memory = self.memory
        for ptu in range(1, errors.size):
            errors[ptu] = memory * errors[ptu - 1] + np.sqrt(1 - memory**2) * errors[ptu]
        return deviation * errors

    def series(
        self, spec: Series, key: str, lowest: ArrayLike = -np.inf, highest: ArrayLike = np.inf
    ) -> Floats:
        """A value for each PTU, refused by `key` if it leaves the range."""
        if isinstance(spec, SyntheticSeries):
            values = spec.scale * synthetic(spec.synthetic, self.horizon) + spec.offset
        elif isinstance(spec, ListSeries):
            values = self._continued([*spec.root, *self.beyond.get(key, ())])
        else:
            values = np.full(len(self.horizon), spec, float)
        # What is only looked at must not get a scenario refused.
        past = slice(self.horizon.simulated, None)
        values[past] = np.clip(values, lowest, highest)[past]
        for limit, side, wrong in (
            (lowest, "below", values < np.asarray(lowest)),
            (highest, "above", values > np.asarray(highest)),
        ):
            if wrong.any():
                ptu = int(wrong.argmax())
                raise InputError(
                    f"{key} is {values[ptu]:g} in {self.horizon.describe(ptu)}, {side} its limit "
                    f"of {np.broadcast_to(limit, values.shape)[ptu]:g}."
                )
        return values

    def _continued(self, known: list[float]) -> Floats:
        """Past its end a list repeats the day before, or else holds its last value."""
        values, day = known[: len(self.horizon)], self.horizon.count(24)
        while len(values) < len(self.horizon):
            values.append(values[-day] if len(values) >= day else values[-1])
        return np.array(values, float)
