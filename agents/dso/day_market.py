"""A DSO's side of a cleared day: one import profile, from its aggregators and its own units.

Its units take part with their commitment relaxed. They are committed once the day has cleared.
"""

from dataclasses import replace

import numpy as np

from flexcosim.agents.aggregation.children import Goal
from flexcosim.agents.dso.activation import Activator
from flexcosim.agents.dso.commitment.units import UnitState, add_units
from flexcosim.agents.grids.units import Units
from flexcosim.agents.solving.problem import Problem, Solution
from flexcosim.protocols.bus import Conversation, ProtocolError, Unanswered
from flexcosim.protocols.local.messages import GridForecast
from flexcosim.protocols.market.day_admm import natural_rho
from flexcosim.protocols.market.day_messages import DayAward, DayOffer, DaySignal, DaySolution
from flexcosim.protocols.wire import Floats, Ints

# How hard each profile of an offer is held to the baseline, in natural penalties.
_LADDER = (30.0, 6.0, 3.0, 1.5, 0.7, 0.3, 0.1, 0.02)
_ROUNDS_A_PROFILE = 3


class DayTrader:
    """`day` has the expected price, and the units' outputs at that price."""

    def __init__(
        self, activator: Activator, units: Units, day: GridForecast, state: UnitState, hours: float
    ) -> None:
        self._activator, self._day, self._hours = activator, day, hours
        self._free = np.flatnonzero(~units.scheduled_by_owner)
        self._positions, self._units = units.positions[self._free], Problem()
        if self._free.size:
            add_units(self._units, units, day, state, hours)
        self._disclosed: Problem | None = None
        self._proposal: Solution | None = None

    def open(self) -> Conversation[None]:
        yield from self._activator.collect(self._day, self._positions)
        self._import = self._activator.import_model()

    def propose(self, signal: DaySignal) -> Conversation[Floats]:
        self._proposal = yield from self._improve(signal)
        return self._proposal["import"]

    def offer(self, baseline_mw: Floats) -> Conversation[DayOffer]:
        """Its answers to the expected price, from timid to bold."""
        price, profiles, costs = self._day.energy_price, [], []
        for rho in np.array(_LADDER) * natural_rho(baseline_mw[None]):
            signal = DaySignal(price=price[None], target_mw=baseline_mw[None], rho=[rho])
            for _ in range(_ROUNDS_A_PROFILE):
                plan = yield from self._improve(signal)
            profiles.append(self._import.import_mw)
            costs.append(plan.objective - plan.cost_of("import") - plan.cost_of("change"))
        return DayOffer(import_mw=profiles, cost=np.array(costs) - min(costs))

    def disclose(self, draft: Floats | None) -> Problem:
        """`draft` is the planner's solution of what it disclosed before."""
        if draft is not None and self._disclosed is not None:
            self._import.follow(Solution(self._disclosed, draft, draft[:0]))
        nothing = np.zeros(self._day.energy_price.size)
        self._disclosed = self._activator.children.problem(self._goal(nothing, nothing, 0.0))
        return self._disclosed

    def close(self, terms: DaySignal | DaySolution) -> Conversation[Floats | None]:
        """Make the orders firm. Returns the outputs that were planned for the units, if any."""
        price = terms.price[0]
        if isinstance(terms, DaySignal):
            planned = self._proposal if isinstance(terms, DayAward) else None
            for _ in range(0 if planned else _ROUNDS_A_PROFILE):
                yield from self._improve(terms)
            goal = self._goal_of(terms)
            # Virtual batteries and units may still charge and discharge at once in a proposal.
            planned = planned if planned and not planned.problem.exclusive.size else None
        elif self._disclosed is None:
            raise ProtocolError("a planner's solution came for a day that was not disclosed")
        else:
            goal = self._goal(price, price, 0.0)
            planned = Solution(self._disclosed, terms.values, terms.duals)
        plan = yield from self._activator.procure(goal, price, planned)
        if not self._free.size:
            return None
        if plan is None and isinstance(terms, DaySignal):  # no aggregator is there to order from
            self._import = self._activator.import_model()
            plan = yield from self._improve(terms)
        return None if plan is None else plan["units/output"]

    def _improve(self, signal: DaySignal) -> Conversation[Solution]:
        activator = self._activator
        try:
            plan = yield from activator.children.improve(self._goal_of(signal))
        except Unanswered as missing:
            yield from activator.give_up(missing)
            self._import = activator.import_model()
            plan = yield from activator.children.improve(self._goal_of(signal))
        self._import.follow(plan)
        return plan

    def _goal_of(self, signal: DaySignal) -> Goal:
        return self._goal(signal.price[0], signal.target_mw[0], signal.rho[0])

    def _goal(self, price: Floats, target_mw: Floats, rho: float) -> Goal:
        """Minimise cost + price x import + rho / 2 x (import - target)^2."""
        activator, hours, free = self._activator, self._hours, self._free
        within_limits = activator.goal(0 * price, "the day-ahead bid")

        def build(problem: Problem, power: Ints) -> None:
            within_limits.build(problem, power)
            imports = self._import.add_to(problem, power, hours * self._day.energy_price)
            problem.cost[imports] = hours * (price - rho * target_mw)
            problem.curvature[imports] = hours * rho
            if free.size:
                problem.include("units/", self._units)
                rows = problem.add_rows(
                    "unit_change", (price.size, free.size), self._day.output_mw[:, free]
                )
                problem.add_terms(rows, problem["unit_change"])
                problem.add_terms(rows, problem["units/output"][:, free])

        return replace(within_limits, build=build, curvature=hours * rho, shared=None)
