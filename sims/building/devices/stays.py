"""EVs from their keys: each vehicle's stays within the horizon."""

from collections.abc import Iterator
from datetime import datetime, time, timedelta

import numpy as np

from flexcosim.agents.devices.evs import Evs
from flexcosim.protocols.wire import Floats
from flexcosim.sims.building.devices.parameters import MINUTES_A_DAY, Parameters
from flexcosim.sims.errors import InputError
from flexcosim.sims.horizon import Horizon
from flexcosim.sims.scenario.devices import Ev

Stay = tuple[int, datetime, datetime]  # the vehicle, its arrival and its departure


def make_evs(given: Parameters[Ev]) -> Evs:
    horizon = given.draws.horizon
    stays = [
        (vehicle, arrival, departure)
        for vehicle, arrival, departure in _stays(given)
        if _in_ptus(arrival, horizon) < len(horizon) and _in_ptus(departure, horizon) > 0
    ]
    dated = all(isinstance(entry.arrival, datetime) for entry in given.entries)
    if dated and all(_in_ptus(came, horizon) >= horizon.simulated for _, came, _ in stays):
        raise InputError(f"{given.key}: no stay overlaps the horizon.")
    vehicles = np.array([stay[0] for stay in stays], np.int64)
    arrival = np.array([_in_ptus(came, horizon) for _, came, _ in stays])
    departure = np.array([_in_ptus(leaves, horizon) for _, _, leaves in stays])
    least, expected, most = (energy[vehicles] / 1000 for energy in _energies_kwh(given))
    power = given.column("power_kw")[vehicles] / 1000
    efficiency = given.column("efficiency")[vehicles]
    per_ptu = power * efficiency * horizon.hours
    reach = per_ptu * (departure - arrival)
    least = np.where(arrival < horizon.simulated, least, np.minimum(least, reach))
    for i in np.flatnonzero(reach < least - 1e-9)[:1].tolist():
        vehicle, came, leaves = stays[i]
        raise given.refusal(
            vehicle,
            f"needs {1000 * least[i]:.4g} kWh by {leaves:%Y-%m-%d %H:%M} but can take "
            f"{1000 * reach[i]:.4g} kWh at {1000 * power[i]:.4g} kW after {came:%H:%M}",
        )
    names = given.names()
    return Evs(
        hours=horizon.hours,
        names=[f"{names[vehicle]} {came:%Y-%m-%d %H:%M}" for vehicle, came, _ in stays],
        # A stay that began before the run has followed its baseline so far.
        initial_state=np.minimum(expected, per_ptu * np.maximum(-arrival, 0)),
        vehicle=np.unique(vehicles, return_inverse=True)[1],
        arrival=arrival,
        departure=departure,
        power_mw=power,
        efficiency=efficiency,
        least_mwh=least,
        expected_mwh=expected,
        max_mwh=most,
        shortfall_price=given.column("shortfall_price")[vehicles],
        midnight_price=given.column("midnight_price")[vehicles],
    )


def _energies_kwh(given: Parameters[Ev]) -> tuple[Floats, Floats, Floats]:
    """The three share one draw, so that ordered ranges give ordered values."""
    expected = given.column("expected_kwh", stream="energy")
    least, most = (given.column(key, expected, "energy") for key in ("least_kwh", "max_kwh"))
    for i in np.flatnonzero((least > expected) | (expected > most))[:1].tolist():
        values = f"{least[i]:.4g}, {expected[i]:.4g} and {most[i]:.4g}"
        raise given.refusal(i, f"needs least_kwh <= expected_kwh <= max_kwh, but has {values}")
    return least, expected, most


def _stays(given: Parameters[Ev]) -> Iterator[Stay]:
    """In local wall-clock time, from the day before the horizon."""
    horizon = given.draws.horizon
    local = horizon.local
    first = datetime.combine(local[0].date(), time())
    days = range(-1, (local[-1].date() - first.date()).days + 1)
    arrivals, departures = given.column("arrival"), given.column("departure")
    entries = [entry for entry in given.entries for _ in range(entry.count)]
    for vehicle, entry in enumerate(entries):
        if isinstance(entry.arrival, datetime) and isinstance(entry.departure, datetime):
            came, leaves = (
                moment.astimezone(horizon.zone) if moment.tzinfo else moment
                for moment in (entry.arrival, entry.departure)
            )
            if _in_ptus(leaves, horizon) <= _in_ptus(came, horizon):
                raise given.refusal(vehicle, f"leaves at {entry.departure}, before it has come")
            yield vehicle, came, leaves
        elif isinstance(entry.arrival, datetime) or isinstance(entry.departure, datetime):
            raise given.refusal(vehicle, "needs a date with both arrival and departure, or neither")
        else:
            length = (departures[vehicle] - arrivals[vehicle]) % MINUTES_A_DAY or MINUTES_A_DAY
            for day in days:
                arrival = first + timedelta(days=day, minutes=arrivals[vehicle])
                yield vehicle, arrival, arrival + timedelta(minutes=length)


def _in_ptus(local: datetime, horizon: Horizon) -> float:
    seconds = local.replace(tzinfo=horizon.zone).timestamp() - horizon.first_second
    return seconds / horizon.step.total_seconds()
