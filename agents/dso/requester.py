"""A DSO without a grid: it only shares the scenario's request out among prosumers."""

import numpy as np

from flexcosim.agents.agent import Agent, Handlers
from flexcosim.protocols.bus import Conversation
from flexcosim.protocols.hierarchy.messages import Prognosis, PrognosisRequest
from flexcosim.protocols.rescheduling.exchange import Rescheduling
from flexcosim.protocols.rescheduling.messages import RealTimePrice, ShiftTask
from flexcosim.protocols.wire import Role


class Requester(Agent):
    role = Role.DSO

    _rescheduling: Rescheduling

    def __init__(self, name: str, rescheduling: Rescheduling) -> None:
        self.name, self._rescheduling = name, rescheduling

    def handlers(self) -> Handlers:
        return {
            ShiftTask: self._on_task,
            PrognosisRequest: self._schedule_day,
            RealTimePrice: self._rescheduling.adjust,
        }

    def _on_task(self, task: ShiftTask) -> None:
        self._rescheduling.task = task

    def _schedule_day(self, _: PrognosisRequest) -> Conversation[Prognosis]:
        rescheduling, price = self._rescheduling, self._rescheduling.task.price
        baseline = yield from rescheduling.open_day(rescheduling.task.periods)
        nodal = None if price is None else np.broadcast_to(price, baseline.shape)
        while (yield from rescheduling.request(nodal)) is not None:
            pass
        return Prognosis(power_mw=(yield from rescheduling.prognoses()).sum(axis=0))
