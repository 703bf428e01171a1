"""An FSP's own payments. With its DSO it settles as any aggregator does."""

from collections.abc import Iterator

from flexcosim.sims.building.names import WHOLESALE
from flexcosim.sims.plant.fsp_site import FspReading
from flexcosim.sims.settlement.delivery import Delivery
from flexcosim.sims.settlement.ledger import Payment


def fsp_payments(delivery: Delivery) -> Iterator[Payment]:
    """A firm purchase is in the FSP's schedule, so only its fee is left to pay.

    What it takes on an option its meter shows as imbalance, which the option's writer takes over.
    """
    system, hours = delivery.system, delivery.system.horizon.hours
    for name, reading in delivery.meters.sites.items():
        if not isinstance(reading, FspReading):
            continue
        mwh, bus = hours * reading.exercised_mw, system.couplings[system.parents[name]]
        price = mwh * delivery.energy_price + reading.intraday_fee
        yield Payment("fuel", name, WHOLESALE, 0.0, reading.fuel_cost)
        yield Payment("intraday", name, WHOLESALE, mwh, price)
        yield Payment("imbalance", WHOLESALE, name, mwh, mwh * delivery.imbalance_price()[bus])


def fuel_costs(delivery: Delivery) -> dict[str, float]:
    """The part of the system's cost that FSPs add, if there are any."""
    costs = [r.fuel_cost for r in delivery.meters.sites.values() if isinstance(r, FspReading)]
    return {"fuel": sum(costs)} if costs else {}
