"""The planner finds a bound on a run's `system_cost`, and a plan near it that the plant can follow.

The bound comes from a convex relaxation: cones for the AC flow, fractions for commitments, starts
and policies, and batteries that may charge and discharge at once. Every run that keeps all limits
is a point of it. The plan then decides each of those, and solves again.

A run that is too large for one problem is planned day by day, each in a window with the next day.
"""

from contextlib import suppress

import numpy as np

from flexcosim.agents.agent import State
from flexcosim.agents.dso.commitment.units import UnitState
from flexcosim.agents.solving.backends import Infeasible
from flexcosim.agents.solving.problem import Block, Problem, Solution, stack
from flexcosim.agents.solving.solver import Solver
from flexcosim.agents.solving.terms import limit_softly
from flexcosim.agents.solving.tightening import GAP_TOLERANCE_MW, Tightener, cone_gap_mw
from flexcosim.protocols.bus import TSO
from flexcosim.protocols.currency import price_unit
from flexcosim.protocols.wire import Floats, Ints
from flexcosim.sims.building.system import System
from flexcosim.sims.running.ideal.carried import joined
from flexcosim.sims.running.ideal.devices import DeviceRun
from flexcosim.sims.running.ideal.operators import feeder_run, transmission_run
from flexcosim.sims.running.ideal.prosumers import ProsumerRun
from flexcosim.sims.scenario.schema import VALUED_HOURS

MAX_SIZE = 400_000  # buses, units, devices and appliances, times PTUs, that are planned at once
_BREACH = 10.0  # times the unserved price: a connection gives only if nothing else can
_LEAVING = 25.0  # price units, for a unit by which tightening moves a state at midnight
_STEPS = 3  # toward a true power flow's optimum, where the relaxation invents losses
_NOISE = 2e-7  # by which a solver's rounding may have put a state or a power beyond its limit
_SUBJECT = "the ideal planner's problem"
_PARTS = "kept", "next"  # of a window
_OWN = "planner"  # its own entry in what it hands over. Each site has one below that


class Stretch:
    """This is the relaxed problem of the whole run, or of one day from any state."""

    def __init__(self, system: System, days: list[range], past: dict[str, State]) -> None:
        self._system, self.problem = system, Problem()
        self.ptus = ptus = range(days[0].start, days[-1].stop)
        problem, (grid, carried) = self.problem, transmission_run(system, ptus)
        parts = [(problem.include(f"{TSO}/", grid).columns.start, carried)]
        self.sites = {
            name: ProsumerRun(problem, system, name, days)
            if node.appliances
            else DeviceRun(problem, system, name, days, past.get(f"{_OWN}/{name}", {}))
            for name, node in system.tree.nodes.items()
        }
        self._devices = {n: site for n, site in self.sites.items() if isinstance(site, DeviceRun)}
        parts += [(0, site.carried) for site in self._devices.values()]
        for number, name in enumerate(system.dsos):
            grid, carried = feeder_run(system, name, ptus)
            parts.append((problem.include(f"{name}/", grid).columns.start, carried))
            rows = problem.add_rows(f"{name}/interface", len(ptus))
            problem.add_terms(rows, problem[f"{TSO}/flexibility"][:, number])
            problem.add_terms(rows, problem[f"{name}/exchange"][:, 0])
            for at, child in enumerate(system.dsos[name].feeder.aggregators):
                self._connect(child, problem[f"{name}/consumption"][:, at])
        self.carried = joined(parts)

    def hand_over(self) -> dict[str, State]:
        return {f"{_OWN}/{name}": site.hand_over() for name, site in self._devices.items()}

    def part_of(self, solution: Solution, block: Block) -> Solution:
        return Solution(self.problem, solution.values[block.columns], solution.duals[block.rows])

    def less_penalties(self, cost: float, solution: Solution) -> float:
        """Take off what a solution pays for broken limits, which is no part of `system_cost`."""
        cost -= sum(solution.cost_of(f"{name}/breach") for name in self.sites)
        for name, extensions in self._system.extensions.items():
            cost -= solution.cost_of(f"{name}/extension/miss") if extensions.stages else 0
        return cost

    def least_cost(self, price_before: Floats, price_after: Floats) -> float:
        """Minimise cost - price_before x first states + price_after x last states.

        The first states are free within their reach. In any run they are the last states of the
        day before, so the prices cancel, and the sum over the days is at most the run's cost.
        """
        problem, own = self.problem.copy(), self.carried
        problem.lower[own.before] = np.maximum(problem.lower[own.before], own.lowest)
        problem.upper[own.before] = np.minimum(problem.upper[own.before], own.highest)
        problem.cost[own.before] -= price_before
        problem.cost[own.after] += price_after
        return Solver(problem, "the ideal planner's bound", central=True).solve().objective

    def _connect(self, name: str, metered: Ints) -> None:
        """`metered` is what its own devices and its children take, within its connection."""
        problem, system, ptus = self.problem, self._system, self.ptus
        node, rows = system.tree.nodes[name], problem.add_rows(f"{name}/sum", len(ptus))
        problem.add_terms(rows, metered, -1)
        problem.add_terms(rows, self.sites[name].total)
        for child in system.tree.children(name):
            below = problem.add_variables(f"{child}/metered", len(ptus))
            problem.add_terms(rows, below)
            self._connect(child, below)
        price = _BREACH * system.horizon.hours * system.scenario.market.unserved_price
        limits = node.min_mw[ptus], node.max_mw[ptus]
        limit_softly(problem, metered, *limits, price, f"{name}/breach")


