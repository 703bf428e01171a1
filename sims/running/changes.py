"""Inputs that an experimenter changes between two steps. The past stays as it was."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from flexcosim.sims.building.system import System, make_system
from flexcosim.sims.errors import InputError
from flexcosim.sims.results.folder import plain_scenario
from flexcosim.sims.scenario.load import load
from flexcosim.sims.scenario.schema import Scenario

# What the meters show changes at once. What has been traded for today stands until midnight.
_AT_ONCE = re.compile(
    r"market\.need_mw(\..*)?|prices\.imbalance(\..*)?"
    r"|(tso|dsos\.[^.]+)\.(load_profile|load_error)(\..*)?"
    r"|(tso\.wind|dsos\.[^.]+\.pv)\.[^.]+\.(profile|forecast_error)(\..*)?"
)
_AT_MIDNIGHT = re.compile(
    r"prices\.(energy|real_time|reserve_up|reserve_down)(\..*)?|weather\.outdoor_c(\..*)?"
    r"|(tso\.gencos|dsos\.[^.]+\.generators)\.[^.]+\.(bid|down_bid)(\..*)?"
    r"|dsos\.[^.]+\.(bid|max_import_mw|max_export_mw)(\..*)?"
)


def changed(system: System, overrides: Mapping[str, Any], ptu: int) -> System:
    """The system with these keys, which is to take over at the next midnight."""
    midnight_to_come = any(day.start >= ptu for day in system.horizon.days())
    for key in overrides:
        dotted = re.sub(r"\[(\d+)\]", r".\1", key)
        if _AT_ONCE.fullmatch(dotted):
            continue
        if not _AT_MIDNIGHT.fullmatch(dotted):
            raise InputError(
                f"{key} cannot change during a run. Prices, bids, needs, loads, the weather, wind, "
                "PV and a DSO's import and export limits can."
            )
        if not midnight_to_come:
            raise InputError(
                f"{key} would change with the next day, since today has been traded on it. But "
                "this is the run's last day."
            )
    loaded = load(plain_scenario(system.scenario), overrides)
    _check_prices(system.scenario, loaded.scenario)
    new = make_system(loaded.scenario, system.horizon, system.whole_day)
    # The yardsticks stay, or the days before and after would be counted in different money.
    return replace(
        new, price_unit=system.price_unit, end_price=system.end_price, mean_price=system.mean_price
    )


def show_at_once(system: System, new: System, ptu: int) -> None:
    """From this PTU on, the meters of `system` show what happens in `new`."""
    networks = [(system.transmission, new.transmission)]
    networks += [(dso.network, new.dsos[name].network) for name, dso in system.dsos.items()]
    for now, then in networks:
        now.actual_load[ptu:] = then.actual_load[ptu:]
        now.extra_load_mw[ptu:] = then.extra_load_mw[ptu:]
        now.table.actual_max_mw[ptu:] = then.table.actual_max_mw[ptu:]
    if system.prices.imbalance is not None and new.prices.imbalance is not None:
        system.prices.imbalance[ptu:] = new.prices.imbalance[ptu:]


def _check_prices(before: Scenario, after: Scenario) -> None:
    for name in ("energy", "imbalance", "real_time"):
        if (getattr(before.prices, name) is None) != (getattr(after.prices, name) is None):
            raise InputError(f"prices.{name} can change, but not come or go, during a run.")
