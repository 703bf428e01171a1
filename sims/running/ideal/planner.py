"""The least `system_cost` of a whole run, and a plan near it that the plant can follow.

The bound is the optimum of a convex relaxation: cones for the AC flow, fractions for commitments,
starts and policies, and batteries that may charge and discharge at once. Every run that keeps all
limits is a point of it. The plan then decides each of those, and solves again.
"""

from contextlib import suppress

import numpy as np

from flexcosim.agents.dso.commitment.units import UnitState
from flexcosim.agents.solving.backends import Infeasible
from flexcosim.agents.solving.problem import Problem, Solution
from flexcosim.agents.solving.solver import Solver
from flexcosim.agents.solving.terms import limit_softly
from flexcosim.agents.solving.tightening import GAP_TOLERANCE_MW, Tightener, cone_gap_mw
from flexcosim.protocols.bus import TSO
from flexcosim.protocols.wire import Floats, Ints
from flexcosim.sims.building.system import System
from flexcosim.sims.errors import InputError
from flexcosim.sims.running.ideal.devices import DeviceRun
from flexcosim.sims.running.ideal.operators import feeder_run, transmission_run
from flexcosim.sims.running.ideal.prosumers import ProsumerRun

MAX_SIZE = 400_000  # buses, units, devices and appliances, times PTUs
_BREACH = 10.0  # times the unserved price: a connection gives only if nothing else can
_STEPS = 3  # toward a true power flow's optimum, where the relaxation invents losses
_SUBJECT = "the ideal planner's problem"


def check_ideal(system: System) -> None:
    networks = [system.transmission, *(dso.network for dso in system.dsos.values())]
    count = sum(network.grid.buses.size + len(network.units) for network in networks)
    for node in system.tree.nodes.values():
        count += sum(fleet.devices for fleet in node.fleets) + len((node.appliances or [[]])[0])
    if (size := count * len(system.horizon)) > MAX_SIZE:
        raise InputError(
            f'the scheme "ideal" plans the whole run at once, and takes up to {MAX_SIZE:,} buses, '
            f"units, devices and appliances times PTUs. This run has {size:,}. Shorten it, or "
            "lengthen time.ptu_minutes."
        )


class Planner:
    bound: float
    plan: Solution

    def __init__(self, system: System) -> None:
        self._system, self._problem = system, Problem()
        problem = self._problem
        problem.include(f"{TSO}/", transmission_run(system))
        self.sites = {
            name: (ProsumerRun if node.appliances else DeviceRun)(problem, system, name)
            for name, node in system.tree.nodes.items()
        }
        for number, name in enumerate(system.dsos):
            problem.include(f"{name}/", feeder_run(system, name))
            rows = problem.add_rows(f"{name}/interface", len(system.horizon))
            problem.add_terms(rows, problem[f"{TSO}/flexibility"][:, number])
            problem.add_terms(rows, problem[f"{name}/exchange"][:, 0])
            for at, child in enumerate(system.dsos[name].feeder.aggregators):
                self._connect(child, problem[f"{name}/consumption"][:, at])

    def solve(self) -> None:
        solver = Solver(self._problem, _SUBJECT, central=True)
        try:
            relaxed = solver.solve()
        except Infeasible as error:
            hint = "If devices need more than the grid carries, set surprises.missed_price"
            raise Infeasible(f"{error}. {hint}") from None
        self.bound = relaxed.objective - sum(
            relaxed.cost_of(f"{name}/breach") for name in self._system.tree.nodes
        )
        for name, extensions in self._system.extensions.items():
            self.bound -= relaxed.cost_of(f"{name}/extension/miss") if extensions.stages else 0
        for site in self.sites.values():
            site.decide(relaxed)
        self.plan = self._tighten(solver, self._commit(solver, relaxed))

    def _connect(self, name: str, metered: Ints) -> None:
        """`metered` is what its own devices and its children take, within its connection."""
        problem, system, periods = self._problem, self._system, len(self._system.horizon)
        node, rows = system.tree.nodes[name], problem.add_rows(f"{name}/sum", periods)
        problem.add_terms(rows, metered, -1)
        problem.add_terms(rows, self.sites[name].total)
        for child in system.tree.children(name):
            below = problem.add_variables(f"{child}/metered", periods)
            problem.add_terms(rows, below)
            self._connect(child, below)
        price = _BREACH * system.horizon.hours * system.scenario.market.unserved_price
        limits = node.min_mw[:periods], node.max_mw[:periods]
        limit_softly(problem, metered, *limits, price, f"{name}/breach")

    def _commit(self, solver: Solver, relaxed: Solution) -> Solution:
        """The best rounding of the DSOs' units that keeps their minimum times."""
        problem, choices = self._problem, []
        for name, dso in self._system.dsos.items():
            units, on = dso.network.units, relaxed[f"{name}/units/on"]
            kept = UnitState.initial(units).on
            options = [*(on > level for level in (0.5, 1e-3)), np.broadcast_to(kept, on.shape)]
            choices.append([option[:, units.operation.switched].ravel() for option in options])
        columns = np.concatenate(
            [np.empty(0, np.int64)]
            + [
                problem[f"{name}/units/on"][:, dso.network.units.operation.switched].ravel()
                for name, dso in self._system.dsos.items()
            ]
        )
        options = [np.concatenate(states) for states in zip(*choices, strict=True)] or [np.empty(0)]
        best: tuple[Floats, Solution] | None = None
        for number, states in enumerate(options):
            tried = any(np.array_equal(states, other) for other in options[:number])
            if tried or (best and number == len(options) - 1):
                continue
            problem.lower[columns] = problem.upper[columns] = states
            with suppress(Infeasible):
                found = solver.solve()
                if best is None or found.objective < best[1].objective:
                    best = states.astype(float), found
        if best is None:
            raise Infeasible(f"{_SUBJECT} has no solution within its limits")
        problem.lower[columns] = problem.upper[columns] = best[0]
        return best[1]

    def _tighten(self, solver: Solver, solution: Solution) -> Solution:
        """No line invents losses, and no battery charges and discharges at once."""
        problem, pairs, tightener = self._problem, self._problem.exclusive, Tightener()
        for _ in range(_STEPS if cone_gap_mw(solution) > GAP_TOLERANCE_MW else 0):
            solution = tightener.step(solver)
        charge, discharge = solution.values[pairs].T
        if np.minimum(charge, discharge).sum() < 1e-7:
            return solution
        problem.upper[np.where(charge < discharge, *pairs.T)] = 0
        return tightener.step(solver)
