"""Turns the last round of ADMM into firm quantities.

The two sides still differ by some kW when ADMM stops, and by much more if it did not converge.
So each DSO commits to a quantity that its own AC flow confirms, and the TSO closes the rest.
"""

from collections.abc import Sequence

import numpy as np

from flexcosim.protocols.bus import TSO, Conversation, ask, ask_one
from flexcosim.protocols.currency import price_unit
from flexcosim.protocols.market.admm import AdmmOutcome
from flexcosim.protocols.market.messages import Award, Choice, Clearing, Commitment, Proposal
from flexcosim.protocols.wire import Floats

_MET_MW = 1e-5
_TILT = 0.1  # price units: well above the error in a converged price


def firm_up(
    dsos: Sequence[str], outcome: AdmmOutcome, unserved_price: float
) -> Conversation[Clearing]:
    """Award the DSOs what the TSO wants."""
    price, bought, sold = outcome.consensus.price, outcome.bought_mw, outcome.sold_mw
    if outcome.converged:
        # The side to which the last kW matter least gives way: the TSO, if a Genco is marginal.
        tilted = price + _TILT * price_unit() * np.sign(bought - sold)
        awarded = yield from _choose(tilted, np.minimum(bought, sold), np.maximum(bought, sold))
        # Enough to follow the TSO at the margin, too little to pay for a resource out of merit.
        penalty = 10 * price_unit() + 0.1 * np.abs(price)
    else:
        # A DSO's grid is safe at zero and at its last proposal. The TSO picks between the two.
        awarded = yield from _choose(price, np.minimum(sold, 0), np.maximum(sold, 0))
        price, penalty = np.zeros(len(dsos)), np.full(len(dsos), unserved_price)
    return (yield from award(dsos, awarded, price, penalty, outcome.rounds, outcome.converged))


def award(
    dsos: Sequence[str],
    awarded: Floats,
    price: Floats,
    penalty: Floats,
    rounds: int,
    converged: bool,
) -> Conversation[Clearing]:
    """What one DSO declines, the others are offered."""
    firm, willing = np.zeros(len(dsos)), np.ones(len(dsos), bool)
    while True:
        awards = {
            dsos[i]: Award(flexibility_mw=awarded[i], price=price[i], penalty=penalty[i])
            for i in np.flatnonzero(willing).tolist()
        }
        commitments = yield from ask(awards, Commitment)
        firm[willing] = [commitment.flexibility_mw for commitment in commitments.values()]
        converged &= all(commitment.solved for commitment in commitments.values())
        declined = np.abs(firm - awarded) * willing
        willing &= declined <= _MET_MW
        if (declined <= _MET_MW).all() or not willing.any():
            return Clearing(flexibility_mw=firm, rounds=rounds, converged=converged)
        leeway = declined.sum() * willing
        awarded = yield from _choose(price, firm - leeway, firm + leeway)


def _choose(price: Floats, lower_mw: Floats, upper_mw: Floats) -> Conversation[Floats]:
    choice = Choice(price=price, lower_mw=lower_mw, upper_mw=upper_mw)
    proposal = yield from ask_one(TSO, choice, Proposal)
    return proposal.flexibility_mw
