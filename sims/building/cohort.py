"""Which aggregators are stepped together, and their devices as one fleet of each type."""

from collections.abc import Sequence
from dataclasses import fields, replace
from itertools import chain
from typing import Any, TypeVar

import numpy as np

from flexcosim.agents.devices.batteries import Batteries
from flexcosim.agents.devices.curtailable import CurtailableLoads, CurtailablePv
from flexcosim.agents.devices.evs import Evs
from flexcosim.agents.devices.fleet import Fleet
from flexcosim.agents.devices.heat_pumps import HeatPumps
from flexcosim.protocols.wire import Ints
from flexcosim.sims.building.system import System

F = TypeVar("F", bound=Fleet)

KINDS = (Batteries, Evs, HeatPumps, CurtailablePv, CurtailableLoads)  # in the order of a home's
_COMMON = ("hours", "ends_day", "outdoor_c")  # the fields that have no entry for each device
_MOST_DEVICES = 8  # of one member, since all rows are as long as the longest
_LEAST_MEMBERS = 2


def cohort_of(system: System) -> list[str]:
    """Return the small aggregators with built-in devices alone, no children and no surprise."""
    if system.choices.ideal or system.scenario.protections.epsilon or not system.whole_day:
        return []
    names = [
        name
        for name, node in system.tree.nodes.items()
        if 0 < sum(fleet.devices for fleet in node.fleets) <= _MOST_DEVICES
        and all(type(fleet) in KINDS for fleet in node.fleets)
        and not (node.surprises or system.tree.children(name) or name in system.providers)
    ]
    return names if len(names) >= _LEAST_MEMBERS else []


def talks_as_cohort(system: System) -> bool:
    """A member that may miss a message, or speaks through a guard, must answer for itself."""
    keys = system.scenario.protections
    return not (
        system.scenario.faults.present
        or keys.masked_sums
        or keys.own
        or system.protections.withheld
    )


def merged(fleets: Sequence[F]) -> F:
    changes: dict[str, Any] = {"names": list(chain.from_iterable(f.names for f in fleets))}
    for name in _by_device(fleets[0]):
        parts = [(np.asarray(getattr(fleet, name)), len(fleet)) for fleet in fleets]
        changes[name] = np.concatenate([np.broadcast_to(a, (n, *a.shape[1:])) for a, n in parts])
    return replace(fleets[0], **changes)


def only(fleet: F, rows: Ints) -> F:
    if rows.size == len(fleet):
        return fleet
    changes = {name: getattr(fleet, name)[rows] for name in _by_device(fleet)}
    return replace(fleet, names=[fleet.names[row] for row in rows], **changes)


def _by_device(fleet: Fleet) -> list[str]:
    return [field.name for field in fields(fleet) if field.name not in ("names", *_COMMON)]
