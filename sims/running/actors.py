"""One simulation's agents as Dask actors. Each is sent its own recipe, and after that messages."""

import pickle
from collections.abc import Generator, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import cloudpickle

from flexcosim.agents.agent import Recipe
from flexcosim.protocols.bus import Conversation, Unanswered
from flexcosim.protocols.currency import counting_in, price_unit
from flexcosim.protocols.wire import Message
from flexcosim.sims.errors import RunError
from flexcosim.sims.running.cluster import dask_client
from flexcosim.sims.running.engines import count_workers
from flexcosim.sims.running.registered import pack_registered, register_packed
from flexcosim.sims.running.simulation import Host

_LEAST_WORKERS = 12  # up to this many agents each get a process, however few the cores


class Actor:
    """Lives in a worker. A conversation can be interrupted by a message, so they form a stack."""

    def __init__(self, packed: bytes) -> None:
        registered, self._unit, recipe = pickle.loads(packed)
        register_packed(registered)
        with counting_in(self._unit):
            self._agent = cloudpickle.loads(recipe).build()
        self._conversations: list[Conversation[Message | None]] = []

    def hear(self, packed: bytes) -> bytes:
        """Takes a message and its sender, or the replies that it waits for."""
        with counting_in(self._unit):
            return self._hear(pickle.loads(packed))

    def _hear(self, heard: Any) -> bytes:
        try:
            if isinstance(heard, tuple):
                answer, heard = self._agent.handle(*heard), None
            else:
                answer = self._conversations.pop()
            if isinstance(answer, Generator):
                requests = dict(answer.send(heard))
                self._conversations.append(answer)
                return pickle.dumps(requests)
        except StopIteration as end:
            answer = end.value
        except Unanswered as missing:
            return pickle.dumps(missing)
        return pickle.dumps(answer)


class Remote:
    """Stands in for an actor on the bus."""

    def __init__(self, recipe: Recipe, actor: Any) -> None:
        self.name, self.role, self._actor = recipe.name, recipe.kind.role, actor

    def handle(self, message: Message, sender: str) -> Conversation[Message | None]:
        answer = self._call((message, sender))
        while isinstance(answer, Mapping):
            answer = self._call(dict((yield answer)))
        if isinstance(answer, Unanswered):
            raise answer
        reply: Message | None = answer
        return reply

    def _call(self, heard: object) -> Any:
        try:
            return pickle.loads(self._actor.hear(pickle.dumps(heard)).result())
        except (OSError, ValueError) as error:
            raise RunError(f"the worker of {self.name} failed: {error}.") from error


@contextmanager
def actor_host(scheduler: str | None, workers: int | None, agents: int) -> Iterator[Host]:
    """Agents are dealt out over the workers in turn, so that siblings solve at the same time."""
    registered = pack_registered()
    if scheduler is None:
        workers = workers or min(agents, max(count_workers(None), _LEAST_WORKERS))
    with dask_client(scheduler, workers) as client:
        client.wait_for_workers(1, timeout=60)

        def host(recipes: Sequence[Recipe]) -> list[Remote]:
            places = sorted(client.nthreads())
            started = [
                client.submit(
                    partial(
                        Actor, pickle.dumps((registered, price_unit(), cloudpickle.dumps(recipe)))
                    ),
                    actor=True,
                    workers=[places[number % len(places)]],
                )
                for number, recipe in enumerate(recipes)
            ]
            with client.as_current():
                return [Remote(r, f.result()) for r, f in zip(recipes, started, strict=True)]

        yield host
