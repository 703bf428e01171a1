"""Consensus ADMM between the TSO and the DSOs (Jiang et al., eq. 19-22).

The paper keeps a multiplier for each side. They sum to zero after every round, so one price
stands for both: the DSO earns it and the TSO pays it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from flexcosim.protocols.bus import TSO, Conversation, ask
from flexcosim.protocols.currency import price_unit
from flexcosim.protocols.market.acceleration import Accelerator, Consensus
from flexcosim.protocols.market.messages import PriceSignal, Proposal
from flexcosim.protocols.wire import Floats


@dataclass(frozen=True)
class AdmmSettings:
    rho: float
    adaptive: bool
    warm_start: bool
    tolerance: float
    max_rounds: int

    @property
    def unit(self) -> float:
        """Of `rho` and the dual residual. The paper's plain rounds count in the currency itself."""
        return price_unit() if self.adaptive else 1.0


@dataclass(frozen=True)
class AdmmOutcome:
    consensus: Consensus
    bought_mw: Floats
    sold_mw: Floats
    rounds: int
    converged: bool


def cold_start(dsos: int, settings: AdmmSettings) -> Consensus:
    return Consensus(np.zeros(dsos), np.zeros(dsos), np.full(dsos, settings.rho * settings.unit))


def negotiate(
    dsos: Sequence[str],
    start: Consensus,
    settings: AdmmSettings,
    accelerator: Accelerator | None = None,
) -> Conversation[AdmmOutcome]:
    """Run rounds until both sides propose the same quantities, or the rounds run out."""
    now, rounds, accelerator = start, 0, accelerator or Accelerator()
    accelerator.start_clearing()
    while True:
        rounds += 1
        proposals = yield from ask(_signals(dsos, now), Proposal)
        bought = proposals[TSO].flexibility_mw
        sold = np.array([proposals[dso].flexibility_mw[0] for dso in dsos])

        target = (bought + sold) / 2  # eq. 19
        primal = bought - target
        price = now.price + now.rho * primal  # eq. 20 and 21
        dual = now.rho * (target - now.target_mw) / settings.unit
        solved = all(proposal.solved for proposal in proposals.values())
        converged = solved and bool(
            max(primal @ primal, dual @ dual) <= settings.tolerance
        )  # eq. 22

        result = Consensus(price, target, now.rho)
        if converged or not solved or rounds == settings.max_rounds:
            return AdmmOutcome(result, bought, sold, rounds, converged)
        now = accelerator.advance(now, result) if settings.adaptive else result


def _signals(dsos: Sequence[str], now: Consensus) -> dict[str, PriceSignal]:
    """The TSO hears of every interface, a DSO of its own alone."""
    parts = {TSO: slice(None)} | {dso: slice(i, i + 1) for i, dso in enumerate(dsos)}
    return {
        name: PriceSignal(price=now.price[part], target_mw=now.target_mw[part], rho=now.rho[part])
        for name, part in parts.items()
    }
