"""What a party does when an answer does not come in time. docs/faults.md explains each rule."""

from collections.abc import Callable, Iterable, Mapping
from enum import StrEnum
from typing import ClassVar

from flexcosim.protocols.bus import PLANT, Conversation, M, ask_some, tell
from flexcosim.protocols.wire import PARTIES, Message, Role, Route, between


class Rule(StrEnum):
    NOTHING_SCHEDULED = "nothing scheduled"
    DAY_NOT_CLEARED = "day not cleared"
    ACTIVATION_VOID = "activation void"
    LAST_PLAN = "last plan"
    WHOLESALE_OUTLOOK = "wholesale outlook"
    BASELINE = "baseline"
    SCHEDULE_ASSUMED = "schedule assumed"
    CLEARING_VOID = "clearing void"
    LEFT_OUT = "left out of the sum"
    OWN_REFERENCE = "own reference"
    TERMS_UNHEARD = "terms unheard"
    LAST_LIMIT = "last limit"


class Fallback(Message):
    """A party notes in its own log that it used a rule, for want of word from `missing`."""

    routes: ClassVar[frozenset[Route]] = between(PARTIES, Role.PLANT)
    rule: Rule
    missing: str


def fall_back(rule: Rule, missing: Iterable[str]) -> Conversation[None]:
    for name in missing:
        yield from tell({PLANT: Fallback(rule=rule, missing=name)})


def ask_or(
    requests: Mapping[str, Message], reply_type: type[M], rule: Rule, assume: Callable[[str], M]
) -> Conversation[dict[str, M]]:
    """`ask`, with what `assume` gives in place of each reply that does not come."""
    replies = yield from ask_some(requests, reply_type)
    if len(replies) == len(requests):
        return replies
    yield from fall_back(rule, (name for name in requests if name not in replies))
    return {name: replies[name] if name in replies else assume(name) for name in requests}
