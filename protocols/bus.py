"""The bus: every message crosses it, and it checks, counts and logs each one.

A party answers a message at once, or leads a *conversation*: a generator that yields
`{recipient: message}` and is resumed with `{recipient: reply}`. So a party needs no reference to
the bus or to any other party, and the messages of one yield are independent of each other.
A party whose reply did not come in time is missing from the replies.
"""

from collections.abc import Generator, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from itertools import chain
from typing import NamedTuple, Protocol, TypeAlias, TypeVar

from flexcosim.protocols.faults import Wire
from flexcosim.protocols.wire import Message, Role

T = TypeVar("T")
M = TypeVar("M", bound=Message)

Conversation: TypeAlias = Generator[Mapping[str, Message], Mapping[str, Message | None], T]
Answer: TypeAlias = Message | Conversation[Message | None] | None

CLOCK = "clock"
PLANT = "plant"
TSO = "tso"
MARKET = "market"
COHORT = "/cohort"  # no party's name has a slash
WORLD = (CLOCK, PLANT)
_MOST_THREADS = 64


class ProtocolError(RuntimeError):
    """A party said something that the protocol does not allow."""


class Unanswered(Exception):
    """No reply came in time from the parties in `args`."""


class Member(Protocol):
    """All that the bus needs of a party."""

    name: str
    role: Role

    def handle(self, message: Message, sender: str) -> Answer: ...


class Batch(Member, Protocol):
    """Answers for several parties at once, each of which is a row."""

    @property
    def rows(self) -> Mapping[str, int]: ...

    def answer(self, messages: Mapping[int, Message]) -> Mapping[int, Message | None]: ...


class Record(NamedTuple):
    sender: str
    recipient: str
    message: Message
    size: int  # of one copy, in bytes
    copies: int = 1
    delivered: bool = True
    seconds: float = 0.0

    @property
    def local(self) -> bool:
        """Whether this is a party's own clock, meter or switch, and so discloses nothing."""
        return self.sender in WORLD or self.recipient in WORLD


class _Outcome(NamedTuple):
    answered: bool
    reply: Message | None
    seconds: float


