"""Chooses ADMM's next signal from the rounds so far. It needs nothing but what the market sent.

Residual balancing (Boyd et al. 2011, section 3.4.1) finds the penalty. With linear bids ADMM then
circles the optimum for dozens of rounds, which Anderson acceleration cuts short.
"""

from dataclasses import dataclass, replace

import numpy as np

from flexcosim.protocols.currency import price_unit
from flexcosim.protocols.wire import Floats

_IMBALANCE = 10.0  # of one residual over the other, past which the penalty moves
_PRICE_PER_MW = 5.0  # the residual in price units that counts as much as one MW
_RHO_STEP = 2.0
_RHO_RANGE = (1e-4, 1e6)
_MEMORY = 5  # rounds that the extrapolation looks back
_LONGEST_JUMP = 20.0  # in plain steps


@dataclass(frozen=True)
class Consensus:
    """Where ADMM stands, with an entry for each DSO."""

    price: Floats
    target_mw: Floats
    rho: Floats


class Accelerator:
    """The next PTU often has the same bids at the margin, so what it has learned is kept."""

    def __init__(self) -> None:
        self._moves: list[Floats] = []  # of the signal from round to round
        self._changes: list[Floats] = []  # of the step that each move brought
        self.start_clearing()

    def start_clearing(self) -> None:
        self._last: tuple[Floats, Floats] | None = None  # the point and the step
        self._before_jump: Consensus | None = None
        self._leaning = self._streak = self._last_move = 0
        self._patience = 1

    def advance(self, sent: Consensus, result: Consensus) -> Consensus:
        """The next signal, given the last one and where plain ADMM goes from it."""
        point = _as_vector(sent)
        step = _as_vector(result) - point
        retreat, self._before_jump = self._before_jump, None
        if retreat and self._last and np.linalg.norm(step) > np.linalg.norm(self._last[1]):
            self._moves, self._changes = [], []
            return retreat  # the jump made things worse

        if move := self._balance(sent, result):
            self._moves, self._changes, self._last = [], [], None
            limits = price_unit() * np.array(_RHO_RANGE)
            return replace(result, rho=np.clip(result.rho * _RHO_STEP**move, *limits))

        if self._last is not None:
            self._moves = [*self._moves, point - self._last[0]][-_MEMORY:]
            self._changes = [*self._changes, step - self._last[1]][-_MEMORY:]
        self._last = point, step
        if not self._moves:
            return result
        self._before_jump = result
        root = np.sqrt(sent.rho / price_unit())
        price, target = np.split(point + step + self._jump(step), 2)
        return Consensus(price * root * price_unit(), target / root, sent.rho)

    def _balance(self, sent: Consensus, result: Consensus) -> int:
        """1 to raise the penalty, -1 to lower it. Each reversal takes longer, so it settles."""
        primal = np.linalg.norm((result.price - sent.price) / sent.rho)
        dual = np.linalg.norm((result.target_mw - sent.target_mw) * sent.rho)
        dual /= _PRICE_PER_MW * price_unit()
        leaning = int(primal > _IMBALANCE * dual) - int(dual > _IMBALANCE * primal)
        if not leaning:
            return 0
        self._streak = self._streak + 1 if leaning == self._leaning else 1
        self._leaning = leaning
        reverses = leaning == -self._last_move
        if self._streak < self._patience + reverses:
            return 0
        self._patience += reverses
        self._last_move = leaning
        return leaning

    def _jump(self, step: Floats) -> Floats:
        """The mix of past rounds whose step would be shortest, by regularised least squares."""
        moves, changes = np.array(self._moves), np.array(self._changes)
        lengths = np.maximum(np.linalg.norm(moves, axis=1, keepdims=True), 1e-100)
        moves, changes = moves / lengths, changes / lengths  # or the ridge would drown short ones
        ridge = 1e-6 * (np.sum(moves**2) + np.sum(changes**2)) + 1e-24
        gram = changes @ changes.T + ridge * np.eye(len(changes))
        jump: Floats = -np.linalg.solve(gram, changes @ step) @ (moves + changes)
        longest = _LONGEST_JUMP * float(np.linalg.norm(step))
        return jump * min(1.0, longest / max(float(np.linalg.norm(jump)), 1e-300))


def _as_vector(state: Consensus) -> Floats:
    """In this scaling, plain ADMM never lengthens its step."""
    root = np.sqrt(state.rho / price_unit())
    return np.concatenate([state.price / price_unit() / root, state.target_mw * root])
