"""The entries of one device list as arrays, with a value for each device, given or drawn."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import time
from typing import Any, Generic, TypeVar

import numpy as np

from flexcosim.protocols.wire import Floats
from flexcosim.sims.building.draws import Draws
from flexcosim.sims.errors import InputError
from flexcosim.sims.scenario.devices import Device, Uniform

D = TypeVar("D", bound=Device)
MINUTES_A_DAY = 1440


@dataclass(frozen=True)
class Parameters(Generic[D]):
    entries: Sequence[D]
    kind: str
    owner: str
    key: str
    draws: Draws

    def repeated(self, values: Any) -> Any:
        """From a value or a row for each entry to one for each device."""
        return np.repeat(values, [entry.count for entry in self.entries], axis=0)

    def names(self) -> list[str]:
        names: list[str] = []
        for entry in self.entries:
            if entry.name is not None and entry.count == 1:
                names.append(entry.name)
            else:
                first = len(names) if entry.name is None else 0
                names += [f"{entry.name or self.kind}{first + i + 1}" for i in range(entry.count)]
        return names

    def column(
        self, field: str, default: Floats | None = None, stream: str | None = None
    ) -> Floats:
        """Keys that name the same `stream` share their draws. Times are minutes of the day."""
        parts = []
        for number, entry in enumerate(self.entries):
            value = getattr(entry, field)
            if isinstance(value, Uniform):
                names = ("fleet", self.owner, self.kind, str(number), stream or field)
                parts.append(_between(value.uniform, self.draws.stream(*names).random(entry.count)))
            else:
                parts.append(np.full(entry.count, _as_number(value)))
        values = np.concatenate(parts)
        return values if default is None else np.where(np.isnan(values), default, values)

    def refusal(self, device: int, problem: str) -> InputError:
        entry = self.repeated(np.arange(len(self.entries)))[device]
        return InputError(
            f'{self.key}[{entry}]: {self.names()[device]} of "{self.owner}" {problem}.'
        )


def _as_number(value: Any) -> float:
    if isinstance(value, time):
        return 60 * value.hour + value.minute + value.second / 60
    return float(value) if isinstance(value, int | float) else np.nan


def _between(ends: list[Any], shares: Floats) -> Floats:
    low, high = ends
    start, span = _as_number(low), _as_number(high) - _as_number(low)
    if isinstance(low, time):
        return np.round(start + shares * (span % MINUTES_A_DAY)) % MINUTES_A_DAY
    return start + shares * span
