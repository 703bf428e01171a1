"""A pool's best answer by the compiled kernel: its devices take turns until little is gained.

This is block coordinate descent. The connection limit ties devices together by a kink, at which
that would stall, so it is held by the method of multipliers.
"""

from dataclasses import dataclass, replace

import numpy as np

from flexcosim.agents.aggregation.pool import Pool
from flexcosim.agents.devices.compiled import CompiledStores, TotalCost
from flexcosim.agents.solving.backends import Infeasible
from flexcosim.protocols.hierarchy.messages import ProfileRequest
from flexcosim.protocols.wire import Floats

TIE_WEIGHT = 1e-6  # in price scales over the range: it spreads power evenly over equal prices
_LEAST_SIZE = 2000  # devices times PTUs, from which brief answers beat the solver's exact ones
_MOST_PASSES = 100  # after which the plan so far is the answer
_MOST_MENDS = 10
_PENALTY = 3.0  # on a breach, in price scales over the range
_STIFFEST = 1e4  # times that
_STUCK = 30.0  # times a pass's gain: a multiplier that gains more needs a stiffer penalty
_CRAWL = 10  # passes with one multiplier, after which the penalty is too stiff
_NO_GAIN = 1e-13  # in price scales times the range
_NO_BREACH = 1e-8  # as a share of the range, times the precision


def suits_kernel(pool: Pool) -> bool:
    """With reserve a device has two states, which the kernel cannot follow."""
    if pool.modelled or pool.bill:  # nor can it follow a user's equations, or a tariff
        return False
    return pool.model.profiles == 1 and (
        pool.request.many or pool.model.baseline_mw.size >= _LEAST_SIZE
    )


def plan_alone(pool: Pool, price: Floats) -> Floats | None:
    """Return the devices' best plan at a price, if the kernel finds that at once.

    It does unless a limit ties devices that move at the same time, or a battery would burn energy.
    """
    stores = pool.model.stores
    if pool.modelled or pool.bill or not stores.shape[0]:
        return None
    # No device alone may take more than the limit leaves it at best.
    lowest, highest = stores.min_mw, stores.max_mw
    most = np.minimum(highest, pool.max_mw - lowest.sum(axis=0) + lowest)
    least = np.maximum(lowest, pool.min_mw - highest.sum(axis=0) + highest)
    if (least > most).any():
        return None
    model = replace(pool.model, stores=replace(stores, min_mw=least, max_mw=most))
    aim = TotalCost(price, weight=TIE_WEIGHT * pool.request.price_scale / max(pool.range_mw, 1e-6))
    plan = np.zeros(stores.shape)
    try:
        total, _ = CompiledStores(model, pool.subject).take_turns(aim, plan, 0 * price)
    except Infeasible:
        return None
    kept = (pool.min_mw - 1e-12 <= total).all() and (total <= pool.max_mw + 1e-12).all()
    return plan if kept and pool.model.can_follow(plan) else None


@dataclass(frozen=True)
class Answer:
    devices_mw: Floats
    power_mw: Floats
    cost: float  # the objective of `Pool.build`
    multiplier: Floats  # what the limit adds to the price


