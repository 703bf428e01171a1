"""The market operator's guess of a DSO's marginal costs."""

from typing import Any

import numpy as np

from flexcosim.agents.dso.cost_curve import CostCurve
from flexcosim.agents.solving.problem import Problem
from flexcosim.agents.solving.solver import Solver
from flexcosim.protocols.currency import price_unit
from flexcosim.protocols.market.messages import BidCurve, Disclosure
from flexcosim.protocols.wire import Floats
from flexcosim.sims.experiments.audit.view import View

TOLERANCE, TOLERANCE_SHARE = 5.0, 0.1  # in price units, and of the price: the larger counts
_GRID = 300  # quantities at which PTUs are pooled
_MEMORY_HOURS = 3.0  # a merit order this far away counts 1/e as much
_SHARP = 2.0  # price units: two points this close pin the price between them


def marginal_costs(view: View) -> dict[int, Floats]:
    """By PTU, points of flexibility and marginal cost: a usual premium, as far as the PTU's own
    points allow it. Of premiums that are spread over a power of ten, most lie near its lower end.
    """
    least = view.prior["least_premium"][0]
    premium = least + max(TOLERANCE * view.price_unit, TOLERANCE_SHARE * least)
    points, guess = view.once(_points), {}
    for ptu, wholesale in zip(view.ptus, view.energy_price, strict=True):
        known = points.get(ptu, np.empty((2, 0)))
        edges = np.unique(np.add.outer(np.r_[known[0], 0], [-1e-9, 1e-9]))
        usual = wholesale + premium * np.sign(edges)
        guess[ptu] = np.array([edges, np.clip(usual, *_bounds(known, edges))])
    return guess


def pooled_costs(view: View) -> dict[int, Floats]:
    """Premiums on the wholesale price change slowly, so other PTUs fill the gaps of each.

    A merit order rises, so a PTU's own points bound its price at every quantity. Within these
    bounds the guess is a median of all PTUs, weighted by how near and how tightly bound they are.
    """
    points = view.once(_points)
    if not points:
        return marginal_costs(view)
    sold = np.concatenate([known[0] for known in points.values()])
    grid = np.linspace(sold.min(), sold.max(), _GRID)
    wholesale = dict(zip(view.ptus, view.energy_price, strict=True))
    lower, upper = np.stack([_bounds(known, grid) for known in points.values()], axis=1)
    premium = np.array([np.interp(grid, *known) - wholesale[ptu] for ptu, known in points.items()])
    tight = 1 / (np.minimum((upper - lower) / view.price_unit, 1e4) + _SHARP) ** 2
    order, columns, guess = premium.argsort(axis=0), np.arange(_GRID), {}
    for ptu in view.ptus:
        near = np.exp(-np.abs(np.array(list(points)) - ptu) * view.hours / _MEMORY_HOURS)
        weights = (near[:, None] * tight)[order, columns].cumsum(axis=0)
        median = order[(weights >= weights[-1] / 2).argmax(axis=0), columns]
        price = wholesale[ptu] + premium[median, columns]
        if ptu in points:
            price = np.clip(price, *_bounds(points[ptu], grid))
        guess[ptu] = np.array([grid, price])
    return guess


def _bounds(points: Floats, grid: Floats) -> Floats:
    prices, after = np.r_[-np.inf, points[1], np.inf], np.searchsorted(points[0], grid)
    return np.array([prices[after], prices[after + 1]])


def _points(view: View) -> dict[int, Floats]:
    """A proposal q to (price, target, rho) is optimal, so the marginal cost at q is
    price - rho (q - target): each round of ADMM gives away one point.
    """
    points: dict[int, list[tuple[float, float]]] = {}
    signals = {}
    for ptu, kind, body in view.exchange("PriceSignal", "Proposal"):
        if kind == "PriceSignal":
            signals[ptu] = [body[key][0] for key in ("price", "rho", "target_mw")]
        elif body["solved"] and ptu in signals:
            (price, rho, target), sold = signals[ptu], body["flexibility_mw"][0]
            points.setdefault(ptu, []).append((sold, price - rho * (sold - target)))
    curves = [
        (ptu, CostCurve.of(BidCurve(**body))) for ptu, body in view.said("market", "BidCurve")
    ]
    curves += [(ptu, _disclosed(body)) for ptu, body in view.said("market", "Disclosure")]
    for ptu, curve in curves:
        corners = np.repeat(curve.edges_mw, 2)[1:-1], np.repeat(curve.price, 2)
        points.setdefault(ptu, []).extend(zip(*corners, strict=True))
    return {ptu: np.sort(np.transpose(known)) for ptu, known in points.items() if known}


def _disclosed(body: dict[str, Any]) -> CostCurve:
    """Its bids are in plain sight. One solve shows where among them its position lies."""
    problem = Problem.unpack(Disclosure(**body).problem)
    up, down = (np.r_[problem[side], problem[f"bid_{side}"]] for side in ("up", "down"))
    room = problem.upper - problem.lower
    curve = CostCurve.of(
        BidCurve(
            reference_mw=0.0,
            up_mw=room[up],
            up_price=problem.cost[up],
            down_mw=room[down],
            down_price=-problem.cost[down],
        )
    )
    problem.cost[:] = 0
    problem.cost[problem["current"]] = price_unit()
    problem.bound("flexibility", -1e-3, 1e-3)
    moved = Solver(problem, "a disclosed problem").solve().values - problem.lower
    return CostCurve(curve.edges_mw - moved[up].sum() + moved[down].sum(), curve.price)
