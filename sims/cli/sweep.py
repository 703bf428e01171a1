"""`flexcosim sweep`."""

import tomllib
from typing import TYPE_CHECKING, Annotated, Any

import typer

import flexcosim
from flexcosim.sims.cli import options
from flexcosim.sims.cli.output import exit_codes, results_folder, show
from flexcosim.sims.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

Vary = Annotated[
    list[str] | None,
    typer.Option(metavar="KEY=V1,V2,...", help="Run each of these values; repeat for a grid."),
]
Stage = Annotated[str | None, typer.Option(help="Sweep this study, not whole days.")]

_ROWS_SHOWN = 40
_FAILURES_SHOWN = 5


def sweep(
    scenario: options.Scenario,
    vary: Vary = None,
    seeds: options.Seeds = None,
    stage: Stage = None,
    scheme: options.Scheme = None,
    method: options.Method = None,
    out: options.Out = None,
    resume: options.Resume = False,
    overwrite: options.Overwrite = False,
    changes: options.Set = None,
    workers: options.Workers = None,
    engine: options.Engine = "local",
    scheduler: options.Scheduler = None,
    as_json: options.Json = False,
) -> None:
    """Run a grid of values and seeds, on all cores, into one table."""
    from flexcosim.sims.report.listings import swept

    with exit_codes(), results_folder(out, scenario) as folder:
        if resume and out is None:
            raise InputError("--resume needs --out, with the folder of the earlier sweep.")
        try:
            results = flexcosim.sweep(
                scenario,
                parse_vary(vary or []),
                seeds=None if seeds is None else options.parse_seeds(seeds),
                stage=stage,
                scheme=scheme,
                method=method,
                overrides=options.parse_changes(changes),
                out=folder,
                resume=resume,
                overwrite=overwrite,
                workers=workers,
                engine=engine,
                scheduler=scheduler,
                progress=True,
            )
        except KeyboardInterrupt:
            typer.echo(f"Stopped. To go on, add: --out {folder} --resume", err=True)
            raise typer.Exit(130) from None
        runs = results.tables["runs"]
        text = swept(runs).to_string(index=False, max_rows=_ROWS_SHOWN, na_rep="")
        show(results, folder, as_json, text)
    _print_failures(runs)
    if results.summary["failed_runs"]:
        raise typer.Exit(1)


def parse_vary(texts: list[str]) -> dict[str, list[Any]]:
    grid: dict[str, list[Any]] = {}
    for text in texts:
        key, _, values = (part.strip() for part in text.partition("="))
        if not (key and values):
            raise InputError(f'--vary takes dotted.key=V1,V2,..., but got "{text}".')
        if key in grid:
            raise InputError(f"--vary names {key} twice: list all its values in one.")
        grid[key] = _parse_values(key, values)
    return grid


def _parse_values(key: str, text: str) -> list[Any]:
    """Split a list of values. Each is TOML if it reads as such, and otherwise a string."""
    values, pending = [], ""
    for piece in text.split(","):
        pending = f"{pending},{piece}" if pending else piece.strip()
        try:
            values.append(tomllib.loads(f"value = {pending}")["value"])
        except tomllib.TOMLDecodeError:
            if pending.startswith(("{", "[", '"', "'")):
                continue  # the comma was within a table, a list or quotes
            if not pending:
                raise InputError(f"--vary {key}: one of the values is empty.") from None
            values.append(pending)
        pending = ""
    if pending:
        raise InputError(
            f"--vary {key}: {pending} is not a TOML value. Text within it needs quotes, which the "
            "shell may have removed."
        )
    return values


def _print_failures(runs: "pd.DataFrame") -> None:
    failed = runs[runs["status"] == "failed"].loc[:, :"error"].drop(columns="status")
    for row in failed.head(_FAILURES_SHOWN).to_dict("records"):
        error = row.pop("error")
        point = ", ".join(f"{key} = {value}" for key, value in row.items())
        typer.echo(f"error: with {point}: {error}", err=True)
    if len(failed):
        typer.echo(f"error: {len(failed)} of {len(runs)} runs failed: see runs.csv", err=True)
