"""A parent's problem that is only a price and linear limits on its children's powers.

A feeder has hundreds of limits in each PTU, and few of them bind. All here works on those few.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from flexcosim.agents.solving.problem import Problem, Solution
from flexcosim.agents.solving.solver import Solver
from flexcosim.protocols.wire import Floats

SIDES = np.array([-1, 1])[:, None, None]  # of the lower and the upper limits
_ROUNDING_MW = 5e-8
_SWEEPS = 20


@dataclass(frozen=True)
class SharedLimits:
    """Minimise price x power + the cost of breaches, with side x effect @ power - breach <= room.

    Powers are child by PTU. Rooms and their multipliers are side by PTU by limit.
    """

    price: Floats
    effect: Floats  # limit by child
    room_mw: Floats
    breach_mw: Floats  # side by PTU by step: all limits of a side share one breach
    breach_price: Floats  # by step, rising

    def excess_mw(self, power_mw: Floats) -> Floats:
        return np.asarray(SIDES * (power_mw.T @ self.effect.T) - self.room_mw)

    def congestion(self, multipliers: Floats) -> Floats:
        """Return what the limits add to the price, child by PTU."""
        return np.asarray(((multipliers[1] - multipliers[0]) @ self.effect).T)

    def project(self, power_mw: Floats, weights: Floats, start: Floats) -> Floats:
        """Return the multipliers of the nearest powers within the limits, from a guess at them.

        Those powers are `power_mw - congestion / weights`. This is coordinate ascent in the dual.
        """
        multipliers, give = start.copy(), self.effect / weights.T
        starts = np.cumsum(self.breach_mw[..., :-1], axis=-1)
        starts = np.concatenate([0 * starts[..., :1], starts], axis=-1)
        power = power_mw - self.congestion(multipliers) / weights
        for _ in range(_SWEEPS):
            active = (multipliers > 0) | _worst(self.excess_mw(power), 0.0)
            moved = 0.0
            for side, limit in np.argwhere(active.any(axis=1)):
                sign, effect, old = SIDES[side, 0], self.effect[limit], multipliers[side, :, limit]
                pace = effect @ give[limit]
                alone = sign * (effect @ power) - self.room_mw[side, :, limit] + pace * old
                new = np.minimum((alone[:, None] - starts[side]) / pace, self.breach_price)
                step = np.maximum(new.max(axis=1), 0) - old
                power -= np.outer(sign * give[limit], step)
                multipliers[side, :, limit] += step
                moved = max(moved, pace * np.abs(step).max())
            if moved < 1e-6:
                break
        total = multipliers.sum(axis=2, keepdims=True)
        return np.asarray(
            multipliers * self.breach_price[-1] / np.maximum(total, self.breach_price[-1])
        )

    def least(self, multipliers: Floats) -> float:
        """Return the parent's part of the Lagrangian bound at these multipliers."""
        beyond = np.maximum(multipliers.sum(axis=2)[..., None] - self.breach_price[:-1], 0)
        room = np.where(multipliers > 0, self.room_mw, 0)
        return -float((multipliers * room).sum() + (beyond * self.breach_mw[..., :-1]).sum())

    def mix(
        self,
        profiles_mw: Sequence[Floats],
        costs: Sequence[Floats],
        rows: NDArray[np.bool_],
        subject: str,
    ) -> Solution:
        """Find the best "weights" of the children's profiles. `rows` gains the limits that bind."""
        child = np.repeat(np.arange(len(costs)), [cost.size for cost in costs])
        last, table = np.array([own[-1] for own in profiles_mw]), np.concatenate(profiles_mw)
        moves, room = table - last[child], -self.excess_mw(last)  # which leaves few entries
        moves[np.abs(moves) < 1e-9] = 0
        while True:
            (side, slot, limit), problem = np.nonzero(rows), Problem()
            cost = np.concatenate(costs) + table @ self.price
            weights = problem.add_variables("weights", child.size, 0, cost=cost)
            problem.add_terms(problem.add_rows("mean", len(costs), 1)[child], weights)
            held = problem.add_rows("feeder", side.size, -np.inf, room[side, slot, limit])
            entries = SIDES[side, 0] * self.effect[limit][:, child] * moves.T[slot]
            at = np.nonzero(entries)
            problem.add_terms(held[at[0]], weights[at[1]], entries[at])
            breach = problem.add_variables(
                "breach", self.breach_mw.shape, 0, self.breach_mw, self.breach_price
            )
            problem.add_terms(held[:, None], breach[side, slot], -1)
            found, power = Solver(problem, subject).solve(), last.copy()
            np.add.at(power, child, found["weights"][:, None] * moves)
            excess = self.excess_mw(power) - found["breach"].sum(axis=-1, keepdims=True)
            excess[rows] = 0
            broken = _worst(excess, _ROUNDING_MW)
            if not broken.any():
                return found
            rows |= broken


def _worst(excess_mw: Floats, allowed_mw: float) -> NDArray[np.bool_]:
    """Mark the most broken limit of each side and PTU. Its neighbours are much like it."""
    most = excess_mw.max(axis=2, initial=0, keepdims=True)
    return np.asarray((excess_mw > allowed_mw) & (excess_mw == most))
