"""Consensus ADMM on the DSOs' import profiles for a whole day.

A DSO answers each signal after one round with its own aggregators, so a round passes through the
whole tree once, and no loop is nested in another.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from flexcosim.protocols.bus import TSO, Conversation, ask, ask_one, tell
from flexcosim.protocols.currency import TYPICAL_PRICE, price_unit
from flexcosim.protocols.market.day_messages import (
    DayAward,
    DayChoice,
    DayOpening,
    DayProposal,
    DaySignal,
)
from flexcosim.protocols.wire import Floats

_TOLERANCE = 5e-3  # of both residuals, as shares of the import's size and of a typical price
_IMBALANCE = 5.0  # of one residual over the other, past which the penalty moves
_ADAPTING_ROUNDS = 12  # ADMM is sure to converge only once the penalty stays as it is
_LEAST_SIZE_MW = 0.05
_LEAST_ROUNDS = 4  # offers that are still growing can look settled
FIRM = 100.0  # times the natural penalty: it holds a DSO to a profile
CLOSING_ROUNDS = 3  # in which a DSO's aggregators fit their offers to such a profile
_BORNE_MW = 1e-6


@dataclass(frozen=True)
class DayOutcome:
    rounds: int
    converged: bool
    unsettled: float  # an estimate of what more rounds may gain, per hour of a PTU


def natural_rho(import_mw: Floats) -> Floats:
    """Return, for each DSO, a typical price over the size of its import."""
    return TYPICAL_PRICE * price_unit() / np.maximum(_size(import_mw), _LEAST_SIZE_MW)


def agree(primal_mw: Floats, dual: Floats, import_mw: Floats) -> bool:
    """Whether both residuals are within the tolerance of the rounds below."""
    primal = _size(primal_mw) / np.maximum(_size(import_mw), _LEAST_SIZE_MW)
    return bool(max(primal.max(), _size(dual).max() / (TYPICAL_PRICE * price_unit())) < _TOLERANCE)


def negotiate_day(
    opening: DayOpening, max_rounds: int, unserved_price: float
) -> Conversation[DayOutcome]:
    dsos, price, target = opening.dsos, opening.price, opening.import_mw
    rho, typical = natural_rho(target), TYPICAL_PRICE * price_unit()
    size, rounds = typical / rho, 0
    while True:
        rounds += 1
        signals = {TSO: DaySignal(price=price, target_mw=target, rho=rho)}
        proposals = yield from ask(signals | each(DaySignal, dsos, price, target, rho), DayProposal)
        supplied = proposals[TSO].import_mw
        wanted = np.vstack([proposals[dso].import_mw for dso in dsos])
        gap, move = (wanted - supplied) / 2, (wanted + supplied) / 2 - target
        primal, dual = _size(gap) / size, rho * _size(move) / typical
        converged = rounds >= _LEAST_ROUNDS and max(primal.max(), dual.max()) < _TOLERANCE
        if converged or rounds == max_rounds:
            break
        price, target = price + rho[:, None] * gap, target + move
        if rounds <= _ADAPTING_ROUNDS:
            rho = rho * 2.0 ** (1 * (primal > _IMBALANCE * dual) - (dual > _IMBALANCE * primal))
    # Each DSO keeps its last proposal, at the price at which it is its best. Gencos close the rest.
    paid = price + rho[:, None] * (wanted - target)
    firm = yield from _within_grid(opening, paid, wanted, supplied, unserved_price)
    yield from ask_one(TSO, signals[TSO], DayProposal)  # it publishes the prices of its last answer
    yield from tell(each(DayAward, dsos, paid, firm, rho))
    unsettled = rho[:, None] * (4 * gap**2 + 2 * np.abs(move * (wanted - opening.import_mw)))
    return DayOutcome(rounds, bool(converged), float(unsettled.sum()))


def _within_grid(
    opening: DayOpening,
    price: Floats,
    wanted_mw: Floats,
    supplied_mw: Floats,
    unserved_price: float,
) -> Conversation[Floats]:
    """Move the DSOs' profiles to where the TSO need shed nothing, and return them.

    The two sides agree only within the tolerance, and no Genco can close a gap behind a full line.
    """
    wanted, rho = wanted_mw.copy(), FIRM * natural_rho(opening.import_mw)
    for _ in range(2 * CLOSING_ROUNDS):
        lower, upper = np.sort([wanted, supplied_mw], axis=0)
        pull = unserved_price / 2 * np.sign(wanted - supplied_mw)
        choice = DayChoice(price=pull, lower_mw=lower, upper_mw=upper)
        beyond = wanted - (yield from ask_one(TSO, choice, DayProposal)).import_mw
        late = {d: i for i, d in enumerate(opening.dsos) if np.abs(beyond[i]).max() > _BORNE_MW}
        if not late:
            break
        # Twice the way, since a store makes up a part of each move in that same PTU.
        signals = each(DaySignal, opening.dsos, price, wanted - 2 * beyond, rho)
        for dso, told in (yield from ask({d: signals[d] for d in late}, DayProposal)).items():
            wanted[late[dso]] = told.import_mw[0]
    return wanted


def each(
    kind: type[DaySignal], dsos: Sequence[str], price: Floats, target_mw: Floats, rho: Floats
) -> dict[str, DaySignal]:
    """A DSO hears of its own row alone."""
    return {
        dso: kind(price=price[[i]], target_mw=target_mw[[i]], rho=rho[[i]])
        for i, dso in enumerate(dsos)
    }


def _size(profiles: Floats) -> Floats:
    return np.asarray(np.sqrt((profiles**2).mean(axis=1)))
