"""Reduces a run's tables to totals and extremes by day. docs/results.md describes the columns.

The summary is computed from these tables under either `output.detail`, so it cannot depend on it.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from flexcosim.protocols.bus import TSO
from flexcosim.sims.horizon import Horizon

Frames = dict[str, pd.DataFrame]
WORST = "worst_day_"  # before the name of a table: its rows of the worst day
NEEDS_FULL = 'needs output.detail = "full", but this run has "days", which keeps totals by day'
_NEAR_MW = 1e-5  # as near to a limit or a promise as the plant's meters tell

# These have a row for each day or rare event, or for each PTU and operator or FSP.
_WHOLE = (
    *("market", "dsos", "dimming", "fsps", "households", "aggregation", "payments", "fsp_cases"),
    *("dso_schedules", "cleared_days", "solver_slack", "concessions", "changes", "protections"),
    "privacy_budget",
)
# Each new table has its source, the columns that group its rows, and for each of its own columns
# an operation and what that is applied to. "hours" is the sum times the length of a PTU.
_REDUCED = {
    "aggregator_days": (
        "aggregators",
        "aggregator parent",
        "energy_mwh hours power_mw, min_mw min power_mw, max_mw max power_mw, "
        "flexibility_mwh hours |delivered_mw|",
    ),
    "device_days": (
        "devices",
        "aggregator kind",
        "energy_mwh hours power_mw, min_state min state, max_state max state",
    ),
    "unit_days": ("units", "operator unit", "output_mwh hours output_mw, max_mw max output_mw"),
    "bus_days": (
        "buses",
        "operator bus",
        "load_mwh hours load_mw, unserved_mwh hours unserved_mw, "
        "min_voltage_pu min voltage_pu, max_voltage_pu max voltage_pu",
    ),
    "line_days": (
        "lines",
        "operator from_bus to_bus",
        "flow_mwh hours flow_mw, max_flow_mw max |flow_mw|, max_loading max loading",
    ),
    "connection_days": (
        "connections",
        "connection",
        "held_hours hours held, dimmed_hours hours dimmed",
    ),
    "order_days": (
        "orders",
        "aggregator",
        "reserve_up_mwh hours reserve_up_mw, reserve_down_mwh hours reserve_down_mw",
    ),
    "shortfall_days": (
        "shortfalls",
        "aggregator parent",
        "off_plan_mwh hours off_plan_mw, reserve_sold_ptus sum sold, reserve_held_ptus sum kept, "
        "missed_cost sum missed_cost",
    ),
    "prosumer_days": (
        "prosumers",
        "aggregator",
        "request_mwh hours |request_mw|, day_ahead_mwh hours |day_ahead_mw|, "
        "real_time_mwh hours |real_time_mw|, rest_mwh hours |rest_mw|, gap max gap",
    ),
    "strategy_days": (
        "strategies",
        "party",
        "profit sum profit, market_profit sum market_profit, "
        "max_markup_up max markup_up, max_markup_down max markup_down",
    ),
    "cost_days": ("costs", "part", "cost sum cost"),
    "system_cost_days": ("system_costs", "part", "cost sum cost"),
    "ledger_days": ("ledger", "kind payer payee", "mwh sum mwh, amount sum amount"),
    "message_days": (
        "messages",
        "stage type local delivered",
        "messages sum rows, copies sum copies, bytes sum bytes",
    ),
    "violation_days": (
        "violations",
        "kind party element limit",
        "violations sum rows, max_excess max excess",
    ),
    "fallback_days": ("fallbacks", "stage party rule", "fallbacks sum rows"),
    "surprise_days": ("surprises", "party kind", "events sum rows"),
}
DAY_TABLES = {source: name for name, (source, _, _) in _REDUCED.items()}


def keeps_days(scenario: Mapping[str, Any]) -> bool:
    """Tell whether a stored scenario has the detail "days". Early versions have no such key."""
    return bool(scenario.get("output", {}).get("detail") == "days")


class Days:
    """The local days of a horizon, by which it reduces the tables of one day or of many."""

    def __init__(self, horizon: Horizon) -> None:
        self.ptus = horizon.days()
        self._hours, self._starts = horizon.hours, horizon.starts.as_unit("ns").array
        self._first = np.repeat([day.start for day in self.ptus], list(map(len, self.ptus)))

    def reduce(self, tables: Mapping[str, pd.DataFrame]) -> Frames:
        """Return the tables of the detail "days", without those of the worst day."""
        found = {name: tables[name] for name in tables if name in _WHOLE}
        if "dsos" in tables:
            found["feeders"] = _feeders(tables)
        for name, (source, keys, columns) in _REDUCED.items():
            if source in tables:
                found[name] = self._by_day(source, tables[source], keys.split(), columns)
        return found

    def with_worst(self, tables: Mapping[str, pd.DataFrame]) -> Frames:
        """Reduce the tables of a whole run, and add those of its worst day with their messages."""
        found = self.reduce(tables) | {"accounts": tables["accounts"]}
        _, ptus = self.worst(found)
        for name, table in by_ptu_only(tables, messages=True).items():
            if "ptu" in table:
                found[WORST + name] = table[table["ptu"].isin(ptus)]
        return found

    def worst(self, totals: Mapping[str, pd.DataFrame]) -> tuple[tuple[float, ...], range]:
        """Find the first day with the highest loading, and return its rank and its PTUs from 1.

        The largest import or export decides between equal loadings, and where no line is rated.
        Without a feeder it is the first day.
        """
        if (feeders := totals.get("feeders")) is None:
            return (0.0,), range(1, self.ptus[0].stop + 1)
        loading = np.nan_to_num(feeders["loading"].to_numpy(), nan=-np.inf)
        power, ptus = np.abs(feeders["import_mw"].to_numpy()), feeders["ptu"].to_numpy()
        row = np.lexsort((-ptus, power, loading))[-1]
        first = self._first[ptus[row] - 1]
        stop = np.searchsorted(self._first, first, "right")
        return (loading[row], power[row]), range(first + 1, stop + 1)

    def _by_day(self, name: str, table: pd.DataFrame, keys: list[str], spec: str) -> pd.DataFrame:
        day = self._first[table["ptu"].to_numpy() - 1]
        labels = {key: table[key].to_numpy() for key in keys}
        groups, rows = _grouped([day, *labels.values()])
        found = {"ptu": day[rows] + 1, "time": self._starts[day[rows]]}
        found |= {key: values[rows] for key, values in labels.items()}
        derived = _derived(name, table)
        for column, how, source in map(str.split, spec.split(",")):
            values = np.asarray(derived[source] if source in derived else table[source.strip("|")])
            values = np.abs(values) if source.startswith("|") else values
            total = _over(groups, rows.size, how, values)
            found[column] = self._hours * total if how == "hours" else total
        return pd.DataFrame(found)


def by_ptu_only(tables: Mapping[str, pd.DataFrame], messages: bool = False) -> Frames:
    """Return the tables that the detail "days" keeps for the worst day alone."""
    kept = (name for name in tables if name not in _WHOLE and (messages or name != "messages"))
    return {name: tables[name] for name in kept}


def held_back(connections: pd.DataFrame) -> NDArray[np.bool_]:
    """Tell in which rows a connection is at its envelope's limit, which an idle one never is."""
    power, most, least = (
        connections[column].to_numpy() for column in ("power_mw", "max_import_mw", "max_export_mw")
    )
    at_limit = (most - power < _NEAR_MW) | (least + power < _NEAR_MW)
    return np.asarray(at_limit & (np.abs(power) > _NEAR_MW))


