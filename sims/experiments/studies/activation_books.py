"""The money of a day-ahead activation, from the profiles that aggregators committed to."""

import numpy as np

from flexcosim.sims.experiments.studies.activation_stage import Activated
from flexcosim.sims.settlement.exchange import Exchange


def earnings(found: Activated, name: str) -> dict[str, float]:
    """Of an aggregator under a DSO. The cost is its owners' true one, whatever it reported."""
    settlement = found.exchanges[name].settlement
    payment = 0.0 if settlement is None else settlement.payment
    members = [name, *found.feeders.tree.below(name)]
    cost = float(sum(found.owner_cost[member].sum() for member in members))
    return {"payment": payment, "flexibility_cost": cost, "profit": payment - cost}


def totals(found: Activated, cost_factor: float = 1.0) -> dict[str, float]:
    """`revenue` and `payments` are the two sides of Wen et al., eq. 33; `net_cost` is eq. 14."""
    feeders = found.feeders
    hours, energy_price = feeders.horizon.hours, feeders.prices.energy
    tops = [found.exchanges[n] for dso in feeders.dsos.values() for n in dso.feeder.aggregators]
    shifted = sum(top.baseline_mw - top.reference_of(top.committed_mw) for top in tops)
    up, down = np.sum([top.reserve_of(top.committed_mw) for top in tops], axis=0)
    arbitrage = hours * float(energy_price @ shifted)
    reserve = hours * float(feeders.prices.reserve_value(slice(None), up, down).sum())
    payments, energy_part = np.sum([_paid(top) for top in tops], axis=0).tolist()
    cost = cost_factor * float(sum(cost.sum() for cost in found.owner_cost.values()))
    bought = hours * float(sum(energy_price @ p.power_mw for p in found.positions.values()))
    return {
        "gain": arbitrage + reserve - cost,
        "revenue": arbitrage + reserve,
        "revenue_energy": arbitrage,
        "revenue_reserve": reserve,
        "flexibility_cost": cost,
        "payments": payments,
        "payments_power": payments - energy_part,
        "payments_energy": energy_part,
        "surplus": arbitrage + reserve - payments,
        "net_cost": bought - reserve + cost,
        "reserve_up_mwh": hours * float(up.sum()),
        "reserve_down_mwh": hours * float(down.sum()),
    }


def _paid(exchange: Exchange) -> tuple[float, float]:
    settled = exchange.settlement
    return (0.0, 0.0) if settled is None else (settled.payment, settled.energy_part)
