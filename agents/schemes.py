"""The ways in which the market operator can clear a PTU between the TSO and the DSOs."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from flexcosim.agents.solving.problem import Problem, stack
from flexcosim.agents.solving.solver import Solver
from flexcosim.agents.solving.tightening import Tightener
from flexcosim.protocols.admm import AdmmSettings, cold_start, negotiate
from flexcosim.protocols.bus import TSO, Conversation, ask, tell
from flexcosim.protocols.closing import firm_up
from flexcosim.protocols.messages.market import (
    Clearing,
    Commitment,
    Disclosure,
    DisclosureRequest,
    PlannerSolution,
)


@dataclass(frozen=True)
class MarketRules:
    unserved_price: float
    admm: AdmmSettings


class Scheme:
    """A way to agree on what each DSO delivers. The TSO then closes the rest with its Gencos."""

    discloses: ClassVar[bool] = False  # whether parties hand over their private problems
    buys_from_dsos: ClassVar[bool] = True

    def __init__(self, dsos: Sequence[str], rules: MarketRules) -> None:
        self.dsos, self.rules = tuple(dsos), rules

    def clear(self) -> Conversation[Clearing]:
        raise NotImplementedError


class Admm(Scheme):
    """Prices and quantities go back and forth until both sides agree."""

    def __init__(self, dsos: Sequence[str], rules: MarketRules) -> None:
        super().__init__(dsos, rules)
        self._start = cold_start(len(dsos), rules.admm)

    def clear(self) -> Conversation[Clearing]:
        settings = self.rules.admm
        outcome = yield from negotiate(self.dsos, self._start, settings)
        if settings.warm_start:
            self._start = outcome.consensus
        return (yield from firm_up(self.dsos, outcome, self.rules.unserved_price))


class Monolithic(Scheme):
    """One planner stacks everybody's problem and joins their interfaces."""

    discloses = True

    def __init__(self, dsos: Sequence[str], rules: MarketRules) -> None:
        super().__init__(dsos, rules)
        self._tightener = Tightener()

    def clear(self) -> Conversation[Clearing]:
        told = yield from ask(dict.fromkeys([TSO, *self.dsos], DisclosureRequest()), Disclosure)
        whole, blocks = stack((name, Problem.unpack(told[name].problem)) for name in told)
        interfaces = whole.add_rows("interface", len(self.dsos))
        whole.add_terms(interfaces, whole[f"{TSO}/flexibility"])
        for row, dso in zip(interfaces, self.dsos, strict=True):
            whole.add_terms(row, whole[f"{dso}/flexibility"], -1)
        optimum = self._tightener.settle(Solver(whole, "the monolithic market problem"))

        parts = {
            name: PlannerSolution(values=optimum.values[at.columns], duals=optimum.duals[at.rows])
            for name, at in blocks.items()
        }
        yield from tell({TSO: parts.pop(TSO)})
        commitments = yield from ask(parts, Commitment)
        firm = np.array([commitment.flexibility_mw for commitment in commitments.values()])
        return Clearing(flexibility_mw=firm, rounds=1, converged=True)


class TsoOnly(Scheme):
    """DSOs keep their positions, and sell no reserve."""

    buys_from_dsos = False

    def clear(self) -> Conversation[Clearing]:
        yield from ()
        return Clearing(flexibility_mw=np.zeros(len(self.dsos)), rounds=0, converged=True)


SCHEMES: dict[str, type[Scheme]] = {"admm": Admm, "monolithic": Monolithic, "tso-only": TsoOnly}
