"""An aggregator plans the rest of the day again when its devices turn out otherwise than told.

Its schedule with its parent stands, and what it takes beyond that is imbalance. So it changes as
little as it can. Heat pumps make up for the weather, and PV and loads keep the share that is cut.
A device whose stay or need has changed, or that would leave its bounds, gets a new plan. The other
devices give way only where that would take more than the aggregator's share of the spare capacity.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from flexcosim.agents.aggregator.recovery import Leeway, Recovery
from flexcosim.agents.devices.envelope import Stores
from flexcosim.agents.devices.model import DeviceModel
from flexcosim.agents.devices.steering import as_usual, reachable, toward
from flexcosim.agents.solving.modes import solve_exclusive
from flexcosim.agents.solving.solver import Solver
from flexcosim.agents.solving.terms import limit_softly, prefer_shares, price_departures
from flexcosim.protocols.currency import TYPICAL_PRICE, price_unit
from flexcosim.protocols.hierarchy.messages import RecoveryTerms
from flexcosim.protocols.local.messages import DeviceSchedule, Envelope
from flexcosim.protocols.wire import Floats, Ints

_NOISE = 1e-6  # in MW or MWh
# In typical prices: more than any move gains at the expected prices, and more than that again.
_LOYALTY, _BREACH = 5.0, 100.0
_BOUNDS = ("min_mw", "max_mw", "min_mwh", "max_mwh")


@dataclass(frozen=True)
class _Rest(Stores):
    """Stores from some PTU on. Owners' costs still count from the baseline of the whole day."""

    course_mwh: Floats

    @classmethod
    def since(cls, day: Stores, slot: int, start_mwh: Floats) -> "_Rest":
        arrays = {name: getattr(day, name) for name in Envelope.model_fields}
        later = {n: a[:, slot:] if a.shape[1] > 1 else a for n, a in arrays.items()}
        later["initial_mwh"] = start_mwh[:, None]
        return cls(day.hours, **later, course_mwh=day.baseline_mwh[:, slot:])

    @cached_property
    def baseline_mwh(self) -> Floats:
        return self.course_mwh

    def only(self, rows: NDArray[np.bool_]) -> "_Rest":
        names = [*Envelope.model_fields, "course_mwh"]
        return _Rest(self.hours, **{name: getattr(self, name)[rows] for name in names})


class _LaterRecovery(Recovery):
    """Recovers a plan that starts at the PTU `first`, and whose needs may be out of reach."""

    def start_at(self, first: int) -> "_LaterRecovery":
        stores, self._first = self.stores, first
        emptiest, fullest = stores.viable(stores.min_mw, stores.max_mw)
        lowest, highest = self._viable
        self._viable = (
            np.minimum(lowest, fullest),
            np.maximum(highest, np.minimum(emptiest, fullest)),
        )
        return self

    def leeway(self, slot: int, energy_mwh: Floats) -> Leeway:
        return super().leeway(slot - self._first, energy_mwh)


@dataclass(frozen=True)
class DayPlan:
    """What an aggregator has agreed to as the day starts."""

    stores: Stores
    schedule: DeviceSchedule
    direction: Ints
    terms: RecoveryTerms
    recovery_hours: float


