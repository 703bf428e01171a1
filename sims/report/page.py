"""The report: one HTML file that holds Plotly, the figures' data and everything else it needs."""

import base64
import gzip
import json
from collections.abc import Iterable
from html import escape
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import TYPE_CHECKING, Any

import pandas as pd

from flexcosim.sims.errors import InputError
from flexcosim.sims.report.catalogue import SECTIONS, TOTALS, telling_ptu
from flexcosim.sims.report.cautions import cautions
from flexcosim.sims.report.chart import Chart, finish
from flexcosim.sims.report.listings import listings
from flexcosim.sims.report.overview import overview
from flexcosim.sims.report.stored import Stored
from flexcosim.sims.report.style import TEMPLATE
from flexcosim.sims.report.terms import explained
from flexcosim.sims.report.words import number
from flexcosim.sims.report.writing import write_whole

if TYPE_CHECKING:
    from flexcosim.sims.results.folder import ResultSet

# What keeps the file small. Python draws what these leave out.
_MOST_PTUS = 1000
_MOST_GRID_ROWS = 300_000
_MOST_SUBJECTS = 40
_MOST_KEYS = 200  # of a summary, whose figures are small
_MOST_ROWS = 200
_MOST_WARNINGS = 2


def write_report(results: "ResultSet", path: Path) -> None:
    if path.suffix.lower() not in (".html", ".htm"):  # so that a slip replaces no table
        raise InputError(f"the report's file must end in .html, but is {path}.")
    write_whole(path, _page(results).encode(), "the report")


def _page(results: "ResultSet") -> str:
    from plotly.offline import get_plotlyjs

    stored, own = Stored(results).by_day, files("flexcosim.sims.report")
    sections: list[str] = []
    for heading, (question, charts) in SECTIONS.items():
        views = (
            (c, stored.worst_day if stored.long and c.name not in TOTALS else stored)
            for c in charts
        )
        shown = [(view, c, subjects) for c, view in views if (subjects := c.subjects(view))]
        if shown:
            slider = _slider(shown[0][0]) if shown[0][1].by_ptu else ""
            cards = "".join(_card(*each) for each in shown)
            heading = "The worst day" if stored.long and heading == "The day" else heading
            # A short run's first screen stands alone, and the others need their first figures.
            opened = not sections and (stored.command != "run" or stored.long)
            body = f'{slider}<div class="cards">{cards}</div>'
            sections.append(_section(heading, question, body, opened))
    question = "What are the exact figures, and what were they made from?"
    sections.append(_section("Numbers", question, _numbers(stored), False))
    warnings = cautions(results)
    if failed := stored.summary.get("failed_runs"):
        warnings.insert(0, f"{failed} of {stored.summary['runs']} runs failed: see Numbers")
    return Template((own / "page.html").read_text("utf-8")).substitute(
        command=escape(stored.command),
        description=escape(stored.scenario.get("description") or "Results"),
        overview=overview(stored),
        warnings=_warnings(warnings),
        sections="\n".join(sections),
        template=json.dumps(TEMPLATE),
        style=(own / "page.css").read_text("utf-8"),
        script=(own / "page.js").read_text("utf-8"),
        plotly=get_plotlyjs(),
    )


def _each(form: str, items: Iterable[Any]) -> str:
    """Fills `form` with each item, or with its parts, as plain text."""
    parts = (item if isinstance(item, tuple) else (item,) for item in items)
    return "".join(form.format(*(escape(str(text)) for text in texts)) for texts in parts)


def _warnings(texts: list[str]) -> str:
    """Many would push the answer off the first screen."""
    shown = [f"<p>Warning: {explained(text)}.</p>" for text in texts]
    if len(shown) > _MOST_WARNINGS + 1:
        rest = shown[_MOST_WARNINGS:]
        shown[_MOST_WARNINGS:] = [
            f"<details><summary>{len(rest)} more warnings</summary>{''.join(rest)}</details>"
        ]
    return "".join(shown)


def _section(heading: str, question: str, body: str, opened: bool) -> str:
    anchor = heading.lower().replace(" ", "-")
    return (
        f'<details class="section" id="{anchor}"{" open" * opened}>'
        f"<summary><h2>{heading}</h2> <span>{question}</span></summary>{body}</details>"
    )


