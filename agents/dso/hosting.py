"""The feeder's limits on its aggregators' day-ahead profiles (Wen et al., eq. 17-25).

The linearised flow gives the *change* from a known one. Aggregators must mend what they cause.
A limit that is broken even without them may not get worse, and is left to the PTU market.
"""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from flexcosim.agents.aggregation.shared_limits import SIDES, SharedLimits
from flexcosim.agents.grids.feeder import Feeder
from flexcosim.agents.grids.power_flow import Linear
from flexcosim.agents.solving.problem import Problem, Solution
from flexcosim.protocols.wire import Floats, Ints

# LinDistFlow flatters voltages and flows. With `ac_correction`, these margins allow for that.
VOLTAGE_MARGIN_PU = 0.005
FLOW_MARGIN = 0.03  # of a line's rating or an exchange limit
# A plan that must use a margin spreads that over the PTUs before it breaks the limit itself.
_MARGIN_SHARES, _BREACH_PRICES = np.array([0.5, 0.49, np.inf]), np.array([1.0, 1.1, 1.2])
_SIDES = 32  # of a polygon that stands for a rating, and gives away at most 0.5% of it

Limits = tuple[Floats, Floats, Floats]  # the effect of each aggregator, and its room down and up


@dataclass(frozen=True)
class HostingRules:
    voltage_limits: bool
    ac_correction: bool


class Hosting:
    """Holds each limit as `lower <= effect x change of the profiles <= upper`, in MW."""

    def __init__(
        self, feeder: Feeder, rules: HostingRules, consumption_mw: Floats, known: Linear
    ) -> None:
        """`consumption_mw` is PTU by taker, and `known` is linearised at it."""
        self._consumption_mw = consumption_mw
        effect, lower, upper = _limits(feeder, known, rules.voltage_limits, rules.ac_correction)
        largest = np.abs(effect).max(axis=1, initial=0)
        kept = (largest > 1e-12) & (np.isfinite(lower) | np.isfinite(upper)).any(axis=0)
        self._within = ((lower[:, kept] <= 0) & (upper[:, kept] >= 0)).all(axis=1)
        self.has_limits = bool(kept.any())
        # Limits on which all aggregators act alike are one: the tightest.
        alike = (effect[kept] / largest[kept, None]).round(12)
        self._effect, group = np.unique(alike, axis=0, return_inverse=True)
        room = np.full((2, len(lower), len(self._effect)), np.inf)
        for side, own in zip(room, (-lower, upper), strict=True):
            np.minimum.at(side.T, group.ravel(), (own[:, kept] / largest[kept]).T)
        withdrawn = -consumption_mw @ self._effect.T  # the change if all were switched off
        self._lower = np.minimum(-room[0], np.maximum(withdrawn, 0))
        self._upper = np.maximum(room[1], np.minimum(withdrawn, 0))
        self._true_limits = partial(_limits, feeder, known, rules.voltage_limits, False)
        self._with_margins = lower[:, kept], upper[:, kept], largest[kept], kept
        self._last: tuple[Problem, Ints] | None = None

    def within_limits(self, binding: int, periods: int) -> bool:
        """Whether the profiles keep every limit in the first `binding` of their `periods` PTUs."""
        return bool(self._within.reshape(-1, periods)[:, :binding].all())

    def caused_mw(self) -> Floats:
        """Return, by PTU, the largest change that the aggregators owe any limit."""
        return np.asarray(np.maximum(self._lower, -self._upper).max(axis=1, initial=0))

    def shared(self, price: Floats, breach_price: float) -> SharedLimits:
        now = self._consumption_mw @ self._effect.T
        room = SIDES * (now + np.array([self._lower, self._upper]))
        widths = self._margins_mw[..., None] * _MARGIN_SHARES
        return SharedLimits(price, self._effect, room, widths, breach_price * _BREACH_PRICES)

    def limit(self, problem: Problem, power: Ints, breach_price: float) -> None:
        """`power` is PTU by aggregator. Limits give, at a price, if the offers leave no way.

        Few of the rows ever bind. Those that did in the last problem are there from the start.
        """
        shared = self.shared(np.zeros(len(power)), breach_price)
        room, widths = shared.room_mw, shared.breach_mw
        rows = problem.add_rows("feeder", room.shape, -np.inf, room)
        problem.add_terms(rows[..., None], power[:, None, :], SIDES[..., None] * self._effect)
        breach = problem.add_variables(
            "feeder_breach", widths.shape, 0, widths, shared.breach_price
        )
        problem.add_terms(rows[..., None], breach[:, :, None], -1)
        idle = np.isfinite(room)
        if self._last is not None:
            idle = np.isin(self._last[1], self._last[0].lazy)
        problem.lazy, self._last = np.append(problem.lazy, rows[idle]), (problem, rows)

    @cached_property
    def _margins_mw(self) -> Floats:
        """The margin of the limit that has least room, on each side and in each PTU."""
        lower, upper, largest, kept = self._with_margins
        rooms = np.array([-lower, upper]) / largest
        _, lowest, highest = self._true_limits()
        true = np.array([-lowest[:, kept], highest[:, kept]]) / largest
        margins = np.subtract(
            true, rooms, out=np.zeros(rooms.shape), where=np.isfinite(true + rooms)
        )
        if not kept.any():
            return np.full(rooms.shape[:2], 1.0)
        least = np.take_along_axis(margins, rooms.argmin(axis=2)[..., None], axis=2)[..., 0]
        return np.asarray(np.maximum(least, 1e-9))

    def congestion_price(self, solution: Solution) -> Floats:
        """What the limits add to the price, aggregator by PTU."""
        below, above = solution.dual("feeder")
        return np.asarray(((below - above) @ self._effect).T)

    def spare_mw(self) -> tuple[Floats, Floats]:
        """Return how much less and how much more each aggregator can take, if all do so at once."""
        raising, lowering = (np.maximum(s * self._effect, 0).sum(axis=1) for s in (1, -1))

        def most(room: Floats, effect: Floats) -> Floats:
            moved = effect > 0
            return np.asarray(np.maximum(room[:, moved] / effect[moved], 0).min(1, initial=np.inf))

        below = np.minimum(most(-self._lower, raising), most(self._upper, lowering))
        above = np.minimum(most(self._upper, raising), most(-self._lower, lowering))
        return below, above