def _derived(name: str, table: pd.DataFrame) -> dict[str, Any]:
    """Return what is summed or compared but is no column of the table."""
    if name == "connections":
        return {
            "held": held_back(table),
            "dimmed": np.isfinite(table["device_limit_mw"].to_numpy()),
        }
    if name == "shortfalls":
        sold, held = table["reserve_sold_mw"].to_numpy(), table["reserve_held_mw"].to_numpy()
        return {
            "off_plan_mw": (table["replanned_mw"] + table["undelivered_mw"]).abs(),
            "sold": sold > _NEAR_MW,
            "kept": (sold > _NEAR_MW) & (held > sold - _NEAR_MW),
        }
    # A table that was summed as it was written says in `rows` how many each of its rows stands for.
    return {} if "rows" in table else {"rows": np.ones(len(table), np.int64)}


def _feeders(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """Return each feeder's import, highest loading and extreme voltages in each PTU."""
    dsos, lines, buses, broken = (tables[n] for n in ("dsos", "lines", "buses", "violations"))
    first, names = dsos["ptu"].min(), pd.Index([TSO, *dsos["dso"].unique()])
    size = (dsos["ptu"].max() + 1 - first) * len(names)

    def places(table: pd.DataFrame, operator: str) -> NDArray[np.intp]:
        codes, seen = pd.factorize(table[operator].to_numpy())
        return np.asarray(
            (table["ptu"].to_numpy() - first) * len(names) + names.get_indexer(seen)[codes]
        )

    own, of_lines, of_buses = places(dsos, "dso"), *(places(t, "operator") for t in (lines, buses))
    volts, overloads = buses["voltage_pu"].to_numpy(), broken[broken["limit"] == "rating_mva"]
    return pd.DataFrame(
        {
            **{column: dsos[column] for column in ("ptu", "time", "dso", "import_mw")},
            "loading": _over(of_lines, size, "max", lines["loading"].to_numpy())[own],
            "min_voltage_pu": _over(of_buses, size, "min", volts)[own],
            "max_voltage_pu": _over(of_buses, size, "max", volts)[own],
            "overloaded": np.isin(own, places(overloads, "party")),
        }
    )


def _grouped(keys: Sequence[NDArray[Any]]) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Number the groups of equal keys as they appear. Return each row's, and a row of each."""
    joined = np.zeros(len(keys[0]), np.int64)
    for key in keys:
        codes, seen = pd.factorize(key, use_na_sentinel=False)
        joined = joined * len(seen) + codes
    groups, seen = pd.factorize(joined)
    rows = np.empty(len(seen), np.intp)
    rows[groups] = np.arange(groups.size)
    return groups, rows


def _over(groups: NDArray[np.intp], size: int, how: str, values: NDArray[Any]) -> NDArray[Any]:
    """Return each group's sum or extreme. Like pandas, it skips values that are not defined."""
    if how in ("min", "max"):
        found = np.full(size, np.nan)
        (np.fmin if how == "min" else np.fmax).at(found, groups, values)
        return found
    values = np.where(np.isnan(values), np.int64(0), values)
    found = np.zeros(size, values.dtype)
    np.add.at(found, groups, values)
    return found
