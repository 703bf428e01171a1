"""The command line. Solvers are imported only once a command needs them."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.metadata import version
from itertools import count
from pathlib import Path
from typing import Annotated, Any

import typer

from flexcosim.sims.commands.inspect import inspect
from flexcosim.sims.errors import InputError, RunError
from flexcosim.sims.examples import copy_example, list_examples

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)

Scenario = Annotated[str, typer.Argument(help="A TOML file, or a bundled example such as demo.")]
Scheme = Annotated[str | None, typer.Option(help="admm, monolithic or tso-only.")]
Method = Annotated[str | None, typer.Option(help="summed, grouped, inner or exact.")]
Seed = Annotated[int | None, typer.Option(help="Replaces the scenario's seed.")]
Out = Annotated[
    Path | None, typer.Option(help="The results folder; by default a new one in results/.")
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace earlier results in --out.")]
Set = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change a scenario key, as in time.days=2."),
]
Json = Annotated[bool, typer.Option("--json", help="Print the summary alone, as JSON.")]

_WARNINGS = {
    "unconverged_ptus": "PTUs did not converge and were closed safely: see market.csv",
    "unconverged_plans": "day-ahead plans are not proven optimal: see docs/aggregation.md",
    "device_violations": "device limits were broken: see violations.csv",
    "grid_violations": "grid limits were broken: see violations.csv",
    "unserved_mwh": "MWh of need went unserved: see market.csv and dsos.csv",
}


def _print_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"flexcosim {version('flexcosim')}")
        raise typer.Exit


@app.callback()
def main(
    _: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Co-simulate a TSO, DSOs and aggregators that trade flexibility by messages alone."""


@app.command()
def run(
    scenario: Scenario,
    scheme: Scheme = None,
    method: Method = None,
    seed: Seed = None,
    out: Out = None,
    overwrite: Overwrite = False,
    changes: Set = None,
    as_json: Json = False,
) -> None:
    """Simulate whole days: day-ahead schedules, then a market in every PTU."""
    _execute(
        None, scenario, out, overwrite, changes, as_json, scheme=scheme, method=method, seed=seed
    )


@app.command()
def study(
    stage: Annotated[str, typer.Argument(help="market, aggregation, activation or prosumers.")],
    scenario: Scenario,
    scheme: Scheme = None,
    method: Method = None,
    seed: Seed = None,
    out: Out = None,
    overwrite: Overwrite = False,
    changes: Set = None,
    as_json: Json = False,
) -> None:
    """Run one stage alone, by the same agents."""
    _execute(
        stage, scenario, out, overwrite, changes, as_json, scheme=scheme, method=method, seed=seed
    )


app.command()(inspect)


@app.command()
def example(
    name: Annotated[str | None, typer.Argument(help="Without it, the examples are listed.")] = None,
    folder: Annotated[Path | None, typer.Argument(help="By default, the example's name.")] = None,
) -> None:
    """Copy a bundled example to edit."""
    with _exit_codes():
        if name is None:
            for known, description in list_examples().items():
                typer.echo(f"{known:<10} {description}")
        else:
            typer.echo(copy_example(name, folder or name))


def _execute(
    stage: str | None,
    scenario: str,
    out: Path | None,
    overwrite: bool,
    changes: list[str] | None,
    as_json: bool,
    **options: Any,
) -> None:
    from flexcosim.sims import api
    from flexcosim.sims.results.folder import check_target
    from flexcosim.sims.scenario.overrides import parse_override

    with _exit_codes():
        options |= {"overrides": dict(map(parse_override, changes or [])), "progress": True}
        check_target(out or _new_folder(scenario), overwrite)
        results = (
            api.study(stage, scenario, **options)
            if stage is not None
            else api.run(scenario, **options)
        )
        folder = results.save(out or _new_folder(scenario), overwrite=overwrite)
    summary = results.summary
    typer.echo(json.dumps(summary, indent=2) if as_json else _as_text(summary))
    for key, warning in _WARNINGS.items():
        if summary.get(key):
            typer.echo(f"warning: {summary[key]:.4g} {warning}", err=True)
    if "surplus" in summary and summary["unsafe_baselines"]:
        typer.echo("warning: a baseline breaks a limit, so payments may exceed revenue", err=True)
    typer.echo(f"Results are in {folder}", err=True)


def _new_folder(scenario: str) -> Path:
    path = Path(scenario).absolute()
    name = path.parent.name if path.name == "scenario.toml" else path.stem
    folders = (Path("results", name if n == 1 else f"{name}-{n}") for n in count(1))
    return next(folder for folder in folders if not folder.exists())


def _as_text(summary: dict[str, Any]) -> str:
    def shown(value: Any) -> str:
        if not isinstance(value, float):
            return str(value)
        return f"{value:.2f}" if abs(value) >= 100 else f"{value + 0:.4g}"

    width = max(map(len, summary))
    return "\n".join(f"{key:<{width}} {shown(value):>12}" for key, value in summary.items())


@contextmanager
def _exit_codes() -> Iterator[None]:
    try:
        yield
    except (InputError, RunError) as error:
        typer.echo(f"error: {error}", err=True)
        raise typer.Exit(2 if isinstance(error, InputError) else 1) from None
