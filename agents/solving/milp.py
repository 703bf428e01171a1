"""Mixed-integer linear problems, by HiGHS. Effort is counted in nodes, so no clock has a say."""

from dataclasses import dataclass

import highspy
import numpy as np

from flexcosim.agents.solving.backends import SolveError
from flexcosim.agents.solving.backends.linear import load_highs
from flexcosim.agents.solving.problem import Problem, Solution
from flexcosim.protocols.currency import price_unit
from flexcosim.protocols.wire import Floats, Ints

_LEAN: dict[str, bool | int] = {
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_allow_restart": False,
    "mip_pscost_minreliable": 0,
}


@dataclass(frozen=True)
class Effort:
    gap: float
    nodes: int


def solve_milp(
    problem: Problem,
    integers: Ints,
    effort: Effort,
    subject: str,
    start: Floats | None = None,
    lean: bool = False,
) -> tuple[Solution, float]:
    """The best solution found, and a bound on the optimum. `start` has values for `integers`.

    `lean` is for a good start: it leaves out the work that HiGHS does not count in nodes.
    """
    highs, columns = load_highs(problem), integers.ravel().astype(np.int32)
    kinds = np.full(columns.size, int(highspy.HighsVarType.kInteger), np.uint8)
    highs.changeColsIntegrality(columns.size, columns, kinds)
    highs.setOptionValue("mip_rel_gap", effort.gap)
    highs.setOptionValue("mip_max_nodes", max(effort.nodes, 1))
    for option, value in _LEAN.items() if lean else ():
        highs.setOptionValue(option, value)
    if start is not None:
        highs.setSolution(columns.size, columns, start.ravel())
    highs.run()
    info = highs.getInfo()
    if highs.getModelStatus() == highspy.HighsModelStatus.kInfeasible:
        raise SolveError(f"{subject} has no solution within its limits")
    if info.primal_solution_status != highspy.SolutionStatus.kSolutionStatusFeasible:
        raise SolveError(f"{subject} found no solution in {effort.nodes} nodes: raise milp.nodes")
    values = np.array(highs.getSolution().col_value)
    values[columns] = np.round(values[columns])
    return Solution(problem, values, np.empty(0)), price_unit() * info.mip_dual_bound


def relative_gap(objective: float, bound: float) -> float:
    return max(objective - bound, 0.0) / max(abs(objective), 1e-9 * price_unit())
