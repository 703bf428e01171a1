"""`flexcosim report` and `flexcosim figure`."""

import re
from pathlib import Path
from typing import Annotated

import typer

import flexcosim
from flexcosim.sims.cli.output import exit_codes


def report(
    results: Annotated[Path, typer.Argument(help="Any results folder.")],
    out: Annotated[
        Path | None, typer.Option(help="An HTML file; by default report.html in RESULTS.")
    ] = None,
) -> None:
    """Write the HTML report of stored results again."""
    from flexcosim.sims.results.folder import REPORT

    with exit_codes():
        typer.echo(flexcosim.load_results(results).report(out or results / REPORT))


def figure(
    results: Annotated[Path, typer.Argument(help="Any results folder.")],
    name: Annotated[str | None, typer.Argument(help="Without it, the figures are listed.")] = None,
    of: Annotated[
        str | None, typer.Option(help="The party, case or summary key; by default the first.")
    ] = None,
    ptu: Annotated[int | None, typer.Option(help="By default that of the largest need.")] = None,
    width: Annotated[
        str | None, typer.Option(help="single or double for a journal's columns, or millimetres.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(help="A .pdf, .svg or .png file; by default NAME.pdf.")
    ] = None,
    worst_day: Annotated[
        bool, typer.Option("--worst-day", help="Draw only the worst day of a long run.")
    ] = False,
) -> None:
    """Write a figure of stored results to a file, at a journal's column width."""
    with exit_codes():
        stored = flexcosim.load_results(results)
        if name is None:
            for known, title in stored.figures.items():
                typer.echo(f"{known:<22}{title}")
            return
        size = float(width) if width and re.fullmatch(r"\d+(\.\d+)?", width) else width
        path = out or f"{name}.pdf"
        typer.echo(stored.save_figure(name, path, of=of, ptu=ptu, width=size, worst_day=worst_day))
