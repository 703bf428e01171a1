"""The rounds of a user's scheme: prices out, quantities back, and a firm award at the end.

In a PTU arrays are by DSO, and on a cleared day DSO by PTU. In both, a quantity is flexibility:
how much less a DSO imports than it would anyway. So one algorithm can serve both.
"""

from collections.abc import Collection, Sequence

import numpy as np
from numpy.typing import ArrayLike

from flexcosim.protocols.bus import TSO, AgentError, Conversation, ask, ask_one, tell
from flexcosim.protocols.currency import price_unit
from flexcosim.protocols.market import closing, day_admm
from flexcosim.protocols.market.day_messages import (
    DayAward,
    DayChoice,
    DayClearing,
    DayOpening,
    DayProposal,
    DaySignal,
)
from flexcosim.protocols.market.messages import Choice, Clearing, PriceSignal, Proposal
from flexcosim.protocols.wire import Floats


class Bargain:
    """One clearing. It counts the rounds, and judges whether the two sides have met."""

    def __init__(self, scheme: str, dsos: Sequence[str], shape: tuple[int, ...]) -> None:
        self.dsos, self._scheme, self._shape = tuple(dsos), scheme, shape
        self.asked = {"tso": 0, "dsos": 0}
        self._bought: Floats | None = None
        self._sold: Floats | None = None
        self._marginal: dict[str, Floats] = {}  # the cost that each side's last answer implies
        self._solved = True

    def ask_dsos(
        self, price: ArrayLike, target_mw: ArrayLike, rho: ArrayLike
    ) -> Conversation[Floats]:
        self.asked["dsos"] += 1
        prices, targets, penalties = self._terms(price, target_mw, rho)
        self._sold = yield from self._signal_dsos(prices, targets, penalties)
        self._marginal["dsos"] = prices - (penalties * (self._sold - targets).T).T
        return self._sold.copy()

    def ask_tso(
        self, price: ArrayLike, target_mw: ArrayLike, rho: ArrayLike, limit_mw: ArrayLike | None
    ) -> Conversation[Floats]:
        self.asked["tso"] += 1
        prices, targets, penalties = self._terms(price, target_mw, rho)
        if limit_mw is None and penalties.all():
            self._bought = yield from self._signal_tso(prices, targets, penalties)
        elif limit_mw is not None and not penalties.any():
            limits = self._array("limit_mw", limit_mw, self._shape, lowest=0)
            self._bought = yield from self._let_tso_choose(prices, limits)
        else:
            raise AgentError(
                f"{self._scheme} must give ask_tso either a rho above 0 or a limit_mw. At prices "
                "alone the TSO would buy without end at one bus, and sell at another"
            )
        self._marginal["tso"] = prices + (penalties * (self._bought - targets).T).T
        return self._bought.copy()

    def award(
        self, flexibility_mw: ArrayLike, price: ArrayLike, converged: bool | None
    ) -> Conversation[Clearing | DayClearing]:
        awarded = self._array("flexibility_mw", flexibility_mw, self._shape)
        if converged is None and self._bought is not None and self._sold is not None:
            # A large penalty makes the quantities agree long before the marginal costs do.
            gap = np.ptp([self._bought, self._sold, awarded], axis=0)
            converged = self._met(gap / 2, (self._marginal["tso"] - self._marginal["dsos"]) / 2)
        elif converged is None:  # curves clear in one go, but one side's answers settle nothing
            converged = self._bought is None and self._sold is None
        outcome = max(*self.asked.values(), 1), bool(converged) and self._solved
        return self._close(awarded, self._array("price", price, self._shape), *outcome)

    def _terms(
        self, price: ArrayLike, target_mw: ArrayLike, rho: ArrayLike
    ) -> tuple[Floats, Floats, Floats]:
        return (
            self._array("price", price, self._shape),
            self._array("target_mw", target_mw, self._shape),
            self._array("rho", rho, self._shape[:1], lowest=0),
        )

    def _array(
        self, name: str, given: ArrayLike, shape: tuple[int, ...], lowest: float = -np.inf
    ) -> Floats:
        try:
            values = np.array(np.broadcast_to(np.asarray(given, float), shape))
        except (TypeError, ValueError):
            raise AgentError(
                f"{self._scheme} gave a {name} that is neither a number nor of the shape {shape}"
            ) from None
        for wrong in values[~np.isfinite(values) | (values < lowest)][:1]:
            raise AgentError(f"{self._scheme} gave a {name} of {wrong:g}")
        return values

    def _signal_dsos(self, price: Floats, target_mw: Floats, rho: Floats) -> Conversation[Floats]:
        raise NotImplementedError

    def _signal_tso(self, price: Floats, target_mw: Floats, rho: Floats) -> Conversation[Floats]:
        raise NotImplementedError

    def _let_tso_choose(self, price: Floats, limit_mw: Floats) -> Conversation[Floats]:
        raise NotImplementedError

    def _met(self, primal_mw: Floats, dual: Floats) -> bool:
        """Whether both residuals are within the tolerance of `admm`."""
        raise NotImplementedError

    def _close(
        self, awarded_mw: Floats, price: Floats, rounds: int, converged: bool
    ) -> Conversation[Clearing | DayClearing]:
        raise NotImplementedError


