"""The tables that a report prints, and that commands print too."""

import math

import pandas as pd

from flexcosim.sims.report.figures.comparison import label_columns, with_yardsticks
from flexcosim.sims.report.figures.sweep import HEADLINES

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
    for name in ("violations", "fallbacks"):
        if name in tables:
            found[name.capitalize()] = tables[name].drop(columns="time")
    if "accounts" in tables:
        kinds = tables["accounts"].pivot(index="account", columns="kind", values="balance")
        money = kinds.assign(total=kinds.sum(axis=1)).map(lambda v: f"{v:z,.2f}" if v == v else "")
        found["What each account gained"] = money.reset_index()
    return {heading: table for heading, table in found.items() if len(table)}
