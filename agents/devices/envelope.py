"""Calculations on an `Envelope`, the one linear store that every device is planned as."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from flexcosim.agents.devices.jit import scan
from flexcosim.protocols.local.messages import Envelope
from flexcosim.protocols.wire import Floats, Ints

_NEUTRAL = {
    "initial_mwh": 0.0,
    "retention": 1.0,
    "charge_efficiency": 1.0,
    "discharge_efficiency": 1.0,
    "inflow_mwh": 0.0,
    "baseline_mw": 0.0,
    "min_mwh": -np.inf,
    "max_mwh": np.inf,
    "raise_cost": 0.0,
    "lower_cost": 0.0,
    "surplus_cost": 0.0,
    "deficit_cost": 0.0,
    "keeps_energy": 0.0,
}
_COLUMNS = ("initial_mwh", "retention", "charge_efficiency", "discharge_efficiency", "keeps_energy")


def make_envelope(devices: int, periods: int, **fields: Floats | float) -> Envelope:
    """Describe devices as stores of energy, for `Fleet.envelope`.

    Each follows `energy[t] = retention * energy[t-1] + inflow_mwh[t] + hours * power[t]`, where
    power counts with its efficiency. What you leave out is neutral: no losses, limits or costs.

    Args:
        devices: How many devices there are.
        periods: How many PTUs are described.
        fields: Numbers, or arrays of device by PTU. Only `min_mw` and `max_mw` are needed. The
            others are `min_mwh`, `max_mwh`, `inflow_mwh`, the four of `FlexibilityCosts`, and
            `baseline_mw`, which must keep all bounds. `initial_mwh`, `retention`,
            `charge_efficiency`, `discharge_efficiency` and `keeps_energy` have one column. With
            `keeps_energy=1`, what is held at a plan's end has a value.
    """
    full = {**_NEUTRAL, **fields}
    full["initial_mwh"] = np.broadcast_to(full["initial_mwh"], (devices, 1))
    full["baseline_mw"] = np.broadcast_to(full["baseline_mw"], (devices, periods))
    return Envelope(**{name: np.atleast_2d(value) for name, value in full.items()})


def join(envelopes: Sequence[Envelope]) -> Envelope | None:
    """One envelope for several fleets, in order."""
    if not envelopes:
        return None
    fields = {}
    for name in Envelope.model_fields:
        parts = [getattr(envelope, name) for envelope in envelopes]
        width = max(part.shape[1] for part in parts)
        fields[name] = np.concatenate(
            [
                np.broadcast_to(part, (len(envelope.initial_mwh), width))
                for part, envelope in zip(parts, envelopes, strict=True)
            ]
        )
    return Envelope(**fields)


def idle_after(envelope: Envelope, periods: int, more: int) -> Envelope:
    """Add PTUs in which the devices draw nothing, and nothing bounds them."""
    fields, idle = dict(envelope), _NEUTRAL | {"min_mw": 0.0, "max_mw": 0.0}
    for name in fields.keys() - set(_COLUMNS):
        table = np.broadcast_to(fields[name], (len(envelope.initial_mwh), periods))
        fields[name] = np.pad(table, [(0, 0), (0, more)], constant_values=idle[name])
    return Envelope(**fields)


@dataclass(frozen=True)
class Stores:
    """An envelope at full size, with the length of a PTU."""

    hours: float
    initial_mwh: Floats
    retention: Floats
    charge_efficiency: Floats
    discharge_efficiency: Floats
    inflow_mwh: Floats
    baseline_mw: Floats
    min_mw: Floats
    max_mw: Floats
    min_mwh: Floats
    max_mwh: Floats
    raise_cost: Floats
    lower_cost: Floats
    surplus_cost: Floats
    deficit_cost: Floats
    keeps_energy: Floats

    @classmethod
    def of(cls, envelope: Envelope | None, hours: float, periods: int) -> "Stores":
        envelope = envelope or make_envelope(0, periods, min_mw=0.0, max_mw=0.0)
        devices = len(envelope.initial_mwh)
        fields = {}
        for name, value in vars(envelope).items():
            shape = devices, 1 if name in _COLUMNS else periods
            fields[name] = value if value.shape == shape else np.broadcast_to(value, shape)
        return cls(hours, **fields)

    @property
    def shape(self) -> tuple[int, int]:
        devices, periods = self.baseline_mw.shape
        return devices, periods

    @cached_property
    def baseline_mwh(self) -> Floats:
        return self.trajectory(self.baseline_mw)

    @cached_property
    def has_state(self) -> NDArray[np.bool_]:
        """Whether what each device does now limits what it can do later."""
        return np.asarray((np.isfinite(self.min_mwh) | np.isfinite(self.max_mwh)).any(axis=1))

    @cached_property
    def has_modes(self) -> NDArray[np.bool_]:
        """Whether each device can go both ways in each PTU, and loses energy on the way."""
        lossy = self.charge_efficiency * self.discharge_efficiency < 1
        return lossy & (self.min_mw < 0) & (self.max_mw > 0)

    @classmethod
    def joined(cls, parts: Sequence["Stores"]) -> "Stores":
        tables = {n: np.concatenate([getattr(p, n) for p in parts]) for n in Envelope.model_fields}
        return cls(parts[0].hours, **tables)

    def part(self, rows: Ints | slice, slots: slice = slice(None)) -> "Stores":
        """Some of the devices, in the PTUs from the first on."""
        arrays = {name: getattr(self, name)[rows] for name in Envelope.model_fields}
        return Stores(self.hours, **{name: array[:, slots] for name, array in arrays.items()})

    def within_reach(self) -> tuple[Floats, Floats]:
        """The energy bounds, each moved only as far as it must be for some plan to keep it."""
        lowest, highest = self.min_mwh.copy(), self.max_mwh.copy()
        least, most = (self.inflow_mwh + self.stored(p) for p in (self.min_mw, self.max_mw))
        low = high = self.initial_mwh[:, 0]
        for slot in range(self.shape[1]):
            low = self.retention[:, 0] * low + least[:, slot]
            high = self.retention[:, 0] * high + most[:, slot]
            lowest[:, slot] = np.minimum(lowest[:, slot], high)
            highest[:, slot] = np.maximum(highest[:, slot], low)
            low, high = np.maximum(low, lowest[:, slot]), np.minimum(high, highest[:, slot])
        return lowest, highest

    def without_costs(self) -> "Stores":
        free = np.broadcast_to(0.0, self.shape)
        return replace(self, raise_cost=free, lower_cost=free, surplus_cost=free, deficit_cost=free)

    def stored(self, power_mw: Floats) -> Floats:
        """The energy that a PTU at this power adds to each store."""
        factor = np.where(power_mw > 0, self.charge_efficiency, 1 / self.discharge_efficiency)
        return self.hours * power_mw * factor

    def drawn(self, energy_mwh: Floats) -> Floats:
        """The power that adds this energy in a PTU: the inverse of `stored`."""
        factor = np.where(energy_mwh > 0, 1 / self.charge_efficiency, self.discharge_efficiency)
        return energy_mwh * factor / self.hours

    def trajectory(self, power_mw: Floats) -> Floats:
        """The energy held at the end of each PTU."""
        return scan(self.initial_mwh, self.retention, self.inflow_mwh + self.stored(power_mw))

    def viable(self, min_mw: Floats, max_mw: Floats) -> tuple[Floats, Floats]:
        """The energy bounds from which these powers can still keep every later bound."""
        least, most = (self.inflow_mwh + self.stored(power) for power in (min_mw, max_mw))
        back, (lowest, highest) = 1 / self.retention, (self.min_mwh.copy(), self.max_mwh.copy())
        before = np.s_[:, -2::-1]
        lowest[before] = scan(lowest[:, -1:], back, -back * most[:, :0:-1], lowest[before])
        highest[before] = scan(
            highest[:, -1:], back, -back * least[:, :0:-1], -np.inf, highest[before]
        )
        return lowest, highest

    def extremes(self) -> tuple[Floats, Floats]:
        """The emptiest and the fullest trajectory that keep all bounds."""
        lowest, highest = self.viable(self.min_mw, self.max_mw)
        least, most = (self.inflow_mwh + self.stored(p) for p in (self.min_mw, self.max_mw))
        start = self.initial_mwh, self.retention
        return scan(*start, least, lowest), scan(*start, most, -np.inf, highest)

    def range_cost(
        self, slots: slice, low_mw: Floats, high_mw: Floats, low_mwh: Floats, high_mwh: Floats
    ) -> Floats:
        """What these ranges around the baseline cost each owner in each PTU (Wen et al., eq. 1)."""
        power, energy = self.baseline_mw[:, slots], self.baseline_mwh[:, slots]
        return (
            self.hours * self.raise_cost[:, slots] * np.maximum(high_mw - power, 0)
            + self.hours * self.lower_cost[:, slots] * np.maximum(power - low_mw, 0)
            + self.surplus_cost[:, slots] * np.maximum(high_mwh - energy, 0)
            + self.deficit_cost[:, slots] * np.maximum(energy - low_mwh, 0)
        )
