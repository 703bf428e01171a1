"""Schemes, methods and protections side by side."""

import re

import pandas as pd

from flexcosim.sims.report import traces as draw
from flexcosim.sims.report.chart import Spec, Subjects, chart, given
from flexcosim.sims.report.figures.privacy import secret_name
from flexcosim.sims.report.stored import Stored
from flexcosim.sims.report.style import BLUE, INK, MONEY, RED, palette
from flexcosim.sims.report.words import QUANTITIES, number, quantity, with_interval
from flexcosim.sims.results.intervals import half_width

_GAP = "Cost above monolithic (%)"
_WITHOUT_METHOD = ("monolithic", "none")
_MARKS = {"within all limits": "circle", "broke a limit or shed load": "diamond"}
_SYMBOLS = ("circle", "square", "diamond", "triangle-up", "x", "triangle-down", "star", "cross")


def label_columns(table: pd.DataFrame) -> list[str]:
    """The case's name or else the scheme, and what else differs between the rows of one."""
    others = table[~table["method"].isin(_WITHOUT_METHOD)]
    if "case" not in table:
        return ["scheme", *(c for c in ("method", "protection") if others[c].nunique() > 1)]
    within = {"scheme": table, "method": others, "protection": others}
    return [
        "case",
        *(c for c, rows in within.items() if rows.groupby("case")[c].nunique().max() > 1),
    ]


def case_labels(table: pd.DataFrame) -> pd.Series:
    """For each row. Planners and yardsticks have no method or protection to name."""
    columns, plain = label_columns(table), table["method"].isin(_WITHOUT_METHOD)
    short = [column for column in columns if column in ("case", "scheme")]
    full, brief = (table[each].agg(", ".join, axis=1) for each in (columns, short))
    return full.where(~plain, brief).rename(None)


