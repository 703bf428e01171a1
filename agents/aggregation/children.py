"""A parent's view of its aggregators: what they offered, as problems it can plan on."""

from collections.abc import Mapping, Sequence

import numpy as np

from flexcosim.agents.aggregation.models import add_total, offer_problem
from flexcosim.agents.solving.problem import Block, Problem, Solution
from flexcosim.protocols.bus import Conversation, ask
from flexcosim.protocols.messages.day_ahead import FlexOffer, FlexOrder, OfferRequest, Prognosis
from flexcosim.protocols.messages.market import Disclosure
from flexcosim.protocols.wire import Ints, Message

MONOLITHIC = "monolithic"


class Children:
    def __init__(self, replies: Mapping[str, Message], hours: float) -> None:
        self.replies = replies
        self._hours = hours
        self._blocks: dict[str, Block] = {}

    def attach(self, problem: Problem) -> Ints:
        """Stack each child in `problem`, and return their power variables, child by PTU."""
        for name, reply in self.replies.items():
            self._blocks[name] = problem.include(f"{name}/", self._model(reply))
        return np.array([problem[f"{name}/power"] for name in self.replies])

    def order(self, solution: Solution) -> Conversation[dict[str, Prognosis]]:
        orders = {
            name: FlexOrder(
                power_mw=solution[f"{name}/power"],
                values=solution.values[block.columns]
                if isinstance(self.replies[name], Disclosure)
                else None,
            )
            for name, block in self._blocks.items()
        }
        return ask(orders, Prognosis)

    def _model(self, reply: Message) -> Problem:
        if isinstance(reply, Disclosure):
            return Problem.unpack(reply.problem)
        assert isinstance(reply, FlexOffer)
        problem = Problem()
        for number, offer in enumerate(reply.offers):
            problem.include(f"{number}/", offer_problem(offer, self._hours))
        add_total(problem, np.array([problem[f"{n}/power"] for n in range(len(reply.offers))]))
        return problem


def collect_offers(
    names: Sequence[str], request: OfferRequest, hours: float
) -> Conversation[Children]:
    kind: type[Message] = Disclosure if request.method == MONOLITHIC else FlexOffer
    replies = yield from ask(dict.fromkeys(names, request), kind)
    return Children(replies, hours)
