"""What every type of device provides."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from flexcosim.agents.devices.envelope import idle_after
from flexcosim.agents.devices.pyomo_device import PyomoDevice
from flexcosim.agents.plugins import Registry
from flexcosim.protocols.local.messages import Envelope
from flexcosim.protocols.wire import Floats, Ints

ENERGY_TOLERANCE_MWH = 1e-6


@dataclass(frozen=True)
class Step:
    """What one PTU did to a fleet, with an entry for each device.

    Attributes:
        power_mw: What was drawn, which is the setpoint as far as physics allowed.
        state: The state at the PTU's end.
        need_unmet: Whether the owner's need, such as a comfort band, was missed.
    """

    power_mw: Floats
    state: Floats
    need_unmet: NDArray[np.bool_]


@dataclass(frozen=True, kw_only=True)
class Setting:
    """What a fleet of your own is built for.

    Attributes:
        names: A name for each device.
        hours: The length of a PTU.
        clock: The local hour at which each PTU of the run starts.
        rng: A generator that follows the run's seed, for this fleet alone.
    """

    names: list[str]
    hours: float
    clock: Floats
    rng: np.random.Generator


@dataclass(frozen=True)
class Fleet(ABC):
    """Devices of one type, as arrays. The plant steps them, and agents see only their envelope.

    A state has an entry for each device, in the type's own unit. PTUs count from 0 here.

    Attributes:
        kind: The type's name in the table `devices`.
        looks_ahead: Set this to True on the class if `envelope` can describe any range of PTUs.
            Otherwise it is asked for one day, and plans take the devices as idle after that.
        hours: The length of a PTU.
        names: A name for each device.
        initial_state: The state before the run.
    """

    kind: ClassVar[str]
    looks_ahead: ClassVar[bool] = False
    hours: float
    names: list[str]
    initial_state: Floats

    @classmethod
    def build(cls, setting: Setting, /, **parameters: Any) -> "Fleet":
        """Make the fleet for a `setting`, from the `parameters` of its entry in `devices`."""
        raise NotImplementedError(f"{cls.__name__} has no classmethod build")

    def __len__(self) -> int:
        return self.initial_state.size

    @property
    def device_numbers(self) -> Ints:
        """The number of each row's device, from 0. One device can have several rows."""
        return np.arange(len(self))

    @property
    def devices(self) -> int:
        return int(self.device_numbers.max(initial=-1)) + 1

    @property
    def dimmable_mw(self) -> Floats:
        """The rated power of each row that a DSO may dim, and 0 for the others."""
        return np.zeros(len(self))

    def present(self, ptus: range) -> Ints:
        """The devices that take part in a day."""
        return np.arange(len(self))

    @abstractmethod
    def envelope(self, ptus: range, state: Floats) -> Envelope:
        """Return `make_envelope` for the range `ptus`, which the devices start in `state`."""

    @abstractmethod
    def step(self, ptu: int, state: Floats, setpoint_mw: Floats) -> Step:
        """Return the `Step` by which `setpoint_mw` truly moves `state` in this `ptu`."""

    @abstractmethod
    def energy_mwh(self, state: Floats) -> Floats:
        """Return `state` as the energy in the envelope's store."""

    def as_known(self, ptu: int) -> "Fleet":
        """Return the fleet as its aggregator sees it when `ptu` starts, or before the run at -1.

        Override this to give your devices surprises of their own. The plant steps the true fleet,
        and plans use the envelope of the one that this returns, which must have the same devices.
        """
        return self

    def worth_mwh(self, ptu: int, state: Floats) -> Floats:
        """The stored energy that spares later purchases, as `ptu` starts."""
        return self.energy_mwh(state)


def plan_rows(fleet: Fleet, day: range, ahead: int) -> Ints:
    """The devices that a plan for this day and `ahead` PTUs more must allow for."""
    return fleet.present(range(day.start, day.stop + ahead * fleet.looks_ahead))


def plan_envelope(fleet: Fleet, day: range, ahead: int, state: Floats) -> Envelope:
    """Return the envelope of a plan. A fleet that knows only its day stands idle after it."""
    if fleet.looks_ahead or not ahead:
        return fleet.envelope(range(day.start, day.stop + ahead), state)
    return idle_after(fleet.envelope(day, state), len(day), ahead)


# Users' own: ours have keys of their own.
DEVICES = Registry[type[Fleet] | type[PyomoDevice]]("devices", {}, (Fleet, PyomoDevice))
