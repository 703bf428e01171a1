"""Solves the unit commitment, and prices each bus."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from flexcosim.agents.dso.commitment.network import Demand, Network
from flexcosim.agents.dso.commitment.plain import only_in, patched, plain_schedule
from flexcosim.agents.dso.commitment.units import UnitState, add_units, roundings, unchanged
from flexcosim.agents.dso.extending import extend_commitment
from flexcosim.agents.dso.hosting import HostingRules
from flexcosim.agents.grids.extensions import Attached
from flexcosim.agents.grids.feeder import Feeder
from flexcosim.agents.solving.backends import Infeasible
from flexcosim.agents.solving.files import Posed
from flexcosim.agents.solving.milp import Effort, relative_gap, solve_milp
from flexcosim.agents.solving.problem import Problem, Solution
from flexcosim.agents.solving.solver import Solver
from flexcosim.agents.solving.terms import price_departures
from flexcosim.protocols.currency import price_unit
from flexcosim.protocols.local.messages import DsoSchedule, GridForecast
from flexcosim.protocols.wire import Floats, Ints

_MOST_LINEARISATIONS = 8
_LOYALTY = 1.0  # in price units: above the error in a cleared price


@dataclass(frozen=True)
class CommitmentRules:
    loss_segments: int
    effort: Effort


@dataclass(frozen=True)
class UnitCommitment:
    name: str
    feeder: Feeder
    rules: CommitmentRules
    limits: HostingRules
    hours: float
    unserved_price: float

    def solve(
        self,
        day: GridForecast,
        demand: Demand,
        state: UnitState,
        agreed_mw: Floats | None = None,
        draft: bool = False,
    ) -> DsoSchedule:
        """Schedule the day. Of a `draft` only the outputs are used.

        A unit that has set a cleared price gains nothing at any output, and keeps `agreed_mw`.
        """
        plain = None
        if agreed_mw is None or not agreed_mw.size:
            plain = plain_schedule(self.feeder, day, demand, self.limits, self.hours, draft)
        if plain is None:
            return self._optimise(day, demand, state, agreed_mw)
        whole, unsafe = plain
        if not unsafe.size:
            return whole
        return patched(whole, unsafe, self._optimise(*only_in(unsafe, day, demand), state, None))

    def _optimise(
        self, day: GridForecast, demand: Demand, state: UnitState, agreed_mw: Floats | None
    ) -> DsoSchedule:
        """A MILP has no duals, so prices are those of the LP with the commitment fixed."""
        problem, integers, network, extended = self._build(day, demand, state, agreed_mw)
        solver, gap = Solver(problem, f"the unit commitment of {self.name}"), 0.0
        solution = _with_true_losses(solver, network)
        if integers.size:
            states, gap = self._decide(solver, solution, integers, state)
            problem.lower[integers] = problem.upper[integers] = states
            solution = _with_true_losses(solver, network)
        price, congestion = network.nodal_prices(solution)
        return DsoSchedule(
            on=np.round(solution["on"]).astype(np.int64),
            output_mw=solution["output"],
            unserved_mw=np.where(solution["unserved"] > 1e-7, solution["unserved"], 0.0),
            import_mw=solution["supply"].sum(axis=1),
            losses_mw=solution["loss"].sum(axis=1),
            price=price,
            congestion_price=congestion,
            cost=self._cost(solution, day)
            + (extended.cost(solution, day.periods) if extended else 0),
            gap=gap,
            slack=gap * abs(solution.objective),
        )

    def pose(
        self, day: GridForecast, demand: Demand, state: UnitState, agreed_mw: Floats | None
    ) -> Posed:
        problem, integers, network, _ = self._build(day, demand, state, agreed_mw)
        _with_true_losses(Solver(problem, f"the unit commitment of {self.name}"), network)
        about = "The unit commitment, with the aggregators on their schedules. Costs are in money."
        return Posed(problem, about, integers)

    def _build(
        self, day: GridForecast, demand: Demand, state: UnitState, agreed_mw: Floats | None
    ) -> tuple[Problem, Ints, Network, Attached | None]:
        problem = Problem()
        integers = add_units(problem, self.feeder.units, day, state, self.hours)
        if agreed_mw is not None:
            weight = np.full(agreed_mw.shape, self.hours * _LOYALTY * price_unit())
            price_departures(problem, "agreed", problem["output"], agreed_mw, weight, weight)
        network = Network(
            problem,
            self.feeder,
            day,
            demand,
            self.limits,
            self.rules.loss_segments,
            self.hours,
            self.unserved_price,
        )
        extended = extend_commitment(problem, self.feeder, self.hours, demand.by_aggregator_mw)
        return problem, integers, network, extended

    def _cost(self, solution: Solution, day: GridForecast) -> float:
        """The objective, without the hours after the day."""
        cost, slots = solution.problem.cost, slice(day.periods)
        output, wear = solution["output"][slots], self.feeder.units.operation.wear
        total = self.hours * (day.bid[slots] * output + wear(output)).sum()
        for name, columns in solution.problem.variables.items():
            if name in ("on", "start", "stop", "beyond_kink", "unserved", "supply"):
                total += (cost[columns] * solution[name])[slots].sum()
            elif name.endswith("_breach"):
                total += (cost[columns] * solution[name])[:, slots].sum()
        return float(total)

    def _decide(
        self, solver: Solver, relaxed: Solution, integers: Ints, state: UnitState
    ) -> tuple[Floats, float]:
        """The binaries and their gap. Rounding the LP is often enough, and much the quickest."""
        problem, effort = solver.problem, self.rules.effort
        free = problem.lower[integers], problem.upper[integers]
        best, least = None, np.inf
        for states in roundings(relaxed, self.feeder.units):
            problem.lower[integers] = problem.upper[integers] = states
            with suppress(Infeasible):  # it breaks a minimum time
                if (cost := solver.solve().objective) < least:
                    best, least = states, cost
            gap = relative_gap(least, relaxed.objective)
            if best is not None and gap <= effort.gap:
                return best, gap
        if best is not None and not effort.nodes:
            return best, gap
        problem.lower[integers], problem.upper[integers] = free
        best = unchanged(relaxed, self.feeder.units, state) if best is None else best
        found, bound = solve_milp(problem, integers, effort, solver.subject, best)
        return found.values[integers], relative_gap(found.objective, bound)


def _with_true_losses(solver: Solver, network: Network) -> Solution:
    """A flow that still hops between two segments at the end has its loss a little understated."""
    solution = solver.solve()
    for _ in range(_MOST_LINEARISATIONS):
        if not network.linearise_invented_losses(solution):
            break
        solution = solver.solve()
    return solution
