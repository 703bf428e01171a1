"""All that an inference may know."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from flexcosim.agents.protection.masks import unmasked_sum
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

    def exchange(self, *types: str) -> Iterator[tuple[int, str, dict[str, Any]]]:
        """The PTU, type and body of each such message between observer and subject, in order."""
        mail = self.messages[self.messages["type"].isin(types)]
        mail = mail[(mail["sender"] == self.subject) | (mail["recipient"] == self.subject)]
        for ptu, kind, body in zip(mail["ptu"], mail["type"], mail["body"], strict=True):
            yield ptu, kind, json.loads(body)

    def day_ahead(self, kind: str) -> list[dict[str, Any]]:
        """What the subject said of this type day-ahead. If masked, its even share of the total."""
        mail = self.messages.query("stage == 'day-ahead' and recipient == @self.observer")
        own = mail[mail["sender"] == self.subject]
        plain = [json.loads(body) for body in own["body"][own["type"] == kind]]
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

    def _masked_shares(self, stage: str, kind: str) -> Iterator[tuple[int, dict[str, Any]]]:
        mail = self.messages[self.messages["type"] == "MaskedReply"]
        mail = mail[(mail["stage"] == stage) & (mail["recipient"] == self.observer)]
        if not (mail["sender"] == self.subject).any():
            return
        turns: dict[tuple[int, int], list[dict[str, Any]]] = {}
        for ptu, reply in zip(mail["ptu"], map(json.loads, mail["body"]), strict=True):
            if reply["kind"] == kind:
                turns.setdefault((ptu, reply["turn"]), []).append(reply["fields"])
        size = mail["sender"].nunique()
        for (ptu, _), parts in turns.items():
            if len(parts) == size:
                yield ptu, {name: np.asarray(x) / size for name, x in unmasked_sum(parts).items()}

    def blind(self) -> "View":
        """The same without any message."""
        return replace(self, messages=self.messages.iloc[:0])
