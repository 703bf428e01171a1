"""The ways in which the market operator can clear a PTU between the TSO and the DSOs."""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from flexcosim.agents.market.day_ahead import (
    by_consensus,
    by_offers,
    by_stacking,
)
from flexcosim.agents.market.scheme import MarketRules, Scheme
from flexcosim.agents.plugins import Registry
from flexcosim.agents.solving.problem import Problem, stack
from flexcosim.agents.solving.solver import Solver
from flexcosim.agents.solving.tightening import Tightener
from flexcosim.protocols.bus import TSO, Conversation, ask, tell
from flexcosim.protocols.market.acceleration import Accelerator
from flexcosim.protocols.market.admm import cold_start, negotiate
from flexcosim.protocols.market.closing import firm_up
from flexcosim.protocols.market.messages import (
    BidCurve,
    Clearing,
    Commitment,
    Disclosure,
    DisclosureRequest,
    PlannerSolution,
    ResourceOrder,
    ResourceRequest,
)


class Admm(Scheme):
    """Prices and quantities go back and forth until both sides agree."""

    day_mechanism = by_consensus

    def __init__(self, dsos: Sequence[str], rules: MarketRules) -> None:
        super().__init__(dsos, rules)
        self._start = cold_start(len(dsos), rules.admm)
        self._accelerator = Accelerator() if rules.admm.warm_start else None

    def clear(self) -> Conversation[Clearing]:
        settings = self.rules.admm
        outcome = yield from negotiate(self.dsos, self._start, settings, self._accelerator)
        if settings.warm_start:
            self._start = outcome.consensus
        return (yield from firm_up(self.dsos, outcome, self.rules.unserved_price))


class Monolithic(Scheme):
    """One planner stacks everybody's problem and joins their interfaces."""

    discloses = True
    day_mechanism = by_stacking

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


class SharedBalancing(TsoOnly):
    """Each DSO holds its import at its day-ahead schedule, and sells nothing."""

    holds_schedule = True


class Hierarchical(Scheme):
    """Each DSO sends one grid-safe curve, the TSO clears, and orders go down."""

    day_mechanism = by_offers

    def clear(self) -> Conversation[Clearing]:
        curves = yield from self.curves(self.rules.curve_steps)
        taken = yield from self.accept(curves)
        clearing: Clearing = yield from self.award(taken.up_mw - taken.down_mw, taken.price)
        return clearing


class TsoDirect(Scheme):
    """The TSO buys from the resources in the feeders, blind to the feeders' limits."""

    _prequalified: ClassVar[bool] = False

    def clear(self) -> Conversation[Clearing]:
        request = ResourceRequest(prequalified=self._prequalified)
        curves = yield from ask(dict.fromkeys(self.dsos, request), BidCurve)
        taken = yield from self.accept(list(curves.values()))
        orders = {
            dso: ResourceOrder(up_mw=up, down_mw=down)
            for dso, up, down in zip(self.dsos, taken.up_mw, taken.down_mw, strict=True)
        }
        commitments = (yield from ask(orders, Commitment)).values()
        firm = np.array([commitment.flexibility_mw for commitment in commitments])
        solved = all(commitment.solved for commitment in commitments)
        return Clearing(flexibility_mw=firm, rounds=1, converged=solved)


class LocalFirst(TsoDirect):
    """Each DSO serves itself, and passes on those leftover bids that its grid can bear."""

    _prequalified = True


SCHEMES = Registry[type[Scheme]](
    "schemes",
    {
        "monolithic": Monolithic,
        "admm": Admm,
        "hierarchical": Hierarchical,
        "local-first": LocalFirst,
        "tso-direct": TsoDirect,
        "shared-balancing": SharedBalancing,
        "tso-only": TsoOnly,
    },
    Scheme,
    reserved=("price-following", "uncoordinated", "ideal"),
)
