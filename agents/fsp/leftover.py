"""What an FSP offers its DSO in a PTU, once it has served its own request."""

import numpy as np

from flexcosim.agents.fsp.dispatch import Rolling
from flexcosim.agents.fsp.metrics import ZERO_MW
from flexcosim.agents.solving.problem import Solution
from flexcosim.protocols.currency import price_unit
from flexcosim.protocols.market.messages import BidCurve
from flexcosim.protocols.wire import Floats

_MOST_STEPS = 2  # each takes a solve
_SPREAD = 0.01  # price units, so that nobody trades for nothing


def leftover_curve(
    dispatch: Rolling, slot: int, served: Solution, steps: int | None, margin: float
) -> BidCurve:
    """Each step is priced at what it adds to the cost of the rest of the day.

    Like an aggregator, the FSP sells no lower than the energy price and buys no higher.
    """
    count, price = min(steps or _MOST_STEPS, _MOST_STEPS), dispatch.portfolio.energy_price[slot]
    (up_mw, up_cost), (down_mw, down_cost) = (
        _steps(dispatch, slot, served, sign, count) for sign in (1, -1)
    )
    return BidCurve(
        reference_mw=served["exchange"][slot],
        up_mw=up_mw,
        up_price=np.maximum(up_cost, price + _SPREAD * price_unit()) + margin,
        down_mw=down_mw,
        down_price=np.minimum(-down_cost, price - _SPREAD * price_unit()) - margin,
    )


def _steps(
    dispatch: Rolling, slot: int, served: Solution, sign: int, count: int
) -> tuple[Floats, Floats]:
    """Equal quantities in one direction, and the cost of each per MWh."""
    furthest = dispatch.sell_most(slot, sign)
    step_mw = sign * furthest["sold"][slot] / count
    if step_mw < ZERO_MW:
        return np.empty(0), np.empty(0)
    between = [dispatch.sell(slot, sign * step_mw * taken) for taken in range(1, count)]
    costs = np.diff([dispatch.running_cost(plan) for plan in (served, *between, furthest)])
    per_mwh = np.maximum.accumulate(costs) / (step_mw * dispatch.portfolio.hours)
    return np.full(count, step_mw), per_mwh
