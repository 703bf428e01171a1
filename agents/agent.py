"""What all agents share: a name, a role, and a method for each type of message."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

from flexcosim.protocols.bus import Answer, ProtocolError
from flexcosim.protocols.local.messages import Handover, HandoverRequest
from flexcosim.protocols.wire import Floats, Message, Role

State: TypeAlias = Mapping[str, Floats]
Handlers: TypeAlias = Mapping[type[Message], Callable[[Any], Answer]]


class Agent:
    """The deciding part of an actor. It knows its own data and what messages have told it."""

    name: str
    role: Role

    def handlers(self) -> Handlers:
        raise NotImplementedError

    @cached_property
    def _handlers(self) -> Handlers:
        return self.handlers()

    def hand_over(self) -> State:
        """What tomorrow needs. Each day has new agents, so a run can resume at any midnight."""
        return {}

    def take_over(self, state: State) -> None:
        """Start from what `hand_over` gave."""

    def handle(self, message: Message, sender: str) -> Answer:
        if type(message) is HandoverRequest:
            return Handover(state=dict(self.hand_over()))
        if type(message) is Handover:
            self.take_over(message.state)
            return None
        handler = self._handlers.get(type(message))
        if handler is None:
            raise ProtocolError(
                f"{self.name} has no use for {type(message).__name__} from {sender}"
            )
        return handler(message)


@dataclass(frozen=True)
class Recipe:
    """An agent's class and its own data: all that another process needs to build it."""

    kind: type[Agent]
    name: str
    data: tuple[Any, ...]

    def build(self) -> Agent:
        make: Callable[..., Agent] = self.kind
        return make(self.name, *self.data)
