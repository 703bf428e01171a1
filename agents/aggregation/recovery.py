"""What devices can shift in this PTU and recover later, and what that is worth."""

from dataclasses import dataclass

import numpy as np

from flexcosim.agents.devices.envelope import Stores
from flexcosim.protocols.wire import Floats


@dataclass(frozen=True)
class Leeway:
    """By device: its power if left alone, the range that is open to it, and its prices."""

    reference_mw: Floats
    min_mw: Floats
    max_mw: Floats
    up_price: Floats
    down_price: Floats


class Recovery:
    """Steers devices back to their day-ahead plan, with the time constant `recovery_hours`."""

    def __init__(
        self, stores: Stores, plan_mw: Floats, outlook: Floats, recovery_hours: float
    ) -> None:
        self._stores = stores
        self._plan_mwh = np.hstack([stores.initial_mwh, stores.trajectory(plan_mw)])
        self._viable = stores.viable(stores.min_mw, stores.max_mw)
        self._remains = float(np.exp(-stores.hours / recovery_hours))
        self._up_price, self._down_price = self._prices(outlook)

    def leeway(self, slot: int, energy_mwh: Floats) -> Leeway:
        stores, now = self._stores, slice(slot, slot + 1)
        energy = energy_mwh[:, None]
        idle = stores.retention * energy + stores.inflow_mwh[:, now]

        def power_for(target_mwh: Floats) -> Floats:
            power = stores.drawn(target_mwh - idle)
            return np.clip(power, stores.min_mw[:, now], stores.max_mw[:, now])[:, 0]

        lowest, highest = (power_for(bound[:, now]) for bound in self._viable)
        off_plan = stores.retention * (energy - self._plan_mwh[:, now])
        wanted = power_for(self._plan_mwh[:, slot + 1, None] + self._remains * off_plan)
        highest = np.maximum(lowest, highest)
        reference = np.clip(wanted, lowest, highest)
        return Leeway(
            reference, lowest, highest, self._up_price[:, slot], self._down_price[:, slot]
        )

    def _prices(self, outlook: Floats) -> tuple[Floats, Floats]:
        """Prices that cover buying the energy back, its losses, and the owner's costs."""
        stores, remains = self._stores, self._remains
        later = outlook.copy()  # the mean price of the PTUs after each, weighted as recovery goes
        for slot in range(outlook.size - 2, -1, -1):
            later[slot] = (1 - remains) * outlook[slot + 1] + remains * later[slot + 1]
        deficit, surplus = stores.deficit_cost.copy(), stores.surplus_cost.copy()
        for slot in range(outlook.size - 2, -1, -1):
            for cost in (deficit, surplus):
                cost[:, slot] += remains * stores.retention[:, 0] * cost[:, slot + 1]
        round_trip = np.where(
            stores.min_mw < 0, stores.charge_efficiency * stores.discharge_efficiency, 1
        )
        wear = stores.raise_cost + stores.lower_cost
        # At a negative price losses earn money. That is not counted, so the curve stays convex.
        return (
            np.maximum(later, later / round_trip) + wear + deficit,
            np.minimum(later, later * round_trip) - wear - surplus,
        )
