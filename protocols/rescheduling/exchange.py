"""A DSO's side of the exchange with prosumers. It sees their totals, never an appliance."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from flexcosim.protocols.bus import Conversation, tell
from flexcosim.protocols.currency import price_unit
from flexcosim.protocols.fallbacks import Rule, ask_or
from flexcosim.protocols.hierarchy.messages import Prognosis, PrognosisRequest
from flexcosim.protocols.rescheduling.messages import (
    AdjustRequest,
    RealTimePrice,
    ShiftPlan,
    ShiftRequest,
    ShiftTask,
)
from flexcosim.protocols.wire import Floats

_SETTLED = 0.02  # a change of the requests by this share of their volume ends the rounds


@dataclass(frozen=True)
class ShiftRules:
    request_share: float
    max_rounds: int


class Rescheduling:
    """Arrays are aggregator by PTU."""

    task: ShiftTask

    def __init__(self, names: Sequence[str], rules: ShiftRules) -> None:
        self.names, self._rules = tuple(names), rules

    @property
    def exhausted(self) -> bool:
        return self.rounds == self._rules.max_rounds

    def open_day(self, periods: int, ahead: int = 0) -> Conversation[Floats]:
        """Returns the baselines of the day. `ahead_mw` has those of the hours after it."""
        nothing = np.zeros((len(self.names), periods))
        self._baseline_mw = self._given_mw = self._requests_mw = nothing
        self.ahead_mw = np.zeros((len(self.names), ahead))
        self._baseline_mw = yield from self.prognoses(Rule.NOTHING_SCHEDULED)
        self._prices: list[Floats] = []
        self.rounds = 0
        return self._baseline_mw

    def prognoses(self, rule: Rule = Rule.LAST_PLAN) -> Conversation[Floats]:
        plans = np.hstack([self._baseline_mw - self._given_mw, self.ahead_mw])
        known = dict(zip(self.names, plans, strict=True))
        requests = dict.fromkeys(self.names, PrognosisRequest())
        replies = yield from ask_or(
            requests, Prognosis, rule, lambda n: Prognosis(power_mw=known[n])
        )
        told = np.reshape([reply.power_mw for reply in replies.values()], plans.shape)
        day, self.ahead_mw = np.hsplit(told, [self._given_mw.shape[1]])
        return np.asarray(day)

    def request(self, nodal: Floats | None) -> Conversation[Floats | None]:
        """One round at these prices. Returns the new profiles, or None once all is settled."""
        if self.exhausted:
            return None
        if nodal is not None:
            self._prices.append(nodal)
        # The mean over the rounds keeps requests from swinging with the prices that they move.
        price = np.mean(self._prices, axis=0) if self._prices else None
        if self.task.request_mw is not None:
            wanted = self._shared_out(self.task.request_mw)
        else:
            wanted = derive_requests(
                self._baseline_mw, np.asarray(price), self._rules.request_share
            )
        if (
            self.rounds
            and np.abs(wanted - self._requests_mw).sum() <= _SETTLED * np.abs(wanted).sum()
        ):
            return None
        requests = {
            name: ShiftRequest(request_mw=wanted[i], price=None if price is None else price[i])
            for i, name in enumerate(self.names)
        }
        last = {
            name: ShiftPlan(day_ahead_mw=given, real_time_mw=0 * given, gap=0.0)
            for name, given in zip(self.names, self._given_mw, strict=True)
        }
        plans = yield from ask_or(requests, ShiftPlan, Rule.LAST_PLAN, last.__getitem__)
        self._requests_mw, self.rounds = wanted, self.rounds + 1
        self._given_mw = np.array(
            [plan.day_ahead_mw + plan.real_time_mw for plan in plans.values()]
        )
        return self._baseline_mw - self._given_mw

    def adjust(self, now: RealTimePrice) -> Conversation[None]:
        return tell(dict.fromkeys(self.names, AdjustRequest(slot=now.slot, price=now.price)))

    def _shared_out(self, request_mw: Floats) -> Floats:
        """Each keeps what it has answered, and the rest is shared by baseline energy."""
        energy = np.maximum(self._baseline_mw.sum(axis=1, keepdims=True), 1e-12)
        rest = request_mw - self._given_mw.sum(axis=0)
        return np.asarray(self._given_mw + energy / energy.sum() * rest)


def derive_requests(baseline_mw: Floats, price: Floats, share: float) -> Floats:
    """Move `share` of each baseline's energy from its dear PTUs to its cheap ones.

    A PTU gives in proportion to its baseline times its price above the mean, and takes in
    proportion to its price below it. None is asked to give more than its baseline.
    """
    baseline_mw = np.maximum(baseline_mw, 0)  # noise can take it below
    energy = baseline_mw.sum(axis=1, keepdims=True)
    above = price - (price * baseline_mw).sum(axis=1, keepdims=True) / np.maximum(energy, 1e-12)
    above = np.where(np.abs(above) < 1e-6 * price_unit(), 0, above / price_unit())

    def spread(weights: Floats, total: Floats) -> Floats:
        return np.asarray(total * weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-12))

    given = np.minimum(spread(baseline_mw * np.maximum(above, 0), share * energy), baseline_mw)
    return given - spread(np.maximum(-above, 0), given.sum(axis=1, keepdims=True))
