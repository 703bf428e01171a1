"""The grids: their extremes over time, and a map of one in a PTU."""

import numpy as np
import pandas as pd

from flexcosim.protocols.bus import TSO
from flexcosim.protocols.wire import Floats
from flexcosim.sims.report import traces as draw
from flexcosim.sims.report.chart import Frames, Spec, chart
from flexcosim.sims.report.placing import place
from flexcosim.sims.report.stored import Stored
from flexcosim.sims.report.style import BLUE, GREY, INK, ORANGE, RED, colour_bar

# The last bound leaves room for a line that is held at its rating.
_LOADINGS = {"under 80%": BLUE, "80 to 100%": ORANGE, "overloaded": RED, "no rating": GREY}
_BOUNDS = (0.8, 1.001)
_WIDTHS = (1.2, 3, 5.5)
_MOST_NUMBERED = 70


def _feeders(stored: Stored) -> list[str]:
    return [name for name in stored.names("buses", "operator") if name != TSO]


@chart(
    "Voltages",
    "The band spans all buses of the feeder, in p.u. of the nominal voltage. Limits are drawn "
    "where the scenario sets them.",
    _feeders,
)
def voltages(stored: Stored, dso: str) -> Spec:
    volts = stored.rows("buses", operator=dso).groupby("ptu")["voltage_pu"]
    colour, keys = stored.colour(dso), stored.dso_keys(dso)
    traces = [
        *draw.band(
            draw.steps(stored, volts.min(), "lowest", colour),
            draw.steps(stored, volts.max(), "lowest to highest bus", colour),
        ),
        draw.steps(stored, volts.median(), "median bus", colour),
    ]
    limits = [keys[key] for key in ("min_voltage_pu", "max_voltage_pu") if key in keys]
    for at, limit in enumerate(limits):
        trace = draw.steps(stored, np.full(len(stored.ptus), limit), "limit", INK, "dot")
        traces.append(trace | {"showlegend": at == 0, "legendgroup": "limit"})
    return draw.over_time(stored, {"Voltage (p.u.)": traces})


def _any_rating(stored: Stored) -> list[str]:
    return [""] if "lines" in stored.tables and stored.rows("lines")["loading"].count() else []


@chart(
    "The most loaded line",
    "For each grid, the loading of whichever line is closest to its rating.",
    _any_rating,
)
def loading(stored: Stored, _: str) -> Spec:
    most = stored.rows("lines").pivot_table("loading", "ptu", "operator", "max", sort=False)
    traces = [draw.steps(stored, 100 * most[name], name, stored.colour(name)) for name in most]
    traces.append(draw.steps(stored, np.full(len(most), 100), "rating", INK, "dot"))
    return draw.over_time(stored, {"Loading (% of rating)": traces})


