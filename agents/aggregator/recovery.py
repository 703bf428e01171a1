"""What devices can shift in this PTU and recover later."""

from collections.abc import Sequence
from copy import copy
from typing import NamedTuple

import numpy as np

from flexcosim.agents.aggregator.recovery_prices import recovery_prices
from flexcosim.agents.devices.envelope import Stores
from flexcosim.protocols.hierarchy.messages import RecoveryTerms
from flexcosim.protocols.local.messages import DeviceSchedule
from flexcosim.protocols.wire import Floats, Ints


class Leeway(NamedTuple):
    """Each device's power if it is left alone, the range that is open to it, and its prices."""

    reference_mw: Floats
    min_mw: Floats
    max_mw: Floats
    up_price: Floats
    down_price: Floats


class Recovery:
    """Steers devices back to their day-ahead plan, with the time constant `recovery_hours`."""

    def __init__(
        self,
        stores: Stores,
        schedule: DeviceSchedule,
        direction: Ints,
        terms: RecoveryTerms,
        recovery_hours: float,
    ) -> None:
        low, high = schedule.low_mw.reshape(stores.shape), schedule.high_mw.reshape(stores.shape)
        self.stores, self._plan_mw = stores, np.where(direction > 0, high, low)
        self._plan_mwh = np.hstack([stores.initial_mwh, stores.trajectory(self._plan_mw)])
        # A device may stray only so far that its share of the spare capacity can bring it back,
        # even if all reserve that is still to come is called.
        least = low - _shared(terms.below_mw, np.maximum(low - stores.min_mw, 0))
        most = high + _shared(terms.above_mw, np.maximum(stores.max_mw - high, 0))
        held = direction != 0
        self._viable = stores.viable(np.where(held, high, least), np.where(held, low, most))
        self._remains = float(np.exp(-stores.hours / recovery_hours))
        self._up_price, self._down_price = recovery_prices(
            stores, self._plan_mw, self._viable, terms, 1 - self._remains
        )

    @staticmethod
    def joined(parts: Sequence["Recovery"]) -> "Recovery":
        """Return one recovery for the devices of all these, each of which keeps its own terms."""
        if len(parts) == 1:
            return parts[0]
        whole = copy(parts[0])
        whole.stores = Stores.joined([part.stores for part in parts])
        lowest, highest = np.concatenate([part._viable for part in parts], axis=1)
        whole._viable = lowest, highest
        for name in ("_plan_mw", "_plan_mwh", "_up_price", "_down_price"):
            setattr(whole, name, np.concatenate([getattr(part, name) for part in parts]))
        return whole

    def leeway(self, slot: int, energy_mwh: Floats) -> Leeway:
        stores, now = self.stores, slice(slot, slot + 1)
        energy = energy_mwh[:, None]
        idle = stores.retention * energy + stores.inflow_mwh[:, now]

        def power_for(target_mwh: Floats) -> Floats:
            power = stores.drawn(target_mwh - idle)
            return np.minimum(np.maximum(power, stores.min_mw[:, now]), stores.max_mw[:, now])[:, 0]

        lowest, highest = (power_for(bound[:, now]) for bound in self._viable)
        off_plan = stores.retention * (energy - self._plan_mwh[:, now])
        wanted = power_for(self._plan_mwh[:, slot + 1, None] + self._remains * off_plan)
        wanted = np.where(stores.has_state, wanted, self._plan_mw[:, slot])
        highest = np.maximum(lowest, highest)
        reference = np.minimum(np.maximum(wanted, lowest), highest)
        return Leeway(
            reference, lowest, highest, self._up_price[:, slot], self._down_price[:, slot]
        )


def _shared(spare_mw: Floats, room_mw: Floats) -> Floats:
    """Each device's room, scaled down alike where together they exceed what is spare."""
    total = room_mw.sum(axis=0)
    return np.asarray(room_mw * np.minimum(spare_mw, total) / np.where(total > 0, total, 1))