class Replanner:
    """Plans are the lowest and the highest profile, each device by PTU."""

    def __init__(self, name: str, day: DayPlan, keeps_baseline: bool) -> None:
        """An aggregator `keeps_baseline` if nobody has asked for any other plan."""
        self._subject, self._day, self._stores = f"the new plan of {name}", day, day.stores
        self._keeps_baseline, self._opened = keeps_baseline, False
        self.moved_mw = np.zeros(day.stores.shape[1])  # of the total, from the day-ahead plan

    def _open(self) -> None:
        """Most aggregators never hear of a surprise, and need none of this."""
        day, self._opened = self._day, True
        stores, terms, profiles = day.stores, day.terms, (day.schedule.low_mw, day.schedule.high_mw)
        plan = np.reshape(profiles, (2, *stores.shape))
        self._floor_mw = plan[0].sum(axis=0) - terms.below_mw
        self._ceiling_mw = plan[1].sum(axis=0) + terms.above_mw
        self._with_inflow_mw = plan + stores.inflow_mwh / stores.hours
        span = stores.max_mw - stores.min_mw
        self._position = np.where(
            span > 0, (plan - stores.min_mw) / np.where(span > 0, span, 1), stores.max_mw > 0
        )
        reference = np.where(day.direction > 0, plan[1], plan[0])
        self._agreed_mw = reference.sum(axis=0)
        self._plan_mwh = np.hstack([stores.initial_mwh, stores.trajectory(reference)])

    def revise(self, stores: Stores, slot: int, energy_mwh: Floats) -> Recovery:
        """`stores` is the whole day as it is now known, and the devices hold `energy_mwh`."""
        if not self._opened:
            self._open()
        day, later = self._day, slice(slot, None)
        rest = _Rest.since(stores, slot, self._plan_mwh[:, slot])
        low, high = self._carried(rest, later)
        changed = self._upset(rest, low, later)
        rest = _Rest.since(stores, slot, np.where(changed, energy_mwh, self._plan_mwh[:, slot]))
        if self._keeps_baseline:
            low = high = as_usual(rest, rest.course_mwh)
        else:
            low, high = self._plan(rest, low, high, changed, later)
        direction, self._stores = day.direction[later], stores
        reference = np.where(direction > 0, high, low)
        self._plan_mwh[:, later] = np.hstack([rest.initial_mwh, rest.trajectory(reference)])
        self.moved_mw[later] = reference.sum(axis=0) - self._agreed_mw[later]
        selling = day.terms.surplus_price
        terms = RecoveryTerms(
            price=day.terms.price[later],
            surplus_price=None if selling is None else selling[later],
            end_price=day.terms.end_price,
            below_mw=np.maximum(low.sum(axis=0) - self._floor_mw[later], 0),
            above_mw=np.maximum(self._ceiling_mw[later] - high.sum(axis=0), 0),
        )
        schedule = DeviceSchedule(low_mw=low, high_mw=high)
        return _LaterRecovery(rest, schedule, direction, terms, day.recovery_hours).start_at(slot)

    def _carried(self, rest: Stores, later: slice) -> Floats:
        """The plan so far, under the new weather and within the new bounds on power."""
        stateful = self._with_inflow_mw[..., later] - rest.inflow_mwh / rest.hours
        stateless = rest.min_mw + self._position[..., later] * (rest.max_mw - rest.min_mw)
        plan = np.where(self._stores.has_state[:, None], stateful, stateless)
        return np.asarray(np.clip(plan, rest.min_mw, rest.max_mw))

    def _upset(self, rest: Stores, low_mw: Floats, later: slice) -> NDArray[np.bool_]:
        energy = rest.trajectory(low_mw)
        lowest, highest = rest.within_reach()
        upset = (energy < lowest - _NOISE) | (energy > highest + _NOISE)
        for name in _BOUNDS:
            upset |= ~np.isclose(getattr(rest, name), getattr(self._stores, name)[:, later], 0)
        return np.asarray(upset.any(axis=1) & self._stores.has_state)

    def _plan(
        self, rest: _Rest, low: Floats, high: Floats, changed: NDArray[np.bool_], later: slice
    ) -> tuple[Floats, Floats]:
        """Needs bind on the lowest profile. The reserve stays on top of it, as far as it fits."""
        band, stateful, planned = high - low, self._stores.has_state, low
        if changed.any():
            limits = self._floor_mw[later], self._ceiling_mw[later] - band.sum(axis=0)
            planned, breached = self._solve(rest, low, changed, changed, limits, later)
            if breached and (stateful & ~changed).any():
                planned, _ = self._solve(rest, low, stateful, changed, limits, later)
        high = np.minimum(planned + band, rest.max_mw)
        if band.any():
            fullest = rest.viable(planned, rest.max_mw)[1]
            high = toward(replace(rest, min_mw=planned, max_mw=high), fullest)
        new = changed | (np.abs(planned - low) > _NOISE).any(axis=1)
        self._with_inflow_mw[:, new, later] = ([planned, high] + rest.inflow_mwh / rest.hours)[
            :, new
        ]
        return planned, high

    def _solve(
        self,
        rest: _Rest,
        plan_mw: Floats,
        free: NDArray[np.bool_],
        changed: NDArray[np.bool_],
        limits_mw: tuple[Floats, Floats],
        later: slice,
    ) -> tuple[Floats, bool]:
        """The plan with new powers for the `free` devices, and whether it breaks the limits.

        It minimises the owners' costs and that of energy at the expected prices. Any departure
        from the plan costs more than it could gain, except that changed devices may take more.
        """
        terms, hours, own = self._day.terms, rest.hours, plan_mw[free]
        model = DeviceModel(reachable(rest.only(free)), 1, terms.end_price)
        problem, power = model.problem, model.problem["device_power"]
        scale = hours * max(np.abs(terms.price).max(), TYPICAL_PRICE * price_unit())
        problem.cost[problem["power"]] = hours * terms.price[later]
        loyalty = np.full(own.shape, _LOYALTY * scale)
        price_departures(problem, "plan", power, own, loyalty * ~changed[free, None], loyalty)
        prefer_shares(problem, power, own, scale)
        others = plan_mw[~free].sum(axis=0)
        lowest, highest = (mw - others for mw in limits_mw)
        # What the plan so far takes beyond the limits is the weather's doing, and may stay.
        total = own.sum(axis=0)
        lowest, highest = np.minimum(lowest, total), np.maximum(highest, total)
        limit_softly(problem, problem["power"], lowest, highest, _BREACH * scale)
        solution, planned = solve_exclusive(Solver(problem, self._subject)), plan_mw.copy()
        planned[free] = model.plan_in(solution, "")
        return planned, bool((solution["breach"] > _NOISE).any())
