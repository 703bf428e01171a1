"""The table `households`, and how evenly its burdens are spread."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from flexcosim.protocols.wire import Floats
from flexcosim.sims.results.tables import Tables
from flexcosim.sims.settlement.delivery import Delivery
from flexcosim.sims.settlement.ledger import Payment


def record_households(tables: Tables, delivery: Delivery, payments: Iterable[Payment]) -> None:
    """Notes each PTU, and writes the day's rows in its last."""
    book, ptu = delivery.contracts.households, delivery.ptu
    book.note(delivery.meters, delivery.day_ahead_price, payments)
    if delivery.system.horizon.ends_day[ptu]:
        day = range(ptu - delivery.slot, ptu + 1)
        for columns in book.columns(day):
            tables.add("households", day.start, **columns)


def household_summary(tables: dict[str, pd.DataFrame]) -> dict[str, float]:
    if (days := tables.get("households")) is None:
        return {}
    each = days.groupby(["aggregator", "owner"])[["missed_mwh", "paid"]].sum()
    return {
        "household_missed_mwh": float(each["missed_mwh"].sum()),
        "household_missed_max_mwh": float(each["missed_mwh"].max()),
        "household_missed_gini": gini(each["missed_mwh"].to_numpy()),
        "household_paid_mean": float(each["paid"].mean()),
        "household_paid_max": float(each["paid"].max()),
    }


def gini(burdens: Floats) -> float:
    """0 if all bear the same, or nothing, and 1 - 1 / n if one of n bears it all."""
    count, total = burdens.size, burdens.sum()
    ranks = 2 * np.arange(count) + 1 - count
    return float(ranks @ np.sort(burdens) / (count * total)) if total else 0.0
