"""The DSO's decisions within one PTU: its position, its answer to a price, its final setpoints."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from flexcosim.agents.dso.branch_flow import branch_flow_problem, set_limits
from flexcosim.agents.dso.cost_curve import CostCurve, Point, sample
from flexcosim.agents.dso.diagnosis import concede, least_breach, worst_limit
from flexcosim.agents.dso.extending import Judged, extend_branch_flow, judge_dispatch
from flexcosim.agents.dso.merit_dispatch import MeritDispatch
from flexcosim.agents.dso.resource_bids import Curves, Resources, safe_share
from flexcosim.agents.grids.conditions import in_service, lines_out
from flexcosim.agents.grids.feeder import Feeder
from flexcosim.agents.grids.power_flow import Flow, Linear, PowerFlow, Takers, VoltageCollapse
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
_ROUGH_ROUNDS, _FAR_MW = 4, 0.01  # an early answer this far from its target need not be exact
_LEAST_EFFORT = 1.0  # price units, so that no move away from the schedule is free


@dataclass(frozen=True)
class Setpoints:
    output_mw: Floats
    output_mvar: Floats
    consumption_mw: Floats
    unserved_mw: Floats


class FeederDispatch:
    """Decides by the merit order where no limit is near, and otherwise by the branch flow model.

    That model is compiled once. It gets a PTU's vectors and bids only when it is needed.
    """

    resources: Resources
    concedes = False  # whether the day's plan has already given up a limit for the devices' needs
    unchecked: bool  # whether the TSO has moved the setpoints without regard to the feeder's limits
    _problem: Problem | None
    _trading: Solver | None
    _merit: MeritDispatch | None
    _proposed: Solution | None  # if it is the cheapest way to its quantity
    _rounds: int  # of ADMM, in this PTU
    _markup: tuple[float, float]

    def __init__(
        self, name: str, feeder: Feeder, unserved_price: float, by_merit: bool = False
    ) -> None:
        """Without `by_merit`, as in the paper's study, every answer comes from the model."""
        self._subject = f"the feeder dispatch of {name}"
        self._feeder = feeder
        self._power_flow = PowerFlow(feeder.grid, name)
        self._unserved_price, self._by_merit = unserved_price, by_merit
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
        self._opening, self._problem = (day, bids, on, range_mw), None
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
            self._make_safe(problem := self._of_ptu(), expected_price)
            self._problem = self._for_sale(problem, self.setpoints)
        self._opened_at, prices = self.setpoints, (day.bid[slot], day.down_bid[slot])
        self._curves = Curves.of(units, self.reference_mw, range_mw, prices, bids)
        reactive = ((units.min_mvar < units.max_mvar) & on).any()
        self._plain = self._by_merit and not (reactive or self._feeder.extensions or self._problem)
        return self._take_position()

    @cached_property
    def _grid_problem(self) -> Problem:
        problem = branch_flow_problem(self._feeder)
        problem.cost[problem["unserved"]] = self._unserved_price
        return problem

    @cached_property
    def _idle(self) -> Linear:
        feeder = self._feeder
        return self._power_flow.idle(Takers.of_units(feeder.units.positions) + feeder.takers)

    def _of_ptu(self) -> Problem:
        (day, bids, on, range_mw), units, now = self._opening, self._feeder.units, self._now
        problem = self._grid_problem.copy()
        set_limits(problem, self._feeder)
        limit_units(problem, self.reference_mw, *range_mw)
        problem.bound("output_mvar", units.min_mvar * on, units.max_mvar * on)
        price_units(problem, day.bid[now.slot], day.down_bid[now.slot])
        problem.equate("load_mw", now.load_mw)
        problem.equate("load_mvar", now.load_mvar)
        problem.bound("unserved", 0, np.maximum(now.load_mw, 0))
        add_bid_curves(problem, problem["consumption"], bids)
        self._misses = extend_branch_flow(problem, self._feeder, [now.slot], 1.0)
        return problem

    def _for_sale(self, problem: Problem, at: Setpoints) -> Problem:
        """A DSO sheds load and misses a user's extension for its own limits, and never for sale."""
        # The watts to spare keep its limits from pinning the problem to a single point.
        problem.bound("unserved", 0, at.unserved_mw + _SPARE_MW * (at.unserved_mw > 0))
        problem.upper[self._misses] = self._judge(at).missed_mw + _SPARE_MW
        return problem

    @property
    def problem(self) -> Problem:
        self._problem = self._problem or self._for_sale(self._of_ptu(), self._opened_at)
        self._problem.equate("sold", self._position_mw)
        return self._problem

    @property
    def _solver(self) -> Solver:
        self._trading = self._trading or Solver(_with_award(self.problem), self._subject)
        return self._trading

    def _merit_order(self) -> MeritDispatch | None:
        if self._plain and self._merit is None:
            known = self._idle.around(self._position_flow)
            self._merit = MeritDispatch(self.resources, known, self._feeder)
        return self._merit if self._plain else None

    def cut_off(self, day: GridForecast, slot: int) -> list[str]:
        """Return the aggregators that lie behind a line which is out."""
        feeder, out = self._feeder, lines_out(day, self._feeder.grid)[slot]
        if not out.any():
            return []
        behind = out @ self._idle.line_mw[:, len(feeder.units) :]
        return [feeder.aggregators[i] for i in np.flatnonzero(behind)]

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
        problem, self._markup, self._plain = self.problem, (up, down), False
        row = problem.add_rows("markup", 1)
        problem.add_terms(row, problem["flexibility"])
        sides = problem.add_variables("markup", 2, 0, cost=np.array([up, down]))
        problem.add_terms(row, sides, [-1, 1])
        if up + down == 0:  # a plain slope, where nothing would bound the two sides
            problem.bound("markup", [-np.inf, 0], [np.inf, 0])
        self._trading = None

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
        self._rounds, self._proposed = self._rounds + 1, None
        if merit := self._merit_order():
            answer = merit.curve.answer(signal)
            moves, far = merit.moves_mw(answer[0]), abs(answer - signal.target_mw)[0] > _FAR_MW
            rough = far and self._rounds <= _ROUGH_ROUNDS
            if (rough or merit.is_small(moves)) and merit.is_safe(moves):
                return answer
        problem = self._solver.problem
        problem.cost[problem["flexibility"]] = -signal.price - signal.rho * signal.target_mw
        problem.curvature[problem["flexibility"]] = signal.rho
        optimal = not self._tightener.penalises
        # ADMM is sure to converge only on a convex problem that stays the same. So in a long
        # clearing the tangents move ever more seldom: in the rounds that are powers of two.
        hold = self._rounds > _FREE_ROUNDS and self._rounds.bit_count() > 1
        solution = self._tightener.step(self._solver, hold)
        self._proposed = solution if optimal and not self._tightener.penalises else None
        return solution["flexibility"]

    def commit(self, award: Award) -> float:
        """Deliver an award at least cost, and return the flexibility that results."""
        if self._proposed and abs(self._proposed["flexibility"][0] - award.flexibility_mw) < 1e-7:
            return self.adopt(self._proposed)
        if (merit := self._merit_order()) and self._commit_by_merit(merit, award):
            return self._position_mw - float(self._flow(self.setpoints).import_mw)
        problem = self._solver.problem
        problem.cost[problem["flexibility"]] = -award.price
        problem.curvature[problem["flexibility"]] = 0
        problem.equate("award", award.flexibility_mw)
        problem.bound("off_award", 0, np.inf)
        problem.cost[problem["off_award"]] = award.penalty
        return self.adopt(self._tightener.settle(self._solver))

    def _commit_by_merit(self, merit: MeritDispatch, award: Award) -> bool:
        """Take the setpoints of the merit order, if the AC flow bears them out."""
        edges, price = merit.curve.edges_mw, merit.curve.price
        reach = edges[
            price.searchsorted([award.price - award.penalty, award.price + award.penalty])
        ]
        aim = wanted = float(np.clip(award.flexibility_mw, *reach))
        for _ in range(2):  # the second makes up for the losses that the first has left out
            moves = merit.moves_mw(aim)
            if not merit.is_small(moves):
                return False
            moved = self._moved(moves) if moves.any() else self._at_position
            missed = wanted - self._position_mw + float(self._flow(moved).import_mw)
            if abs(missed) < 1e-7:
                break
            aim += missed
        if safe := self._excess(moved) <= self._borne:
            self.setpoints = moved
        return safe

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
        return extended + self._curves.cost(start, end)

    def withdraw(self) -> None:
        """Go back to the position, which is known to be safe."""
        self.setpoints, self._tightener = self._at_position, Tightener()

    def _take_position(self) -> float:
        self._at_position = at = self.setpoints
        self.unchecked = False
        self._position_flow = flow = self._flow(at)
        self._position_mw, self._borne = float(flow.import_mw), max(self._feeder.excess(flow), 0)
        self._missed_mw = self._judge(at).missed_mw
        self._trading = self._merit = None
        self._proposed, self._rounds, self._markup = None, 0, (0.0, 0.0)
        self.resources = Resources.of(self._curves, np.r_[at.output_mw, -at.consumption_mw])
        return self._position_mw

    def _price_range(self) -> tuple[float, float]:
        """Return prices past its own bids and their losses, beyond which only waste is left."""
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
        for owner, (own, start) in enumerate(zip(np.eye(starts.size), starts, strict=True)):
            for move in (mw for mw in self._curves.ends_mw(owner) - start if abs(mw) > _SPARE_MW):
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
