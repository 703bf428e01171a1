"""What surprises cost: needs that were not met, and reserve that was not there."""

from collections.abc import Iterator

import numpy as np

from flexcosim.protocols.wire import Floats
from flexcosim.sims.plant.readings import SiteReading
from flexcosim.sims.settlement.delivery import Delivery


def surprised(delivery: Delivery) -> Iterator[tuple[str, SiteReading]]:
    nodes = delivery.system.tree.nodes
    return ((name, read) for name, read in delivery.meters.sites.items() if nodes[name].surprises)


def missed_cost(delivery: Delivery, reading: SiteReading) -> float:
    missed = 0.0 if reading.missed_mwh is None else float(reading.missed_mwh.sum())
    return delivery.system.scenario.missed_price * missed


def missed_costs(delivery: Delivery) -> dict[str, float]:
    """Missed energy is a part of the system's cost only if the run has surprises or outages."""
    if not delivery.system.uncertain:
        return {}
    return {"missed": sum(missed_cost(delivery, reading) for _, reading in surprised(delivery))}


def sold_reserve_mw(delivery: Delivery, name: str) -> Floats:
    """Return the reserve that an aggregator has sold for this PTU, up and down."""
    exchange = delivery.contracts.exchanges[name]
    return np.asarray(exchange.sold_reserve_mw(exchange.delivered_mw)[:, delivery.slot])


def held_reserve_mw(delivery: Delivery, name: str) -> Floats:
    """Return what a call would really get of the reserve that was sold, up and down.

    Its bid curve must be that wide, and reach that far from its reference or from its schedule:
    after a call the reference is off the schedule, and that costs no reserve. Where orders are
    delivered in part, so is a call.
    """
    sold, curve = sold_reserve_mw(delivery, name), delivery.contracts.bids[name]
    offered = np.array([curve.up_mw.sum(), curve.down_mw.sum()])
    given = np.array([1, -1]) * (delivery.scheduled_mw(name) - curve.reference_mw)
    readings = (delivery.meters.sites[n] for n in (name, *delivery.system.tree.below(name)))
    own = [(r.band_mw, r.delivery) for r in readings]
    bands, shares = np.transpose(own)
    share = bands @ shares / bands.sum() if bands.sum() > 0 else 1.0
    reach = np.minimum(offered + np.maximum(given, 0), offered.sum())
    return np.asarray(np.minimum(share * reach, sold))


def held_reserves_mw(delivery: Delivery) -> dict[str, Floats]:
    """Return the reserve that is held, for each aggregator that can meet surprises."""
    return {name: held_reserve_mw(delivery, name) for name, _ in surprised(delivery)}
