"""The transmission system operator: schedules Gencos the day before, and buys flexibility."""

from collections.abc import Mapping

import numpy as np

from flexcosim.agents.agent import Agent, Handlers, State
from flexcosim.agents.grids.grid import Grid
from flexcosim.agents.grids.units import Units, limit_units, price_units
from flexcosim.agents.solving.problem import Problem, Solution
from flexcosim.agents.solving.solver import Solver
from flexcosim.agents.solving.terms import add_bid_curves
from flexcosim.agents.tso.transmission import (
    allow_last_resort,
    limit_ramps,
    transmission_problem,
)
from flexcosim.protocols.bus import MARKET, PLANT, AgentError, Conversation, ask_some, tell
from flexcosim.protocols.fallbacks import Rule, ask_or, fall_back
from flexcosim.protocols.hierarchy.messages import PriceOutlook, Prognosis, PrognosisRequest
from flexcosim.protocols.local.messages import (
    BalancingPrices,
    Gate,
    GridForecast,
    GridSetpoints,
    Nowcast,
    Stage,
    Telemetry,
)
from flexcosim.protocols.market.messages import (
    Acceptance,
    Bids,
    Choice,
    Clearing,
    Disclosure,
    DisclosureRequest,
    FlexRequest,
    NodalPrices,
    PlannerSolution,
    Position,
    PositionRequest,
    PriceSignal,
    Proposal,
)
from flexcosim.protocols.wire import Floats, Ints, Role

_NOISE_MW = 1e-5


