"""Prosumers' flexibility in one PTU: what was ordered against what was delivered."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from flexcosim.sims.building.system import Feeders
from flexcosim.sims.plant.prosumer_site import ProsumerReading
from flexcosim.sims.plant.readings import SiteReading
from flexcosim.sims.settlement.exchange import Exchange
from flexcosim.sims.settlement.ledger import Payment


class Order(NamedTuple):
    """An aggregator's row of the table `prosumers`."""

    aggregator: str
    baseline_mw: float
    request_mw: float
    day_ahead_mw: float
    real_time_mw: float
    rest_mw: float
    appliance_payments: float
    adjustment_payments: float
    penalty: float
    gap: float


def read_orders(
    feeders: Feeders,
    exchanges: Mapping[str, Exchange],
    readings: Mapping[str, SiteReading],
    slot: int,
) -> Iterator[Order]:
    for name, exchange in exchanges.items():
        reading = readings.get(name)
        if exchange.request_mw is None or not isinstance(reading, ProsumerReading):
            continue
        ordered = exchange.request_mw[slot]
        rest = ordered - reading.day_ahead_mw - reading.real_time_mw
        yield Order(
            name,
            exchange.baseline_mw[slot],
            ordered,
            reading.day_ahead_mw,
            reading.real_time_mw,
            rest,
            reading.day_ahead_cost,
            reading.real_time_cost,
            feeders.horizon.hours * abs(rest) * feeders.scenario.prosumers.mismatch_price,
            exchange.gap,
        )


def order_payments(feeders: Feeders, order: Order) -> Iterator[Payment]:
    """The DSO pays for its order, and the aggregator for each MWh by which it misses it."""
    keys, hours = feeders.scenario.prosumers, feeders.horizon.hours
    price = keys.mismatch_price if keys.order_price is None else keys.order_price
    name, dso, mwh = (
        order.aggregator,
        feeders.parents[order.aggregator],
        hours * abs(order.request_mw),
    )
    yield Payment("order", dso, name, mwh, mwh * price)
    yield Payment("penalty", name, dso, hours * abs(order.rest_mw), order.penalty)
