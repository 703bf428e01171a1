"""The headline figures of a simulation, all computed from its tables."""

from typing import Any

import pandas as pd

from flexcosim.sims.results.checks import check_books
from flexcosim.sims.results.days import DAY_TABLES
from flexcosim.sims.results.fsps import service_summary
from flexcosim.sims.results.households import household_summary
from flexcosim.sims.results.instruments import instrument_summary
from flexcosim.sims.results.surprises import surprise_summary
from flexcosim.sims.scenario.schema import Scenario


def summarise(tables: dict[str, pd.DataFrame], hours: float) -> dict[str, Any]:
    """Compute the summary from the tables that `Days.reduce` gives, and their `accounts`."""
    market, broken, dsos = tables["market"], tables["violation_days"], tables.get("dsos")
    parts = tables["cost_days"].groupby("part", sort=False)["cost"].sum()

    def energy(power_mw: pd.Series) -> float:
        return hours * float(power_mw.abs().sum())

    through_dsos, through_aggregators, shed = 0.0, 0.0, 0.0
    if dsos is not None:
        through_dsos, shed = energy(dsos["delivered_mw"]), energy(dsos["unserved_mw"])
    if (aggregators := tables.get("aggregator_days")) is not None:
        under_dsos = aggregators["parent"].isin(tables["dsos"]["dso"])
        through_aggregators = float(aggregators["flexibility_mwh"][under_dsos].sum())
    # These parts of the summary only add rows up, so rows by day serve as well as rows by PTU.
    tables = tables | {
        name: tables[DAY_TABLES[name]]
        for name in ("ledger", "connections", "messages")
        if DAY_TABLES[name] in tables
    }
    return {
        "ptus": len(market),
        "cost": float(parts.sum()),
        **{f"cost_{part}": float(cost) for part, cost in parts.items()},
        **_system_cost(tables),
        "need_up_mwh": energy(market["need_mw"].clip(lower=0)),
        "need_down_mwh": energy(market["need_mw"].clip(upper=0)),
        "dso_flexibility_mwh": through_dsos,
        "aggregator_flexibility_mwh": through_aggregators,
        "unserved_mwh": energy(market["unserved_mw"]) + energy(market["surplus_mw"]) + shed,
        "balance_error_mw": float(market["balance_error_mw"].abs().max()),
        **count_violations(broken["kind"], broken["violations"]),
        **_loading(tables, hours),
        **instrument_summary(tables),
        **household_summary(tables),
        **_reserve(tables),
        **schedule_summary(tables),
        **day_ahead_summary(tables),
        **service_summary(tables, hours),
        **surprise_summary(tables),
        **_cleared_days(tables),
        "unconverged_ptus": int((~market["converged"]).sum()),
        "rounds_median": float(market["rounds"].median()),
        "rounds_max": int(market["rounds"].max()),
        **traffic(tables["messages"]),
        **_mishaps(tables),
        "settlement_residual": float(tables["accounts"]["balance"].sum()),
        **check_books(tables, hours),
    }


def _system_cost(tables: dict[str, pd.DataFrame]) -> dict[str, float]:
    if "system_cost_days" not in tables:
        return {}
    ledger, slack = tables["ledger"], tables.get("solver_slack")
    return {
        "system_cost": float(tables["system_cost_days"]["cost"].sum()),
        "solver_slack": 0.0 if slack is None else float(slack["amount"].sum()),
        "make_whole": float(ledger["amount"][ledger["kind"] == "make-whole"].sum()),
    }


def _loading(tables: dict[str, pd.DataFrame], hours: float) -> dict[str, float | None]:
    """Sum up the loading of the feeders' lines. The peak is None if none has a rating."""
    if (feeders := tables.get("feeders")) is None:
        return {"peak_loading": None, "overload_hours": 0.0}
    loading = feeders["loading"].dropna()
    return {
        "peak_loading": float(loading.max()) if len(loading) else None,
        "overload_hours": hours * feeders["ptu"][feeders["overloaded"]].nunique(),
    }


def _cleared_days(tables: dict[str, pd.DataFrame]) -> dict[str, int]:
    if (days := tables.get("cleared_days")) is None:
        return {}
    unconverged = int((~days["converged"]).sum())
    return {"day_ahead_rounds": int(days["rounds"].max()), "unconverged_days": unconverged}


