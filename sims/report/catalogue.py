"""All figures in the report's order, and the way to one of them from Python."""

import math
from numbers import Integral
from typing import TYPE_CHECKING, NamedTuple

from flexcosim.sims.errors import InputError
from flexcosim.sims.keys import nearest
from flexcosim.sims.report.chart import Chart, Spec, finish
from flexcosim.sims.report.figures import (
    activation,
    aggregation,
    comparison,
    day,
    grids,
    households,
    messages,
    money,
    portfolio,
    privacy,
    prosumers,
    sweep,
    year,
)
from flexcosim.sims.report.stored import Stored
from flexcosim.sims.report.style import TEMPLATE
from flexcosim.sims.results.days import NEEDS_FULL, keeps_days

if TYPE_CHECKING:
    from flexcosim.sims.report.paper import Figure
    from flexcosim.sims.results.folder import ResultSet


class Section(NamedTuple):
    question: str  # that its figures answer
    charts: tuple[Chart, ...]


SECTIONS = {
    "Side by side": Section(
        "What does each case cost, and how hard does it load the grid?",
        (
            *(comparison.savings, comparison.differences, comparison.means, comparison.peaks),
            comparison.congestion,
        ),
    ),
    "Privacy and traffic": Section(
        "What does each case give away, and what does keeping secrets cost?",
        (
            *(comparison.cost_and_leakage, comparison.leakage_by_secret),
            *(comparison.gaps, comparison.traffic),
        ),
    ),
    "Over the values": Section("How does a result depend on what was varied?", (sweep.sweep,)),
    "Who learned what": Section(
        "Which secrets can be guessed from the messages?", (privacy.leakage, privacy.learned)
    ),
    "Aggregation": Section(
        "Do the devices deliver what their aggregators promised?",
        (aggregation.flow, aggregation.cases, aggregation.split, aggregation.samples),
    ),
    "The whole run": Section(
        "On which days, and for how long, were the feeders loaded hardest?",
        (year.calendar, year.duration, year.months),
    ),
    "The day": Section(
        "Who balanced the system, at what price, and what did the devices do?",
        (
            *(day.need, day.prices, day.dso_import, day.aggregator_power),
            *(day.storage, day.temperatures),
        ),
    ),
    "Connections": Section(
        "What did the DSO's tariff or limits do to a single connection?", (households.connection,)
    ),
    "The grids": Section(
        "How close did voltages and lines come to their limits?", (grids.voltages, grids.loading)
    ),
    # The report's one slider is in this section.
    "One PTU": Section(
        "What do the grid and the negotiation look like in a single time step?",
        (grids.grid, messages.sequence, messages.convergence, privacy.rebuilt_costs),
    ),
    "Energy and reserve": Section(
        "What did the DSOs buy from their aggregators the day before, and at what prices?",
        (
            *(activation.reserve_band, activation.flexibility_prices),
            *(activation.flexibility_payments, activation.cost_sweep, activation.misreport),
        ),
    ),
    "Day-ahead schedules": Section(
        "What was planned the day before?",
        (prosumers.request, prosumers.commitment, prosumers.nodal_prices, aggregation.orders),
    ),
    "Portfolios": Section(
        "Can a flexibility service provider serve what is asked of it?",
        (
            *(portfolio.fsp_service, portfolio.edif, portfolio.eufe, portfolio.shortfalls),
            *(portfolio.fsp_schedule, portfolio.fsp_temperatures),
        ),
    ),
    "Money": Section(
        "What was spent, and who paid whom?", (day.costs, money.payments, households.households)
    ),
    "Messages": Section(
        "What did the parties tell each other?",
        (messages.day_ahead_sequence, messages.received, messages.rounds),
    ),
}
CHARTS = {chart.name: chart for section in SECTIONS.values() for chart in section.charts}
# In the report of a long run these cover all of it, and the others its worst day.
TOTALS = (
    *("calendar", "duration", "months", "costs", "payments", "households"),
    *("flexibility_payments", "eufe"),
)
# Maps, diagrams and matrices, whose labels would collide in one column of a journal.
CROWDED = ("grid", "sequence", "day_ahead_sequence", "received", "learned", "leakage_by_secret")


