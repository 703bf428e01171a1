"""The tables that a report prints, and that commands print too."""

import math

import pandas as pd

from flexcosim.sims.report.figures.comparison import case_labels, label_columns, with_yardsticks
from flexcosim.sims.report.figures.sweep import HEADLINES
from flexcosim.sims.report.words import with_interval
from flexcosim.sims.results.days import DAY_TABLES

# Each column's heading, factor and format.
_COMPARED = {
    "saving": ("saving", 1, "money"),
    "saving_ci": ("+/- ", 1, "money"),
    "share": ("share %", 100, "z.1f"),
    "share_ci": (" +/-", 100, ".1f"),
    "peak_loading": ("peak %", 100, ".0f"),
    "overload_hours": ("overload h", 1, ".3g"),
    "solver_slack": ("slack", 1, "money"),
    "cost": ("cost", 1, ",.0f"),
    "gap": ("gap %", 100, "+.2f"),
    "gap_ci": ("+/-", 100, ".2f"),
    "dso_flexibility_mwh": ("flex MWh", 1, ".1f"),
    "unserved_mwh": ("unserved", 1, ".2f"),
    "grid_violations": ("grid viol.", 1, "g"),
    "device_violations": ("device viol.", 1, "g"),
    "aggregation_error": ("agg. error", 1, ".3f"),
    "rounds_median": ("rounds", 1, "g"),
    "messages": ("messages", 1, ",.0f"),
    "bytes": ("MB", 1e-6, ".1f"),
    "fallbacks": ("fallbacks", 1, "g"),
    "seconds": ("s", 1, ".0f"),
    "leakage": ("leakage", 1, ".2f"),
}
_BRIEF = {
    "Share of\nideal (%)": ("share", 100, "z.0f"),
    "Peak feeder\nloading (%)": ("peak_loading", 100, ".0f"),
    "Overload\n(hours)": ("overload_hours", 1, ".3g"),
    "Broken\ngrid\nlimits": ("grid_violations", 1, ",.1f"),
    "Missed\n(kWh)": ("household_missed_mwh", 1000, ",.1f"),
    "Leakage\n(%)": ("leakage", 100, ".0f"),
}


def compared(tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
    table = with_yardsticks(tables)
    shown = table[label_columns(table)].copy()
    largest = table["saving"].abs().max() if "saving" in table else 0
    decimals = 3 - math.floor(math.log10(largest)) if largest > 0 else 0
    for column, (heading, factor, form) in _COMPARED.items():
        form = f"z,.{min(max(decimals, 0), 9)}f" if form == "money" else form
        if column in table:
            shown[heading] = [format(factor * v, form) if v == v else "-" for v in table[column]]
    return shown


def compared_briefly(tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """The few columns that answer: what does it save, is it safe, and what does it give away?"""
    table = with_yardsticks(tables)
    shown = {"Case" if "case" in table else "Scheme": case_labels(table)}
    if "case" in table:
        costs = table.iloc[:, :4].merge(tables["intervals"].query("key == 'system_cost'"), "left")
        pairs = zip(costs["case"], costs["baseline"], _intervals(costs, "difference"), strict=True)
        shown["Extra cost\n(money)"] = ["baseline" if a == b else text for a, b, text in pairs]
    elif "saving" in table and table["saving"].count():
        shown["Saving\n(money)"] = _intervals(table, "saving")
    else:
        shown["Cost\n(money)"] = _intervals(
            table, "system_cost" if "system_cost" in table else "cost"
        )
    if "household_missed_mwh" in table and not table["household_missed_mwh"].any():
        table = table.drop(columns="household_missed_mwh")
    for heading, (column, factor, form) in _BRIEF.items():
        if (values := table.get(column)) is not None and values.count():
            shown[heading] = [
                format(factor * v, form).removesuffix(".0") if v == v else "-" for v in values
            ]
    return pd.DataFrame(shown)


def _intervals(table: pd.DataFrame, column: str) -> list[str]:
    pairs = table.reindex(columns=[column, f"{column}_ci"]).itertuples(index=False)
    return [with_interval(mean, half) if mean == mean else "-" for mean, half in pairs]


def swept(runs: pd.DataFrame) -> pd.DataFrame:
    return runs[[*runs.loc[:, :"status"], *(key for key in HEADLINES if key in runs)]]


def listings(tables: dict[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
    """By heading."""
    found = {}
    if "comparison" in tables:
        found["The comparison"] = compared(tables)
    if (runs := tables.get("runs")) is not None:
        if "status" in runs:
            found["Runs"] = swept(runs)
        labels = [*runs.loc[:, :"seed"], "error"]
        found["Failed runs"] = runs.loc[runs["error"] != "", labels]
    for name in ("violations", "fallbacks", "surprises"):
        if name in tables:
            found[name.capitalize()] = tables[name].drop(columns="time")
        elif (days := tables.get(DAY_TABLES[name])) is not None:
            found[f"{name.capitalize()} by day"] = days.drop(columns="time")
    if "accounts" in tables:
        kinds = tables["accounts"].pivot(index="account", columns="kind", values="balance")
        money = kinds.assign(total=kinds.sum(axis=1)).map(lambda v: f"{v:z,.2f}" if v == v else "")
        found["What each account gained"] = money.reset_index()
    return {heading: table for heading, table in found.items() if len(table)}
