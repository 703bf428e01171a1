"""Writes a day-ahead exchange into the tables. docs/results.md describes their columns."""

from collections.abc import Iterable

import numpy as np

from flexcosim.protocols.bus import Record
from flexcosim.protocols.hierarchy.messages import RANGES
from flexcosim.protocols.local.messages import DayAheadPrices, DsoSchedule
from flexcosim.protocols.privacy.messages import BudgetSpent
from flexcosim.protocols.wire import Floats
from flexcosim.sims.building.system import Feeders, System
from flexcosim.sims.results.tables import Tables
from flexcosim.sims.settlement.exchange import Exchange, aggregation_error


def record_day_ahead(
    tables: Tables,
    system: System,
    day: range,
    records: list[Record],
    exchanges: dict[str, Exchange],
) -> None:
    record_schedules(tables, system, day, records)
    for record in records:
        if isinstance(cleared := record.message, DayAheadPrices):
            tables.add(
                "cleared_days", day.start, rounds=cleared.rounds, converged=cleared.converged
            )
    for name, exchange in exchanges.items():
        record_exchange(tables, day, name, exchange, exchange.delivered_mw)


def record_exchange(
    tables: Tables, day: range, name: str, exchange: Exchange, delivered_mw: Floats
) -> None:
    reserve_up, reserve_down = exchange.sold_reserve_mw(delivered_mw)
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
        gap=np.nan if exchange.proven_gap is None else exchange.proven_gap,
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


def record_schedules(
    tables: Tables, feeders: Feeders, day: range, records: Iterable[Record]
) -> None:
    """The schedules and nodal prices that DSOs published."""
    for record in records:
        if not isinstance(found := record.message, DsoSchedule):
            continue
        name, network, ptus = record.sender, feeders.dsos[record.sender].network, np.array(day)
        energy = feeders.prices.energy[day]
        tables.add("dso_schedules", day.start, dso=name, cost=found.cost, gap=found.gap)
        tables.add(
            "dso_plans",
            ptus,
            dso=name,
            import_mw=found.import_mw,
            losses_mw=found.losses_mw,
            unserved_mw=found.unserved_mw.sum(axis=1),
        )
        for unit, on, output in zip(
            network.table.names, found.on.T, found.output_mw.T, strict=True
        ):
            tables.add("commitment", ptus, dso=name, unit=unit, on=on > 0, output_mw=output)
        for bus, price, congestion in zip(
            network.grid.buses, found.price.T, found.congestion_price.T, strict=True
        ):
            parts = {
                "energy": energy,
                "loss": price - energy - congestion,
                "congestion": congestion,
            }
            tables.add("nodal_prices", ptus, dso=name, bus=bus, price=price, **parts)


def record_protections(tables: Tables, system: System, day: range) -> None:
    guarded = system.protections.guarded(list(system.dsos), system.providers)
    channels = []
    for protection, parties in guarded.items():
        channel = system.protections.uncovered(
            protection, system.choices, bool(system.scenario.tariff.dynamic)
        )
        tables.add(
            "protections", day.start, protection=protection, parties=len(parties), uncovered=channel
        )
        if channel and protection in ("epsilon", "load_epsilon"):
            channels += [(name, channel) for name in parties]
    for name in system.providers if "epsilon" in guarded else ():
        if name not in system.protections.withheld:
            channels.append((name, "its schedule and bids, since an FSP adds no noise"))
    for name, channel in channels:
        spent = BudgetSpent(epsilon=0.0, uncovered=channel)
        tables.add("privacy_budget", day.start, aggregator=name, **dict(spent))
