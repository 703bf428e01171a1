"""The bus: every message crosses it, and it checks, counts and logs each one.

A party answers a message at once, or leads a *conversation*: a generator that yields
`{recipient: message}` and is resumed with `{recipient: reply}`. So a party needs no reference to
the bus or to any other party, and the messages of one yield are independent of each other.
"""

from collections.abc import Generator, Iterable, Mapping
from dataclasses import dataclass
from typing import Protocol, TypeAlias, TypeVar

from flexcosim.protocols.wire import Message, Role

T = TypeVar("T")
M = TypeVar("M", bound=Message)

Conversation: TypeAlias = Generator[Mapping[str, Message], Mapping[str, Message | None], T]
Answer: TypeAlias = Message | Conversation[Message | None] | None

CLOCK = "clock"
PLANT = "plant"
TSO = "tso"
MARKET = "market"
WORLD = (CLOCK, PLANT)


class ProtocolError(RuntimeError):
    """A party said something that the protocol does not allow."""


class Party(Protocol):
    name: str
    role: Role

    def handle(self, message: Message, sender: str) -> Answer: ...


@dataclass(frozen=True, slots=True)
class Record:
    sender: str
    recipient: str
    message: Message
    size: int

    @property
    def local(self) -> bool:
        """Whether this is a party's own clock, meter or switch, and so discloses nothing."""
        return self.sender in WORLD or self.recipient in WORLD


class Bus:
    """Carries messages between parties that are linked, if their roles allow it."""

    def __init__(
        self, links: Iterable[tuple[str, str]], forbidden: Iterable[type[Message]] = ()
    ) -> None:
        self._parties: dict[str, Party] = {}
        self._roles = {CLOCK: Role.CLOCK, PLANT: Role.PLANT}
        self._links = {frozenset(link) for link in links}
        self._forbidden = tuple(forbidden)
        self._log: list[Record] = []

    def join(self, party: Party) -> None:
        if party.name in self._parties or self._roles.get(party.name, party.role) != party.role:
            raise ProtocolError(f'two parties are named "{party.name}"')
        self._parties[party.name] = party
        self._roles[party.name] = party.role

    def send(self, sender: str, recipient: str, message: Message) -> Message | None:
        """Deliver a message, carry the conversation that it starts, and return the reply."""
        self._admit(sender, recipient, message)
        answer = self._parties[recipient].handle(message, sender)
        reply = self._carry(recipient, answer) if isinstance(answer, Generator) else answer
        if reply is not None:
            self._admit(recipient, sender, reply)
        return reply

    def request(self, sender: str, recipient: str, message: Message, reply_type: type[M]) -> M:
        """`send`, for a message that must get a reply of this type."""
        return _checked(recipient, message, self.send(sender, recipient, message), reply_type)

    def drain(self) -> list[Record]:
        """Hand over the log of all that was said since the last call."""
        records, self._log = self._log, []
        return records

    def _carry(self, leader: str, conversation: Conversation[Message | None]) -> Message | None:
        try:
            requests = next(conversation)
            while True:
                replies = {to: self.send(leader, to, message) for to, message in requests.items()}
                requests = conversation.send(replies)
        except StopIteration as end:
            reply: Message | None = end.value
            return reply

    def _admit(self, sender: str, recipient: str, message: Message) -> None:
        kind = type(message).__name__
        for name in (sender, recipient):
            if name not in self._roles:
                raise ProtocolError(f'{kind} from {sender} to {recipient}: no party is "{name}"')
        route = (self._roles[sender], self._roles[recipient])
        if route not in message.routes:
            raise ProtocolError(
                f"{sender} ({route[0]}) may not send {kind} to {recipient} ({route[1]})"
            )
        if isinstance(message, self._forbidden):
            raise ProtocolError(f"{sender} may not send {kind} under this scheme")
        record = Record(sender, recipient, message, len(message.encode()))
        if not record.local and frozenset((sender, recipient)) not in self._links:
            raise ProtocolError(f"{sender} may not send {kind} to {recipient}: they are not linked")
        self._log.append(record)


def ask(requests: Mapping[str, Message], reply_type: type[M]) -> Conversation[dict[str, M]]:
    """Send each party its request, and return the replies, all of `reply_type`."""
    replies = yield requests
    return {name: _checked(name, requests[name], replies[name], reply_type) for name in requests}


def ask_one(name: str, request: Message, reply_type: type[M]) -> Conversation[M]:
    replies = yield from ask({name: request}, reply_type)
    return replies[name]


def tell(messages: Mapping[str, Message]) -> Conversation[None]:
    """Send messages that need no reply."""
    yield messages


def _checked(name: str, request: Message, reply: Message | None, reply_type: type[M]) -> M:
    if not isinstance(reply, reply_type):
        raise ProtocolError(
            f"{name} answered {type(request).__name__} with {type(reply).__name__}, "
            f"not {reply_type.__name__}"
        )
    return reply
