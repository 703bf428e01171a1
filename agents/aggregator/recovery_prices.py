"""What a device asks for leaving its plan: the cost of getting back to it."""

import numpy as np

from flexcosim.agents.devices.envelope import Stores
from flexcosim.agents.devices.jit import scan
from flexcosim.protocols.currency import price_unit
from flexcosim.protocols.hierarchy.messages import RecoveryTerms
from flexcosim.protocols.wire import Floats

_SPREAD = 0.01  # price units, so that nobody trades for nothing


def recovery_prices(
    stores: Stores,
    plan_mw: Floats,
    viable: tuple[Floats, Floats],
    terms: RecoveryTerms,
    pace: float,
) -> tuple[Floats, Floats]:
    """Return what each device asks for consuming less in each PTU, and pays for consuming more.

    `pace` is the share of a departure that is made up in each PTU, where there is room for it.
    """
    buying = terms.price
    selling = buying if terms.surplus_price is None else terms.surplus_price
    plan_mwh, noise = stores.trajectory(plan_mw), 1e-6
    charge, discharge = stores.charge_efficiency, 1 / stores.discharge_efficiency
    # The MWh stored for a MWh more, or less, at the meter: the worst on the way from the plan.
    gained = np.where(stores.max_mw > 0, charge, discharge)
    lost = np.where(stores.min_mw < 0, discharge, charge)
    above, below = (stores.hours * mw for mw in (stores.max_mw - plan_mw, plan_mw - stores.min_mw))
    end_value = terms.end_price * stores.keeps_energy[:, 0]

    def made_up(slack_mwh: Floats, step_mwh: Floats, room_mwh: Floats) -> Floats:
        """The share of a full step away from the plan that each PTU takes back."""
        slack_mwh = np.maximum(slack_mwh, 0)
        step = np.clip(step_mwh.max(axis=1, keepdims=True), noise, None)
        away = np.clip(np.roll(slack_mwh, 1, axis=1), noise, step)
        forced = 1 - np.minimum(slack_mwh / away, 1)
        return np.asarray(np.maximum(np.minimum(pace, np.maximum(room_mwh, 0) / away), forced))

    def backward(share: Floats, price: Floats, holding: Floats) -> Floats:
        """The value of a MWh in store at each PTU's end: traded later, or kept to the day's end."""
        value, kept = holding.copy(), stores.retention * (1 - share)
        value[:, -1] += end_value
        added = holding[:, :-1] + (stores.retention * share * price)[:, 1:]
        value[:, -2::-1] = scan(value[:, -1:], kept[:, :0:-1], added[:, ::-1])
        return value

    refilled = made_up(plan_mwh - viable[0], below, above)
    emptied = made_up(viable[1] - plan_mwh, above, below)
    deficit = backward(refilled, (buying + stores.raise_cost) / gained, stores.deficit_cost)
    surplus = backward(emptied, (selling - stores.lower_cost) / lost, -stores.surplus_cost)
    stateful = stores.has_state[:, None]
    curtailing = stores.lower_cost - stores.raise_cost  # one of the two is zero
    up = np.where(stateful, lost * deficit + stores.lower_cost, curtailing)
    down = np.where(stateful, gained * surplus - stores.raise_cost, curtailing)
    # Nobody sells below the expected price or buys above it, which keeps every curve convex.
    spread = _SPREAD * price_unit()
    return np.maximum(up, buying + spread), np.minimum(down, selling - spread)
