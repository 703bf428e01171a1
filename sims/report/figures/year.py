"""A long run at a glance: its daily peaks, its duration curves, and its totals by month."""

import numpy as np
import pandas as pd

from flexcosim.sims.report import traces as draw
from flexcosim.sims.report.chart import Spec, chart
from flexcosim.sims.report.stored import Stored
from flexcosim.sims.report.style import BLUE, GREEN, GREY, INK, MONEY, RED, colour_bar

_WEEKDAYS = ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"]
_LOADING = "Loading (% of rating)"
_HEAT = [[0, "#FFF7D6"], [0.5, "#FD9A44"], [1, "#A50F26"]]
_MOST_POINTS, _FEW_WEEKS = 1500, 8


def _feeders(stored: Stored) -> list[str]:
    return stored.by_day.names("feeders", "dso") if stored.long else []


def _dates(stored: Stored, rows: pd.DataFrame) -> pd.DatetimeIndex:
    """Return the local date of each row."""
    return stored.horizon.local[rows["ptu"].to_numpy() - 1].tz_localize(None).normalize()


def _power(rows: pd.DataFrame) -> tuple[pd.Series, str]:
    """Return a feeder's import in the unit that suits its size, and that unit."""
    small = rows["import_mw"].abs().max() < 1
    return (1000 * rows["import_mw"], "kW") if small else (rows["import_mw"], "MW")


@chart(
    "Each day's peak",
    "Each cell is a day, and shows the highest loading of any of the feeder's lines. If no line "
    "has a rating, it shows the largest import or export. A cross marks a day with an overload.",
    _feeders,
    wide=True,
)
def calendar(stored: Stored, dso: str) -> Spec:
    rows = stored.by_day.rows("feeders", dso=dso)
    values, title = 100 * rows["loading"], _LOADING
    if not values.count():
        power, unit = _power(rows)
        values, title = power.abs(), f"Import or export ({unit})"
    days = rows.assign(peak=values).groupby(_dates(stored, rows))[["peak", "overloaded"]].max()
    days["date"], days["weekday"] = days.index.strftime("%d %b %Y"), days.index.weekday
    days["week"] = days.index - pd.to_timedelta(days["weekday"] - 3, "D")  # its middle
    days["week"] = days["week"].dt.strftime("%Y-%m-%d")
    peaks, dates = (
        days.pivot(index="weekday", columns="week", values=column).reindex(range(7))
        for column in ("peak", "date")
    )
    week = 7 * 86_400_000
    cells = {"type": "heatmap", "x0": peaks.columns[0], "dx": week, "y": _WEEKDAYS, "z": peaks}
    cells |= {"text": dates.fillna(""), "hovertemplate": "%{text}: %{z:.4~r}<extra></extra>"}
    cells |= {"colorscale": _HEAT, "colorbar": colour_bar(title), "hoverongaps": False}
    over = days[days["overloaded"]]
    crosses = draw.line(over["week"], [_WEEKDAYS[d] for d in over["weekday"]], "overloaded", INK)
    marker = {"symbol": "x", "size": 6, "color": "white", "line": {"width": 0.6, "color": INK}}
    crosses |= {"mode": "markers", "marker": marker, "hoverinfo": "skip"}
    middles, half = pd.to_datetime(peaks.columns[[0, -1]]), pd.Timedelta(days=3.5)
    span = [str(middles[0] - half), str(middles[1] + half)]
    plain = {"showgrid": False, "ticklabelstandoff": 4}
    weeks = {"type": "date", "range": span, "tickangle": 0}
    if peaks.shape[1] <= _FEW_WEEKS:  # or single days would be marked within a week's column
        mondays = pd.to_datetime(peaks.columns) - pd.Timedelta(days=3)
        weeks |= {"tickvals": peaks.columns, "ticktext": mondays.strftime("from\n%d %b")}
    return draw.plot(
        [cells | {"xgap": 1, "ygap": 1}, crosses],
        "Week",
        "",
        xaxis=plain | weeks,
        yaxis=plain | {"type": "category", "range": [6.5, -0.5]},
        height=260,
        showlegend=False,
    )


@chart(
    "Duration curves",
    "The PTUs are sorted from the highest value to the lowest, so a curve says for how many hours "
    "a value was reached. The loading is that of the most loaded line. An import below zero is an "
    "export.",
    _feeders,
)
def duration(stored: Stored, dso: str) -> Spec:
    rows, colour = stored.by_day.rows("feeders", dso=dso), stored.colour(dso)

    def curve(values: pd.Series, name: str) -> Spec:
        """Draw every PTU near both ends, where the curve is steep, and fewer between them."""
        ordered = np.sort(values.dropna())[::-1]
        shares = (1 - np.cos(np.linspace(0, np.pi, _MOST_POINTS))) / 2
        at = np.unique((shares * (ordered.size - 1)).round().astype(int))
        hours = stored.horizon.hours * np.append(0, at + 1)
        return draw.line(hours, ordered[np.append(0, at)], name, colour, shape="vh")

    power, unit = _power(rows)
    panels = {f"Import ({unit})": [curve(power, "import") | {"showlegend": False}]}
    if rows["loading"].count():
        loading = curve(100 * rows["loading"], "loading")
        rating = draw.line(loading["x"][[0, -1]], [100, 100], "rating", INK, dash="dot")
        panels = {_LOADING: [loading | {"showlegend": False}, rating], **panels}
    return draw.panels(draw.axis("Time at or above the value (h)"), panels)


@chart(
    "Totals by month",
    "The energy that all feeders imported and exported, the system cost, and the time in which "
    "any feeder was overloaded. A month that the run covers in part has its days in brackets.",
    lambda stored: [""] if stored.long and "system_cost_days" in stored.by_day.tables else [],
)
def months(stored: Stored, _: str) -> Spec:
    days, hours = stored.by_day, stored.horizon.hours
    covered = _dates(stored, days.rows("market")).unique().to_period("M").value_counts(sort=False)
    labels = [
        month.strftime("%b %Y") + f" ({count} d)" * (count < month.days_in_month)
        for month, count in covered.items()
    ]

    def bars(rows: pd.DataFrame, values: pd.Series, name: str, colour: str) -> Spec:
        sums = values.groupby(_dates(stored, rows).to_period("M")).sum()
        return draw.bars(labels, sums.reindex(covered.index, fill_value=0.0), name, colour)

    costs = days.rows("system_cost_days")
    panels = {f"Cost ({MONEY})": [bars(costs, costs["cost"], "system cost", GREY)]}
    if (feeders := days.tables.get("feeders")) is not None:
        mwh = hours * feeders["import_mw"]
        energy = [bars(feeders, mwh.clip(lower=0), "import", BLUE)]
        energy.append(bars(feeders, mwh.clip(upper=0), "export", GREEN))
        panels = {"Energy (MWh)": energy, **panels}
        if len(over := feeders[feeders["overloaded"]].drop_duplicates("ptu")):
            panels["Overloaded (h)"] = [bars(over, hours * over["overloaded"], "overloaded", RED)]
    return draw.panels(draw.axis("Month", type="category"), panels)
