"""The DSO's day ahead: units, prosumers and offers, made into one schedule.

Each is decided with the others held fixed. The unit commitment comes first and last, so the
schedule that stands has every profile that was agreed, and leaves room for the reserve.
"""

from dataclasses import dataclass

import numpy as np

from flexcosim.agents.dso.activation import ActivationRules, Activator
from flexcosim.agents.dso.commitment.network import Demand
from flexcosim.agents.dso.commitment.schedule import CommitmentRules, UnitCommitment
from flexcosim.agents.dso.commitment.units import UnitState
from flexcosim.agents.grids.feeder import Feeder
from flexcosim.protocols.bus import PLANT, Conversation, tell
from flexcosim.protocols.hierarchy.messages import Prognosis
from flexcosim.protocols.local.messages import DsoSchedule, GridForecast
from flexcosim.protocols.rescheduling.exchange import Rescheduling, ShiftRules
from flexcosim.protocols.wire import Floats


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

    def scheduled_mw(self, aggregator: str, slot: int) -> float:
        if aggregator in self._prosumers.aggregators:
            return float(self._prosumers_mw[slot, self._prosumers.aggregators.index(aggregator)])
        told = self.activator.prognoses.get(aggregator)
        return 0.0 if told is None else float(told.power_mw[slot])

    def schedule(self, day: GridForecast, state: UnitState) -> Conversation[Prognosis]:
        """Sets `output_mw` and `on`, and returns the DSO's position with the TSO."""
        self.output_mw, self.on = day.output_mw, np.ones(day.output_mw.shape, bool)
        activator, periods = self.activator, day.energy_price.size
        yield from activator.open_day(periods)
        self._prosumers_mw = (yield from self.rescheduling.open_day(periods)).T
        found = None
        if self._prosumers.aggregators or (
            activator.trades and not self._feeder.units.scheduled_by_owner.all()
        ):
            found = yield from self._shift_prosumers(day, state)
        if activator.trades:
            yield from activator.activate(self._held(day))
        if activator.trades or found is None:
            found = self._commit(day, state)
        if found is not None:
            yield from tell({PLANT: found})
        return activator.position(self._held(day), 0.0 if found is None else found.unserved_mw)

    def _shift_prosumers(
        self, day: GridForecast, state: UnitState
    ) -> Conversation[DsoSchedule | None]:
        """Commit the units, and again after each round of answers."""
        while (found := self._commit(day, state)) is not None and self._prosumers.aggregators:
            profiles = yield from self.rescheduling.request(
                found.price[:, self._prosumers.aggregator_positions].T
            )
            if profiles is None:
                yield from self.rescheduling.prognoses()
                break
            self._prosumers_mw = profiles.T
        return found

    def _commit(self, day: GridForecast, state: UnitState) -> DsoSchedule | None:
        if self._commitment is None:
            return None
        reference, low, high = self.activator.profiles()
        drawn = np.add(
            self._prosumers.drawn(self._prosumers_mw), self.activator.feeder.drawn(reference)
        )
        below, above = (
            self.activator.feeder.drawn(mw)[0] for mw in (reference - low, high - reference)
        )
        found = self._commitment.solve(day, Demand(drawn[0], drawn[1], below, above), state)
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
