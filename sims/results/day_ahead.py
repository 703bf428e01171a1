"""Writes a day-ahead exchange into the tables. docs/results.md describes their columns."""

import numpy as np

from flexcosim.protocols.messages.day_ahead import RANGES
from flexcosim.protocols.wire import Floats
from flexcosim.sims.results.tables import Tables
from flexcosim.sims.settlement.exchange import Exchange, aggregation_error


def record_exchange(
    tables: Tables, day: range, name: str, exchange: Exchange, delivered_mw: Floats
) -> None:
    reserve_up, reserve_down = exchange.reserve_of(delivered_mw)
    tables.add(
        "orders",
        np.array(day),
        aggregator=name,
        baseline_mw=exchange.baseline_mw,
        ordered_mw=exchange.reference_of(exchange.ordered_mw),
        delivered_mw=exchange.reference_of(delivered_mw),
        reserve_up_mw=reserve_up,
        reserve_down_mw=reserve_down,
    )
    tables.add(
        "aggregation",
        day.start,
        aggregator=name,
        parent=exchange.parent,
        aggregation_error=aggregation_error(
            exchange.baseline_mw, exchange.ordered_mw, delivered_mw
        ),
        rounds=exchange.rounds,
        converged=exchange.converged,
        bytes=exchange.bytes,
    )
    if (settled := exchange.settlement) is None:
        return
    tables.add(
        "payments",
        day.start,
        aggregator=name,
        dso=exchange.parent,
        payment=settled.payment,
        power_part=settled.payment - settled.energy_part,
        energy_part=settled.energy_part,
        baseline_within_limits=settled.baseline_within_limits,
    )
    for kind, activated, price in zip(RANGES, settled.ranges, settled.prices, strict=True):
        tables.add(
            "flexibility_prices",
            np.array(day),
            aggregator=name,
            range=kind,
            activated=activated,
            price=price,
        )