class Turns:
    """Every pass leaves a plan that the devices can follow, so it may stop after any."""

    def __init__(self, pool: Pool) -> None:
        self._pool, self._range_mw = pool, max(pool.range_mw, 1e-6)
        self.stores = CompiledStores(pool.model, pool.subject)
        self.limited = pool.limited

    def answer(
        self,
        query: ProfileRequest,
        start: Answer,
        precision: float,
        limits_mw: tuple[Floats, Floats] | None = None,
    ) -> Answer:
        """Stops when a pass gains less than `precision` of all that was gained so far.

        `limits_mw` are held in place of the connection's, but cost nothing.
        """
        pool = self._pool
        if not (self.limited or limits_mw) and (precision >= 1 or len(start.devices_mw) == 1):
            aim, devices_mw = (
                TotalCost(query.price, query.target_mw, query.weight),
                start.devices_mw.copy(),
            )
            power, cost = self.stores.take_turns(aim, devices_mw, devices_mw.sum(axis=0))
            return Answer(devices_mw, power, cost, 0 * power)
        lowest, highest = limits_mw or (pool.min_mw, pool.max_mw)
        held = np.isfinite(lowest) | np.isfinite(highest)
        aim = TotalCost(
            *(query.price, query.target_mw, query.weight, lowest, highest),
            multiplier=start.multiplier * held,
            penalty=held * _PENALTY * pool.request.price_scale / self._range_mw,
            breach_price=pool.request.breach_price,
        )
        plan = _Plan(self.stores, start, start.cost - pool.breach_cost(start.power_mw))
        if query.weight or held.any():
            aim = self._descend(plan, aim, precision)
            self._mend(plan, aim, _NO_BREACH * precision * self._range_mw)
        else:  # nothing ties the devices together
            plan.improve(aim)
        cost = plan.cost + pool.breach_cost(plan.power_mw)
        return Answer(plan.devices_mw, plan.power_mw, cost, np.asarray(aim.multiplier))

    def _descend(self, plan: "_Plan", aim: TotalCost, precision: float) -> TotalCost:
        """Passes and multipliers take turns, whichever gains more. Returns the last aim."""
        nothing = _NO_GAIN * self._pool.request.price_scale * self._range_mw
        least, stiffness, gained, dual_before = aim.penalty, 1.0, 0.0, np.inf
        for _ in range(_MOST_PASSES):
            gain = abs(plan.improve(aim))
            gained += gain
            multiplier, dual_gain = aim.next_multiplier(plan.power_mw)
            if gain + dual_gain <= max(precision * gained, nothing):
                return replace(aim, multiplier=multiplier)
            if dual_gain > gain:
                if dual_gain > max(_STUCK * gain, dual_before / 4):
                    stiffness = min(4 * stiffness, _STIFFEST)
                aim = replace(aim, multiplier=multiplier, penalty=stiffness * least)
                dual_before, plan.streak = dual_gain, 0
            elif stiffness > 1 and plan.streak % _CRAWL == _CRAWL - 1:
                stiffness /= 4
                aim = replace(aim, penalty=stiffness * least)
        return aim

    def _mend(self, plan: "_Plan", aim: TotalCost, noise_mw: float) -> None:
        """Take off the last of a breach, which is dear, by ever stiffer penalties."""
        mendable = np.abs(aim.multiplier) < aim.breach_price
        for _ in range(_MOST_MENDS):
            breach = plan.power_mw - np.clip(plan.power_mw, aim.min_mw, aim.max_mw)
            if np.abs(breach * mendable).max() <= noise_mw:
                return
            aim, plan.streak = replace(aim, penalty=10 * aim.penalty), 0
            plan.improve(aim)


class _Plan:
    """While passes go on gaining, each starts beyond the last, with Nesterov's momentum."""

    def __init__(self, stores: CompiledStores, start: Answer, cost: float) -> None:
        self._stores, self._before = stores, start.devices_mw
        self.devices_mw, self.power_mw, self.cost = start.devices_mw, start.power_mw, cost
        self.streak = 0

    def improve(self, aim: TotalCost) -> float:
        """One pass. Returns its gain."""
        value, plan = self.cost + aim.at(self.power_mw), self.devices_mw.copy()
        if self.streak > 1:
            plan += (self.streak - 1) / (self.streak + 2) * (plan - self._before)
        self._before, self.devices_mw = self.devices_mw, plan
        self.power_mw, self.cost = self._stores.take_turns(aim, plan, plan.sum(axis=0))
        gain = value - self.cost - aim.at(self.power_mw)
        self.streak = self.streak + 1 if gain > 0 else 0
        return gain
