"""Series as arrays, and random draws that depend on the seed and a name, and on nothing else."""

import hashlib
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from flexcosim.protocols.wire import Floats
from flexcosim.sims.errors import InputError
from flexcosim.sims.horizon import Horizon
from flexcosim.sims.readers.keys import ListSeries, Series, SyntheticSeries
from flexcosim.sims.scenario.synthetic import synthetic


@dataclass(frozen=True)
class Draws:
    horizon: Horizon
    seed: int
    error_hours: float

    def stream(self, *names: str) -> np.random.Generator:
        digest = hashlib.sha256("/".join(names).encode()).digest()
        return np.random.default_rng([self.seed, int.from_bytes(digest)])

    def errors(self, deviation: float, *names: str) -> Floats:
        """A stationary AR(1) process. A longer horizon leaves its earlier values as they were."""
        errors = self.stream("error", *names).standard_normal(len(self.horizon))
        memory = np.exp(-self.horizon.hours / self.error_hours) if self.error_hours else 0.0
        for ptu in range(1, errors.size):
            errors[ptu] = memory * errors[ptu - 1] + np.sqrt(1 - memory**2) * errors[ptu]
        return deviation * errors

    def series(
        self, spec: Series, key: str, lowest: ArrayLike = -np.inf, highest: ArrayLike = np.inf
    ) -> Floats:
        """A value for each PTU, refused by `key` if it leaves the range."""
        if isinstance(spec, SyntheticSeries):
            values = spec.scale * synthetic(spec.synthetic, self.horizon) + spec.offset
        else:
            given = spec.root if isinstance(spec, ListSeries) else spec
            values = np.broadcast_to(np.array(given, float), len(self.horizon)).copy()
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
