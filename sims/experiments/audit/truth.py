"""What really was, for scoring alone."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from flexcosim.agents.devices.batteries import Batteries
from flexcosim.agents.devices.evs import Evs
from flexcosim.sims.building.tree import Node
from flexcosim.sims.horizon import Horizon
from flexcosim.sims.plant.prosumer_site import ProsumerSite

_COLUMNS = [
    "aggregator",
    "device",
    "kind",
    "power_mw",
    "capacity_mwh",
    "arrival",
    "departure",
    "start",
]


@dataclass(frozen=True, kw_only=True)
class Truth:
    """Of one subject on one day."""

    subject: str
    tables: Mapping[str, pd.DataFrame]  # the run's, cut to the day
    devices: pd.DataFrame  # its own and all below it. Times are PTUs, or NaN outside the day


def describe_devices(nodes: list[Node], day: range, horizon: Horizon) -> pd.DataFrame:
    rows = [{"aggregator": n.name, **row} for n in nodes for row in _devices(n, day, horizon)]
    return pd.DataFrame(rows, columns=_COLUMNS)


def public_counts(devices: pd.DataFrame) -> dict[str, int]:
    counted = {
        "arrivals": "arrival",
        "departures": "departure",
        "batteries": "capacity_mwh",
        "appliances": "start",
    }
    return {name: int(devices[column].count()) for name, column in counted.items()}


def _devices(node: Node, day: range, horizon: Horizon) -> Iterator[dict[str, Any]]:
    def ptu(time: float) -> float:
        return np.floor(time) + 1 if day.start + 1 <= time < day.stop - 1 else np.nan

    for fleet in node.fleets:
        for row in fleet.present(day).tolist():
            facts = {}
            if isinstance(fleet, Batteries):
                facts = {"power_mw": fleet.power_mw[row], "capacity_mwh": fleet.capacity_mwh[row]}
            elif isinstance(fleet, Evs):
                facts = {
                    "power_mw": fleet.power_mw[row],
                    "arrival": ptu(fleet.arrival[row]),
                    "departure": ptu(fleet.departure[row]),
                }
            yield {"device": fleet.names[row], "kind": fleet.kind, **facts}
    if node.appliances:
        site = ProsumerSite(*node.appliances, horizon)
        for start, name in zip(site.open_day(day).start, site.names, strict=False):
            yield {"device": name, "kind": "appliance", "start": day.start + start + 1}