def _limits(feeder: Feeder, known: Linear, voltages: bool, margins: bool) -> Limits:
    usable = 1 - FLOW_MARGIN * margins
    limits = [_line_limits(feeder, known, usable), _exchange_limits(feeder, known, usable)]
    if voltages:
        limits.append(_voltage_limits(feeder, known, VOLTAGE_MARGIN_PU * margins))
    return _joined(limits)


def _voltage_limits(feeder: Feeder, known: Linear, margin_pu: float) -> Limits:
    """The squared voltage falls by 2 (r + x tan(phi)) for each MW on the way (eq. 20, 22, 25)."""
    grid, squared = feeder.grid, known.flow.voltage_pu**2
    lowest, highest = grid.min_voltage_pu + margin_pu, grid.max_voltage_pu - margin_pu
    return -known.squared_voltage, squared - highest**2, squared - lowest**2


def _line_limits(feeder: Feeder, known: Linear, usable: float) -> Limits:
    """(p + change)^2 + (q + tan(phi) change)^2 <= rating^2, for the aggregators behind each line.

    Where their power factors differ, a polygon within that circle takes its place.
    """
    carried, reactive, rating = known.line_mw, known.line_mvar, usable * feeder.grid.rating_mva
    slope = reactive.max(axis=1, initial=0)
    rated = np.isfinite(np.atleast_2d(rating)[0])
    mixed = (reactive != slope[:, None] * carried).any(axis=1) & rated
    p, q = known.flow.line_mw, known.flow.line_mvar
    centre = -(p + slope * q) / (1 + slope**2)
    reach = np.sqrt(np.maximum(centre**2 + (rating**2 - p**2 - q**2) / (1 + slope**2), 0))
    limits = [(carried[~mixed], (centre - reach)[:, ~mixed], (centre + reach)[:, ~mixed])]
    side = rating[..., mixed] * np.cos(np.pi / _SIDES)
    for angle in 2 * np.pi * np.arange(_SIDES // 2) / _SIDES if mixed.any() else ():
        cos, sin = np.cos(angle), np.sin(angle)
        now = (cos * p + sin * q)[:, mixed]
        limits.append(((cos * carried + sin * reactive)[mixed], -side - now, side - now))
    return _joined(limits)


def _joined(limits: list[Limits]) -> Limits:
    effects, lowers, uppers = zip(*limits, strict=True)
    return np.vstack(effects), np.hstack(lowers), np.hstack(uppers)


def _exchange_limits(feeder: Feeder, known: Linear, usable: float) -> Limits:
    """The import is limited at each substation, and over all of them."""
    through, flow = known.substation_mw, known.flow
    imported = np.column_stack([flow.substation_mw, flow.import_mw])
    total = np.array([-feeder.max_export_mw, feeder.max_import_mw])[..., None]
    lowest, highest = usable * np.concatenate([feeder.supply_limits_mw, total], axis=-1)
    return np.vstack([through, through.sum(axis=0)]), lowest - imported, highest - imported