def quiet_figures(scenario: Scenario, whole_day: bool) -> dict[str, Any]:
    """What stands where nothing was offered or lost, so that keys do not depend on the wire."""
    found: dict[str, Any] = {}
    if whole_day and (scenario.aggregators or any(dso.households for dso in scenario.dsos)):
        found |= {"reserve_up_mwh": 0.0, "reserve_down_mwh": 0.0, "aggregation_error": None}
        found |= {"aggregation_rounds": 0, "unconverged_plans": 0, "unsafe_baselines": 0}
    if scenario.faults.present:
        found |= {"undelivered_messages": 0, "fallbacks": 0}
        found |= {"fault_cost": 0.0} if scenario.faults.measure_cost else {}
    return found


def count_violations(kinds: pd.Series, each: pd.Series | int = 1) -> dict[str, int]:
    """Count the broken limits of each kind, where a row stands for `each` of them."""
    return {f"{k}_violations": int((each * (kinds == k)).sum()) for k in ("device", "grid")}


def day_ahead_summary(tables: dict[str, pd.DataFrame]) -> dict[str, Any]:
    """Of the exchanges that DSOs lead, or under an instrument their connections."""
    if (table := tables.get("aggregation")) is None:
        return {}
    if (payments := tables.get("payments")) is not None:
        unsafe = payments[~payments["baseline_within_limits"]].groupby(["ptu", "dso"])
        top = table[table["aggregator"].isin(payments["aggregator"])]
        return _exchanges(top) | {"unsafe_baselines": len(unsafe)}
    leaders = tables["connections"]["connection"] if "connections" in tables else ()
    top = table[table["parent"].isin(leaders)]
    return _exchanges(top) if len(top) else {}


def _exchanges(top: pd.DataFrame) -> dict[str, Any]:
    return {
        "aggregation_error": float(top["aggregation_error"].max()),
        "aggregation_rounds": int(top["rounds"].max()),
        "unconverged_plans": len(top[~top["converged"]].groupby(["ptu", "parent"])),
    }


def schedule_summary(tables: dict[str, pd.DataFrame]) -> dict[str, float]:
    """The volumes of the prosumers' request and its parts, and the largest gap of any MILP."""
    found = {}
    if (days := tables.get("prosumer_days")) is not None:
        parts = ("request", "day_ahead", "real_time", "rest")
        found = {f"{part}_mwh": float(days[f"{part}_mwh"].sum()) for part in parts}
    gaps = [
        float(tables[name]["gap"].max())
        for name in ("prosumer_days", "dso_schedules")
        if name in tables
    ]
    return found | ({"milp_gap": max(gaps)} if gaps else {})


def _reserve(tables: dict[str, pd.DataFrame]) -> dict[str, float]:
    if "payments" not in tables:
        return {}
    orders = tables["order_days"]
    top = orders[orders["aggregator"].isin(tables["payments"]["aggregator"])]
    return {key: float(top[key].sum()) for key in ("reserve_up_mwh", "reserve_down_mwh")}


def _mishaps(tables: dict[str, pd.DataFrame]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    mail = tables["messages"]
    if undelivered := int(mail["messages"][~mail["delivered"]].sum()):
        used = tables["fallback_days"]["fallbacks"].sum() if "fallback_days" in tables else 0
        found = {"undelivered_messages": undelivered, "fallbacks": int(used)}
    if (budget := tables.get("privacy_budget")) is not None:
        spent = float(budget.groupby("aggregator")["epsilon"].sum().max())
        found["privacy_budget"] = None if (budget["uncovered"] != "").any() else spent
    return found


def traffic(messages: pd.DataFrame) -> dict[str, int]:
    """What the parties told each other, without their own clocks, meters and switches."""
    shared = messages[~messages["local"]]
    return {"messages": int(shared["copies"].sum()), "bytes": int(shared["bytes"].sum())}


def balances(ledger: pd.DataFrame) -> pd.DataFrame:
    """What each account gained, by kind of payment."""
    sides = [
        pd.DataFrame(
            {"account": ledger[side], "kind": ledger["kind"], "balance": sign * ledger["amount"]}
        )
        for side, sign in (("payee", 1), ("payer", -1))
    ]
    return pd.concat(sides).groupby(["account", "kind"], as_index=False)[["balance"]].sum()