class Planner:
    """It plans as the run goes on. `midnight` is all that one window passes on to the next."""

    def __init__(self, system: System) -> None:
        self._system, days = system, system.horizon.days()
        networks = [system.transmission, *(dso.network for dso in system.dsos.values())]
        count = sum(network.grid.buses.size + len(network.units) for network in networks)
        for node in system.tree.nodes.values():
            count += sum(fleet.devices for fleet in node.fleets) + len((node.appliances or [[]])[0])
        kept = [[day] for day in days] if count * len(system.horizon) > MAX_SIZE else [days]
        self._kept, self.windows = {own[0].start: own for own in kept}, len(kept)
        nothing = {"state": np.empty(0), "price": np.empty(0), "bound": np.zeros(1)}
        self.midnight: dict[str, State] = {_OWN: nothing}

    @property
    def bound(self) -> float:
        """This is a lower bound of `system_cost` once the last window has been planned."""
        return float(self.midnight[_OWN]["bound"][0])

    def plan(self, first: int) -> tuple[Stretch, Solution]:
        """Plan the window that starts in the PTU `first`, and return the part that is kept."""
        last, kept = self.midnight[_OWN], Stretch(self._system, self._kept[first], self.midnight)
        stretches, past = [kept], {}
        if following := self._kept.get(kept.ptus.stop):
            stretches.append(Stretch(self._system, following, past := kept.hand_over()))
        problem, blocks = self._window(stretches, last["state"])
        solver = Solver(problem, _SUBJECT, central=True)
        relaxed = self._relax(solver, first)
        price = relaxed.dual("midnight") if following else np.zeros(kept.carried.after.size)
        least = relaxed.objective if self.windows == 1 else kept.least_cost(last["price"], price)
        for stretch, block in zip(stretches, blocks, strict=True):
            own = stretch.part_of(relaxed, block)
            for site in stretch.sites.values():
                site.decide(own)
            problem.lower[block.columns] = stretch.problem.lower
            problem.upper[block.columns] = stretch.problem.upper
        solution = self._commit(solver, relaxed)
        if following:
            solver = Solver(self._first_day(kept, last["state"], solution), _SUBJECT, central=True)
        plan = kept.part_of(self._tighten(solver, kept.part_of(solution, blocks[0])), blocks[0])
        if self.windows == 1:
            least = kept.less_penalties(least, kept.part_of(relaxed, blocks[0]))
        else:  # prices at midnight can stand in for penalties, so only a plan shows their sum
            least = min(least, kept.less_penalties(least, plan))
        bound, state = last["bound"] + least, plan.values[kept.carried.after]
        self.midnight = past | {_OWN: {"state": state, "price": price, "bound": bound}}
        return kept, plan

    def _window(self, stretches: list[Stretch], state: Floats) -> tuple[Problem, list[Block]]:
        """Join the stretches, of which the first starts in `state`, and has the first columns."""
        system, (kept, *later) = self._system, stretches
        problem, blocks = stack(zip(_PARTS, (s.problem for s in stretches), strict=False))
        own, price = kept.carried, _BREACH * system.scenario.market.unserved_price
        state = np.clip(np.where(own.whole, state.round(), state), own.lowest, own.highest)
        limit_softly(problem, own.before, state, state, price, "rounding")
        problem.bound("rounding", 0, _NOISE)
        for day in later:
            theirs, end = joined([(blocks["next"].columns.start, day.carried)]), day.ptus.stop
            rows = problem.add_rows("midnight", own.after.size)
            problem.add_terms(rows, theirs.before)
            problem.add_terms(rows, own.after, -1)
            if end < len(system.horizon):  # a window's end is valued as the run's end is
                wholesale = system.prices.energy[end : end + system.horizon.count(VALUED_HOURS)]
                problem.cost[theirs.after] -= wholesale.mean() * theirs.worth_mwh
        return problem, list(blocks.values())

    def _first_day(self, kept: Stretch, state: Floats, window: Solution) -> Problem:
        """Return a window's first day alone, which is far quicker to tighten than the window.

        Its last states have their prices in the window, and pay a little for leaving their values.
        """
        (problem, (block,)), after = self._window([kept], state), kept.carried.after
        problem.lower[block.columns] = window.problem.lower[block.columns]
        problem.upper[block.columns] = window.problem.upper[block.columns]
        problem.cost[after] += window.dual("midnight")
        ends = window.values[after]
        limit_softly(problem, after, ends, ends, _LEAVING * price_unit(), "left")
        return problem

    def _relax(self, solver: Solver, first: int) -> Solution:
        try:
            return solver.solve()
        except Infeasible as error:
            hint = "If devices need more than the grid carries"
            hint += ", or more than a day's foresight" * (first > 0)
            raise Infeasible(f"{error}. {hint}, set surprises.missed_price") from None

    def _commit(self, solver: Solver, relaxed: Solution) -> Solution:
        """Return the best rounding of the DSOs' units that keeps their minimum times."""
        problem, choices, switched = solver.problem, [], [np.empty(0, np.int64)]
        for name, dso in self._system.dsos.items():
            units, own = dso.network.units, dso.network.units.operation.switched
            names = [f"{part}/{name}/units/on" for part in _PARTS]
            switched.append(
                np.vstack([problem[n] for n in names if n in problem.variables])[:, own]
            )
            on, before = relaxed.values[switched[-1]], relaxed[f"kept/{name}/units/on_before"]
            kept = before[-1] > 0.5 if len(before) else UnitState.initial(units).on
            options = [*(on > level for level in (0.5, 1e-3)), np.broadcast_to(kept[own], on.shape)]
            choices.append([option.ravel() for option in options])
        columns = np.concatenate(switched, axis=None)
        beyond = np.maximum(problem.lower - relaxed.values, relaxed.values - problem.upper)
        if self.windows > 1 and not columns.size and beyond.max() < _NOISE:
            return relaxed  # the decisions have changed nothing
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
        """Solve until no line invents losses, and no battery charges and discharges at once."""
        problem, pairs, tightener = solver.problem, solver.problem.exclusive, Tightener()
        for _ in range(_STEPS if cone_gap_mw(solution) > GAP_TOLERANCE_MW else 0):
            solution = tightener.step(solver)
        charge, discharge = solution.values[pairs].T
        both = np.minimum(charge, discharge)
        if both.sum() < 1e-7 or (self.windows > 1 and both.max() < _NOISE):
            return solution
        problem.upper[np.where(charge < discharge, *pairs.T)] = 0
        return tightener.step(solver)
