"""The marginal flexibility prices of devices that nothing ties together, without a solver.

They follow from the marginal value of stored energy. At an optimal plan, each PTU's power confines
that value to an interval, and each PTU's energy confines its change to the next PTU. Where this
leaves a choice, the value changes as little as it can.
"""

import numpy as np

from flexcosim.agents.devices.envelope import Stores
from flexcosim.agents.devices.jit import scan
from flexcosim.protocols.wire import Floats

_AT = 1e-9  # MW or MWh from a bound or a kink


def marginal_gains(
    stores: Stores, best_mw: Floats, price: Floats, end_price: float
) -> tuple[Floats, Floats]:
    """Return what a unit more of each power, and of each energy, gains at this optimal plan."""
    hours, retention = stores.hours, stores.retention
    charging, discharging = hours * stores.charge_efficiency, hours / stores.discharge_efficiency
    stored = np.where(best_mw > np.array([_AT, -_AT])[:, None, None], charging, discharging)
    owners = hours * stores.lower_cost, hours * stores.raise_cost
    slopes = _slopes(best_mw, stores.baseline_mw, *owners, stores.min_mw, stores.max_mw)
    less, more = (price + slopes) / stored
    held = stores.deficit_cost, stores.surplus_cost, stores.min_mwh, stores.max_mwh
    emptier, fuller = _slopes(stores.trajectory(best_mw), stores.baseline_mwh, *held)

    def forward(start: float, slope: Floats) -> Floats:
        added = np.hstack([0 * retention, slope[:, :-1] / retention])
        return scan(start, 1 / retention, added, np.minimum(less, more), more)

    lowest, highest = forward(-np.inf, emptier), forward(np.inf, fuller)
    end, back = end_price * stores.keeps_energy / retention, np.s_[:, ::-1]
    change = -np.clip(0, emptier, fuller)
    value = scan(end, retention, change[back], lowest[back], highest[back])[back]
    of_power = np.clip(np.clip(0, *slopes), *np.sort(value * stored - price, axis=0))
    return of_power, np.hstack([retention * value[:, 1:], 0 * retention]) - value


def _slopes(
    at: Floats, baseline: Floats, below: Floats, above: Floats, lowest: Floats, highest: Floats
) -> Floats:
    """Return the left and the right slope of an owner's cost, which is infinite past a bound."""
    left = np.where(at <= lowest + _AT, -np.inf, np.where(at > baseline + _AT, above, -below))
    right = np.where(at >= highest - _AT, np.inf, np.where(at < baseline - _AT, -below, above))
    return np.array([left, right])
