"""What the system really spends in a PTU, by part."""

from flexcosim.protocols.market.steps import bid_value
from flexcosim.sims.building.networks import Network
from flexcosim.sims.settlement.delivery import Delivery
from flexcosim.sims.settlement.fsps import fuel_costs
from flexcosim.sims.settlement.shortfalls import missed_costs


def run_costs(delivery: Delivery) -> dict[str, float]:
    """The cost of a whole run. An aggregator's bid is left out: its wear and rebound are in."""
    system, meters, hours = delivery.system, delivery.meters, delivery.system.horizon.hours
    scheduled = sum(delivery.scheduled_mw(dso) for dso in system.dsos)
    return {
        "energy": hours * scheduled * delivery.energy_price,
        **_unannounced(delivery, delivery.energy_price),
        "generators": sum(_generated(delivery, dso.network) for dso in system.dsos.values()),
        **fuel_costs(delivery),
        "flexibility": float(meters.devices.owner_cost.sum()),
        **missed_costs(delivery),
        **_balancing_costs(delivery),
        "stored_energy": float(-meters.devices.gained_mwh.sum() * system.mean_price),
    }


def used_up(delivery: Delivery) -> dict[str, float]:
    """The parts of `system_cost`. No wholesale payment is among them."""
    system, devices = delivery.system, delivery.meters.devices
    return {
        "gencos": _generated(delivery, system.transmission),
        "generators": sum(_generated(delivery, dso.network) for dso in system.dsos.values()),
        **fuel_costs(delivery),
        "owners": float(devices.true_cost.sum()),
        **missed_costs(delivery),
        **_balancing_costs(delivery),
        "stored_energy": -system.end_price * float(devices.gained_mwh.sum()),
    }


def _generated(delivery: Delivery, network: Network) -> float:
    """An operator's units before any redispatch, at their bids."""
    reading = delivery.meters.grids[network.operator]
    reference = reading.setpoints.reference_mw
    blocks = network.units.operation.block_cost(reference)
    hourly = float(reference @ network.table.bid[delivery.ptu]) + blocks
    return delivery.system.horizon.hours * hourly + reading.running_cost


def market_costs(delivery: Delivery) -> dict[str, float]:
    """The cost of the clearing alone: every bid times what was delivered on it."""
    called = sum(
        bid_value(delivery.contracts.bids[name], delivery.aggregator_delivered_mw(name))
        for dso in delivery.system.dsos.values()
        for name in dso.feeder.aggregators
    )
    return {
        **_balancing_costs(delivery),
        "aggregators": delivery.system.horizon.hours * called,
        **_unannounced(delivery, 0.0),
    }


def _unannounced(delivery: Delivery, energy_price: float) -> dict[str, float]:
    """Gencos serve a plan that the TSO never heard of as redispatch, at bids that may lie below the
    price of scheduled energy. This takes that difference back, so that silence saves nothing.
    """
    system, contracts, slot = delivery.system, delivery.contracts, delivery.slot
    if not (system.scenario.faults.present or system.scenario.protections.present):
        return {}
    hourly = sum(
        planned_mw[slot] * (energy_price - contracts.outlook[dso][slot])
        for dso, planned_mw in contracts.unannounced_mw.items()
    )
    return {"unannounced": system.horizon.hours * float(hourly)}


def _balancing_costs(delivery: Delivery) -> dict[str, float]:
    hours = delivery.system.horizon.hours
    redispatch = 0.0
    for network in delivery.networks():
        reading, blocks = (
            delivery.meters.grids[network.operator],
            network.units.operation.block_cost,
        )
        redispatch += float(delivery.redispatch_mw(network.operator) @ delivery.bids(network))
        redispatch += blocks(reading.output_mw) - blocks(reading.setpoints.reference_mw)
    extended = [each.cost for own in delivery.meters.extensions.values() for each in own]
    unmet = delivery.unserved_mw() + delivery.surplus_mw()
    return {
        "redispatch": hours * redispatch,
        "unserved": hours * unmet * delivery.system.scenario.market.unserved_price,
        **({"extensions": hours * sum(extended)} if extended else {}),
    }
