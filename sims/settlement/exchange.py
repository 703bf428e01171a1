"""How well a day-ahead exchange with each aggregator went, as read from the bus's log."""

from collections import Counter
from collections.abc import Iterable

import numpy as np

from flexcosim.protocols.bus import Record
from flexcosim.protocols.messages.day_ahead import FlexOffer, FlexOrder, ProfileOffer, Prognosis
from flexcosim.protocols.messages.market import Disclosure
from flexcosim.protocols.wire import Floats, Ints
from flexcosim.sims.results.tables import Tables


class Exchange:
    """By aggregator. A round is one offer to its parent; bytes count both directions."""

    def __init__(self, records: Iterable[Record], parents: dict[str, str]) -> None:
        self.baseline_mw: dict[str, Floats] = {}
        self.orders: dict[str, FlexOrder] = {}
        self.rounds: Counter[str] = Counter()
        self.bytes: Counter[str] = Counter()
        for record in records:
            for child, other in (
                (record.sender, record.recipient),
                (record.recipient, record.sender),
            ):
                if parents.get(child) == other:
                    self._read(child, record)

    def ordered_mw(self, name: str) -> Floats:
        return self.orders[name].power_mw if name in self.orders else self.baseline_mw[name]

    def record(
        self,
        tables: Tables,
        ptus: Ints,
        name: str,
        parent: str,
        baseline_mw: Floats,
        ordered_mw: Floats,
        delivered_mw: Floats,
    ) -> None:
        """Write one aggregator's day into the tables "orders" and "aggregation"."""
        profiles = {
            "baseline_mw": baseline_mw,
            "ordered_mw": ordered_mw,
            "delivered_mw": delivered_mw,
        }
        tables.add("orders", ptus, aggregator=name, **profiles)
        tables.add(
            "aggregation",
            ptus[0],
            aggregator=name,
            parent=parent,
            aggregation_error=aggregation_error(**profiles),
            rounds=self.rounds[name],
            converged=name not in self.orders or self.orders[name].converged,
            bytes=self.bytes[name],
        )

    def _read(self, child: str, record: Record) -> None:
        self.bytes[child] += record.size
        match record.message:
            case Prognosis(power_mw=profile):
                self.baseline_mw.setdefault(child, profile)
            case FlexOrder() as order:
                self.orders[child] = order
            case FlexOffer() | ProfileOffer() | Disclosure():
                self.rounds[child] += 1


def aggregation_error(baseline_mw: Floats, ordered_mw: Floats, delivered_mw: Floats) -> float:
    """The squared miss over the squared request (Offergeld et al., eq. 9).

    A request of less than a watt counts as one watt, so that rounding makes no error.
    """
    requested = max(float(np.sum((ordered_mw - baseline_mw) ** 2)), 1e-12 * baseline_mw.size)
    return float(np.sum((ordered_mw - delivered_mw) ** 2)) / requested
