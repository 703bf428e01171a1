"""The DSO's decisions within one PTU: its position, its answer to a price, its final setpoints."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from flexcosim.agents.dso.branch_flow import branch_flow_problem, set_limits
from flexcosim.agents.dso.cost_curve import CostCurve, Point, sample
from flexcosim.agents.dso.diagnosis import concede, least_breach, worst_limit
from flexcosim.agents.dso.extending import Judged, extend_branch_flow, judge_dispatch
from flexcosim.agents.dso.resource_bids import Resources, aggregator_curve, safe_share, unit_curves
from flexcosim.agents.grids.conditions import in_service, lines_out
from flexcosim.agents.grids.feeder import Feeder
from flexcosim.agents.grids.power_flow import Flow, PowerFlow, VoltageCollapse
from flexcosim.agents.grids.units import limit_units, price_units
from flexcosim.agents.solving.backends import Infeasible, SolveError
from flexcosim.agents.solving.files import Posed
from flexcosim.agents.solving.problem import Problem, Solution
from flexcosim.agents.solving.solver import Solver
from flexcosim.agents.solving.terms import add_bid_curves
from flexcosim.agents.solving.tightening import Tightener
from flexcosim.protocols.currency import price_unit
from flexcosim.protocols.local.messages import GridForecast, Nowcast
from flexcosim.protocols.market.messages import Award, BidCurve, PriceSignal, ResourceOrder
from flexcosim.protocols.wire import Floats

_SPARE_MW = 1e-5
_FREE_ROUNDS = 8
_LEAST_EFFORT = 1.0  # price units, so that no move away from the schedule is free


@dataclass(frozen=True)
class Setpoints:
    output_mw: Floats
    output_mvar: Floats
    consumption_mw: Floats
    unserved_mw: Floats


class FeederDispatch:
    """The branch flow model is compiled once; `open` gives it each PTU's vectors and bids."""

    resources: Resources
    concedes = False  # whether the day's plan has already given up a limit for the devices' needs
    unchecked: bool  # whether the TSO has moved the setpoints without regard to the feeder's limits
    _solver: Solver
    _proposed: Solution | None  # if it is the cheapest way to its quantity
    _rounds: int  # of ADMM, in this PTU
    _markup: tuple[float, float]

    def __init__(self, name: str, feeder: Feeder, unserved_price: float) -> None:
        self._subject = f"the feeder dispatch of {name}"
        self._feeder = feeder
        self._power_flow = PowerFlow(feeder.grid, name)
        self._grid_problem = branch_flow_problem(feeder)
        self._grid_problem.cost[self._grid_problem["unserved"]] = unserved_price
        self._tightener = Tightener()
        self._solved: tuple[Setpoints, Flow] | None = None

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
        self._now, self._feeder = now, self._feeder.under(day.limits, slot)
        on = on & in_service(day)[slot]
        self.reference_mw = units.reference_mw(day.output_mw[slot], day.max_mw[slot], now.max_mw)
        problem = self._grid_problem.copy()
        set_limits(problem, self._feeder)
        limit_units(problem, self.reference_mw, *range_mw)
        problem.bound("output_mvar", units.min_mvar * on, units.max_mvar * on)
        price_units(problem, day.bid[slot], day.down_bid[slot])
        problem.equate("load_mw", now.load_mw)
        problem.equate("load_mvar", now.load_mvar)
        problem.bound("unserved", 0, np.maximum(now.load_mw, 0))
        add_bid_curves(problem, problem["consumption"], bids)
        misses = extend_branch_flow(problem, self._feeder, [slot], 1.0)

        self.setpoints = Setpoints(
            np.clip(self.reference_mw, *range_mw),
            np.clip(0, units.min_mvar, units.max_mvar) * on,
            np.array([bid.reference_mw for bid in bids]),
            np.zeros(now.load_mw.size),
        )
        if (
            self._excess(self.setpoints) > 0
            or self._judge(self.setpoints).missed_mw > _SPARE_MW / 10
        ):
            self._make_safe(problem, expected_price)
        # A DSO sheds load for its own limits, never for sale.
        # The watts to spare keep its limits from pinning the problem to a single point.
        shed = self.setpoints.unserved_mw
        problem.bound("unserved", 0, shed + _SPARE_MW * (shed > 0))
        # Nor does it miss a user's extension for sale.
        problem.upper[misses] = self._judge(self.setpoints).missed_mw + _SPARE_MW
        self.problem = problem
        self._curves = unit_curves(
            units, self.reference_mw, range_mw, day.bid[slot], day.down_bid[slot]
        )
        self._curves += map(aggregator_curve, bids)
        return self._take_position()

    def cut_off(self, day: GridForecast, slot: int) -> list[str]:
        """Return the aggregators that lie behind a line which is out."""
        feeder, out = self._feeder, lines_out(day, self._feeder.grid)[slot]
        if not out.any():
            return []
        idle = self._power_flow.idle(feeder.takers)
        return [feeder.aggregators[i] for i in np.flatnonzero(out @ idle.line_mw)]

    @property
    def losses_mw(self) -> float:
        return float(self._flow(self.setpoints).line_losses_mw.sum())

    def hold(self, import_mw: float) -> float:
        """Move the position as near to this import as its bids reach, and return it."""
        lowest, highest = self._price_range()
        award = Award(
            flexibility_mw=self._position_mw - import_mw,
            price=(highest + lowest) / 2,
            penalty=(highest - lowest) / 2,
        )
        self.commit(award)
        return self._take_position()

    def mark_up(self, up: float, down: float) -> None:
        """Count these as costs of each MWh that it sells, up or down, until the next PTU."""
        problem, self._markup = self.problem, (up, down)
        row = problem.add_rows("markup", 1)
        problem.add_terms(row, problem["flexibility"])
        sides = problem.add_variables("markup", 2, 0, cost=np.array([up, down]))
        problem.add_terms(row, sides, [-1, 1])
        if up + down == 0:  # a plain slope, where nothing would bound the two sides
            problem.bound("markup", [-np.inf, 0], [np.inf, 0])
        self._solver = Solver(_with_award(problem), self._subject)

    def pose(self) -> Posed:
        problem, sold = (
            self.problem.copy(),
            self._position_mw - self._flow(self.setpoints).import_mw,
        )
        problem.bound("flexibility", sold, sold)
        return Posed(problem, "The dispatch that delivers what it has sold. Costs are per hour.")

    def cost_curve(self, steps: int) -> CostCurve:
        return sample(self._respond, self._price_range(), steps)

    def offer_resources(self, prequalified: bool, steps: int | None) -> BidCurve:
        self._prequalified = prequalified
        self._offered = self.resources.prequalified(self._bears) if prequalified else self.resources
        return self._offered.bids(steps).marked_up(*self._markup)

    def call_resources(self, order: ResourceOrder) -> float:
        """Both sides at once can be unsafe where neither is alone, so it checks again."""
        moves = self._offered.moves_mw(order.up_mw, order.down_mw)
        share = safe_share(self._bears, 0 * moves, moves) if self._prequalified else 1.0
        self.setpoints, self.unchecked = self._moved(share * moves), not self._prequalified
        return self._position_mw - float(self._flow(self.setpoints).import_mw)

    def propose(self, signal: PriceSignal) -> Floats:
        """Minimise cost - price x flexibility + rho / 2 x (flexibility - target)^2."""
        problem = self._solver.problem
        problem.cost[problem["flexibility"]] = -signal.price - signal.rho * signal.target_mw
        problem.curvature[problem["flexibility"]] = signal.rho
        optimal = not self._tightener.penalises
        # ADMM is sure to converge only on a convex problem that stays the same. So in a long
        # clearing the tangents move ever more seldom: in the rounds that are powers of two.
        self._rounds += 1
        hold = self._rounds > _FREE_ROUNDS and self._rounds.bit_count() > 1
        solution = self._tightener.step(self._solver, hold)
        self._proposed = solution if optimal and not self._tightener.penalises else None
        return solution["flexibility"]

    def commit(self, award: Award) -> float:
        """Deliver an award at least cost, and return the flexibility that results."""
        if self._proposed and abs(self._proposed["flexibility"][0] - award.flexibility_mw) < 1e-7:
            return self.adopt(self._proposed)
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
        return self._position_mw - float(self._flow(self.setpoints).import_mw)

    def sale_cost(self) -> float:
        """What the move from its position costs an hour, at its resources' bids."""
        start, end = (
            np.r_[at.output_mw, -at.consumption_mw] for at in (self._at_position, self.setpoints)
        )
        extended = self._judge(self.setpoints).cost - self._judge(self._at_position).cost
        return extended + float(
            sum(
                (np.clip(b, edges[:-1], edges[1:]) - np.clip(a, edges[:-1], edges[1:])) @ price
                for (edges, price), a, b in zip(self._curves, start, end, strict=True)
            )
        )

    def withdraw(self) -> None:
        """Go back to the position, which is known to be safe."""
        self.setpoints, self._tightener = self._at_position, Tightener()

    def _take_position(self) -> float:
        self._at_position = at = self.setpoints
        self.unchecked = False
        flow = self._flow(at)
        self._position_mw, self._borne = float(flow.import_mw), max(self._feeder.excess(flow), 0)
        self._missed_mw = self._judge(at).missed_mw
        self.problem.equate("sold", self._position_mw)
        self._proposed, self._rounds, self._markup = None, 0, (0.0, 0.0)
        self._solver = Solver(_with_award(self.problem), self._subject)
        self.resources = Resources.of(self._curves, np.r_[at.output_mw, -at.consumption_mw])
        return self._position_mw

    def _price_range(self) -> tuple[float, float]:
        """Past its own bids, with room for losses. Beyond that only wasting power is left."""
        prices = self.resources.up.cost if self.resources.owner.size else np.zeros(1)
        room = 0.3 * np.abs(prices) + 10 * price_unit() + 1.3 * self._steepest_extension()
        up, down = np.maximum(self._markup, 0)
        return float((prices - room).min() - down), float((prices + room).max() + up)

    def _steepest_extension(self) -> float:
        """What the extensions add to a MWh, where one resource is at an end of its range."""
        at, steepest = self._at_position, 0.0
        if not self._feeder.extensions.have_costs(self._now.slot):
            return steepest
        starts = np.r_[at.output_mw, -at.consumption_mw]
        for own, start, (edges, _) in zip(np.eye(starts.size), starts, self._curves, strict=True):
            for move in (mw for mw in edges[[0, -1]] - start if abs(mw) > _SPARE_MW):
                with suppress(VoltageCollapse):  # which no sale would come near
                    near, end = (self._judge(self._moved(s * move * own)).cost for s in (0.99, 1))
                    steepest = max(steepest, abs((end - near) / (0.01 * move)))
        return steepest

    def _respond(self, price: float) -> Point:
        problem = self._solver.problem
        problem.cost[problem["flexibility"]], problem.curvature[problem["flexibility"]] = -price, 0
        solution = self._tightener.settle(self._solver)
        flexibility = float(solution["flexibility"][0])
        return Point(flexibility, solution.objective + price * flexibility, price)

    def _moved(self, moves_mw: Floats) -> Setpoints:
        at = self._at_position
        units, aggregators = np.split(moves_mw, [at.output_mw.size])
        return replace(
            at, output_mw=at.output_mw + units, consumption_mw=at.consumption_mw - aggregators
        )

    def _bears(self, moves_mw: Floats) -> bool:
        moved = self._moved(moves_mw)
        return self._excess(moved) <= self._borne + 1e-7 and (
            self._judge(moved).missed_mw <= self._missed_mw + 1e-7
        )

    def _judge(self, at: Setpoints) -> Judged:
        if not self._feeder.extensions:
            return Judged(0.0, 0.0)
        powers = at.output_mw, at.consumption_mw
        return judge_dispatch(self._feeder, self._now.slot, *powers, self._flow(at))

    def _excess(self, setpoints: Setpoints) -> float:
        try:
            return self._feeder.excess(self._flow(setpoints))
        except VoltageCollapse:
            return np.inf

    def _make_safe(self, limits: Problem, expected_price: float) -> None:
        """Each move costs what its bid loses against the expected price, so none is for profit."""
        problem, least = limits.copy(), _LEAST_EFFORT * price_unit()
        for name, worth in (("up", 1), ("bid_up", 1), ("down", -1), ("bid_down", -1)):
            loss = problem.cost[problem[name]] - worth * expected_price
            problem.cost[problem[name]] = np.maximum(loss, least)
        problem.cost[problem["current"]] = least * self._feeder.grid.resistance_pu
        try:
            found = Tightener().settle(Solver(problem, self._subject))
        except SolveError:
            breach = Tightener().settle(Solver(least_breach(problem, self._feeder), self._subject))
            flow = self._flow(_setpoints(breach))
            if self._feeder.excess(flow) < _SPARE_MW:
                raise
            if not self.concedes:
                raise Infeasible(
                    f"{self._subject} has no safe solution: with all that its units, aggregators "
                    f"and load shedding can do, {worst_limit(self._feeder, flow)}"
                ) from None
            for each in (problem, limits):
                concede(each, self._feeder, breach)
            found = Tightener().settle(Solver(problem, self._subject))
        self.setpoints = _setpoints(found)

    def _flow(self, setpoints: Setpoints) -> Flow:
        if self._solved is None or self._solved[0] is not setpoints:
            now = self._now
            loads = self._feeder.net_loads(now.load_mw, now.load_mvar, **vars(setpoints))
            self._solved = setpoints, self._power_flow.flow(*loads)
        return self._solved[1]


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