@chart(
    "The grid",
    "A feeder's buses show their voltage, the TSO's their price. A thicker line carries more "
    "power. The layout is schematic.",
    lambda stored: [*_feeders(stored), *stored.names("buses", "operator", operator=TSO)],
    by_ptu=True,
    wide=True,
)
def grid(stored: Stored, operator: str) -> Frames:
    buses, lines = (stored.rows(table, operator=operator) for table in ("buses", "lines"))
    count = len(stored.ptus)
    numbers = pd.Index(buses["bus"].iloc[: len(buses) // count])
    first = lines.iloc[: len(lines) // count]
    ends = np.transpose([numbers.get_indexer(first[end]) for end in ("from_bus", "to_bus")])
    column = "price" if operator == TSO else "voltage_pu"
    values = buses[column].to_numpy().reshape(count, -1)
    flows, loadings = (lines[c].to_numpy().reshape(count, -1) for c in ("flow_mw", "loading"))
    points = place(len(numbers), ends, _substations(stored, operator, numbers))
    nodes, probes = _nodes(numbers, points, values, operator == TSO), _probes(first, points[ends])
    thirds = np.abs(flows).max() * np.array([0.15, 0.5])
    hidden = {"visible": False}
    layout = {"height": 400, "xaxis": hidden, "yaxis": hidden, "hovermode": "closest"}

    def frame(ptu: int) -> Spec:
        at = stored.ptus.index(ptu)
        flow, load = flows[at], loadings[at]
        traces = [
            *_branches(points[ends], np.searchsorted(thirds, np.abs(flow)), load),
            probes | {"customdata": np.c_[flow, 100 * load].round(3)},
            nodes | {"marker": nodes["marker"] | {"color": values[at].round(4)}},
        ]
        return {"data": traces, "layout": layout | {"showlegend": True}}

    return frame


def _substations(stored: Stored, operator: str, numbers: pd.Index) -> list[int]:
    """Their positions. A built-in grid is stored by name alone, and lists them first."""
    keys = stored.scenario["tso"] if operator == TSO else stored.dso_keys(operator)
    listed = [] if isinstance(keys["grid"], str) else keys["grid"]["substations"]
    return [numbers.get_loc(fed["bus"]) for fed in listed if fed["bus"] in numbers]


def _nodes(numbers: pd.Index, points: Floats, values: Floats, priced: bool) -> Spec:
    """The scale is the same in all PTUs."""
    title, least_span = ("Price (per MWh)", 1) if priced else ("Voltage (p.u.)", 0.01)
    numbered = len(numbers) <= _MOST_NUMBERED
    marker = {
        "size": 13 if numbered else 6,
        "line": {"width": 0.8, "color": INK},
        "colorscale": "Viridis",
        "cmin": values.min(),
        "cmax": max(values.max(), values.min() + least_span),
        "colorbar": colour_bar(title),
    }
    return {
        "type": "scatter",
        "mode": "markers+text" if numbered else "markers",
        "name": "buses",
        "x": points[:, 0],
        "y": points[:, 1],
        "text": numbers.astype(str).tolist(),
        "textposition": "top center",
        "textfont": {"size": 10},
        "marker": marker,
        "showlegend": False,
        "hovertemplate": f"Bus %{{text}}<br>{title}: %{{marker.color}}<extra></extra>",
    }


def _probes(lines: pd.DataFrame, segments: Floats) -> Spec:
    """Plotly's pointer finds only points, so each line has an invisible one at its middle."""
    middle = segments.mean(axis=1)
    rated = "<br>Loading (%): %{customdata[1]:.1f}" if lines["loading"].count() else ""
    shown = [
        "Line %{text}<br>Flow: %{customdata[0]} MW" + rated * has + "<extra></extra>"
        for has in lines["loading"].notna()
    ]
    return {
        "type": "scatter",
        "mode": "markers",
        "name": "lines",
        "x": middle[:, 0],
        "y": middle[:, 1],
        "text": [f"{a} to {b}" for a, b in zip(lines["from_bus"], lines["to_bus"], strict=True)],
        "marker": {"opacity": 0, "color": GREY},
        "showlegend": False,
        "hovertemplate": shown[0] if len(set(shown)) == 1 else shown,
    }


def _branches(segments: Floats, sizes: np.ndarray, loading: Floats) -> list[Spec]:
    """A trace has one colour and one width, so lines are drawn in classes."""
    classes = np.where(np.isnan(loading), len(_BOUNDS) + 1, np.searchsorted(_BOUNDS, loading))
    traces = []
    for at, (name, colour) in enumerate(_LOADINGS.items()):
        for rank, size in enumerate(np.unique(sizes[classes == at])):
            chosen = segments[(classes == at) & (sizes == size)]
            gaps = np.full((len(chosen), 1, 2), np.nan)
            x, y = np.concatenate([chosen, gaps], axis=1).reshape(-1, 2).T
            keys = {"hoverinfo": "skip", "legendgroup": name, "showlegend": rank == 0}
            traces.append(draw.line(x, y, name, colour, width=_WIDTHS[size]) | keys)
    return traces
