"""Buildings and greenhouses from their keys, and their temperature bands under each policy."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from flexcosim.agents.fsp.resources import Zones
from flexcosim.protocols.wire import Floats
from flexcosim.sims.building.devices.parameters import MINUTES_A_DAY, Parameters
from flexcosim.sims.errors import InputError
from flexcosim.sims.horizon import Horizon
from flexcosim.sims.scenario.fsps import Band, PolicySpec, Zone


def make_zones(
    given: Parameters[Zone],
    kind: type[Zones],
    outdoor_c: Floats | None,
    worth: Floats,
    policies: Sequence[PolicySpec],
) -> Zones:
    if outdoor_c is None:
        raise InputError(f"{given.key} needs the outdoor temperature: set weather.outdoor_c.")
    horizon = given.draws.horizon
    limits = np.empty((len(given.entries), 2, len(horizon)))
    for number, (entry, own) in enumerate(zip(given.entries, limits, strict=True)):
        own[:] = [[entry.min_c], [entry.max_c]]
        for place, band in enumerate(entry.bands):
            within = _within(band, horizon, f"{given.key}[{number}].bands[{place}]")
            own[:, within] = [[band.min_c], [band.max_c]]
    min_c, max_c = given.repeated(limits).swapaxes(0, 1)
    conductance, capacitance = map(given.column, ("conductance_mw_per_k", "capacitance_mwh_per_k"))
    for i in np.flatnonzero(capacitance / conductance < horizon.hours)[:1].tolist():
        hours = capacitance[i] / conductance[i]
        raise given.refusal(
            i, f"has a time constant of {hours:.2g} h, less than a PTU. Check its units"
        )
    initial = given.column("initial_c", (min_c[:, 0] + max_c[:, 0]) / 2)
    warmest = max_c.max(axis=1) + max((policy.widen_k for policy in policies), default=0)
    banded = max((band.max_c for policy in policies for band in policy.bands), default=-np.inf)
    return kind(
        hours=horizon.hours,
        names=given.names(),
        initial_state=initial,
        outdoor_c=outdoor_c,
        power_mw=given.column("max_heat_mw", np.array(np.inf)),
        cop=np.ones(initial.size),
        conductance_mw_per_k=conductance,
        capacitance_mwh_per_k=capacitance,
        setpoint_c=initial,
        band_k=np.maximum(warmest, banded) - initial,
        cold_price=np.zeros(initial.size),
        warm_price=np.zeros(initial.size),
        min_c=min_c,
        max_c=max_c,
        worth=worth,
    )


def under_policy(zones: Zones, policy: PolicySpec, key: str, horizon: Horizon) -> Zones:
    """Each day ends within the zones' own bands, from which the next day's schedule starts."""
    limits = np.array([zones.min_c - policy.widen_k, zones.max_c + policy.widen_k])
    for place, band in enumerate(policy.bands):
        named = np.array([band.zone in (None, name) for name in zones.names])
        within = named[:, None] & _within(band, horizon, f"{key}.bands[{place}]")
        limits[:, within] = [[band.min_c], [band.max_c]]
    last = [day[-1] for day in horizon.days()]
    limits[:, :, last] = zones.min_c[:, last], zones.max_c[:, last]
    return replace(zones, min_c=limits[0], max_c=limits[1])


def _within(band: Band, horizon: Horizon, key: str) -> NDArray[np.bool_]:
    """Which PTUs end within a band's hours."""
    start, end = (60 * at.hour + at.minute + at.second / 60 for at in (band.start, band.end))
    length, step = (end - start) % MINUTES_A_DAY, round(60 * horizon.hours)
    if -start % step > length:
        raise InputError(f"{key} lasts from {band.start} to {band.end}, where no PTU ends.")
    ends = horizon.local + horizon.step
    return np.asarray((60 * ends.hour + ends.minute - start) % MINUTES_A_DAY <= length)
