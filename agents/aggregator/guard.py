"""Stands between an aggregator and the bus, so that the aggregator itself need not change."""

from collections.abc import Generator
from dataclasses import dataclass

from flexcosim.agents.agent import Agent, Recipe
from flexcosim.agents.aggregator.protections import Protection, protect
from flexcosim.agents.solving.files import Problems, problems_of
from flexcosim.protocols.bus import PLANT, WORLD, Conversation, tell
from flexcosim.protocols.market.messages import BidCurve
from flexcosim.protocols.privacy.masks import Group, Mask, MaskKeys
from flexcosim.protocols.privacy.messages import GroupRequest, Statement
from flexcosim.protocols.wire import Message, Role


@dataclass(frozen=True)
class GuardRules:
    hours: float
    masked_children: tuple[str, ...] = ()
    mask_keys: MaskKeys | None = None
    own: tuple[Protection, ...] = ()
    metered: bool = False  # whether an instrument needs the true power of each PTU


class Guard(Agent):
    role = Role.AGGREGATOR

    _guarded: Agent
    _rules: GuardRules
    _group: Group | None
    _mask: Mask | None

    def __init__(self, name: str, guarded: Recipe, rules: GuardRules) -> None:
        self.name, self._guarded, self._rules = name, guarded.build(), rules
        self._group = Group(rules.masked_children) if rules.masked_children else None
        self._mask = Mask(name, rules.mask_keys) if rules.mask_keys else None

    def problems(self) -> Problems:
        return problems_of(self._guarded)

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
        true = reply
        for protection in self._rules.own if sender not in WORLD else ():
            reply = None if reply is None else protect(protection, reply, self._rules.hours)
        if self._rules.metered and isinstance(true, BidCurve) and reply is not None:
            return reply.model_copy(update={"reference_mw": true.reference_mw})
        return reply
