"""The command line. Solvers are imported only once a command needs them."""

from pathlib import Path
from typing import Annotated

import typer

import flexcosim
from flexcosim.sims.commands.compare import audit, compare
from flexcosim.sims.commands.inspect import inspect
from flexcosim.sims.commands.lessons import lessons
from flexcosim.sims.commands.output import exit_codes
from flexcosim.sims.commands.report import report
from flexcosim.sims.commands.run import run, study
from flexcosim.sims.commands.sweep import sweep

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)


def _print_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"flexcosim {flexcosim.__version__}")
        raise typer.Exit


@app.callback()
def main(
    _: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Co-simulate a TSO, DSOs and aggregators that trade flexibility by messages alone."""


def example(
    name: Annotated[str | None, typer.Argument(help="Without it, the examples are listed.")] = None,
    folder: Annotated[Path | None, typer.Argument(help="By default, the example's name.")] = None,
) -> None:
    """Copy a bundled example to edit."""
    with exit_codes():
        if name is None:
            for known, description in flexcosim.list_examples().items():
                typer.echo(f"{known:<10} {description}")
        else:
            typer.echo(flexcosim.copy_example(name, folder or name))


for command in (run, compare, study, inspect, audit, sweep, report, example, lessons):
    app.command()(command)
