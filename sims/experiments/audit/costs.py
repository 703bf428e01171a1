"""The market operator's guess of a DSO's marginal costs."""

from typing import Any

import numpy as np

from flexcosim.agents.dso.cost_curve import CostCurve
from flexcosim.agents.solving.problem import Problem
from flexcosim.agents.solving.solver import Solver
from flexcosim.protocols.market.messages import BidCurve, Disclosure
from flexcosim.protocols.wire import Floats
from flexcosim.sims.experiments.audit.view import View


def marginal_costs(view: View) -> dict[int, Floats]:
    """By PTU, points of flexibility and marginal cost. Without any, the wholesale price stands.

    A proposal q to (price, target, rho) is optimal, so the marginal cost at q is
    price - rho (q - target): each round of ADMM gives away one point.
    """
    points: dict[int, list[tuple[float, float]]] = {}
    for ptu, kind, body in view.exchange("PriceSignal", "Proposal", "BidCurve", "Disclosure"):
        if kind == "PriceSignal":
            price, rho, target = (body[key][0] for key in ("price", "rho", "target_mw"))
        elif kind != "Proposal":
            curve = CostCurve.of(BidCurve(**body)) if kind == "BidCurve" else _disclosed(body)
            corners = np.repeat(curve.edges_mw, 2)[1:-1], np.repeat(curve.price, 2)
            points.setdefault(ptu, []).extend(zip(*corners, strict=True))
        elif body["solved"]:
            sold = body["flexibility_mw"][0]
            points.setdefault(ptu, []).append((sold, price - rho * (sold - target)))
    return {
        ptu: np.sort(np.transpose(points.get(ptu) or [(0.0, wholesale)]))
        for ptu, wholesale in zip(view.ptus, view.energy_price, strict=True)
    }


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
    problem.cost[problem["current"]] = 1
    problem.bound("flexibility", -1e-3, 1e-3)
    moved = Solver(problem, "a disclosed problem").solve().values - problem.lower
    return CostCurve(curve.edges_mw - moved[up].sum() + moved[down].sum(), curve.price)
