"""The DSO's day ahead: units, prosumers and offers, made into one schedule.

Each is decided with the others held fixed. The unit commitment comes first and last, so the
schedule that stands has every profile that was agreed, and leaves room for the reserve. On a
cleared day, the clearing with the TSO takes the place of the activation.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from flexcosim.agents.dso.activation import ActivationRules, Activator
from flexcosim.agents.dso.commitment.network import Demand
from flexcosim.agents.dso.commitment.schedule import CommitmentRules, UnitCommitment
from flexcosim.agents.dso.commitment.units import UnitState
from flexcosim.agents.dso.day_market import DayTrader
from flexcosim.agents.grids.feeder import Feeder
from flexcosim.agents.solving.files import DAY_AHEAD, Posed, Problems
from flexcosim.protocols.bus import PLANT, Conversation, tell
from flexcosim.protocols.hierarchy.messages import Prognosis
from flexcosim.protocols.local.messages import DsoSchedule, GridForecast, SolverSlack
from flexcosim.protocols.market.day_messages import DaySignal, DaySolution
from flexcosim.protocols.rescheduling.exchange import Rescheduling, ShiftRules
from flexcosim.protocols.wire import Floats, Message


@dataclass(frozen=True)
class DayAheadRules:
    activation: ActivationRules
    commitment: CommitmentRules | None  # with None, units and prosumers keep their baselines
    shifting: ShiftRules


class DayAhead:
    def __init__(
        self, name: str, feeder: Feeder, rules: DayAheadRules, hours: float, unserved_price: float
    ) -> None:
        self._feeder, self._prosumers = feeder, feeder.only(feeder.prosumers)
        offering = feeder.only([n for n in feeder.aggregators if n not in feeder.prosumers])
        self.activator = Activator(name, offering, rules.activation, hours, unserved_price)
        self.rescheduling = Rescheduling(feeder.prosumers, rules.shifting)
        self._commitment = None
        if rules.commitment is not None:
            self._commitment = UnitCommitment(
                name, feeder, rules.commitment, rules.activation.hosting, hours, unserved_price
            )
        self._hours, self._opened, self.conceded = hours, False, False
        self._trader: DayTrader | None = None
        self._posed: dict[str, Callable[[], Posed]] = {}

    def problems(self) -> Problems:
        return {**self._posed, **self.activator.problems()}

    def scheduled_mw(self, aggregator: str, slot: int) -> float:
        if aggregator in self._prosumers.aggregators:
            return float(self._prosumers_mw[slot, self._prosumers.aggregators.index(aggregator)])
        told = self.activator.prognoses.get(aggregator)
        return 0.0 if told is None else float(told.power_mw[slot])

    def baseline(self, day: GridForecast) -> Conversation[Floats]:
        """Ask everybody's baseline, and return the import that they give."""
        self.output_mw, self.on = day.output_mw, np.ones(day.output_mw.shape, bool)
        periods, self._opened = day.energy_price.size, True
        yield from self.activator.open_day(periods)
        self._expect((yield from self.rescheduling.open_day(day.periods, periods - day.periods)))
        return self.activator.baseline_import_mw(self._held(day))

    def draft(self, day: GridForecast, state: UnitState) -> tuple[Floats, Floats]:
        """The units' outputs, and which of them are on, before any aggregator is heard."""
        units = self._feeder.units
        if self._commitment is None or (units.scheduled_by_owner | units.renewable).all():
            return day.output_mw, np.ones(day.output_mw.shape)
        nothing = 0 * day.load_mw
        found = self._commitment.solve(day, Demand(nothing, nothing, nothing, nothing), state)
        return found.output_mw, found.on.astype(float)

    def enter_market(self, day: GridForecast, state: UnitState) -> Conversation[DayTrader]:
        """`day` has the expected price."""
        yield from self._prepare(day, state)
        units = self._feeder.units
        self._trader = DayTrader(self.activator, units, self._held(day), state, self._hours)
        yield from self._trader.open()
        return self._trader

    def schedule(
        self, day: GridForecast, state: UnitState, terms: DaySignal | DaySolution | None = None
    ) -> Conversation[Prognosis]:
        """Sets `output_mw` and `on`, and returns the DSO's position with the TSO.

        `terms` are those of a cleared day. Without them the energy price of `day` stands.
        """
        activator, found, agreed_mw = self.activator, None, None
        if not self._opened:
            yield from self.baseline(day)
        if self._trader is None:
            found = yield from self._prepare(day, state)
            if activator.trades:
                yield from activator.activate(self._held(day))
        else:
            price = day.energy_price[None]
            terms = terms or DaySignal(price=price, target_mw=0 * price, rho=[0.0])
            agreed_mw = yield from self._trader.close(terms)
        if activator.trades or found is None:
            found = self._commit(day, state, agreed_mw)
        position = activator.position(self._held(day), 0.0 if found is None else found.unserved_mw)
        yield from self._publish(found, day.periods)
        return position

    def _prepare(self, day: GridForecast, state: UnitState) -> Conversation[DsoSchedule | None]:
        free = not self._feeder.units.scheduled_by_owner.all()
        if self._prosumers.aggregators or (self.activator.trades and free):
            return (yield from self._shift_prosumers(day, state))
        return None

    def _publish(self, found: DsoSchedule | None, periods: int) -> Conversation[None]:
        if found is None:
            return
        binding = {name: x[:periods] for name, x in found if isinstance(x, np.ndarray)}
        notes: list[Message | None] = [
            found.model_copy(update=binding),
            SolverSlack(problem="unit commitment", amount=found.slack),
        ]
        if self.activator.trades:
            slack = SolverSlack(problem="activation", amount=self.activator.slack)
            concession = self.activator.concession()
            self.conceded = concession is not None
            notes += [slack, concession]
        for note in filter(None, notes):
            yield from tell({PLANT: note})

    def _expect(self, day_mw: Floats) -> None:
        self._prosumers_mw = np.hstack([day_mw, self.rescheduling.ahead_mw]).T
        names = self._prosumers.aggregators
        self.activator.prosumers_mw = dict(zip(names, self._prosumers_mw.T, strict=False))

    def _shift_prosumers(
        self, day: GridForecast, state: UnitState
    ) -> Conversation[DsoSchedule | None]:
        """Commit the units, and again after each round of answers."""
        draft = not self._prosumers.aggregators
        while (found := self._commit(day, state, draft=draft)) is not None and not draft:
            profiles = yield from self.rescheduling.request(
                found.price[: day.periods, self._prosumers.aggregator_positions].T
            )
            if profiles is not None:
                self._expect(profiles)
            # After an activation the units are committed again anyway.
            if profiles is None or (self.rescheduling.exhausted and self.activator.trades):
                yield from self.rescheduling.prognoses()
                break
        return found

    def _commit(
        self,
        day: GridForecast,
        state: UnitState,
        agreed_mw: Floats | None = None,
        draft: bool = False,
    ) -> DsoSchedule | None:
        if self._commitment is None:
            return None
        reference, low, high = self.activator.profiles()
        drawn = np.add(
            self._prosumers.drawn(self._prosumers_mw), self.activator.feeder.drawn(reference)
        )
        below, above = (
            self.activator.feeder.drawn(mw)[0] for mw in (reference - low, high - reference)
        )
        profiles = dict(zip(self.activator.feeder.aggregators, reference.T, strict=True))
        demand = Demand(drawn[0], drawn[1], below, above, profiles | self.activator.prosumers_mw)
        found = self._commitment.solve(day, demand, state, agreed_mw, draft)
        self._posed[DAY_AHEAD] = partial(self._commitment.pose, day, demand, state, agreed_mw)
        self.output_mw, self.on = found.output_mw, found.on > 0
        return found

    def _held(self, day: GridForecast) -> GridForecast:
        """The day as the activation sees it, with units and prosumers on their schedules."""
        active, reactive = self._prosumers.drawn(self._prosumers_mw)
        changes: dict[str, Floats] = {
            "output_mw": self.output_mw,
            "load_mw": day.load_mw + active,
            "load_mvar": day.load_mvar + reactive,
        }
        return day.model_copy(update=changes)