class Tso(Agent):
    """Of each DSO it knows the name and the position of the coupling bus."""

    role = Role.TSO

    # Its own slice of the scenario, and its model.
    _grid: Grid
    _units: Units
    _dsos: list[str]
    _couplings: Ints
    _problem: Problem
    _blank: Problem
    _solver: Solver
    # Of the day.
    _day: GridForecast
    _prognoses: dict[str, Prognosis]
    _schedule_mw: Floats
    # Of the PTU.
    _now: Nowcast
    _output_mw: Floats | None  # in the PTU before
    _positions_mw: Floats
    _most_mw: Floats  # that it can buy of each DSO
    _demand_mw: Floats
    _reference_mw: Floats
    _must_run_mw: Floats
    _market_prices: Floats | None
    _cleared: bool
    _closed: Solution  # the dispatch, with the DSOs' quantities firm

    def __init__(
        self,
        name: str,
        grid: Grid,
        units: Units,
        couplings: Mapping[str, int],
        unserved_price: float,
    ) -> None:
        self.name, self._grid, self._units = name, grid, units
        self._dsos = list(couplings)
        self._couplings = np.array(list(couplings.values()), np.int64)
        self._problem = transmission_problem(grid, units, self._couplings, unserved_price)
        self._blank = self._problem.copy()
        self._solver = Solver(self._problem, "the TSO's market problem")
        self._output_mw = None
        self._market_prices = None

    def handlers(self) -> Handlers:
        return {
            GridForecast: self._on_forecast,
            Nowcast: self._on_nowcast,
            Gate: self._on_gate,
            PriceSignal: self._propose,
            Choice: self._choose,
            Bids: self._accept,
            Telemetry: self._follow_meters,
            DisclosureRequest: self._disclose,
            PlannerSolution: self._on_planner_solution,
            Clearing: self._close,
        }

    def hand_over(self) -> State:
        return {} if self._output_mw is None else {"output_mw": self._output_mw}

    def take_over(self, state: State) -> None:
        self._output_mw = state.get("output_mw")

    def _on_forecast(self, forecast: GridForecast) -> None:
        self._day = forecast

    def _on_nowcast(self, nowcast: Nowcast) -> None:
        self._now = nowcast

    def _on_gate(self, gate: Gate) -> Conversation[None]:
        stages = {
            Stage.DAY_AHEAD: self._schedule_day,
            Stage.MARKET: self._open_market,
            Stage.DISPATCH: self._dispatch,
        }
        return stages[gate.stage]()

    def _schedule_day(self) -> Conversation[None]:
        """The baseline: least-cost dispatch of the forecast, within line and ramp limits."""
        day, units = self._day, self._units
        periods = len(day.load_mw)
        self._prognoses = prognoses = yield from ask_or(
            dict.fromkeys(self._dsos, PrognosisRequest()),
            Prognosis,
            Rule.NOTHING_SCHEDULED,
            lambda _: Prognosis(power_mw=np.zeros(periods)),
        )
        imports = np.array([prognoses[dso].power_mw for dso in self._dsos]).reshape(-1, periods)
        demand = day.load_mw + self._grid.by_bus(self._couplings, imports.T)
        lowest = np.where(units.scheduled_by_owner, day.output_mw, day.min_mw)
        highest = np.where(units.scheduled_by_owner, day.output_mw, day.max_mw)

        problem = self._blank.repeated(periods)
        limit_units(problem, lowest, lowest, highest)
        price_units(problem, day.bid, day.down_bid)
        limit_ramps(problem, units, self._output_mw)
        problem.equate("demand", demand)
        problem.bound("flexibility", 0, 0)
        generation = self._grid.by_bus(units.positions, highest)
        allow_last_resort(problem, demand, generation + np.maximum(-demand, 0))
        solution = Solver(problem, "the TSO's day-ahead schedule").solve()
        self._schedule_mw = solution["output"]

        # A binding ramp or a shortage makes a dual spike, which says little about real time.
        span = day.down_bid.min(axis=1, keepdims=True), day.bid.max(axis=1, keepdims=True)
        prices = np.clip(solution.dual("demand")[:, self._couplings], *span)
        # A rebound can go either way, so its price is expected midway between up and down.
        running = self._schedule_mw > day.min_mw + 1e-6
        down = np.where(running, day.down_bid, span[0]).max(axis=1, keepdims=True)
        prices = np.minimum(prices, (prices + down) / 2)
        yield from tell({dso: PriceOutlook(price=prices[:, i]) for i, dso in enumerate(self._dsos)})

    def _open_market(self) -> Conversation[None]:
        day, now, units = self._day, self._now, self._units
        absent = yield from self._take_positions()
        self._demand_mw = now.load_mw + self._grid.by_bus(self._couplings, self._positions_mw)
        scheduled = self._schedule_mw[now.slot]
        self._reference_mw = units.reference_mw(scheduled, day.max_mw[now.slot], now.max_mw)

        # Eq. 16 and 17. The ramp counts from the last output, or at first from the schedule.
        last = scheduled if self._output_mw is None else self._output_mw
        lowest = np.maximum(day.min_mw[now.slot], last - units.ramp_mw)
        self._must_run_mw = self._grid.by_bus(units.positions, lowest)
        highest = np.minimum(now.max_mw, last + units.ramp_mw)
        limit_units(self._problem, self._reference_mw, lowest, highest)
        price_units(self._problem, day.bid[now.slot], day.down_bid[now.slot])
        self._problem.equate("demand", self._demand_mw)
        self._market_prices, self._cleared = None, False
        need = self._demand_mw.sum() - self._reference_mw.sum()
        yield from tell({MARKET: FlexRequest(need_mw=need, absent=absent)})
        if not self._cleared:
            yield from fall_back(Rule.CLEARING_VOID, [MARKET])
            nothing = Clearing(flexibility_mw=np.zeros(len(self._dsos)), rounds=0, converged=False)
            yield from tell({MARKET: self._close(nothing)})

    def _take_positions(self) -> Conversation[tuple[str, ...]]:
        """Returns the DSOs that gave none. They are taken to keep their schedules."""
        told = yield from ask_some(dict.fromkeys(self._dsos, PositionRequest()), Position)
        absent = tuple(dso for dso in self._dsos if dso not in told)
        yield from fall_back(Rule.SCHEDULE_ASSUMED, absent)
        self._positions_mw = np.array(
            [
                told[dso].import_mw if dso in told else prognosis.power_mw[self._now.slot]
                for dso, prognosis in self._prognoses.items()
            ]
        )
        self._most_mw = np.array([np.inf if dso in told else 0.0 for dso in self._dsos])
        return absent

    def _follow_meters(self, meters: Telemetry) -> BalancingPrices | None:
        """Where the meters show what was cleared, the clearing's prices stand."""
        delivered = self._positions_mw - meters.import_mw
        cleared, self._closed = self._closed, self._buy(0.0, delivered, delivered)
        if (np.abs(delivered - cleared["flexibility"]) <= _NOISE_MW).all():
            return None
        late = self._closed["output"] - cleared["output"]
        return BalancingPrices(price=self._closed.dual("demand"), late_mw=late)

    def _dispatch(self) -> Conversation[None]:
        self._output_mw = self._closed["output"]
        setpoints = GridSetpoints(
            on=np.ones(len(self._units), np.int64),
            scheduled_mw=self._schedule_mw[self._now.slot],
            reference_mw=self._reference_mw,
            output_mw=self._output_mw,
            output_mvar=np.zeros(len(self._units)),
            unserved_mw=self._closed["unserved"],
            surplus_mw=self._closed["surplus"],
        )
        yield from tell({PLANT: setpoints})

    def _propose(self, signal: PriceSignal) -> Proposal:
        """Minimise cost + price x flexibility + rho / 2 x (flexibility - target)^2."""
        self._trade_freely(signal.price - signal.rho * signal.target_mw, signal.rho)
        solution = self._solver.solve()
        self._market_prices = solution.dual("demand")
        return Proposal(flexibility_mw=solution["flexibility"])

    def _choose(self, choice: Choice) -> Proposal:
        solution = self._buy(choice.price, choice.lower_mw, choice.upper_mw)
        return Proposal(flexibility_mw=solution["flexibility"])

    def _accept(self, bids: Bids) -> Acceptance:
        self._trade_freely(0.0, 0.0)
        problem, count = self._problem.copy(), len(self._dsos)
        if len(bids.curves) != count:
            raise AgentError(f"the TSO got {len(bids.curves)} bid curves for {count} DSOs")
        rows = problem.add_rows("interface", count)
        problem.add_terms(rows, problem["flexibility"])
        problem.add_terms(rows, problem.add_variables("beyond_position", count))
        add_bid_curves(problem, problem["beyond_position"], bids.curves)
        solution = Solver(problem, self._solver.subject).solve()
        self._market_prices = solution.dual("demand")

        def taken(side: str) -> Floats:
            steps = [getattr(curve, f"{side}_mw").size for curve in bids.curves]
            owners = np.repeat(np.arange(count), steps)
            return np.bincount(owners, solution[f"bid_{side}"], count).astype(np.float64)

        price = self._market_prices[self._couplings]
        return Acceptance(up_mw=taken("up"), down_mw=taken("down"), price=price)

    def _disclose(self, _: DisclosureRequest) -> Disclosure:
        self._trade_freely(0.0, 0.0)
        return Disclosure(problem=self._problem.pack())

    def _on_planner_solution(self, solution: PlannerSolution) -> None:
        self._market_prices = solution.duals[self._problem.rows["demand"]]

    def _close(self, clearing: Clearing) -> NodalPrices:
        """With the DSOs' quantities firm, Gencos make up the rest exactly."""
        self._cleared = True
        self._closed = self._buy(0.0, clearing.flexibility_mw, clearing.flexibility_mw)
        if clearing.converged and self._market_prices is not None:
            return NodalPrices(price=self._market_prices)
        return NodalPrices(price=self._closed.dual("demand"))

    def _trade_freely(self, price: Floats | float, curvature: Floats | float) -> None:
        nothing = np.zeros(self._couplings.size)
        self._set_terms(price, curvature, nothing, nothing)
        self._problem.bound("flexibility", -self._most_mw, self._most_mw)

    def _buy(self, price: Floats | float, lower_mw: Floats, upper_mw: Floats) -> Solution:
        self._set_terms(price, 0.0, lower_mw, upper_mw)
        return self._solver.solve()

    def _set_terms(
        self, price: Floats | float, curvature: Floats | float, lower_mw: Floats, upper_mw: Floats
    ) -> None:
        problem = self._problem
        problem.cost[problem["flexibility"]] = price
        problem.curvature[problem["flexibility"]] = curvature
        problem.bound("flexibility", lower_mw, upper_mw)
        most = self._demand_mw - self._grid.by_bus(self._couplings, lower_mw)
        least = self._demand_mw - self._grid.by_bus(self._couplings, upper_mw)
        allow_last_resort(problem, most, self._must_run_mw + np.maximum(-least, 0))
