"""The base of all schemes, with the steps that a user's own can take."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

from numpy.typing import ArrayLike

from flexcosim.agents.market.bargaining import Bargain, PtuBargain
from flexcosim.agents.market.day_ahead import (
    DayMechanism,
    DayRules,
)
from flexcosim.protocols.bus import TSO, AgentError, Conversation, ask, ask_one
from flexcosim.protocols.market.admm import AdmmSettings
from flexcosim.protocols.market.day_messages import DayClearing
from flexcosim.protocols.market.messages import (
    Acceptance,
    BidCurve,
    Bids,
    Clearing,
    CurveRequest,
)
from flexcosim.protocols.wire import Floats


@dataclass(frozen=True)
class MarketRules:
    unserved_price: float
    admm: AdmmSettings
    curve_steps: int
    day: DayRules
    parameters: Mapping[str, Any] = field(default_factory=dict)  # of the scheme


class Scheme:
    """A way to agree on what each DSO delivers. The TSO then closes the rest with its Gencos.

    A scheme runs in the market operator, and each day has a new one. Write `clear` as a generator
    and take each step with `yield from`, so that its messages cross the bus, with their faults.
    A quantity is flexibility in MW: how much less a DSO imports than it would anyway. Arrays have
    an entry for each DSO, and in `clear_day` a row. A number stands for all entries.

    Attributes:
        dsos: The names of the DSOs, in the order of all arrays.
    """

    discloses: ClassVar[bool] = False  # whether parties hand over their private problems
    buys_from_dsos: ClassVar[bool] = True
    holds_schedule: ClassVar[bool] = False  # whether each DSO first balances its own grid
    day_mechanism: ClassVar[DayMechanism | None] = None  # without one, the day is not cleared

    _bargain: Bargain

    def __init__(self, dsos: Sequence[str], rules: MarketRules) -> None:
        self.dsos, self.rules = tuple(dsos), rules

    def configure(self) -> None:
        """Take the scenario's `market.parameters.<name of the scheme>`, by keyword."""

    def clear(self) -> Conversation[Clearing]:
        """Clear one PTU, and return what `award` gives."""
        raise NotImplementedError

    def clear_day(self, price: Floats) -> Conversation[DayClearing]:
        """Clear a day under `prices.day_ahead = "cleared"`, and return what `award` gives.

        Without this method the DSOs plan on the wholesale price.

        Args:
            price: The prices if every DSO kept its baseline, with a column for each PTU of the
                day and of the hours that plans look past it.
        """
        raise NotImplementedError

    def ask_dsos(
        self, price: ArrayLike, target_mw: ArrayLike = 0.0, rho: ArrayLike = 0.0
    ) -> Conversation[Floats]:
        """What each DSO would sell: the q that minimises cost - price q + rho (q - target)² / 2.

        Args:
            price: What it would be paid, per MWh.
            target_mw: The quantity toward which the penalty pulls.
            rho: The penalty, as one number or one for each DSO. It may be 0.
        """
        return self._bargain.ask_dsos(price, target_mw, rho)

    def ask_tso(
        self,
        price: ArrayLike,
        target_mw: ArrayLike = 0.0,
        rho: ArrayLike = 0.0,
        limit_mw: ArrayLike | None = None,
    ) -> Conversation[Floats]:
        """What the TSO would buy: the q that minimises cost + price q + rho (q - target)² / 2.

        Args:
            price: What it would pay, per MWh.
            target_mw: The quantity toward which the penalty pulls.
            rho: The penalty, as one number or one for each DSO.
            limit_mw: In place of a penalty, the most that it may trade with a DSO either way.
        """
        return self._bargain.ask_tso(price, target_mw, rho, limit_mw)

    def curves(self, steps: int) -> Conversation[list[BidCurve]]:
        """In a PTU, each DSO's bid curve of at most `steps` steps. Its grid is safe on all."""
        self._count_in_ptu("curves", "dsos")
        replies = yield from ask(dict.fromkeys(self.dsos, CurveRequest(steps=steps)), BidCurve)
        return list(replies.values())

    def accept(self, curves: Sequence[BidCurve]) -> Conversation[Acceptance]:
        """In a PTU, what the TSO takes of the `curves`: `up_mw`, `down_mw` and `price` by DSO."""
        self._count_in_ptu("accept", "tso")
        return ask_one(TSO, Bids(curves=tuple(curves)), Acceptance)

    def award(
        self, flexibility_mw: ArrayLike, price: ArrayLike, converged: bool | None = None
    ) -> Conversation[Any]:
        """Order these quantities. Each DSO commits to as much as is safe for its grid.

        Args:
            flexibility_mw: What each DSO is to sell.
            price: The price that the scheme has found. Sellers are paid the nodal prices of the
                TSO's answer to it. After curves, or if the scheme has not converged, they are paid
                the TSO's marginal cost.
            converged: Whether the scheme has converged. By default it has if the award and the last
                answers of the two sides agree, and so do the marginal costs that these answers
                imply. The tolerances are those of `admm`.
        """
        return self._bargain.award(flexibility_mw, price, converged)

    def _count_in_ptu(self, step: str, side: str) -> None:
        if not isinstance(self._bargain, PtuBargain):
            raise AgentError(f"{type(self).__name__} called {step} for a day, but it is for a PTU")
        self._bargain.asked[side] += 1


def open_bargain(scheme: Scheme, bargain: Bargain) -> None:
    scheme._bargain, scheme.dsos = bargain, bargain.dsos


def clears_day(scheme: type[Scheme]) -> bool:
    return scheme.day_mechanism is not None or scheme.clear_day is not Scheme.clear_day
