"""Terms that the problems of aggregators and their parents share."""

from collections.abc import Sequence

import numpy as np

from flexcosim.agents.solving.problem import Problem
from flexcosim.protocols.market.messages import BidCurve
from flexcosim.protocols.wire import Floats, Ints

_TIE_WEIGHT = 1e-4  # of the price scale, at the full range


def add_total(problem: Problem, parts: Ints) -> Ints:
    """Add the variables "power", the sum of the lines of `parts`."""
    total = problem.add_variables("power", parts.shape[1])
    rows = problem.add_rows("total", total.size)
    problem.add_terms(rows, parts)
    problem.add_terms(rows, total, -1)
    return total


def limit_softly(
    problem: Problem,
    power: Ints,
    min_mw: Floats,
    max_mw: Floats,
    price: float,
    name: str = "breach",
) -> None:
    """min <= power <= max (Offergeld et al., eq. 11), unless devices' needs leave no way.

    Then the limit gives, at `price`, and the meters report it.
    """
    held = np.isfinite(min_mw) | np.isfinite(max_mw)
    rows = problem.add_rows(name, int(held.sum()), min_mw[held], max_mw[held])
    problem.add_terms(rows, power[held])
    breach = problem.add_variables(name, (2, rows.size), 0, cost=price)
    problem.add_terms(rows, breach, [[1], [-1]])


def prefer_shares(problem: Problem, power: Ints, baseline_mw: Floats, price_scale: float) -> None:
    """Break ties between the lines of `power` toward moves in proportion to their ranges."""
    span = (problem.upper[power] - problem.lower[power]).max(axis=1, keepdims=True)
    weight = _TIE_WEIGHT * price_scale / np.maximum(span, 1e-6)
    problem.curvature[power] += weight
    problem.cost[power] -= weight * baseline_mw


def price_departures(
    problem: Problem, name: str, columns: Ints, baseline: Floats, above: Floats, below: Floats
) -> None:
    """Cost above x max(x - baseline, 0) + below x max(baseline - x, 0), with above + below >= 0."""
    only_below = problem.upper[columns] <= baseline
    slope = np.where(only_below, -below, above)
    problem.cost[columns] += slope
    problem.add_variables(f"{name}_constant", 1, 1, 1, cost=-(slope * baseline).sum())
    kinked = (above + below > 0) & ~only_below & (problem.lower[columns] < baseline)
    count = int(kinked.sum())
    short = problem.add_variables(f"{name}_short", count, 0, cost=(above + below)[kinked])
    rows = problem.add_rows(f"{name}_short", count, baseline[kinked], np.inf)
    problem.add_terms(rows, short)
    problem.add_terms(rows, columns[kinked])


def add_bid_curves(problem: Problem, consumption: Ints, curves: Sequence[BidCurve]) -> None:
    """consumption + steps up - steps down = reference, for each aggregator."""
    rows = problem.add_rows("bids", len(curves), [curve.reference_mw for curve in curves])
    problem.add_terms(rows, consumption)
    for side, sign in (("up", 1), ("down", -1)):
        mw, price = (
            [np.empty(0), *(getattr(curve, f"{side}_{field}") for curve in curves)]
            for field in ("mw", "price")
        )
        owners = np.repeat(rows, [part.size for part in mw[1:]])
        steps = problem.add_variables(
            f"bid_{side}", owners.size, 0, np.concatenate(mw), sign * np.concatenate(price)
        )
        problem.add_terms(owners, steps, sign)
