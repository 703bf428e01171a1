"""Steps like aggregators together in real time, as rows of arrays. It is no party.

Each member plans its own day, and sends and gets its own messages. Only their meters and switches
are one message for all.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from flexcosim.agents.aggregator.agent import Aggregator
from flexcosim.agents.aggregator.real_time import RealTime
from flexcosim.protocols.bus import COHORT, PLANT, Answer, alone, tell
from flexcosim.protocols.local.messages import DeviceSetpoints, DeviceState, Markups
from flexcosim.protocols.market.messages import Activation
from flexcosim.protocols.wire import Message, Role


class Cohort:
    """Its members have no children, and none of their messages is lost."""

    name, role = COHORT, Role.AGGREGATOR

    def __init__(self, members: Sequence[Aggregator]) -> None:
        """Call this once the day-ahead stage has ended."""
        self.rows = {member.name: row for row, member in enumerate(members)}
        self._members, self._now = members, RealTime([member.basis() for member in members])

    def disband(self) -> None:
        """At the day's end each member gets its own row. Until then it holds nothing of them."""
        now = self._now
        for member, *row in zip(self._members, now.metered_mw, now.dimmed_mw, strict=True):
            member.end_day(*row)

    def handle(self, message: Message, sender: str) -> Answer:
        """Take the state of all devices, or the gate at which they get their setpoints."""
        if isinstance(message, DeviceState):
            self._now.open_ptu(message.slot, message.energy_mwh)
            self._ordered_mw = np.zeros(len(self.rows))
            return None
        setpoints, early, _ = self._now.deliver(self._ordered_mw)
        return tell({PLANT: DeviceSetpoints(power_mw=setpoints, early_mw=early)})

    def answer(self, messages: Mapping[int, Any]) -> Mapping[int, Message | None]:
        """Return the replies to messages of one type, by row."""
        kind = type(next(iter(messages.values())))
        if kind not in (Activation, Markups):
            return alone(self._now.handlers[kind](messages))
        for row, message in messages.items():
            if kind is Markups:
                self._now.mark_up(row, message)
            else:
                self._ordered_mw[row] = message.flexibility_mw
        return dict.fromkeys(messages)
