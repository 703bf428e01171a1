"""Prosumers' flexibility in one PTU: what was ordered against what was delivered."""

from collections.abc import Iterator, Mapping

from flexcosim.sims.results.tables import Tables
from flexcosim.sims.settlement.exchange import Exchange
from flexcosim.sims.settlement.ledger import Payment
from flexcosim.sims.world.homes import HomesReading
from flexcosim.sims.world.readings import SiteReading
from flexcosim.sims.world.system import Feeders


def settle_orders(
    tables: Tables,
    feeders: Feeders,
    exchanges: Mapping[str, Exchange],
    readings: Mapping[str, SiteReading],
    ptu: int,
    slot: int,
) -> Iterator[Payment]:
    """The DSO pays for its order, and the aggregator for each MWh by which it misses it."""
    keys, hours = feeders.scenario.prosumers, feeders.horizon.hours
    order_price = keys.mismatch_price if keys.order_price is None else keys.order_price
    for name, exchange in exchanges.items():
        reading = readings[name]
        if exchange.request_mw is None or not isinstance(reading, HomesReading):
            continue
        ordered = exchange.request_mw[slot]
        rest = ordered - reading.day_ahead_mw - reading.real_time_mw
        penalty = hours * abs(rest) * keys.mismatch_price
        tables.add(
            "prosumers",
            ptu,
            aggregator=name,
            baseline_mw=exchange.baseline_mw[slot],
            request_mw=ordered,
            day_ahead_mw=reading.day_ahead_mw,
            real_time_mw=reading.real_time_mw,
            rest_mw=rest,
            appliance_payments=reading.day_ahead_cost,
            adjustment_payments=reading.real_time_cost,
            penalty=penalty,
            gap=exchange.gap,
        )
        yield Payment(
            "order", exchange.parent, name, hours * abs(ordered), hours * abs(ordered) * order_price
        )
        yield Payment("penalty", name, exchange.parent, hours * abs(rest), penalty)
