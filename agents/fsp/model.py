"""The constraints of a portfolio over one day (Gusain et al., appendix B), and their solver."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from flexcosim.agents.devices.model import add_continuity
from flexcosim.agents.fsp.portfolio import Portfolio
from flexcosim.agents.solving.backends import Infeasible, SolveError
from flexcosim.agents.solving.problem import Problem, Solution
from flexcosim.agents.solving.solver import Solver
from flexcosim.agents.solving.terms import limit_softly, price_departures
from flexcosim.protocols.wire import Floats

_OVERLAP_MW = 1e-8


def portfolio_problem(portfolio: Portfolio, breach_price: float) -> Problem:
    """With "power" by resource, "energy" for those with a state, and the meter's "exchange"."""
    problem, stores, holding = Problem(), portfolio.stores, portfolio.holding
    power = problem.add_variables("power", stores.shape, stores.min_mw, stores.max_mw)
    energy = problem.add_variables("energy", holding.shape, holding.min_mwh, holding.max_mwh)
    add_continuity(problem, holding, power[portfolio.stateful], energy)
    balance_heat(problem, portfolio)
    balance_electricity(problem, portfolio)
    limit_ramps(problem, portfolio)
    keep_tomorrow_in_reach(problem, portfolio, breach_price)
    limit_softly(problem, problem["exchange"], portfolio.min_mw, portfolio.max_mw, breach_price)
    return problem


def balance_heat(problem: Problem, portfolio: Portfolio) -> None:
    """On each network, heat made = heat stored + heat used (B.1, B.5, B.6)."""
    links = portfolio.links
    on = links.network >= 0
    rows = problem.add_rows("heat", (links.network.max(initial=-1) + 1, portfolio.periods))
    problem.add_terms(rows[links.network[on]], problem["power"][on], links.heat_per_mw[on, None])


def balance_electricity(problem: Problem, portfolio: Portfolio) -> None:
    """exchange = electric power + request, which is a load at the meter (B.2)."""
    rows = problem.add_rows("meter", portfolio.periods)
    problem.add_terms(rows, problem["power"][portfolio.links.electric > 0])
    problem.add_terms(
        rows[: portfolio.binding], problem.add_variables("request", portfolio.binding, 0, 0)
    )
    problem.add_terms(rows, problem.add_variables("exchange", rows.size), -1)


def limit_ramps(problem: Problem, portfolio: Portfolio) -> None:
    """-ramp <= change of power <= ramp (B.12), also from the day before."""
    links, binds = portfolio.links, portfolio.slow
    power, ramp, last = problem["power"][binds], links.ramp_mw[binds], links.last_mw[binds]
    rows = problem.add_rows("ramps", power[:, 1:].shape, -ramp[:, None], ramp[:, None])
    problem.add_terms(rows, power[:, 1:])
    problem.add_terms(rows, power[:, :-1], -1)
    first = power[:, 0]
    problem.lower[first] = np.fmax(problem.lower[first], last - ramp)
    problem.upper[first] = np.fmin(problem.upper[first], last + ramp)


def keep_tomorrow_in_reach(problem: Problem, portfolio: Portfolio, breach_price: float) -> None:
    """End within half a ramp of powers that give each need its baseline.

    Else a slow heat source could run on past midnight into a zone that is already at its limit.
    The other half is for tomorrow's weather, which is not known.
    """
    links, stores = portfolio.links, portfolio.stores
    on, source = links.network >= 0, links.heat_per_mw > 0
    tied = portfolio.slow & (on | (links.has_need > 0))
    if not portfolio.goes_on or not tied.any():
        return
    most = np.where(source, stores.max_mw[:, -1], stores.baseline_mw[:, -1])
    steady = problem.add_variables("steady", most.size, np.where(source, 0, most), most)
    lacking = np.minimum(np.bincount(links.network[on], (links.heat_per_mw * most)[on]), 0)
    rows = problem.add_rows("steady_heat", lacking.size, lacking)
    problem.add_terms(rows[links.network[on]], steady[on], links.heat_per_mw[on])
    half = links.ramp_mw[tied] / 2
    limit_softly(problem, steady[tied], -half, half, breach_price, "reach")
    problem.add_terms(problem.rows["reach"], problem["power"][tied, -1], -1)


def add_running_costs(problem: Problem, portfolio: Portfolio) -> None:
    """Fuel and owners' costs, less the worth of what is left in store at the day's mean price."""
    stores, holding, energy = portfolio.stores, portfolio.holding, problem["energy"]
    above, below = stores.hours * stores.raise_cost, stores.hours * stores.lower_cost
    price_departures(problem, "power", problem["power"], stores.baseline_mw, above, below)
    price_departures(
        problem, "energy", energy, holding.baseline_mwh, holding.surplus_cost, holding.deficit_cost
    )
    problem.cost[energy[:, -1]] -= portfolio.energy_price.mean() * holding.keeps_energy[:, 0]


def prefer(problem: Problem, name: str, values: Floats, weight: float) -> None:
    """Break ties toward these values of the variables called `name`."""
    weights = np.full(values.shape, weight)
    price_departures(problem, f"{name}_tie", problem[name], values, weights, weights)


class OneWaySolver:
    """A solver under which no battery burns energy by charging and discharging at once.

    One that would is held to the way in which its energy moved. That leaves a solution in reach
    as long as the exchange is free to follow.
    """

    def __init__(self, problem: Problem, portfolio: Portfolio, subject: str) -> None:
        self.problem, self._subject = problem, subject
        stores = portfolio.holding
        rows, self.slots = np.nonzero(stores.has_modes)  # of each exclusive pair
        self._round_trip = (stores.charge_efficiency * stores.discharge_efficiency)[rows, 0]
        self._solver: Solver | None = None

    def forget(self) -> None:
        """Start the next solve afresh, so that earlier ones have no say in its ties."""
        self._solver = None

    def solve(self, slot: int | None = None, like: Solution | None = None) -> Solution:
        """With `slot`, only that PTU is held to one way. `like` has ways that are known to work."""
        pairs, upper = self.problem.exclusive, self.problem.upper
        limits, watched = upper[pairs], True if slot is None else self.slots == slot
        relaxed = solution = self._solve()
        try:
            while True:
                charge, discharge = solution.values[pairs].T
                is_open = upper[pairs].min(axis=1) > 0
                both = watched & is_open & (np.minimum(charge, discharge) > _OVERLAP_MW)
                if not both.any():
                    return replace(solution, relaxed=relaxed)
                gains = charge * self._round_trip >= discharge - _OVERLAP_MW
                upper[np.where(gains, pairs[:, 1], pairs[:, 0])[both]] = 0
                solution = self._solve()
        except Infeasible:
            if like is None:
                raise
            charge, discharge = like.values[pairs].T
            upper[pairs] = limits
            upper[np.where(charge >= discharge, pairs[:, 1], pairs[:, 0])[watched]] = 0
            return replace(self._solve(), relaxed=relaxed)
        finally:
            upper[pairs] = limits

    def _solve(self) -> Solution:
        if self._solver is not None:
            with suppress(SolveError):  # an old basis can fail where a fresh start does not
                return self._solver.solve()
        self._solver = Solver(self.problem, self._subject)
        return self._solver.solve()
