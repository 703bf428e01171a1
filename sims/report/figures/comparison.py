"""Schemes, methods and protections side by side."""

import pandas as pd

from flexcosim.sims.report import traces as draw
from flexcosim.sims.report.chart import Spec, chart, given
from flexcosim.sims.report.figures.privacy import secret_name
from flexcosim.sims.report.stored import Stored
from flexcosim.sims.report.style import BLUE, INK, RED, palette

_GAP = "Cost above monolithic (%)"
_WITHOUT_METHOD = ("monolithic", "none")
_SYMBOLS = ("circle", "square", "diamond", "triangle-up", "x", "triangle-down", "star", "cross")


def label_columns(table: pd.DataFrame) -> list[str]:
    """The scheme, and what else differs between the cases."""
    others = table[~table["method"].isin(_WITHOUT_METHOD)]
    return ["scheme", *(c for c in ("method", "protection") if others[c].nunique() > 1)]


def with_yardsticks(tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """From doing nothing to the ideal, whether or not those two were asked for."""
    table = pd.concat([tables[name] for name in ("comparison", "yardsticks") if name in tables])
    place = table["scheme"].map({"uncoordinated": -2, "price-following": -1, "ideal": 1}).fillna(0)
    return table.iloc[place.to_numpy().argsort(kind="stable")].reset_index(drop=True)


def cases(stored: Stored, yardsticks: bool = False) -> pd.DataFrame:
    """Those that ran, by their label, with `safe` for no broken limit and nothing unserved."""
    table = with_yardsticks(stored.tables) if yardsticks else stored.rows("comparison")
    labels = table[label_columns(table)].agg(", ".join, axis=1)
    table = table.set_index(
        labels.where(~table["method"].isin(_WITHOUT_METHOD), table["scheme"]).rename(None)
    )
    broken = table["grid_violations"] + table["device_violations"]
    return table.assign(safe=(broken == 0) & (table["unserved_mwh"] < 1e-6)).dropna(subset="cost")


def _wrapped(stored: Stored, yardsticks: bool = False) -> pd.DataFrame:
    """Several protections in one line would leave the plot no room."""
    return cases(stored, yardsticks).rename(index=lambda label: label.replace("+", "\n+"))


def _bars(table: pd.DataFrame, column: str, factor: float) -> list[Spec]:
    traces = []
    for safe, name in ((True, "within all limits"), (False, "broke limits or left need unserved")):
        if (part := table[table["safe"] == safe]).empty:
            continue
        trace = draw.rows(part.index, factor * part[column], name, BLUE if safe else RED)
        if (interval := part.get(f"{column}_ci")) is not None:
            trace["error_x"] = {"array": factor * interval, "color": INK, "thickness": 1}
        traces.append(trace)
    return traces


def _with_savings(stored: Stored) -> list[str]:
    table = stored.tables.get("comparison")
    return [""] if table is not None and "saving" in table and table["saving"].count() else []


@chart(
    "Saving against doing nothing",
    "The fall in system cost against the scheme uncoordinated. Labels give it as a share of the "
    "saving of the ideal planner. With several seeds, whiskers show the 95% interval.",
    _with_savings,
)
def savings(stored: Stored, _: str) -> Spec:
    table = _wrapped(stored, yardsticks=True)
    notes = {
        label: f"{share:z.0%}" if share == share else "" for label, share in table["share"].items()
    }
    return draw.ranking(_bars(table, "saving", 1), "Saving (money)", notes, showlegend=True)


@chart(
    "Cost against the monolithic planner",
    "All cases meet the same draws. With several seeds, whiskers show the 95% interval. This cost "
    "has no optimum, so a case can end below the planner.",
    given("comparison"),
)
def gaps(stored: Stored, _: str) -> Spec:
    table = _wrapped(stored)
    notes = {label: f"{gap:+z.2%}" if gap == gap else "" for label, gap in table["gap"].items()}
    return draw.ranking(_bars(table, "gap", 100), _GAP, notes, showlegend=True)


def _audited(stored: Stored) -> list[str]:
    table = stored.tables.get("comparison")
    return [""] if table is not None and "leakage" in table and table["leakage"].count() else []


@chart(
    "Cost against leakage",
    "Lower left is better. Leakage is the mean over the secrets, by the audit's inferences: a "
    "cleverer observer may learn more. Hollow marks broke limits or left need unserved.",
    _audited,
)
def cost_and_leakage(stored: Stored, _of: str) -> Spec:
    table, traces = _wrapped(stored), []
    spots = table.round({"leakage": 2, "gap": 4}).groupby(["leakage", "gap", "safe"], sort=False)
    for at, (_, alike) in enumerate(spots):  # one would hide the others
        label, case = " or\n".join(alike.index), alike.iloc[0]
        symbol = _SYMBOLS[at % len(_SYMBOLS)] + ("" if case["safe"] else "-open")
        marker = {"size": 12, "symbol": symbol, "line": {"width": 0 if case["safe"] else 2}}
        point = draw.line([case["leakage"]], [100 * case["gap"]], label, palette(at))
        traces.append(point | {"mode": "markers", "marker": marker})
    x_axis = {"range": [-0.04, 1.04]}
    return draw.plot(traces, "Leakage (0 to 1)", _GAP, xaxis=x_axis, height=340 + 16 * len(traces))


@chart("Leakage by secret", "0 is no more than a blind guess, and 1 is everything.", _audited)
def leakage_by_secret(stored: Stored, _: str) -> Spec:
    table = _wrapped(stored).filter(regex="^leakage_(?!(scheme|method|(.*_)?ci|.*_worst)$)")
    table = table.rename(columns=lambda column: secret_name(column.removeprefix("leakage_")))
    return draw.matrix(table, "Leakage (0 to 1)", ".2f", zmax=1)


@chart("Traffic", "All messages between parties, as JSON, and their number.", given("comparison"))
def traffic(stored: Stored, _: str) -> Spec:
    table = _wrapped(stored)
    trace = draw.rows(table.index, table["bytes"] / 1e6, "sent", BLUE)
    notes = {label: f"{count:,.0f}" for label, count in table["messages"].items()}
    return draw.ranking([trace], "Sent (MB)", notes)
