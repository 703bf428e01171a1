"""A sweep's figures against what it varied."""

import pandas as pd

from flexcosim.sims.report import traces as draw
from flexcosim.sims.report.chart import Spec, chart
from flexcosim.sims.report.stored import Stored
from flexcosim.sims.report.style import MONEY, palette

HEADLINES = (
    *("cost", "dso_flexibility_mwh", "objective", "aggregation_error"),
    *("gain", "rest_mwh", "eufe_mwh"),
)
_UNITS = {"mwh": "MWh", "mw": "MW", "kw": "kW", "kwh": "kWh", "objective": "MW²"}
_UNITS |= dict.fromkeys(("price", "bid"), "per MWh")
_MONEY_WORDS = {"cost", "gain", "revenue", "payments", "surplus", "penalty", "residual"}


def varied(runs: pd.DataFrame) -> list[str]:
    return [key for key in runs.columns[: runs.columns.get_loc("status")] if key != "seed"]


def outcomes(stored: Stored) -> list[str]:
    """The summary's numbers: first the headlines, and last those that never changed."""
    if stored.command != "sweep":
        return []
    table = stored.rows("runs", status="ok").loc[:, "error":].select_dtypes("float")
    keys = [key for key in table if table[key].count()]
    rank = {key: at for at, key in enumerate(HEADLINES)}
    return sorted(keys, key=lambda key: (rank.get(key, len(rank)), table[key].nunique() == 1))


@chart(
    "The sweep",
    "Each small point is a run. Large points are the means over the seeds that ran.",
    outcomes,
    wide=True,
)
def sweep(stored: Stored, outcome: str) -> Spec:
    runs = stored.rows("runs", status="ok")
    across, *others = varied(runs) or ["seed"]
    numeric = runs[across].dtype.kind in "if"
    runs = runs if numeric else runs.astype({across: str})
    groups = runs.groupby(others, sort=False) if others else [((), runs)]
    traces = []
    for at, (values, rows) in enumerate(groups):
        name = ", ".join(f"{k} = {v}" for k, v in zip(others, values, strict=True)) or "mean"
        means = rows.groupby(across, sort=numeric)[outcome].mean()
        mean = draw.dotted(means.index, means, name, palette(at)) | {"legendgroup": name}
        mean |= {"mode": "lines+markers" if numeric else "markers", "marker": {"size": 11}}
        points = {"x": rows[across], "y": rows[outcome], "mode": "markers", "showlegend": False}
        points |= {"marker": {"size": 5, "opacity": 0.5}, "name": "runs"}
        traces += [mean, mean | points | {"hovertext": "seed " + rows["seed"].astype(str)}]
    x_axis = {"type": "linear" if numeric else "category"}
    titles = _with_unit(across), _with_unit(outcome)
    return draw.plot(traces, *titles, xaxis=x_axis, height=400, showlegend=bool(others))


def _with_unit(key: str) -> str:
    """Keys say their unit. One without is a count or a ratio."""
    words = key.split("/")[0].split(".")[-1].split("_")
    if words[-1] in _UNITS:
        return f"{key} ({_UNITS[words[-1]]})"
    return f"{key} ({MONEY})" if _MONEY_WORDS & set(words) else key
