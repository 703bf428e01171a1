"""Stands between an aggregator and the bus, so that the aggregator itself need not change."""

from collections.abc import Generator
from dataclasses import dataclass

from flexcosim.agents.agent import Agent, Recipe
from flexcosim.protocols.bus import PLANT, WORLD, Conversation, tell
from flexcosim.protocols.privacy.masks import Group, Mask
from flexcosim.protocols.privacy.messages import BudgetSpent, GroupRequest, Statement
from flexcosim.protocols.privacy.noise import Noise, NoiseRules
from flexcosim.protocols.wire import Message, Role


@dataclass(frozen=True)
class Protection:
    masked_children: tuple[str, ...] = ()
    mask_keys: tuple[int, int] | None = None
    noise: NoiseRules | None = None


class Guard(Agent):
    role = Role.AGGREGATOR

    _guarded: Agent
    _group: Group | None
    _mask: Mask | None
    _noise: Noise | None

    def __init__(self, name: str, guarded: Recipe, protection: Protection) -> None:
        self.name, self._guarded = name, guarded.build()
        self._group = Group(protection.masked_children) if protection.masked_children else None
        self._mask = Mask(protection.mask_keys) if protection.mask_keys else None
        self._noise = Noise(protection.noise) if protection.noise else None

    def handle(self, message: Message, sender: str) -> Conversation[Message | None]:
        if not (self._mask and isinstance(message, GroupRequest)):
            return (yield from self._answer(message, sender))
        request = self._mask.own_part(message)
        reply = yield from self._answer(request, sender)
        yield from tell({PLANT: Statement(request=request, reply=reply)})
        return None if reply is None else self._mask.hide(message, reply)

    def _answer(self, request: Message, sender: str) -> Conversation[Message | None]:
        reply = self._guarded.handle(request, sender)
        if isinstance(reply, Generator):
            reply = yield from (self._group.carry(reply) if self._group else reply)
        if self._noise and reply is not None and sender not in WORLD:
            reply, epsilon = self._noise.release(request, reply)
            if epsilon:
                yield from tell({PLANT: BudgetSpent(epsilon=epsilon)})
        return reply
