"""Writes what went otherwise than announced. docs/surprises.md describes the tables' columns."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from flexcosim.sims.building.names import OWNERS
from flexcosim.sims.results.day_ahead import record_exchange
from flexcosim.sims.results.tables import Tables
from flexcosim.sims.settlement.delivery import Delivery
from flexcosim.sims.settlement.ledger import Payment
from flexcosim.sims.settlement.shortfalls import (
    held_reserve_mw,
    missed_cost,
    sold_reserve_mw,
    surprised,
)


class Surprise(NamedTuple):
    party: str
    element: str
    kind: str
    size: float
    unit: str


def record_surprises(tables: Tables, delivery: Delivery) -> Iterator[Payment]:
    """Writes the PTU's surprises and shortfalls, and yields what owners get for unmet needs."""
    system, contracts, ptu = delivery.system, delivery.contracts, delivery.ptu
    if not system.uncertain:
        return
    tables.add_records("surprises", ptu, Surprise, _surprises(delivery))
    readings = dict(surprised(delivery))
    for name, reading in readings.items():
        members = (name, *system.tree.below(name))
        replanned = sum(contracts.replanned_mw.get(member, 0.0) for member in members)
        undelivered = sum(readings[m].undelivered_mw for m in members if m in readings)
        contracts.off_plan_mw[name][delivery.slot] = replanned + undelivered
        cost = missed_cost(delivery, reading)
        tables.add(
            "shortfalls",
            ptu,
            aggregator=name,
            parent=system.parents[name],
            replanned_mw=replanned,
            undelivered_mw=undelivered,
            reserve_sold_mw=sold_reserve_mw(delivery, name).sum(),
            reserve_held_mw=held_reserve_mw(delivery, name).sum(),
            missed_cost=cost,
        )
        yield Payment("missed", name, OWNERS, 0.0, cost)
    if system.horizon.ends_day[ptu] and not system.choices.ideal:
        day = range(ptu - delivery.slot, ptu + 1)
        for name, exchange in contracts.exchanges.items():
            off = np.resize(contracts.off_plan_mw[name], exchange.delivered_mw.size)
            record_exchange(tables, day, name, exchange, exchange.delivered_mw + off)


def _surprises(delivery: Delivery) -> Iterator[Surprise]:
    system, ptu = delivery.system, delivery.ptu
    spells = [spell for network in delivery.networks() for spell in network.outages.spells]
    own_spells = []
    for name, node in system.tree.nodes.items():
        if node.surprises:
            yield from (Surprise(name, *event) for event in node.surprises.events(ptu))
            own_spells += [spell for spell in node.surprises.outages if spell.party == name]
    for spell in (*spells, *own_spells):
        if spell.start == ptu:
            hours = system.horizon.hours * (min(spell.stop, len(system.horizon)) - ptu)
            kind = "announced outage" if spell.announced else "outage"
            yield Surprise(spell.party, spell.element, kind, hours, "h")


def surprise_summary(tables: dict[str, pd.DataFrame]) -> dict[str, float | None]:
    """Sum up the shortfalls of the aggregators right under the DSOs."""
    if (table := tables.get("shortfall_days")) is None:
        return {}
    top = table[table["parent"].isin(tables["dsos"]["dso"])]
    sold, held = (int(top[f"reserve_{state}_ptus"].sum()) for state in ("sold", "held"))
    return {
        "off_plan_mwh": float(top["off_plan_mwh"].sum()),
        "reserve_reliability": held / sold if sold else None,
    }
