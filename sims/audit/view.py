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
        if not (own["type"] == "MaskedReply").any():
            return [json.loads(body) for body in own["body"][own["type"] == kind]]
        masked = mail[mail["type"] == "MaskedReply"]
        turns: dict[int, list[dict[str, Any]]] = {}
        for reply in map(json.loads, masked["body"]):
            if reply["kind"] == kind:
                turns.setdefault(reply["turn"], []).append(reply["fields"])
        size = masked["sender"].nunique()
        return [
            {name: np.asarray(total) / size for name, total in unmasked_sum(parts).items()}
            for parts in turns.values()
            if len(parts) == size
        ]

    def blind(self) -> "View":
        """The same without any message."""
        return replace(self, messages=self.messages.iloc[:0])
