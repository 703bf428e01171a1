"""Refuses a scenario whose devices cannot fit in memory, before any of them is built.

The need that it counts is a lower bound, so nothing that would fit is refused.
"""

import sys
from contextlib import suppress
from pathlib import Path

import psutil

from flexcosim.sims.errors import InputError
from flexcosim.sims.horizon import Horizon
from flexcosim.sims.scenario.limits import count_devices
from flexcosim.sims.scenario.schema import Scenario

# These are bytes for each device and PTU.
_SERIES = {"batteries": 16, "pv": 8, "loads": 8, "evs": 0, "heat_pumps": 0}  # in the fleets
_ROW = 64  # in the table `devices`, which is in memory twice while its parts are joined
_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")


def all_devices(scenario: Scenario) -> int:
    return sum(count_devices(scenario, kind) for kind in _SERIES)


def least_bytes(scenario: Scenario, horizon: Horizon, tabled_ptus: int) -> int:
    """Return the need of the devices, if the rows of `tabled_ptus` are in memory at once."""
    return sum(
        count_devices(scenario, kind) * (series * len(horizon) + 2 * _ROW * tabled_ptus)
        for kind, series in _SERIES.items()
    )


def check_memory(scenario: Scenario, horizon: Horizon, tabled_ptus: int = 0) -> None:
    """Refuse devices that need more than this process can ever have."""
    need = least_bytes(scenario, horizon, tabled_ptus)
    if need and need > (limit := _most_bytes(need)):
        devices = all_devices(scenario)
        all_days = tabled_ptus > max(map(len, horizon.days()))
        raise InputError(
            f"{devices:,} devices over {len(horizon):,} PTUs need at least {need / 1e9:.1f} GB of "
            f"memory, but there are only {limit / 1e9:.1f} GB. Use fewer devices, or fewer or "
            "longer PTUs."
            + " A run with `out` needs less, as it keeps its days on disk."
            * all_days
        )


def _most_bytes(need: int) -> int:
    """Return the tightest of the limits of the machine, the container and the process."""
    limits = [psutil.virtual_memory().total]
    with suppress(OSError, ValueError):  # there is no container, or its limit is "max"
        limits.append(int(_CONTAINER_LIMIT.read_text()))
    most: int = min(limits)
    if need > most:
        most += psutil.swap_memory().total
    if sys.platform == "linux" and (own := psutil.Process().rlimit(psutil.RLIMIT_AS)[0]) > 0:
        most = min(most, own)
    return most