class Bus:
    """Carries messages between parties that are linked, if their roles allow it.

    Without a `wire` each arrives at once. With `concurrent`, the recipients of one yield work at
    the same time, which suits parties in other processes. The log is the same either way.
    """

    wire: Wire | None = None
    cohort: Batch | None = None

    def __init__(
        self,
        links: Iterable[tuple[str, str]],
        forbidden: Iterable[type[Message]] = (),
        concurrent: bool = False,
    ) -> None:
        self._parties: dict[str, Member] = {}
        self._roles = {CLOCK: Role.CLOCK, PLANT: Role.PLANT}
        self._links = {frozenset(link) for link in links}
        self._forbidden, self._concurrent = tuple(forbidden), concurrent
        self._log: list[Record] = []
        self._admitted: set[tuple[str, str, type[Message]]] = set()

    def join(self, party: Member) -> None:
        if party.name in self._parties or self._roles.get(party.name, party.role) != party.role:
            raise ProtocolError(f'two parties are named "{party.name}"')
        self._parties[party.name] = party
        self._roles[party.name] = party.role

    def send(self, sender: str, recipient: str, message: Message) -> Message | None:
        """Deliver a message, carry the conversation that it starts, and return the reply."""
        outcome = self._exchange_all(sender, {recipient: message}, 0.0, self._log)[recipient]
        if not outcome.answered:
            raise ProtocolError(f"{recipient} has no fallback for {type(message).__name__}")
        return outcome.reply

    def request(self, sender: str, recipient: str, message: Message, reply_type: type[M]) -> M:
        """`send`, for a message that must get a reply of this type."""
        return _checked(recipient, message, self.send(sender, recipient, message), reply_type)

    def drain(self) -> list[Record]:
        """Hand over the log of all that was said since the last call."""
        records, self._log = self._log, []
        return records

    def _exchange(
        self, sender: str, recipient: str, message: Message, now: float, log: list[Record]
    ) -> _Outcome:
        log.append(sent := self._transmit(sender, recipient, message, now))
        if not sent.delivered:
            return _Outcome(False, None, sent.seconds)
        answer = self._parties[recipient].handle(message, sender)
        if isinstance(answer, Generator):
            outcome = self._carry(recipient, answer, sent.seconds, log)
        else:
            outcome = _Outcome(True, answer, sent.seconds)
        if outcome.reply is None:
            return outcome
        log.append(back := self._transmit(recipient, sender, outcome.reply, outcome.seconds))
        return _Outcome(back.delivered, outcome.reply, back.seconds)

    def _carry(
        self, leader: str, conversation: Conversation[Message | None], now: float, log: list[Record]
    ) -> _Outcome:
        try:
            requests = next(conversation)
            while True:
                outcomes = self._exchange_all(leader, requests, now, log)
                now = max((outcome.seconds for outcome in outcomes.values()), default=now)
                replies = {to: o.reply for to, o in outcomes.items() if o.answered}
                requests = conversation.send(replies)
        except StopIteration as end:
            return _Outcome(True, end.value, now)
        except Unanswered:  # it cannot answer without the others
            return _Outcome(False, None, now)

    def _exchange_all(
        self, leader: str, requests: Mapping[str, Message], now: float, log: list[Record]
    ) -> dict[str, _Outcome]:
        if self.cohort and not self.cohort.rows.keys().isdisjoint(requests):
            return self._exchange_with(self.cohort, leader, requests, now, log)
        if not self._concurrent or len(requests) < 2:
            return {to: self._exchange(leader, to, m, now, log) for to, m in requests.items()}
        logs: dict[str, list[Record]] = {to: [] for to in requests}
        with ThreadPoolExecutor(min(len(requests), _MOST_THREADS)) as pool:
            work = {
                to: pool.submit(self._exchange, leader, to, message, now, logs[to])
                for to, message in requests.items()
            }
        log += chain.from_iterable(logs.values())
        return {to: future.result() for to, future in work.items()}

    def _exchange_with(
        self,
        cohort: Batch,
        leader: str,
        requests: Mapping[str, Message],
        now: float,
        log: list[Record],
    ) -> dict[str, _Outcome]:
        """Log what a cohort's members hear and say as if each had answered for itself."""
        rows, outcomes = cohort.rows, {}
        sent: Record | None = None
        replies = cohort.answer({rows[to]: m for to, m in requests.items() if to in rows})
        for to, message in requests.items():
            if to not in rows:
                outcomes[to] = self._exchange(leader, to, message, now, log)
                continue
            size = sent.size if sent and sent.message is message else None
            log.append(sent := self._transmit(leader, to, message, now, size))
            if (reply := replies[rows[to]]) is not None:
                log.append(self._transmit(to, leader, reply, now))
            outcomes[to] = _Outcome(True, reply, now)
        return outcomes

    def _transmit(
        self, sender: str, recipient: str, message: Message, now: float, size: int | None = None
    ) -> Record:
        local = sender in WORLD or recipient in WORLD
        if (use := (sender, recipient, type(message))) not in self._admitted:
            self._admit(sender, recipient, message, local)
            self._admitted.add(use)
        size = 0 if local else size or len(message.encode())
        if self.wire is None or local:
            return Record(sender, recipient, message, size, 1, True, now)
        return Record(sender, recipient, message, size, *self.wire.transmit(sender, recipient, now))

    def _admit(self, sender: str, recipient: str, message: Message, local: bool) -> None:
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
        if not local and frozenset((sender, recipient)) not in self._links:
            raise ProtocolError(f"{sender} may not send {kind} to {recipient}: they are not linked")


def ask(requests: Mapping[str, Message], reply_type: type[M]) -> Conversation[dict[str, M]]:
    """Send each party its request, and return the replies, all of `reply_type`."""
    replies = yield from ask_some(requests, reply_type)
    if len(replies) < len(requests):
        raise Unanswered(*(name for name in requests if name not in replies))
    return replies


def ask_some(requests: Mapping[str, Message], reply_type: type[M]) -> Conversation[dict[str, M]]:
    """The replies that came in time."""
    replies = yield requests
    return {n: _checked(n, requests[n], replies[n], reply_type) for n in requests if n in replies}


def ask_one(name: str, request: Message, reply_type: type[M]) -> Conversation[M]:
    replies = yield from ask({name: request}, reply_type)
    return replies[name]


def tell(messages: Mapping[str, Message]) -> Conversation[None]:
    """Send messages that need no reply."""
    yield messages


def alone(conversation: Conversation[T]) -> T:
    """Return the end of a conversation in which there is nobody to ask."""
    try:
        next(conversation)
        while True:
            conversation.send({})
    except StopIteration as end:
        result: T = end.value
        return result


def _checked(name: str, request: Message, reply: Message | None, reply_type: type[M]) -> M:
    if type(reply) is not reply_type and not isinstance(reply, reply_type):
        raise ProtocolError(
            f"{name} answered {type(request).__name__} with {type(reply).__name__}, "
            f"not {reply_type.__name__}"
        )
    return reply


class AgentError(RuntimeError):
    """An agent cannot go on. The message says which, and why."""
