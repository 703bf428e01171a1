"""All that an inference may know."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from flexcosim.protocols.privacy.masks import unmasked_sum
from flexcosim.protocols.wire import Floats


@dataclass(frozen=True, kw_only=True)
class View:
    """One observer's knowledge of one subject on one day: its own mail, and what is public."""

    observer: str
    subject: str
    messages: pd.DataFrame  # all that the observer sent or received, as in the table `messages`
    ptus: range  # counted from 1
    hours: float  # of a PTU
    clock: Floats  # the local hour at which each PTU starts
    energy_price: Floats  # zero if the scenario has none
    counts: Mapping[str, int]  # of the subject's EV arrivals and departures, batteries, appliances
    ahead: int = 0  # the PTUs by which day-ahead messages reach past the day

    def exchange(self, *types: str) -> Iterator[tuple[int, str, dict[str, Any]]]:
        """The PTU, type and body of each such message between observer and subject, in order."""
        for row in self._mail:
            if row.type in types and self.subject in (row.sender, row.recipient):
                yield row.ptu, row.type, json.loads(row.body)

    def day_ahead(self, kind: str) -> list[dict[str, Any]]:
        """What the subject said of this type day-ahead. If masked, its even share of the total."""
        said = (kind, "day-ahead", self.subject)
        plain = [json.loads(r.body) for r in self._mail if (r.type, r.stage, r.sender) == said]
        return plain or [share for _, share in self._masked_shares("day-ahead", kind)]

    def bid_ranges(self) -> Floats:
        """The least, the reference and the most power in each PTU's bids, or no column if there
        were none. If masked, its even share of the total.
        """
        found = {}
        for ptu, _, bids in self.exchange("BidCurve"):
            found[ptu] = bids["reference_mw"] + np.r_[-sum(bids["up_mw"]), 0, sum(bids["down_mw"])]
        for ptu, bands in self._masked_shares("market", "BidBands"):
            up, down = bands["mw"].sum(axis=1)
            found[ptu] = bands["reference_mw"] + np.r_[-up, 0, down]
        if not found:
            return np.empty((3, 0))
        return np.asarray(pd.DataFrame(found).reindex(columns=self.ptus).T.ffill().bfill().T)

    @cached_property
    def _mail(self) -> list[Any]:
        """What concerns the subject, as rows: pandas is slow for so many small questions."""
        mail = self.messages
        own = (mail["sender"] == self.subject) | (mail["recipient"] == self.subject)
        return list(mail[own | (mail["type"] == "MaskedReply")].itertuples())

    def _masked_shares(self, stage: str, kind: str) -> Iterator[tuple[int, dict[str, Any]]]:
        heard = ("MaskedReply", stage, self.observer)
        mail = [row for row in self._mail if (row.type, row.stage, row.recipient) == heard]
        senders = {row.sender for row in mail}
        turns: dict[tuple[int, int], list[dict[str, Any]]] = {}
        for row in mail if self.subject in senders else ():
            if (reply := json.loads(row.body))["kind"] == kind:
                turns.setdefault((row.ptu, reply["turn"]), []).append(reply["fields"])
        size = len(senders)
        for (ptu, _), parts in turns.items():
            if len(parts) == size:
                yield ptu, {name: np.asarray(x) / size for name, x in unmasked_sum(parts).items()}

    def blind(self) -> "View":
        """The same without any message."""
        return replace(self, messages=self.messages.iloc[:0])
