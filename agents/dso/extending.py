"""Ties a user's extensions to the DSO's three models: commitment, activation and branch flow."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from flexcosim.agents.grids.extensions import CONSUMPTION, FLOW, IMPORT, OUTPUT, Attached
from flexcosim.agents.grids.feeder import Feeder
from flexcosim.agents.grids.power_flow import Flow, Linear
from flexcosim.agents.solving.problem import Problem, Solution
from flexcosim.agents.solving.solver import Solver
from flexcosim.protocols.currency import price_unit
from flexcosim.protocols.wire import Floats, Ints

_FAR_MW = 1e3  # spare capacity from which there is no limit


def extend_branch_flow(
    problem: Problem, feeder: Feeder, slots: Sequence[int], hours: float
) -> Ints:
    """Extend a `branch_flow_problem`, or one repeated. Return the variables by which ties give."""
    extensions = feeder.extensions
    if not extensions:
        return np.empty(0, np.int64)
    added = extensions.attach(problem, slots, hours)
    added[OUTPUT].equal(problem["output"])
    among = extensions.among(feeder.aggregators)[added[CONSUMPTION].elements]
    added[CONSUMPTION].add(problem["consumption"], among)
    added[IMPORT].equal(problem["exchange"])
    added[FLOW].equal(problem["p"])
    return added.misses


class Judged(NamedTuple):
    """What all extensions of a DSO make of some setpoints."""

    cost: float  # per hour
    missed_mw: float


def judge_dispatch(
    feeder: Feeder, slot: int, output_mw: Floats, consumption_mw: Floats, flow: Flow
) -> Judged:
    known = {
        OUTPUT: output_mw,
        CONSUMPTION: feeder.extensions.among(feeder.aggregators) @ consumption_mw,
        IMPORT: np.atleast_1d(flow.import_mw),
        FLOW: flow.line_mw,
    }
    verdicts = feeder.extensions.judge(slot, known)
    return Judged(sum(v.cost for v in verdicts), sum(sum(v.missed_mw.values()) for v in verdicts))


def extend_commitment(
    problem: Problem, feeder: Feeder, hours: float, consumption_mw: Mapping[str, Floats]
) -> Attached | None:
    """The aggregators' profiles are given. Half of a line's loss is at the end that is metered."""
    if not feeder.extensions:
        return None
    periods = len(problem["output"])
    added = feeder.extensions.attach(problem, range(periods), hours)
    added[OUTPUT].equal(problem["output"])
    added[CONSUMPTION].offset(_by_aggregator(feeder, consumption_mw, periods))
    added[IMPORT].add(problem["supply"], 1.0)
    added[FLOW].equal(problem["flow"])
    added[FLOW].equal(problem["loss"], 0.5)
    return added


@dataclass(frozen=True)
class OrderExtender:
    """Extends the orders of a day. Flows are linear around a known one, with marginal losses.

    With reserve, tables cover the lowest profile and then the highest, and both must be allowed.
    """

    feeder: Feeder  # with the aggregators that can be moved
    known_mw: Floats  # what they take, and then what any units leave of `output_mw`
    known: Linear
    output_mw: Floats
    fixed_mw: Mapping[str, Floats]  # of the other aggregators

    def extend(self, problem: Problem, taken: Ints, hours: float, counted: ArrayLike) -> Attached:
        """`taken` has the variables for `known_mw`, and `counted` the share of each PTU's cost."""
        feeder, periods = self.feeder, len(self.output_mw)
        slots = np.arange(len(taken)) % periods
        added = feeder.extensions.attach(problem, slots.tolist(), hours, counted)
        moved, units = np.hsplit(taken, [len(feeder.aggregators)])
        if units.size:
            free = np.eye(len(feeder.units))[:, ~feeder.units.scheduled_by_owner]
            added[OUTPUT].add(units, -free[added[OUTPUT].elements])
        added[OUTPUT].offset(self.output_mw[slots])
        among = feeder.extensions.among(feeder.aggregators)
        added[CONSUMPTION].add(moved, among[added[CONSUMPTION].elements])
        added[CONSUMPTION].offset(_by_aggregator(feeder, self.fixed_mw, periods)[slots])
        known, imports, flows = self.known, added[IMPORT], added[FLOW]
        for tie, effect, known_mw in (
            (imports, known.import_factors()[imports.slots], known.flow.import_mw[:, None]),
            (flows, known.line_factors(flows.slots, flows.elements), known.flow.line_mw),
        ):
            tie.add(taken, effect)
            tie.offset(known_mw)
            tie.shift(-(effect * self.known_mw[tie.slots]).sum(axis=1))
        return added

    def spare_mw(self, sign: int) -> Floats:
        """Return how much more (1) or less (-1) each aggregator can take, if all do so at once."""
        problem = Problem()
        step = problem.add_variables("step", len(self.known_mw), 0, _FAR_MW, -price_unit())
        taken = problem.add_variables("taken", self.known_mw.shape)
        rows = problem.add_rows("taken", taken.shape, self.known_mw)
        problem.add_terms(rows, taken)
        problem.add_terms(rows, step[:, None], -sign)
        misses = self.extend(problem, taken, 1.0, 0.0).misses
        problem.cost[misses] = 1e4 * price_unit()
        found = Solver(problem, "the room that the extensions leave").solve()["step"]
        return np.where(found < 0.999 * _FAR_MW, found, np.inf)


def extension_price(priced: Solution, names: Sequence[str]) -> Floats:
    """What the extensions add to the price of each aggregator's power, by PTU."""
    problem, duals = priced.problem, np.zeros(priced.duals.size)
    duals[problem.rows["extension/tie"]] = priced.dual("extension/tie")
    added = -(problem.matrix().T @ duals)
    return np.array([added[problem[f"child/{name}/power"]] for name in names])


def _by_aggregator(feeder: Feeder, profiles_mw: Mapping[str, Floats], periods: int) -> Floats:
    """Return a table of PTU by aggregator, in which one that is not heard takes nothing."""
    table = np.reshape(list(profiles_mw.values()), (-1, periods))
    return np.asarray((feeder.extensions.among(list(profiles_mw)) @ table).T)
