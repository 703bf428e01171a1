"""What all agents share: a name, a role, and a method for each type of message."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

from flexcosim.protocols.bus import Answer, ProtocolError
from flexcosim.protocols.wire import Message, Role

Handlers: TypeAlias = Mapping[type[Message], Callable[[Any], Answer]]


class AgentError(RuntimeError):
    """An agent cannot go on. The message says which, and why."""


class Agent:
    """The deciding part of an actor. It knows its own data and what messages have told it."""

    name: str
    role: Role

    def handlers(self) -> Handlers:
        raise NotImplementedError

    def handle(self, message: Message, sender: str) -> Answer:
        handler = self.handlers().get(type(message))
        if handler is None:
            raise ProtocolError(
                f"{self.name} has no use for {type(message).__name__} from {sender}"
            )
        return handler(message)
