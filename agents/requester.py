"""A DSO without a grid: it only shares the scenario's request out among prosumers."""

import numpy as np

from flexcosim.agents.agent import Agent, Handlers
from flexcosim.protocols.bus import Conversation
from flexcosim.protocols.messages.day_ahead import Prognosis, PrognosisRequest
from flexcosim.protocols.messages.prosumers import RealTimePrice, ShiftTask
from flexcosim.protocols.shifting import ShiftDesk
from flexcosim.protocols.wire import Role


class Requester(Agent):
    role = Role.DSO

    def __init__(self, name: str, desk: ShiftDesk) -> None:
        self.name, self._desk = name, desk

    def handlers(self) -> Handlers:
        return {
            ShiftTask: self._on_task,
            PrognosisRequest: self._schedule_day,
            RealTimePrice: self._desk.adjust,
        }

    def _on_task(self, task: ShiftTask) -> None:
        self._desk.task = task

    def _schedule_day(self, _: PrognosisRequest) -> Conversation[Prognosis]:
        desk, price = self._desk, self._desk.task.price
        baseline = yield from desk.open_day(desk.task.periods)
        nodal = None if price is None else np.broadcast_to(price, baseline.shape)
        while (yield from desk.request(nodal)) is not None:
            pass
        return Prognosis(power_mw=(yield from desk.prognoses()).sum(axis=0))
