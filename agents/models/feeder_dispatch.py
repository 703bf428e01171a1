"""The DSO's decisions within one PTU: its position, its answer to a price, its final setpoints."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from flexcosim.agents.aggregation.bids import add_bid_curves
from flexcosim.agents.grids.feeder import Feeder
from flexcosim.agents.grids.power_flow import Flow, PowerFlow, VoltageCollapse
from flexcosim.agents.models.branch_flow import branch_flow_problem
from flexcosim.agents.models.units import limit_units, price_units
from flexcosim.agents.solving.problem import Problem, Solution
from flexcosim.agents.solving.solver import Solver
from flexcosim.agents.solving.tightening import Tightener
from flexcosim.protocols.messages.local import GridForecast, Nowcast
from flexcosim.protocols.messages.market import Award, BidCurve, PriceSignal
from flexcosim.protocols.wire import Floats

_SPARE_MW = 1e-5
_LEAST_EFFORT = 1.0  # per MWh, so that no move away from the schedule is free


@dataclass(frozen=True)
class Setpoints:
    output_mw: Floats
    output_mvar: Floats
    consumption_mw: Floats
    unserved_mw: Floats


class FeederDispatch:
    """The branch flow model is compiled once; `open` gives it each PTU's vectors and bids."""

    def __init__(self, name: str, feeder: Feeder, unserved_price: float) -> None:
        self._subject = f"the feeder dispatch of {name}"
        self._feeder = feeder
        self._power_flow = PowerFlow(feeder.grid, name)
        self._grid_problem = branch_flow_problem(feeder)
        self._grid_problem.cost[self._grid_problem["unserved"]] = unserved_price
        self._tightener = Tightener()

    def open(
        self,
        day: GridForecast,
        now: Nowcast,
        bids: Sequence[BidCurve],
        expected_price: float,
        on: NDArray[np.bool_],
        range_mw: tuple[Floats, Floats],
    ) -> float:
        """Start a PTU and return the position: the import with no more action than safety needs."""
        units, slot = self._feeder.units, now.slot
        self._now = now
        self.reference_mw = units.reference_mw(day.output_mw[slot], day.max_mw[slot], now.max_mw)
        problem = self._grid_problem.copy()
        limit_units(problem, self.reference_mw, *range_mw)
        problem.bound("output_mvar", units.min_mvar * on, units.max_mvar * on)
        price_units(problem, day.bid[slot], day.down_bid[slot])
        problem.equate("load_mw", now.load_mw)
        problem.equate("load_mvar", now.load_mvar)
        problem.bound("unserved", 0, np.maximum(now.load_mw, 0))
        add_bid_curves(problem, problem["consumption"], bids)

        self.setpoints = Setpoints(
            np.clip(self.reference_mw, *range_mw),
            np.clip(0, units.min_mvar, units.max_mvar) * on,
            np.array([bid.reference_mw for bid in bids]),
            np.zeros(now.load_mw.size),
        )
        if not self._is_safe():
            self._make_safe(problem.copy(), expected_price)
        self._position_mw = float(self._flow().import_mw)
        problem.equate("sold", self._position_mw)
        # A DSO sheds load for its own limits, never for sale.
        # The watts to spare keep its limits from pinning the problem to a single point.
        shed = self.setpoints.unserved_mw
        problem.bound("unserved", 0, shed + _SPARE_MW * (shed > 0))
        self._at_position = self.setpoints
        self.problem = problem
        self._solver = Solver(_with_award(problem), self._subject)
        return self._position_mw

    def propose(self, signal: PriceSignal) -> Floats:
        """Minimise cost - price x flexibility + rho / 2 x (flexibility - target)^2."""
        problem = self._solver.problem
        problem.cost[problem["flexibility"]] = -signal.price - signal.rho * signal.target_mw
        problem.curvature[problem["flexibility"]] = signal.rho
        return self._tightener.step(self._solver)["flexibility"]

    def commit(self, award: Award) -> float:
        """Deliver an award at least cost, and return the flexibility that results."""
        problem = self._solver.problem
        problem.cost[problem["flexibility"]] = -award.price
        problem.curvature[problem["flexibility"]] = 0
        problem.equate("award", award.flexibility_mw)
        problem.bound("off_award", 0, np.inf)
        problem.cost[problem["off_award"]] = award.penalty
        return self.adopt(self._tightener.settle(self._solver))

    def adopt(self, solution: Solution) -> float:
        """Take a solution's setpoints, and return their flexibility by the AC flow."""
        self.setpoints = _setpoints(solution)
        return self._position_mw - float(self._flow().import_mw)

    def withdraw(self) -> None:
        """Go back to the position, which is known to be safe."""
        self.setpoints, self._tightener = self._at_position, Tightener()

    def _is_safe(self) -> bool:
        try:
            return self._feeder.is_safe(self._flow())
        except VoltageCollapse:
            return False

    def _make_safe(self, problem: Problem, expected_price: float) -> None:
        """Each move costs what its bid loses against the expected price, so none is for profit."""
        for name, worth in (("up", 1), ("bid_up", 1), ("down", -1), ("bid_down", -1)):
            loss = problem.cost[problem[name]] - worth * expected_price
            problem.cost[problem[name]] = np.maximum(loss, _LEAST_EFFORT)
        problem.cost[problem["current"]] = _LEAST_EFFORT * self._feeder.grid.resistance_pu
        self.setpoints = _setpoints(Tightener().settle(Solver(problem, self._subject)))

    def _flow(self) -> Flow:
        loads = self._feeder.net_loads(
            self._now.load_mw, self._now.load_mvar, **vars(self.setpoints)
        )
        return self._power_flow.solve(*loads)


def _with_award(problem: Problem) -> Problem:
    """flexibility - above + below = award. The row is free until there is an award."""
    problem = problem.copy()
    row = problem.add_rows("award", 1, -np.inf, np.inf)
    problem.add_terms(row, problem["flexibility"])
    problem.add_terms(row, problem.add_variables("off_award", 2, 0, 0), [-1, 1])
    return problem


def _setpoints(solution: Solution) -> Setpoints:
    shed = np.where(solution["unserved"] > 1e-7, solution["unserved"], 0.0)
    return Setpoints(solution["output"], solution["output_mvar"], solution["consumption"], shed)
