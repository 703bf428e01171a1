"""`flexcosim report`."""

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
