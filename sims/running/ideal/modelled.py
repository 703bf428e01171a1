"""An aggregator's Pyomo devices over some days."""

import numpy as np

from flexcosim.agents.devices.modelled import Equations, Modelled, first_states, modelled_among
from flexcosim.agents.solving.backends import Unbounded
from flexcosim.agents.solving.problem import Problem, Solution
from flexcosim.agents.solving.solver import Solver
from flexcosim.protocols.currency import price_unit
from flexcosim.protocols.wire import Floats, Ints
from flexcosim.sims.building.system import System
from flexcosim.sims.running.ideal.carried import carry


class ModelledRun:
    """Adds the devices' equations to a problem, and ties them to the devices' powers."""

    def __init__(
        self,
        problem: Problem,
        system: System,
        name: str,
        ptus: range,
        days: list[tuple[Ints, Ints]],
        reach: Floats | None,
    ) -> None:
        """Each of the `days` has the devices that are present, and their power variables.

        `reach` has the lowest and the highest first states, and is None at the run's start.
        """
        fleets = system.tree.nodes[name].fleets
        own = np.repeat([isinstance(fleet, Modelled) for fleet in fleets], list(map(len, fleets)))
        power = np.hstack([columns[own[rows]] for rows, columns in days])
        self._fleets, self._ptus = modelled_among(fleets), ptus
        equations, first = Equations.of(self._fleets, ptus), first_states(self._fleets)
        if reach is None:
            equations = equations.starting_from(first)
        at = equations.tie(problem, f"{name}/", [power])
        self._state, before = at + equations.state, at + equations.before
        worth = system.end_price * equations.stored_mwh
        problem.cost[self._state[-1]] -= worth * (ptus.stop == len(system.horizon))
        problem.cost[before] += worth * (reach is None)
        self._reach = np.array([first, first]) if reach is None else reach
        free = slice(0 if reach is None else None)
        self.carried = carry(
            before[free], self._reach[:, free], self._state[-1], equations.stored_mwh
        )

    def state(self, plan: Solution, ptu: int) -> Floats:
        return np.asarray(plan.values[self._state[ptu - self._ptus.start]])

    def reach_at_end(self) -> Floats:
        """Return the lowest and the highest value that any plan can leave in each state."""
        parts, first = [], 0
        for fleet in self._fleets:
            count = len(fleet.state_names)
            own = _reach(fleet, self._ptus, self._reach[:, first : first + count])
            parts.append(np.tile(own, len(fleet)))
            first += count * len(fleet)
        return np.hstack(parts)


def _reach(fleet: Modelled, ptus: range, start: Floats) -> Floats:
    """Minimise and maximise each last state of one device, from any first state within `start`."""
    problem, reach = fleet.problem(ptus)[0], np.zeros(start.shape)
    problem.lower[problem["before"][0]], problem.upper[problem["before"][0]] = start
    problem.curvature[:] = 0
    solver = Solver(problem, fleet.stages.subject)
    for side, number in np.ndindex(reach.shape):
        name = fleet.state_names[number]
        problem.cost[:], problem.cost[problem[name][-1]] = 0, (1 - 2 * side) * price_unit()
        try:
            reach[side, number] = solver.solve()[name][-1].item()
        except Unbounded:
            raise Unbounded(
                f'nothing limits the state "{name}" of {fleet.stages.subject}, so a run that is '
                "planned in windows has no bound. Give that variable both bounds"
            ) from None
    return reach
