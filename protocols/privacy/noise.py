"""The Laplace mechanism on what an aggregator tells its parent day-ahead.

Each profile that it releases costs `epsilon`, and so does each single figure. What follows from
them, such as its answer to an order, is free.
"""

from dataclasses import dataclass

import numpy as np

from flexcosim.protocols.hierarchy.messages import (
    FlexOffer,
    FlexOrder,
    Offer,
    OfferRequest,
    ProfileOffer,
    Prognosis,
    ReserveOrder,
    Valuation,
)
from flexcosim.protocols.rescheduling.messages import ShiftPlan
from flexcosim.protocols.wire import Floats, Message


@dataclass(frozen=True)
class NoiseRules:
    epsilon: float
    sensitivity_mwh: float  # the most that one device changes a profile, summed over the day
    hours: float
    periods: int
    seed: int


class Noise:
    def __init__(self, rules: NoiseRules) -> None:
        self._rules, self._rng = rules, np.random.default_rng(rules.seed)
        self._scale_mw = rules.sensitivity_mwh / (rules.hours * rules.epsilon)
        self._releases = 0

    def release(self, request: Message, reply: Message) -> tuple[Message, float]:
        """What it says in place of `reply`, and the budget that this spends."""
        self._releases = 0
        return self._noisy(request, reply), self._releases * self._rules.epsilon

    def _noisy(self, request: Message, reply: Message) -> Message:
        if isinstance(request, OfferRequest):
            self._price_scale, self._range_mw = request.price_scale, 0.0
        match request, reply:
            case FlexOrder(power_mw=order), _:
                self._order_mw = order
                return Prognosis(power_mw=order)
            case ReserveOrder(direction=direction), _:
                return Prognosis.with_reserve(self._order_mw, direction)
            case _, Prognosis(power_mw=power):
                return Prognosis(power_mw=self._add(power))
            case _, ShiftPlan() as plan:
                first, second = self._add(plan.day_ahead_mw), self._add(plan.real_time_mw)
                return ShiftPlan(day_ahead_mw=first, real_time_mw=second, gap=plan.gap)
            case _, ProfileOffer() as offer:
                return self._profiles(offer)
            case _, FlexOffer(offers=offers, min_mw=limit):
                noisy, zero = (
                    [self._battery(offer) for offer in offers],
                    np.zeros(self._rules.periods),
                )
                lowest = sum((offer.lower[: zero.size] for offer in noisy), zero)
                highest = sum((offer.upper[: zero.size] for offer in noisy), zero)
                return FlexOffer(
                    offers=tuple(noisy),
                    min_mw=np.resize(lowest, limit.size),
                    max_mw=np.resize(highest, limit.size),
                )
            case _, Valuation(ranges=ranges):  # it serves the books alone
                return Valuation(ranges=0 * ranges, worth=0 * ranges, energy_part=0.0)
        return reply

    def _profiles(self, offer: ProfileOffer) -> ProfileOffer:
        pairs = self._add(offer.power_mw).reshape(offer.cost.size, -1, self._rules.periods)
        middle = pairs.mean(axis=1)  # where noise has crossed the lowest and the highest profile
        pairs[:, 0], pairs[:, -1] = (
            np.minimum(pairs[:, 0], middle),
            np.maximum(pairs[:, -1], middle),
        )
        self._releases += offer.cost.size + (not self._range_mw)
        self._range_mw = self._range_mw or abs(
            offer.range_mw + self._rng.laplace(0, self._scale_mw)
        )
        return ProfileOffer(
            power_mw=pairs.reshape(offer.power_mw.shape),
            cost=offer.cost
            + self._rng.laplace(0, self._scale_mw * self._price_scale, offer.cost.size),
            range_mw=self._range_mw,
        )

    def _battery(self, offer: Offer) -> Offer:
        """Energy bounds are released as their rises, which are powers."""
        hours, baseline = self._rules.hours, self._add(offer.baseline_mw)
        centre, bounds = np.r_[baseline, hours * baseline.cumsum()], []
        for bound in (offer.lower, offer.upper):
            power, energy = np.split(bound, 2)
            rises = self._add(np.diff(energy, prepend=0) / hours)
            bounds.append(np.r_[self._add(power), hours * rises.cumsum()])
        lower, upper = np.minimum(bounds[0], centre), np.maximum(bounds[1], centre)
        return Offer(**dict(offer) | {"baseline_mw": baseline, "lower": lower, "upper": upper})

    def _add(self, profiles_mw: Floats) -> Floats:
        self._releases += -(-profiles_mw.size // self._rules.periods)
        return profiles_mw + self._rng.laplace(0, self._scale_mw, profiles_mw.shape)
