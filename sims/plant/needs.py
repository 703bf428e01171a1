"""The energy that owners need and do not get. The meters and the ideal planner count it alike."""

import numpy as np

from flexcosim.agents.devices.batteries import Batteries
from flexcosim.agents.devices.curtailable import Curtailable, CurtailableLoads
from flexcosim.agents.devices.evs import Evs
from flexcosim.agents.devices.fleet import Fleet
from flexcosim.agents.devices.heat_pumps import HeatPumps
from flexcosim.agents.devices.modelled import Modelled
from flexcosim.protocols.wire import Floats


def is_users_own(fleet: Fleet) -> bool:
    """Such a device misses the energy that it would take to keep the bounds of its envelope."""
    return not isinstance(fleet, Batteries | Curtailable | Evs | HeatPumps)


def has_own_envelope(fleet: Fleet) -> bool:
    return is_users_own(fleet) and not isinstance(fleet, Modelled)


def least_stored(fleet: Fleet, ptus: range) -> tuple[Floats, Floats]:
    """Return the energy that each device must hold as each PTU ends, and how often a lack counts.

    An EV's lack counts once, as it leaves. A building's counts for each hour that it lasts.
    """
    shape = len(fleet), len(ptus)
    if isinstance(fleet, Evs):
        leaves = np.ceil(fleet.departure)[:, None] == np.array(ptus) + 1
        return np.broadcast_to(fleet.least_mwh[:, None], shape), leaves.astype(float)
    if isinstance(fleet, HeatPumps):
        coldest = -(fleet.mwh_per_k * fleet.band_k)[:, None]
        return np.broadcast_to(coldest, shape), np.full(shape, fleet.hours)
    return np.zeros(shape), np.zeros(shape)


def firm_load_mwh(fleet: Fleet, ptus: range) -> Floats:
    """Return what each load needs in each PTU and may not have cut. It is lost if the supply is."""
    if isinstance(fleet, CurtailableLoads):
        return np.asarray(fleet.hours * fleet.baseline_mw[:, ptus] * (1 - fleet.share[:, None]))
    return np.zeros((len(fleet), len(ptus)))


def missed_mwh(fleet: Fleet, ptu: int, state: Floats, cut_off: bool) -> Floats:
    """Return what each device has missed in a PTU that has ended in `state`."""
    now = range(ptu, ptu + 1)
    least, counts = least_stored(fleet, now)
    lack = counts * np.maximum(least - fleet.energy_mwh(state)[:, None], 0)
    return np.asarray((lack + cut_off * firm_load_mwh(fleet, now))[:, 0])