class PtuBargain(Bargain):
    def __init__(
        self,
        scheme: str,
        dsos: Sequence[str],
        absent: Collection[str],
        unserved_price: float,
        tolerance: float,
    ) -> None:
        super().__init__(scheme, dsos, (len(dsos),))
        self._present = np.array([dso not in absent for dso in dsos], bool)
        self._unserved_price, self._tolerance = unserved_price, tolerance

    def _signal_dsos(self, price: Floats, target_mw: Floats, rho: Floats) -> Conversation[Floats]:
        signals = {
            dso: PriceSignal(price=price[[i]], target_mw=target_mw[[i]], rho=rho[[i]])
            for i, dso in enumerate(self.dsos)
        }
        proposals = (yield from ask(signals, Proposal)).values()
        self._solved &= all(proposal.solved for proposal in proposals)
        return np.array([proposal.flexibility_mw[0] for proposal in proposals])

    def _signal_tso(self, price: Floats, target_mw: Floats, rho: Floats) -> Conversation[Floats]:
        signal = PriceSignal(price=price, target_mw=target_mw, rho=rho)
        return (yield from ask_one(TSO, signal, Proposal)).flexibility_mw

    def _let_tso_choose(self, price: Floats, limit_mw: Floats) -> Conversation[Floats]:
        most = limit_mw * self._present
        choice = Choice(price=price, lower_mw=-most, upper_mw=most)
        return (yield from ask_one(TSO, choice, Proposal)).flexibility_mw

    def _met(self, primal_mw: Floats, dual: Floats) -> bool:
        return bool(max(primal_mw @ primal_mw, dual @ dual / price_unit() ** 2) <= self._tolerance)

    def _close(
        self, awarded_mw: Floats, price: Floats, rounds: int, converged: bool
    ) -> Conversation[Clearing]:
        if self._bought is not None and converged:
            # The TSO publishes the prices of its last answer. A large penalty would tilt them.
            yield from self._signal_tso(price, awarded_mw, np.full(price.size, price_unit()))
        penalty = np.full(price.size, self._unserved_price)
        return (yield from closing.award(self.dsos, awarded_mw, price, penalty, rounds, converged))


class DayBargain(Bargain):
    def __init__(self, scheme: str, opening: DayOpening) -> None:
        super().__init__(scheme, opening.dsos, opening.price.shape)
        self._baseline_mw = opening.import_mw

    def _signal_dsos(self, price: Floats, target_mw: Floats, rho: Floats) -> Conversation[Floats]:
        signals = day_admm.each(DaySignal, self.dsos, price, self._baseline_mw - target_mw, rho)
        proposals = (yield from ask(signals, DayProposal)).values()
        return self._baseline_mw - np.vstack([proposal.import_mw for proposal in proposals])

    def _signal_tso(self, price: Floats, target_mw: Floats, rho: Floats) -> Conversation[Floats]:
        signal = DaySignal(price=price, target_mw=self._baseline_mw - target_mw, rho=rho)
        return self._baseline_mw - (yield from ask_one(TSO, signal, DayProposal)).import_mw

    def _let_tso_choose(self, price: Floats, limit_mw: Floats) -> Conversation[Floats]:
        baseline = self._baseline_mw
        choice = DayChoice(price=price, lower_mw=baseline - limit_mw, upper_mw=baseline + limit_mw)
        return baseline - (yield from ask_one(TSO, choice, DayProposal)).import_mw

    def _met(self, primal_mw: Floats, dual: Floats) -> bool:
        return day_admm.agree(primal_mw, dual, self._baseline_mw)

    def _close(
        self, awarded_mw: Floats, price: Floats, rounds: int, converged: bool
    ) -> Conversation[DayClearing]:
        """A DSO keeps its last proposal and the TSO its last prices, so both answer the award."""
        rho = day_admm.FIRM * day_admm.natural_rho(self._baseline_mw)
        firm = awarded_mw
        for _ in range(day_admm.CLOSING_ROUNDS):
            firm = yield from self._signal_dsos(price, awarded_mw, rho)
        if converged:
            yield from self._signal_tso(price, firm, rho / day_admm.FIRM)
        else:  # its prices are then its marginal costs
            agreed = self._baseline_mw - firm
            choice = DayChoice(price=price, lower_mw=agreed, upper_mw=agreed)
            yield from ask_one(TSO, choice, DayProposal)
        yield from tell(day_admm.each(DayAward, self.dsos, price, self._baseline_mw - firm, rho))
        return DayClearing(rounds=rounds, converged=converged)
