"""A parent's view of its aggregators: what they offered, as problems that it can plan on."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from flexcosim.agents.aggregation.bills import add_bill
from flexcosim.agents.aggregation.offers import as_stores
from flexcosim.agents.aggregation.shared_limits import SharedLimits
from flexcosim.agents.devices.model import DeviceModel
from flexcosim.agents.solving.modes import solve_exclusive
from flexcosim.agents.solving.problem import Block, Problem, Solution
from flexcosim.agents.solving.solver import Solver
from flexcosim.agents.solving.terms import limit_softly, prefer_shares
from flexcosim.protocols.bus import Conversation, ask
from flexcosim.protocols.hierarchy.messages import (
    FlexOffer,
    FlexOrder,
    OfferRequest,
    Prognosis,
    Valuation,
    ValuationRequest,
)
from flexcosim.protocols.hierarchy.rounds import (
    place_orders,
)
from flexcosim.protocols.market.messages import Disclosure
from flexcosim.protocols.wire import Floats, Ints


@dataclass(frozen=True)
class Goal:
    """A parent's own part of a problem. `build` gets the children's powers, child by PTU."""

    subject: str
    build: Callable[[Problem, Ints], None]
    curvature: float = 0.0  # of the objective in the children's total power
    constrained: bool = False  # whether limits tie the children together
    solve: Callable[[Solver], Solution] = solve_exclusive
    by_total: bool = False  # whether it depends on the children's total power alone
    shared: SharedLimits | None = None  # the same goal, if it is only a price and such limits


class Children(ABC):
    """`periods` counts the PTUs of both profiles, if there are two."""

    ordered: dict[str, FlexOrder]
    priced: Solution  # the solution whose duals are the prices behind the orders
    congestion: Floats | None = None  # or else what shared limits add to them, child by PTU

    def __init__(self, request: OfferRequest, periods: int) -> None:
        self.request, self.periods = request, periods

    @abstractmethod
    def attach(self, problem: Problem) -> list[Ints]:
        """Add a model of each child to `problem`, and return their power variables."""

    @abstractmethod
    def orders(self, solution: Solution) -> dict[str, FlexOrder]: ...

    def problem(self, goal: Goal) -> Problem:
        problem = Problem()
        goal.build(problem, np.array(self.attach(problem), np.int64).reshape(-1, self.periods))
        return problem

    def procure(self, goal: Goal) -> Conversation[tuple[Solution, dict[str, Prognosis]]]:
        """Plan on the offers and order. Each child answers with what it will really deliver."""
        return self.order(goal.solve(Solver(self.problem(goal), goal.subject)))

    def improve(self, goal: Goal) -> Conversation[Solution]:
        """The best plan on the offers, after one more round if the method has rounds."""
        yield from ()
        return Solver(self.problem(goal), goal.subject, central=True).solve()

    def confirm(
        self, goal: Goal, plan: Solution
    ) -> Conversation[tuple[Solution, dict[str, Prognosis]]]:
        """Order a plan that was made for `goal` elsewhere, or in earlier rounds."""
        return self.order(plan)

    def order(self, solution: Solution) -> Conversation[tuple[Solution, dict[str, Prognosis]]]:
        self.priced = solution
        self.ordered = self.orders(solution)
        return solution, (yield from place_orders(self.ordered))

    def slack(self, plan: Solution) -> float:
        """What the plan that was ordered may cost above the best one on these children."""
        return plan.slack

    def value(self, prices: Mapping[str, Floats]) -> Conversation[dict[str, Valuation]]:
        """Each child's activated ranges and their worth at its nodal price."""
        requests = {
            n: ValuationRequest(price=self.price_at(n, price)) for n, price in prices.items()
        }
        return ask(requests, Valuation)

    def price_at(self, name: str, above: Floats) -> Floats:
        """The price behind the parent's own limit, if rounds have shown it; else the one above."""
        return above


class VirtualBatteries(Children):
    def __init__(
        self, replies: Mapping[str, FlexOffer], request: OfferRequest, periods: int, hours: float
    ) -> None:
        super().__init__(request, periods)
        self.replies, profiles = replies, request.profiles
        self._models = {
            name: DeviceModel(as_stores(reply.offers, hours, periods // profiles), profiles, 1.0)
            for name, reply in replies.items()
        }

    def attach(self, problem: Problem) -> list[Ints]:
        for name, reply in self.replies.items():
            child = self._models[name].problem.copy()
            limit_softly(
                child, child["power"], reply.min_mw, reply.max_mw, self.request.breach_price
            )
            if reply.bill:
                add_bill(child, child["power"], reply.bill)
            problem.include(f"child/{name}/", child)
        return [problem[f"child/{name}/power"] for name in self.replies]

    def problem(self, goal: Goal) -> Problem:
        problem = super().problem(goal)
        for name, model in self._models.items() if goal.curvature else ():
            power = problem[f"child/{name}/device_power"]
            prefer_shares(problem, power, model.baseline_mw, self.request.price_scale)
        return problem

    def orders(self, solution: Solution) -> dict[str, FlexOrder]:
        return {name: FlexOrder(power_mw=solution[f"child/{name}/power"]) for name in self.replies}

    def value(self, prices: Mapping[str, Floats]) -> Conversation[dict[str, Valuation]]:
        """The offers' rows are in the parent's own problem, so it need not ask."""
        yield from ()
        return {
            name: model.valuation(self.priced, at, model.plan_in(self.priced, at))
            for name, model in self._models.items()
            for at in [f"child/{name}/"]
        }


class DisclosedProblems(Children):
    def __init__(
        self, replies: Mapping[str, Disclosure], request: OfferRequest, periods: int
    ) -> None:
        super().__init__(request, periods)
        self._replies = replies
        self._blocks: dict[str, Block] = {}

    def attach(self, problem: Problem) -> list[Ints]:
        for name, reply in self._replies.items():
            self._blocks[name] = problem.include(f"child/{name}/", Problem.unpack(reply.problem))
        return [problem[f"child/{name}/power"] for name in self._replies]

    def orders(self, solution: Solution) -> dict[str, FlexOrder]:
        return {
            name: FlexOrder(
                power_mw=solution[f"child/{name}/power"], values=solution.values[at.columns]
            )
            for name, at in self._blocks.items()
        }


def total_of(prognoses: Mapping[str, Prognosis], periods: int) -> Floats:
    return sum((prognosis.power_mw for prognosis in prognoses.values()), np.zeros(periods))