def titles(results: "ResultSet") -> dict[str, str]:
    stored = Stored(results)
    return {name: chart.title for name, chart in CHARTS.items() if chart.subjects(stored)}


def telling_ptu(stored: Stored, among: range) -> int:
    """Pick the PTU with the largest need, or on the worst day that with the highest loading."""
    if stored.day and "feeders" in stored.tables:
        loading = stored.rows("feeders").groupby("ptu")["loading"].max().loc[among]
        if loading.count():
            return int(loading.idxmax())
    if "market" not in stored.tables:
        return among[len(among) // 2]
    return int(stored.by_ptu("market")["need_mw"].loc[among].abs().idxmax())


def figure(
    results: "ResultSet",
    name: str,
    of: str | None,
    ptu: int | None,
    width: str | float | None,
    worst_day: bool,
) -> "Figure":
    from flexcosim.sims.report.paper import Figure, for_column

    stored, chart = Stored(results), CHARTS.get(name)
    if worst_day and not stored.long:
        raise InputError(
            'only a run of more than a week, or with output.detail = "days", has a worst day.'
        )
    whole, stored = stored, stored.worst_day if worst_day else stored
    if chart is None or not (subjects := chart.subjects(stored)):
        hint = nearest(str(name), list(titles(results)))
        if chart and whole.long and keeps_days(whole.scenario) and name not in TOTALS:
            if chart.subjects(whole.worst_day):
                raise InputError(
                    f'the figure "{name}" {NEEDS_FULL}. For its worst day, give worst_day=True '
                    "(--worst-day)."
                )
            hint += f" A figure of messages {NEEDS_FULL}."
        elif chart and worst_day:
            hint = "Leave out worst_day for a figure of the whole run."
        raise InputError(f'these results have no figure "{name}". {hint}')
    if of is not None and subjects == [""]:
        raise InputError(f'the figure "{name}" shows the whole, so it takes no `of`.')
    if of is not None and of not in subjects:
        raise InputError(f'there is no figure "{name}" of "{of}". {nearest(str(of), subjects)}')
    subject = subjects[0] if of is None else of
    spec, title = chart.draw(stored, subject), chart.title + (subject and f": {subject}")
    title += stored.day_title
    if callable(spec):
        ptu = telling_ptu(stored, stored.ptus) if ptu is None else ptu
        if not isinstance(ptu, Integral) or ptu not in stored.ptus:
            has = "the worst day has" if worst_day else "these results have"
            raise InputError(f"ptu is {ptu!r}, but {has} {stored.ptus[0]} to {stored.ptus[-1]}.")
        spec, title = spec(ptu), f"{title}, {stored.horizon.describe(ptu - 1)}"
    elif ptu is not None:
        raise InputError(f'the figure "{name}" is not of one PTU, so it takes no `ptu`.')
    if width is not None:
        return for_column(finish(spec), width)
    spec = finish(_titled(spec, title))
    return Figure(spec["data"], spec["layout"] | {"template": TEMPLATE})


def _titled(spec: Spec, title: str) -> Spec:
    """Plotly keeps no room between a title and a legend, so this guesses the legend's rows."""
    layout, listed = spec["layout"], sum(trace.get("showlegend", True) for trace in spec["data"])
    room = 36 + 20 * (1 if layout.get("showlegend") is False else math.ceil(listed / 4))
    heading = {"text": title, "font": {"size": 14}, "x": 0.01, "y": 1, "pad": {"t": 10}}
    own = {
        "title": heading | {"yanchor": "top"},
        "margin": layout.get("margin", {}) | {"t": room + 14},
        "height": layout["height"] + 40,
    }
    return spec | {"layout": layout | own}