def with_yardsticks(tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """From doing nothing to the ideal, whether or not those two were asked for.

    Each named case has yardsticks of its own, which would crowd the cases out.
    """
    if "case" in tables["comparison"]:
        return tables["comparison"]
    table = pd.concat([tables[name] for name in ("comparison", "yardsticks") if name in tables])
    place = table["scheme"].map({"uncoordinated": -2, "price-following": -1, "ideal": 1}).fillna(0)
    return table.iloc[place.to_numpy().argsort(kind="stable")].reset_index(drop=True)


def cases(stored: Stored, yardsticks: bool = False) -> pd.DataFrame:
    """Those that ran, by their label, with `safe` for no broken limit and nothing unserved."""
    table = with_yardsticks(stored.tables) if yardsticks else stored.rows("comparison")
    table = table.set_index(case_labels(table))
    broken = table["grid_violations"] + table["device_violations"]
    return table.assign(safe=(broken == 0) & (table["unserved_mwh"] < 1e-6)).dropna(subset="cost")


def _by_case(stored: Stored, rows: pd.DataFrame) -> pd.DataFrame:
    """Rows of another table, under the labels and in the order of `cases`."""
    known = stored.once(_labels)
    names = list(known.columns.drop(["label", "safe"]))
    return known.merge(rows, on=names).set_index("label").rename_axis(None)


def _labels(stored: Stored) -> pd.DataFrame:
    table = cases(stored, yardsticks=True)
    names = [column for column in ("case", "scheme", "method", "protection") if column in table]
    return table[[*names, "safe"]].rename_axis("label").reset_index()


def estimates(stored: Stored, key: str) -> pd.DataFrame:
    """Each case's row of the table `intervals`."""
    return _by_case(stored, stored.rows("intervals", key=key))


def lead(stored: Stored, key: str, first: str, second: str) -> tuple[float, float]:
    """How far one case's figure is above another's, seed by seed, and half its 95% interval."""
    runs = _by_case(stored, stored.rows("runs")).set_index("seed", append=True)[key]
    differences = (runs[first] - runs[second]).dropna()
    return float(differences.mean()), float(half_width(differences.sem(), len(differences)))


def _wrapped(stored: Stored, yardsticks: bool = False) -> pd.DataFrame:
    """Several protections in one line would leave the plot no room."""
    return cases(stored, yardsticks).rename(index=_wrap)


def _wrap(label: str) -> str:
    return re.sub(r"(?<=\w)\+(?=[a-z])", "\n+", label)


def _bars(table: pd.DataFrame, column: str, factor: float) -> list[Spec]:
    traces = []
    for safe, name in zip((True, False), _MARKS, strict=True):
        if (part := table[table["safe"] == safe]).empty:
            continue
        trace = draw.rows(part.index, factor * part[column], name, BLUE if safe else RED)
        if (interval := part.get(f"{column}_ci")) is not None:
            trace["error_x"] = {"array": factor * interval, "color": INK, "thickness": 1}
        traces.append(trace)
    return traces


def _with(column: str) -> Subjects:
    def subjects(stored: Stored) -> list[str]:
        table = stored.tables.get("comparison")
        if table is None or column not in table:
            return []
        if "case" in table and column in (
            "saving",
            "gap",
        ):  # a case set against itself says nothing
            table = table[table["scheme"] != ("monolithic" if column == "gap" else "uncoordinated")]
        return [""] if table[column].count() else []

    return subjects


def _keys(column: str) -> Subjects:
    """The summary's keys: first the headlines, and last those in which no case differs."""

    def subjects(stored: Stored) -> list[str]:
        if "intervals" not in stored.tables:
            return []
        values = stored.rows("intervals").dropna(subset=column).groupby("key", sort=False)[column]
        alike, rank = values.max() - values.min() < 1e-6, [*QUANTITIES]
        return sorted(alike.index, key=lambda k: ([*rank, k].index(k), alike[k]))

    return subjects


def _points(table: pd.DataFrame, value: str, interval: str, key: str, title: str) -> Spec:
    """Points, since a bar from zero would hide a small difference between two large costs."""
    table, factor = table.dropna(subset=value).rename(index=_wrap), quantity(key).factor
    table = table.assign(x=factor * table[value], x_ci=factor * table[interval])
    traces = [
        {key: trace[key] for key in ("x", "y", "name", "error_x") if key in trace}
        | {"type": "scatter", "mode": "markers", "cliponaxis": False}
        | {
            "marker": {
                "color": trace["marker"]["color"],
                "size": 9,
                "symbol": _MARKS[trace["name"]],
            }
        }
        for trace in _bars(table.dropna(axis=1, how="all"), "x", 1)
    ]
    notes = {label: with_interval(row["x"], row["x_ci"]) for label, row in table.iterrows()}
    if value == "difference":
        own = table["case" if "case" in table else "scheme"] == table["baseline"]
        notes |= dict.fromkeys(table.index[own], "baseline")
    return draw.ranking(traces, title, notes, showlegend=not table["safe"].all())


@chart(
    "Difference from the baseline",
    "Each case is set against the baseline on the same seed, which cancels most of the chance. "
    "Whiskers show the 95% interval over the seeds. One that crosses zero may be chance.",
    _keys("difference"),
)
def differences(stored: Stored, key: str) -> Spec:
    table, kind = estimates(stored, key), quantity(key)
    unit = "percentage points" if kind.unit == "%" else kind.unit
    title = f"{kind._replace(unit=unit).title},\ndifference from “{table['baseline'].iloc[0]}”"
    spec = _points(table, "difference", "difference_ci", key, title)
    spec["layout"]["xaxis"] |= {"rangemode": "tozero", "zerolinecolor": INK}
    return spec


@chart(
    "Mean over the seeds",
    "Whiskers show the 95% interval of each mean. They include the luck of the draws that all "
    "cases share, so judge a difference by the paired figure.",
    _keys("mean"),
)
def means(stored: Stored, key: str) -> Spec:
    return _points(estimates(stored, key), "mean", "ci", key, quantity(key).title)


def _rated(stored: Stored) -> list[str]:
    return [""] if "peak_loading" in stored.names("intervals", "key") else []


@chart(
    "Peak loading of the feeders' lines",
    "The highest flow on any line, as a share of what the line may carry. Whiskers show the 95% "
    "interval, and labels the mean time for which a line was overloaded.",
    _rated,
)
def peaks(stored: Stored, _: str) -> Spec:
    table = estimates(stored, "peak_loading").rename(index=_wrap)
    hours = estimates(stored, "overload_hours").rename(index=_wrap)["mean"]
    notes = {label: f"{number(float(hours[label]))} h over" for label in table.index}
    bars = _bars(table.rename(columns={"ci": "mean_ci"}).dropna(axis=1, how="all"), "mean", 100)
    rating = draw.line([100, 100], [0, 1], "rating", INK, dash="dot") | {"yaxis": "y2"}
    beside = {"overlaying": "y", "visible": False, "range": [0, 1]}
    title = "Peak feeder loading (% of rating)"
    return draw.ranking([*bars, rating], title, notes, showlegend=True, yaxis2=beside)


_MOST_PTUS = 3000


@chart(
    "Congestion over time",
    "The flow on the most loaded line of any feeder. Above 100%, that line is overloaded. Lines "
    "are means over the seeds, and bands run from the lowest seed to the highest. "
    f"A case of more than {_MOST_PTUS:,} PTUs is drawn as each day's highest values.",
    given("congestion"),
    wide=True,
)
def congestion(stored: Stored, _: str) -> Spec:
    table, traces, bands = _by_case(stored, stored.rows("congestion")), [], []
    zone, ends = stored.clock.tz, []
    for at, (label, rows) in enumerate(table.groupby(level=0, sort=False)):
        # A case may have a horizon of its own.
        starts = pd.DatetimeIndex(rows["time"]).tz_convert(zone)
        step = starts[1] - starts[0] if len(starts) > 1 else stored.horizon.step
        end = starts[-1:] + step
        if len(rows) > _MOST_PTUS:
            days = rows.groupby(starts.tz_convert(stored.horizon.zone).date)
            rows = days.agg({"time": "min", "loading": "max", "lowest": "max", "highest": "max"})
            starts = pd.DatetimeIndex(rows["time"]).tz_convert(zone)
        edges = list(starts.append(end).strftime("%Y-%m-%d %H:%M"))
        ends += [edges[0], edges[-1]]
        mean, low, high = (
            draw.line(edges, 100 * rows[column].iloc[[*range(len(rows)), -1]], label, palette(at))
            for column in ("loading", "lowest", "highest")
        )
        for trace in (mean, low, high):
            trace["line"]["shape"] = "hv"
        mean["line"]["dash"] = draw.dash(at)
        traces.append(mean | {"legendgroup": label})
        if (rows["lowest"] < rows["highest"]).any():
            bands += [t | {"showlegend": False, "hoverinfo": "skip"} for t in draw.band(low, high)]
    span = [min(ends), max(ends)]
    rating = draw.line(span, [100, 100], "rating", INK, width=1)
    spec = draw.over_time(stored, {"Line loading (% of rating)": [*bands, *traces, rating]})
    spec["layout"]["xaxis"]["range"] = span
    return spec


@chart(
    "Saving against doing nothing",
    "Bars show the fall in system cost against no coordination. Labels give it as a share of the "
    "saving of the ideal planner. With several seeds, whiskers show the 95% interval.",
    _with("saving"),
)
def savings(stored: Stored, _: str) -> Spec:
    table = _wrapped(stored, yardsticks=True)
    notes = {
        label: f"{share:z.0%} of ideal" if share == share else ""
        for label, share in table["share"].items()
    }
    return draw.ranking(_bars(table, "saving", 1), f"Saving ({MONEY})", notes, showlegend=True)


@chart(
    "Cost against the monolithic planner",
    "This is the cost of the feeders' energy and of balancing, which has no optimum, so a case can "
    "end below the planner. With several seeds, whiskers show the 95% interval.",
    _with("gap"),
)
def gaps(stored: Stored, _: str) -> Spec:
    table = _wrapped(stored)
    notes = {label: f"{gap:+z.2%}" if gap == gap else "" for label, gap in table["gap"].items()}
    return draw.ranking(_bars(table, "gap", 100), _GAP, notes, showlegend=True)


@chart(
    "Cost against leakage",
    "Lower left is better. Leakage is the mean over the secrets, by the audit's inferences: a "
    "cleverer observer may learn more. Hollow marks broke a limit or shed load.",
    lambda stored: _with("leakage")(stored) and (_with("gap")(stored) or _with("case")(stored)),
)
def cost_and_leakage(stored: Stored, _of: str) -> Spec:
    table, traces, title = _wrapped(stored), [], _GAP
    cost = 100 * table["gap"]
    if "case" in table:
        paired = estimates(stored, "system_cost").rename(index=_wrap)
        cost, title = paired["difference"], f"System cost above the\nbaseline ({MONEY})"
    table = table.assign(gap=cost)
    spots = table.round({"leakage": 2, "gap": 2}).groupby(["leakage", "gap", "safe"], sort=False)
    for at, (_, alike) in enumerate(spots):  # one would hide the others
        label, case = " or\n".join(alike.index), alike.iloc[0]
        symbol = _SYMBOLS[at % len(_SYMBOLS)] + ("" if case["safe"] else "-open")
        marker = {"size": 12, "symbol": symbol, "line": {"width": 0 if case["safe"] else 2}}
        point = draw.line([case["leakage"]], [case["gap"]], label, palette(at))
        traces.append(point | {"mode": "markers", "marker": marker})
    x_axis = {"range": [-0.04, 1.04]}
    return draw.plot(traces, "Leakage (0 to 1)", title, xaxis=x_axis, height=340 + 16 * len(traces))


@chart(
    "Leakage by secret", "0 is no more than a blind guess, and 1 is everything.", _with("leakage")
)
def leakage_by_secret(stored: Stored, _: str) -> Spec:
    table = _wrapped(stored).filter(regex="^leakage_(?!(scheme|method|(.*_)?ci|.*_worst)$)")
    table = table.rename(columns=lambda column: secret_name(column.removeprefix("leakage_")))
    return draw.matrix(table, "Leakage (0 to 1)", ".2f", zmax=1)


@chart(
    "Traffic",
    "Bars show the size of all messages between parties, written as JSON.",
    given("comparison"),
)
def traffic(stored: Stored, _: str) -> Spec:
    table = _wrapped(stored)
    trace = draw.rows(table.index, table["bytes"] / 1e6, "sent", BLUE)
    notes = {label: f"{number(size / 1e6)} MB" for label, size in table["bytes"].items()}
    trace["hovertext"] = [f"in {count:,.0f} messages" for count in table["messages"]]
    return draw.ranking([trace], "Sent (MB)", notes)
