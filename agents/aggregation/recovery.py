"""What devices can shift in this PTU and recover later, and what that is worth."""

from dataclasses import dataclass

import numpy as np

from flexcosim.agents.devices.envelope import Stores
from flexcosim.protocols.messages.day_ahead import RecoveryTerms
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
        self, stores: Stores, plan_mw: Floats, terms: RecoveryTerms, recovery_hours: float
    ) -> None:
        self._stores, self._plan_mw = stores, plan_mw
        self._plan_mwh = np.hstack([stores.initial_mwh, stores.trajectory(plan_mw)])
        # A device may stray only so far that its share of the spare capacity can bring it back.
        self._viable = stores.viable(
            plan_mw - _shared(terms.below_mw, np.maximum(plan_mw - stores.min_mw, 0)),
            plan_mw + _shared(terms.above_mw, np.maximum(stores.max_mw - plan_mw, 0)),
        )
        self._remains = float(np.exp(-stores.hours / recovery_hours))
        self._up_price, self._down_price = self._prices(terms.price)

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
        wanted = np.where(stores.has_state, wanted, self._plan_mw[:, slot])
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
        curtailing = stores.lower_cost - stores.raise_cost  # one of the two is zero
        stateful = stores.has_state[:, None]
        up = np.where(stateful, later / round_trip + wear + deficit, curtailing)
        down = np.where(stateful, later * round_trip - wear - surplus, curtailing)
        # Nobody sells below the expected price or buys above it, which keeps the curve convex.
        return np.maximum(up, later + stateful * (wear + deficit)), np.minimum(
            down, later - stateful * (wear + surplus)
        )


def _shared(spare_mw: Floats, room_mw: Floats) -> Floats:
    """Each device's room, scaled down alike where together they exceed what is spare."""
    total = room_mw.sum(axis=0)
    return np.asarray(room_mw * np.minimum(spare_mw, total) / np.where(total > 0, total, 1))
