"""The terms that DSOs have set for their connections, as read from the log, and what is due."""

from collections.abc import Iterable, Iterator

import numpy as np

from flexcosim.protocols.bus import COHORT, Record
from flexcosim.protocols.instruments.messages import (
    DimmingOrder,
    EnvelopeUpdate,
    GridTerms,
    Registration,
)
from flexcosim.protocols.local.messages import DeviceSetpoints
from flexcosim.protocols.local.modelled import ModelledSetpoints
from flexcosim.protocols.wire import Floats
from flexcosim.sims.building.cohort import cohort_of
from flexcosim.sims.building.instruments import connections, contracted_mw
from flexcosim.sims.building.system import System
from flexcosim.sims.building.tariffs import months
from flexcosim.sims.plant.plant import Meters

TARIFFS = ("tariff", "peak-tariff", "excess-tariff")  # the ledger's kinds
_OF_A_PTU = {EnvelopeUpdate, DimmingOrder, DeviceSetpoints, ModelledSetpoints}


class Terms:
    """The terms of one day. Arrays are by connection, and pairs are of export and import."""

    def __init__(self, system: System, day: range) -> None:
        self._system, self._day, wanted = system, day, system.choices.has_connections
        self.names = [name for dso in system.dsos for name in connections(system, dso) if wanted]
        self._at = {name: i for i, name in enumerate(self.names)}
        shape = 2, len(self.names), len(day)
        self.price, self.envelope_mw = np.zeros(shape), np.full(shape, np.nan)
        self.price[1] = system.tariff[day] if wanted else 0
        self._peak_mw, self._rated_mw = np.zeros(shape[1]), np.zeros(shape[:2])
        self._contracted_mw = np.array([contracted_mw(system, n) for n in self.names], float)
        self.read_ptu(0, ())

    def read_day(self, records: Iterable[Record]) -> None:
        periods = len(self._day)
        for record in records:
            if isinstance(record.message, Registration) and record.sender in self._at:
                self._rated_mw[:, self._at[record.sender]] = record.message.most_mw
            if not isinstance(terms := record.message, GridTerms):
                continue
            at, tariff = self._at[record.recipient], terms.tariff
            if terms.envelope_mw is not None:
                self.envelope_mw[:, at] = np.abs(terms.envelope_mw[:, :periods])
            if record.delivered:  # nobody is billed a surcharge that it was never told
                self.price[:, at] = tariff.export_price[:periods], tariff.import_price[:periods]

    def within_envelope(self, name: str, power_mw: Floats) -> Floats:
        if name not in self._at:
            return power_mw
        most_export, most_import = self.envelope_mw[:, self._at[name]]
        return np.asarray(np.fmin(np.fmax(power_mw, -most_export), most_import))

    def read_ptu(self, slot: int, records: Iterable[Record]) -> None:
        """`relief_mw` is how far dimming orders have lowered each one's mean over the PTU."""
        self.device_limit_mw = np.full(len(self.names), np.nan)
        self.relief_mw, parents = np.zeros(len(self.names)), self._system.parents
        for record in (r for r in records if type(r.message) in _OF_A_PTU) if self.names else ():
            match record.message:
                case EnvelopeUpdate(min_mw=lowest, max_mw=highest):
                    self.envelope_mw[:, self._at[record.recipient], slot] = abs(lowest), highest
                case DimmingOrder(limit_mw=float(limit)) if record.recipient in self._at:
                    self.device_limit_mw[self._at[record.recipient]] = limit
                case DeviceSetpoints(early_mw=early) if early is not None and early.any():
                    names = cohort_of(self._system) if record.sender == COHORT else [record.sender]
                    for name, mw in zip(names, early, strict=True):
                        while name not in self._at:
                            name = parents[name]
                        self.relief_mw[self._at[name]] += mw

    def due(self, meters: Meters, metered_mw: Floats) -> Iterator[tuple[str, Floats, Floats]]:
        """Yield each kind of payment to the DSO, with its MWh and its amount. Call it each PTU."""
        scenario, hours = self._system.scenario, self._system.horizon.hours
        keys, slot = scenario.tariff, meters.ptu - self._day.start
        mwh = hours * np.maximum([-metered_mw, metered_mw], 0)
        if keys.present:
            price = self.price[..., slot]
            yield "tariff", (mwh * (price > 0)).sum(axis=0), (mwh * price).sum(axis=0)
        if keys.excess_price:
            excess = hours * np.maximum(metered_mw - self._contracted_mw, 0)
            yield "excess-tariff", excess, keys.excess_price * excess
        self._peak_mw = np.maximum(self._peak_mw, metered_mw)
        if keys.peak and meters.ptu == self._day[-1]:
            yield "peak-tariff", 0 * metered_mw, keys.peak * self._peak_mw
        if keys.monthly_peak and meters.ptu == self._day[-1]:
            peaks = np.array([meters.month_peak_mw[name] for name in self.names])
            yield "peak-tariff", 0 * peaks, keys.monthly_peak * self._month_due(meters.ptu) * peaks
        if scenario.envelopes.payment:
            withheld = hours * np.nansum(self._rated_mw - self.envelope_mw[..., slot], axis=0)
            yield "capacity-limit", -withheld, -scenario.envelopes.payment * withheld

    def _month_due(self, ptu: int) -> float:
        """Return the part of a month that the run has covered, if that month or the run ends."""
        horizon = self._system.horizon
        _, (whole,), (left,) = months(horizon, range(ptu, ptu + 1))
        if left > 1 and ptu + 1 < len(horizon):
            return 0.0
        return float(min(whole - left + 1, ptu + 1) / whole)
