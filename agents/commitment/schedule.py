"""Solves the unit commitment, and prices each bus."""

from dataclasses import dataclass

import numpy as np

from flexcosim.agents.commitment.network import Demand, Network
from flexcosim.agents.commitment.units import UnitState, add_units
from flexcosim.agents.grids.feeder import Feeder
from flexcosim.agents.models.hosting import HostingRules
from flexcosim.agents.solving.milp import Effort, relative_gap, solve_milp
from flexcosim.agents.solving.problem import Problem, Solution
from flexcosim.agents.solving.solver import Solver
from flexcosim.protocols.messages.local import DsoSchedule, GridForecast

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
        if (
            integers.size
            and np.abs(solution.values[integers] - np.round(solution.values[integers])).max() > 1e-7
        ):
            solution, bound = solve_milp(problem, integers, self.rules.effort, subject)
            gap = relative_gap(solution.objective, bound)
        if integers.size:
            problem.lower[integers] = problem.upper[integers] = np.round(solution.values[integers])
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


def _with_true_losses(solver: Solver, network: Network) -> Solution:
    solution = solver.solve()
    for _ in range(_MOST_LINEARISATIONS):
        if not network.linearise_invented_losses(solution):
            break
        solution = solver.solve()
    return solution
