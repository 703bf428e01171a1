"""All that can surprise one aggregator: what its devices do, and what it fails to deliver."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from math import floor
from statistics import NormalDist
from typing import TypeAlias

import numpy as np

from flexcosim.agents.devices.curtailable import Curtailable, CurtailableLoads, CurtailablePv
from flexcosim.agents.devices.evs import Evs
from flexcosim.agents.devices.fleet import Fleet
from flexcosim.agents.devices.heat_pumps import HeatPumps
from flexcosim.protocols.local.messages import Risk
from flexcosim.protocols.wire import Floats, Ints
from flexcosim.sims.building.draws import Draws
from flexcosim.sims.building.surprises.errors import Errors, ProfileSurprises, WeatherSurprises
from flexcosim.sims.building.surprises.spells import Spell, gate_before
from flexcosim.sims.building.surprises.stays import StaySurprises
from flexcosim.sims.scenario.surprises import SurprisesSpec


def surprises_by_itself(fleet: Fleet) -> bool:
    return type(fleet).as_known is not Fleet.as_known


@dataclass(frozen=True)
class OwnSurprises:
    """A user's own type of device, which says itself what is known of it at each time."""

    truth: Fleet

    def known(self, now: float) -> Fleet:
        return self.truth.as_known(floor(now))

    def events(self, ptu: int) -> Iterator[tuple[str, str, float, str]]:
        yield from ()

    def deviation_mw(self, ptus: range) -> Floats:
        return np.zeros((len(self.truth), len(ptus)))


FleetSurprises: TypeAlias = StaySurprises | WeatherSurprises | ProfileSurprises | OwnSurprises


@dataclass(frozen=True)
class Surprises:
    keys: SurprisesSpec
    announced: list[Fleet]
    by_fleet: list[FleetSurprises | None]
    delivery: Floats  # by PTU: the share of its orders that it delivers
    outages: tuple[Spell, ...] = ()  # of itself, or of an aggregator above it
    cuts: tuple[Spell, ...] = ()  # of the lines that feed it

    def during(self, outages: tuple[Spell, ...], cuts: tuple[Spell, ...]) -> "Surprises":
        return replace(self, outages=outages, cuts=cuts)

    def known(self, now: float) -> list[Fleet]:
        pairs = zip(self.announced, self.by_fleet, strict=True)
        return [fleet if own is None else own.known(now) for fleet, own in pairs]

    @cached_property
    def truth(self) -> list[Fleet]:
        pairs = zip(self.announced, self.by_fleet, strict=True)
        return [fleet if own is None else own.truth for fleet, own in pairs]

    @property
    def has_news(self) -> bool:
        return any(self.by_fleet) or bool(self.outages or self.cuts)

    def events(self, ptu: int) -> Iterator[tuple[str, str, float, str]]:
        for own in filter(None, self.by_fleet):
            yield from own.events(ptu)
        if self.delivery[ptu] < 1:
            yield "orders", "partial", float(self.delivery[ptu]), "share"

    def risk(self, day: range, ahead: int, rows: list[Ints]) -> Risk | None:
        """Return the risk that follows from the keys and from what happened before the day."""
        keys, ptus = self.keys, range(day.start, day.stop + ahead)
        if keys.reliability is None:
            return None
        # Events and errors each get half of the chance of failure, if both can occur.
        errors = sum(map(bool, [keys.outdoor_error_k, keys.pv_error, keys.load_error]))
        failure = (1 - keys.reliability) / (2 if errors and _has_events(keys) else 1)
        deviations = NormalDist().inv_cdf(1 - failure / (2 * max(errors, 1)))
        chance, margin = [np.empty((0, len(ptus)))], [np.empty((0, len(ptus)))]
        for own, present in zip(self.by_fleet, rows, strict=True):
            none = np.zeros((present.size, len(ptus)))
            if isinstance(own, StaySurprises):
                chance.append(own.chance(ptus, gate_before(day))[present])
                margin.append(none)
            else:
                chance.append(none)
                margin.append(none if own is None else deviations * own.deviation_mw(ptus))
        return Risk(
            failure=failure,
            chance=np.vstack(chance),
            margin_mw=np.vstack(margin),
            partial_chance=keys.partial_chance,
            partial_delivery=keys.partial_delivery,
        )


@dataclass(frozen=True)
class SurpriseDraws:
    """The sky and the air are the same for all. Each load and each stay has draws of its own."""

    keys: SurprisesSpec
    draws: Draws

    def of(self, owner: str, fleets: list[Fleet], with_orders: bool) -> Surprises:
        keys, delivery = self.keys, np.ones(len(self.draws.horizon))
        if keys.partial_chance and fleets and with_orders:
            numbers = self.draws.stream("surprise", owner).random(delivery.size)
            delivery[numbers < keys.partial_chance] = keys.partial_delivery
        announced = [fleet.as_known(-1) for fleet in fleets]
        return Surprises(keys, announced, [self._of_fleet(owner, f) for f in fleets], delivery)

    def none(self, fleets: list[Fleet]) -> Surprises:
        return Surprises(self.keys, fleets, [None] * len(fleets), np.ones(len(self.draws.horizon)))

    def _of_fleet(self, owner: str, fleet: Fleet) -> FleetSurprises | None:
        keys, kind = self.keys, type(fleet)  # a user's own type is as it says, whatever its base
        if surprises_by_itself(fleet):
            return OwnSurprises(fleet)
        if isinstance(fleet, Evs) and kind is Evs and _stays_change(keys):
            return StaySurprises.draw(fleet, keys, owner, self.draws)
        if isinstance(fleet, HeatPumps) and kind is HeatPumps and keys.outdoor_error_k:
            return WeatherSurprises(fleet, self._air)
        if isinstance(fleet, Curtailable) and kind is CurtailablePv and keys.pv_error:
            return ProfileSurprises(fleet, self._sky)
        if isinstance(fleet, Curtailable) and kind is CurtailableLoads and keys.load_error:
            each = [self.draws.errors(keys.load_error, "device", owner, n) for n in fleet.names]
            return ProfileSurprises(
                fleet, Errors(np.array(each), keys.load_error, self.draws.memory)
            )
        return None

    @cached_property
    def _air(self) -> Errors:
        return self._common(self.keys.outdoor_error_k, "outdoor")

    @cached_property
    def _sky(self) -> Errors:
        return self._common(self.keys.pv_error, "sun")

    def _common(self, deviation: float, name: str) -> Errors:
        return Errors(self.draws.errors(deviation, "weather", name), deviation, self.draws.memory)


def _stays_change(keys: SurprisesSpec) -> bool:
    return any([keys.late_chance, keys.early_chance, keys.more_chance, keys.away_chance])


def _has_events(keys: SurprisesSpec) -> bool:
    return _stays_change(keys) or keys.partial_chance > 0
