"""A DSO's instruments: the terms that it sets for a day, and the limits that it orders in a PTU.

They go by the feeder's true limits and loads, whatever the DSO's schedule and dispatch heed.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass

import numpy as np

from flexcosim.agents.dso.instruments.dimming import OVERLOAD, device_limits
from flexcosim.agents.dso.instruments.envelopes import share_out
from flexcosim.agents.dso.instruments.limits import EXPORT, IMPORT, OUTWARD, Limits, OtherLoad
from flexcosim.agents.dso.instruments.rules import EnvelopeRules, InstrumentRules
from flexcosim.agents.dso.instruments.tariff import derive_surcharge, overloads
from flexcosim.agents.grids.conditions import lines_out
from flexcosim.agents.grids.feeder import Feeder
from flexcosim.agents.grids.power_flow import Takers
from flexcosim.protocols.bus import Conversation, ask
from flexcosim.protocols.fallbacks import Rule, ask_or, fall_back
from flexcosim.protocols.hierarchy.messages import Prognosis, PrognosisRequest
from flexcosim.protocols.instruments.messages import (
    DimmingOrder,
    DraftPlan,
    EnvelopeUpdate,
    GridTariff,
    GridTerms,
    Reading,
    ReadingRequest,
    Registration,
    RegistrationRequest,
)
from flexcosim.protocols.local.messages import GridForecast, Nowcast
from flexcosim.protocols.market.messages import BidCurve
from flexcosim.protocols.wire import Floats, Message

_ROUNDING_MW = 1e-7


@dataclass
class Situation:
    """A feeder as a PTU starts. The instruments change `bids` and `range_mw`."""

    day: GridForecast
    now: Nowcast
    bids: dict[str, BidCurve]
    output_mw: Floats  # by unit, if nothing is moved
    on: Floats
    range_mw: tuple[Floats, Floats]


class Instruments:
    """The *members* of its envelopes are its connections, and then its own wind and PV plants."""

    _register: list[Registration]  # by connection
    _limits: Limits  # of the members: for the day while it is planned, and then for each PTU
    # Of the day, as magnitudes: export and import, by PTU and member.
    _day_limits: Limits
    _promised_mw: Floats
    _borne: OtherLoad  # the range of other load beside which that promise is proven
    _known_mw: Floats  # what each connection holds to, as far as the DSO has heard
    dimmed_mw: Floats  # by connection: the limit on each of its devices

    def __init__(self, feeder: Feeder, rules: InstrumentRules, withheld: Collection[str]) -> None:
        self._feeder, self._rules, self._names = feeder, rules, tuple(rules.tariffs)
        self._plants = np.flatnonzero(feeder.units.renewable & (rules.envelopes is not None))
        members = feeder.only(self._names).takers + Takers.of_units(
            feeder.units.positions[self._plants]
        )
        self._limits, self._withheld = Limits(feeder, members), withheld
        self._others = feeder.only([n for n in feeder.aggregators if n not in rules.tariffs])
        self.dimmed_mw = np.full(len(self._names), np.inf)

    def register(self) -> Conversation[None]:
        told = yield from ask(dict.fromkeys(self._names, RegistrationRequest()), Registration)
        self._register = list(told.values())

    def set_terms(
        self, day: GridForecast, draft: Callable[[], tuple[Floats, Floats]]
    ) -> Conversation[None]:
        """`draft` gives the units' outputs, and which are on, before any connection is heard."""
        rules, names, self._day = self._rules, self._names, day
        self._limits = self._day_limits = self._limits.during(day.limits)
        if not (names or self._plants.size):
            return
        surcharge = np.zeros((2, day.energy_price.size, len(names)))
        if rules.envelopes or rules.dynamic_price:
            drawn = yield from self._ask_profiles(
                dict.fromkeys(self._others.aggregators, PrognosisRequest()), Prognosis
            )
            other = self._other_load(day.load_mw, day.load_mvar, *draft(), drawn)
        if rules.envelopes:
            self._promise(other, rules.envelopes)
        if rules.dynamic_price and names:
            surcharge = yield from derive_surcharge(
                lambda tried: self._try_out(tried, other),
                surcharge,
                rules.dynamic_price,
                rules.dynamic_rounds,
            )
        heard = yield self._terms_at(surcharge, draft=False)
        yield from fall_back(Rule.TERMS_UNHEARD, (name for name in names if name not in heard))
        if rules.envelopes:
            reached = np.array([name in heard for name in names], bool)
            self._known_mw = self._promised_mw[..., : reached.size] * reached

    def restrain(self, at: Situation, with_units: bool) -> Conversation[None]:
        """Lower envelopes that are not safe, and dim if all bids together would leave an overload.

        `with_units`, the DSO's own units count among those bids.
        """
        rules, now, self._day = self._rules, at.now, at.day
        self._limits = self._day_limits.cases(np.array([now.slot]))
        if rules.envelopes and (self._names or self._plants.size):
            drawn = np.array([at.bids[name].reference_mw for name in self._others.aggregators])
            other = self._other_load(now.load_mw, now.load_mvar, at.output_mw, at.on, drawn)
            yield from self._update_envelopes(at, other, rules.envelopes)
        if rules.least_dimmed_mw:
            called = {name: float(bid.up_mw.sum()) for name, bid in at.bids.items()}
            output = at.range_mw[1] if with_units else at.output_mw
            yield from self.dim(at, called, output, lifts=True)

    def dim(
        self, at: Situation, called_mw: Mapping[str, float], output_mw: Floats, lifts: bool
    ) -> Conversation[None]:
        """Dim as far as an overload remains after these activations. Only `lifts` raises a limit.

        It reads the devices' own meters only once it has seen an overload.
        """
        names, before, least_mw = self._names, self.dimmed_mw, self._rules.least_dimmed_mw
        if least_mw is None or not names:
            return
        power, drawn = (
            np.array([at.bids[name].reference_mw - called_mw[name] for name in group])
            for group in (names, self._others.aggregators)
        )
        other = self._other_load(at.now.load_mw, at.now.load_mvar, output_mw, at.on, drawn)
        members = np.append(power, -np.minimum(output_mw, at.range_mw[1])[self._plants])
        overloaded = self._limits.excess_at(other, members[None])[IMPORT].max() > OVERLOAD
        if not overloaded and not (lifts and np.isfinite(before).any()):
            return
        ratings = [entry.dimmable_mw for entry in self._register]
        asked = {
            name: ReadingRequest(flexibility_mw=called_mw[name])
            for name, own in zip(names, ratings, strict=True)
            if own.max(initial=0) > least_mw
        }
        read = yield from ask_or(asked, Reading, Rule.LAST_LIMIT, lambda _: Reading(power_mw=0))
        dimmable = np.array([read[name].power_mw if name in read else 0.0 for name in names])
        after = device_limits(self._limits, other, members, dimmable, ratings, before, least_mw)
        self.dimmed_mw = after = after if lifts else np.minimum(after, before)
        changed = np.isfinite(before) | np.isfinite(after) if lifts else after < before
        orders = {
            names[i]: DimmingOrder(limit_mw=after[i] if np.isfinite(after[i]) else None)
            for i in np.flatnonzero(changed)
        }
        yield from self._order(at, orders)

    def _ask_profiles(
        self, requests: Mapping[str, Message], kind: type[Prognosis] | type[DraftPlan]
    ) -> Conversation[Floats]:
        """Return a table of PTU by party, in which one that is not heard takes nothing."""
        none = 0 * self._day.energy_price
        asked = {name: message for name, message in requests.items() if name not in self._withheld}
        told = yield from ask_or(asked, kind, Rule.NOTHING_SCHEDULED, lambda _: kind(power_mw=none))
        profiles = [dict(told[name])["power_mw"] if name in told else none for name in requests]
        return np.reshape(profiles, (-1, none.size)).T

    def _other_load(
        self, load_mw: Floats, load_mvar: Floats, output_mw: Floats, on: Floats, drawn_mw: Floats
    ) -> OtherLoad:
        units = self._feeder.units
        output = output_mw.copy()
        output[..., self._plants] = 0
        mvar = np.clip(0, units.min_mvar, units.max_mvar) * on
        return OtherLoad.known(*self._others.net_loads(load_mw, load_mvar, output, mvar, drawn_mw))

    def _registered(self, field: str) -> Floats:
        return np.reshape([getattr(entry, field) for entry in self._register], (-1, 2)).T[:, None]

    def _promise(self, expected: OtherLoad, rules: EnvelopeRules) -> None:
        """Find envelopes that also hold if the forecasts are off by their margins."""
        day, rated = self._day, self._registered("most_mw")
        other = self._borne = OtherLoad(
            expected.mw + OUTWARD * rules.load_margin * np.abs(day.load_mw),
            expected.mvar + OUTWARD * rules.load_margin * np.abs(day.load_mvar),
        )
        sunny = (day.max_mw * (1 + rules.unit_margin))[:, self._plants]
        self._promised_mw = self._share_out(other, slice(None), 0.0, rated, sunny, rules)

    def _share_out(
        self,
        other: OtherLoad,
        slots: slice,
        stuck_mw: Floats | float,
        most_mw: Floats,
        plants_mw: Floats,
        rules: EnvelopeRules,
    ) -> Floats:
        """`stuck_mw` is what a connection has shown that it cannot get below."""
        plants = np.array([plants_mw, 0 * plants_mw])

        def members(by_connection: Floats, by_plant: Floats) -> Floats:
            own = np.broadcast_to(by_connection, (*plants.shape[:2], len(self._names)))
            return np.concatenate([own, by_plant], axis=-1)

        firm, rated = self._registered("firm_mw"), self._registered("most_mw")
        households = np.array([entry.households for entry in self._register], float)
        weight = members(rated, plants) if rules.by_rating else members(households, np.sign(plants))
        live = self._limits.connected(lines_out(self._day, self._feeder.grid)[slots])
        firm = live * members(np.maximum(firm, stuck_mw), 0 * plants)
        most = live * members(np.maximum(most_mw, stuck_mw), plants)
        return share_out(self._limits, other, firm, most, weight)

    def _try_out(self, surcharge: Floats, other: OtherLoad) -> Conversation[Floats]:
        count = len(self._names)
        plans = yield from self._ask_profiles(self._terms_at(surcharge, draft=True), DraftPlan)
        if self._plants.size:
            fed = np.minimum(
                self._day.max_mw[:, self._plants], self._promised_mw[EXPORT, :, count:]
            )
            plans = np.hstack([plans, -fed])
        return overloads(self._limits, other, plans)[..., :count]

    def _terms_at(self, surcharge: Floats, draft: bool) -> dict[str, Message]:
        rules, day, terms = self._rules, self._day, dict[str, Message]()
        for i, (name, tariff) in enumerate(rules.tariffs.items()):
            prices = {
                "import_price": tariff.import_price + surcharge[IMPORT, :, i],
                "export_price": surcharge[EXPORT, :, i],
            }
            terms[name] = GridTerms(
                energy_price=day.energy_price,
                ends_day=day.ends_day,
                tariff=GridTariff(**dict(tariff) | prices),
                envelope_mw=OUTWARD[:, 0] * self._promised_mw[..., i] if rules.envelopes else None,
                procedure=rules.procedure,
                unserved_price=rules.unserved_price,
                draft=draft,
                plans=rules.plans,
            )
        return terms

    def _update_envelopes(
        self, at: Situation, other: OtherLoad, rules: EnvelopeRules
    ) -> Conversation[None]:
        """The promise stands if it is safe beside the true load. Otherwise the widest give way."""
        slot, count = at.now.slot, len(self._names)
        promised = self._promised_mw[:, slot, None, :count]
        # A connection that reports more than its envelope has turned down all that it can.
        drawn = OUTWARD * [at.bids[name].reference_mw for name in self._names]
        stuck = np.where(drawn > promised + _ROUNDING_MW, drawn, 0.0)
        now, plants_mw = slice(slot, slot + 1), at.output_mw[None, self._plants]
        foreseen = self._borne.covers(other, slot) and at.day.outages is None and not stuck.any()
        if foreseen and (plants_mw <= self._promised_mw[EXPORT, slot, count:]).all():
            safe = np.hstack([promised[:, 0], [plants_mw[0], 0 * plants_mw[0]]])
        else:
            safe = self._share_out(other, now, stuck, promised, plants_mw, rules)[:, 0]
        lowest, highest = (mw.copy() for mw in at.range_mw)
        highest[self._plants] = np.minimum(highest[self._plants], safe[EXPORT, count:])
        at.range_mw = np.minimum(lowest, highest), highest
        changed = np.abs(safe[:, :count] - self._known_mw[:, slot]).max(axis=0) > 1e-12
        updates = {
            self._names[i]: EnvelopeUpdate(min_mw=-safe[EXPORT, i], max_mw=safe[IMPORT, i])
            for i in np.flatnonzero(changed)
        }
        yield from self._order(at, updates)

    def _order(self, at: Situation, orders: Mapping[str, Message]) -> Conversation[None]:
        if orders:
            at.bids |= yield from ask_or(orders, BidCurve, Rule.LAST_LIMIT, at.bids.__getitem__)
