"""Solves the unit commitment, and prices each bus."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from flexcosim.agents.dso.commitment.network import Demand, Network
from flexcosim.agents.dso.commitment.units import UnitState, add_units, roundings
from flexcosim.agents.dso.hosting import HostingRules
from flexcosim.agents.grids.feeder import Feeder
from flexcosim.agents.solving.backends import Infeasible
from flexcosim.agents.solving.milp import Effort, relative_gap, solve_milp
from flexcosim.agents.solving.problem import Problem, Solution
from flexcosim.agents.solving.solver import Solver
from flexcosim.protocols.local.messages import DsoSchedule, GridForecast
from flexcosim.protocols.wire import Floats, Ints

_MOST_LINEARISATIONS = 8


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

    def solve(self, day: GridForecast, demand: Demand, state: UnitState) -> DsoSchedule:
        """A MILP has no duals, so prices are those of the LP with the commitment fixed."""
        problem, subject = Problem(), f"the unit commitment of {self.name}"
        integers = add_units(problem, self.feeder.units, day, state, self.hours)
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
        solver, gap = Solver(problem, subject), 0.0
        solution = _with_true_losses(solver, network)
        if integers.size:
            states, gap = self._decide(solver, solution, integers)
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
            cost=solution.objective,
            gap=gap,
        )

    def _decide(self, solver: Solver, relaxed: Solution, integers: Ints) -> tuple[Floats, float]:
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