def _slider_ptus(stored: Stored) -> range:
    rows = sum(len(stored.tables.get(name, ())) for name in ("buses", "lines", "rebuilt_costs"))
    affordable = _MOST_GRID_ROWS * len(stored.ptus) // max(rows, 1)
    return stored.ptus[: max(1, min(_MOST_PTUS, affordable))]


def _slider(stored: Stored) -> str:
    ptus = _slider_ptus(stored)
    labels = json.dumps([stored.horizon.describe(ptu - 1) for ptu in ptus])
    note = ""
    if len(ptus) < len(stored.ptus):
        note = f"<small>The first {len(ptus):,} of {len(stored.ptus):,} PTUs.</small>"
    return (
        f'<label class="slider"><output></output><input id="ptu" type="range" aria-label="PTU" '
        f'min="{ptus[0]}" max="{ptus[-1]}" value="{telling_ptu(stored, ptus)}" '
        f'data-labels="{escape(labels)}">{note}</label>'
    )


def _card(stored: Stored, chart: Chart, subjects: list[str]) -> str:
    shown, caption = (
        subjects[: _MOST_KEYS if stored.command == "compare" else _MOST_SUBJECTS],
        chart.caption,
    )
    if len(shown) < len(subjects):
        caption += f" The list has the first {len(shown)} of {len(subjects)}."
    choice, seen = "", set[str]()
    if shown != [""]:
        options = _each('<option value="{0}">{0}</option>', shown)
        choice = f'<select aria-label="{escape(chart.title)}: of">{options}</select>'
    data = "".join(
        f'<script type="application/gzip">{_packed(stored, chart, subject)}</script>'
        for subject in shown
    )
    return (
        f'<figure id="figure-{chart.name}" data-name="{chart.name}"'
        f"{' data-by-ptu' * chart.by_ptu}{' data-wide' * chart.wide}"
        f"{' data-worst-day' * bool(stored.day)}>"
        f"<header><h3>{explained(chart.title + stored.day_title, seen)}</h3>{choice}</header>"
        f'<div class="scroll"><div class="plot"></div></div>'
        f"<figcaption>{explained(caption, seen)} <code></code></figcaption>{data}</figure>\n"
    )


def _packed(stored: Stored, chart: Chart, subject: str) -> str:
    """A line of JSON for each PTU, or just one. PTUs are much alike, so they pack well."""
    drawn = chart.draw(stored, subject)
    specs = map(drawn, _slider_ptus(stored)) if callable(drawn) else [drawn]
    lines = (json.dumps(finish(spec), separators=(",", ":"), allow_nan=False) for spec in specs)
    return base64.b64encode(gzip.compress("\n".join(lines).encode(), 6, mtime=0)).decode()


def _numbers(stored: Stored) -> str:
    manifest = stored.manifest
    summary = {key: value for key, value in stored.summary.items() if not isinstance(value, list)}
    origin = {"seed": manifest["seed"], **manifest["versions"]}
    tables = listings(stored.tables) | {
        "Summary": pd.DataFrame({"key": [*summary], "value": [*map(_precise, summary.values())]}),
        "Seed and versions": pd.DataFrame(
            {"key": [*origin], "value": [*map(str, origin.values())]}
        ),
    }
    if cases := manifest.get("cases"):
        changes = [", ".join(f"{k} = {v}" for k, v in keys.items()) for keys in cases.values()]
        tables["The cases"] = pd.DataFrame({"case": [*cases], "changes": changes})
    if manifest["inputs"]:
        tables["Input files"] = pd.DataFrame(manifest["inputs"]).fillna("")
    first = next(iter(tables))
    return "".join(_table(name, table, name == first) for name, table in tables.items())


def _precise(value: Any) -> str:
    if isinstance(value, list):
        return " ".join(map(str, value))
    if isinstance(value, float):
        if value != value:
            return ""
        return f"{value:,.2f}" if abs(value) >= 100 else f"{value:z.4g}"
    return str(value) if isinstance(value, int) else number(value)


def _table(heading: str, table: pd.DataFrame, opened: bool) -> str:
    if len(table) > _MOST_ROWS:
        heading += f" (the first {_MOST_ROWS} of {len(table):,})"
    rows = "".join(
        f"<tr>{_each('<td>{}</td>', map(_precise, row))}</tr>"
        for row in table.head(_MOST_ROWS).itertuples(index=False)
    )
    return (
        f'<details{" open" * opened}><summary>{heading}</summary><div class="scroll"><table>'
        f"<tr>{_each('<th>{}</th>', table.columns)}</tr>{rows}</table></div></details>"
    )
