"""Why a connection's limit cannot be kept: its devices need more than it lets through."""

from collections.abc import Iterator

import numpy as np

from flexcosim.agents.aggregation.offers import accumulated
from flexcosim.agents.devices.envelope import Stores
from flexcosim.protocols.wire import Floats
from flexcosim.sims.building.system import System
from flexcosim.sims.plant.sites import Sites

_NOISE_MWH = 1e-6
_NAMED = 3  # devices in a message


def short_connections(feeders: System, sites: Sites, day: range) -> Iterator[tuple[int, str, str]]:
    """Yield the slot from which each such connection falls short, its name, and the cause."""
    horizon, tree = feeders.horizon, feeders.tree
    for name, node in tree.nodes.items():
        limit_mw = node.max_mw[day.start : day.stop + feeders.ahead]
        if name in feeders.providers or not np.isfinite(limit_mw).all():
            continue
        behind = [sites.devices_of(n) for n in (name, *tree.below(name))]
        by_end, by_start = np.concatenate([_taken_mwh(stores) for stores, _ in behind], axis=1)
        passed = np.append(0, horizon.hours * limit_mw.cumsum())
        short = (by_end.sum(axis=0) - passed) - (by_start.sum(axis=0) - passed)[: len(day), None]
        first, end = np.unravel_index(np.triu(short, 1).argmax(), short.shape)
        if end <= first or short[first, end] < _NOISE_MWH:
            continue
        needs = by_end[:, end] - by_start[:, first]
        names = np.concatenate([names for _, names in behind])
        largest = [names[i] for i in np.argsort(-needs, kind="stable") if needs[i] > _NOISE_MWH]
        who = ", ".join(largest[:_NAMED]) + f" and {len(largest) - _NAMED} more" * (
            len(largest) > _NAMED
        )
        start = horizon.local[day[first]]
        yield (
            int(first),
            name,
            f"{who} need{'s' * (len(largest) == 1)} {1000 * needs.sum():.4g} kWh in the "
            f"{horizon.hours * (end - first):g} hours from {start:%H:%M}, and the connection lets "
            f"{1000 * (passed[end] - passed[first]):.4g} kWh through",
        )


def _taken_mwh(stores: Stores) -> Floats:
    """The least and the most that each device can have taken by each edge of a PTU."""
    emptiest, fullest = (accumulated(stores, energy) for energy in stores.extremes())
    return np.pad([emptiest, np.maximum(fullest, emptiest)], [(0, 0), (0, 0), (1, 0)])
