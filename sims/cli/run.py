"""`flexcosim run` and `flexcosim study`."""

from typing import TYPE_CHECKING, Annotated

import typer

import flexcosim
from flexcosim.sims.cli import options
from flexcosim.sims.cli.output import exit_codes, results_folder, show

if TYPE_CHECKING:
    from flexcosim.sims.report.results import Results
    from flexcosim.sims.results.holding import Held


def run(
    scenario: options.Scenario,
    scheme: options.Scheme = None,
    method: options.Method = None,
    seed: options.Seed = None,
    out: options.Out = None,
    resume: options.Resume = False,
    overwrite: options.Overwrite = False,
    changes: options.Set = None,
    engine: options.Engine = "local",
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    twin: Annotated[
        bool, typer.Option(help="Also run the scheme uncoordinated, to compare with doing nothing.")
    ] = True,
    as_json: options.Json = False,
    every: options.All = False,
) -> None:
    """Simulate whole days: day-ahead schedules, then a market in every PTU."""
    with exit_codes(), results_folder(out, scenario, resume=resume) as folder:
        try:
            results = flexcosim.run(
                scenario,
                scheme=scheme,
                method=method,
                seed=seed,
                overrides=options.parse_changes(changes),
                out=folder,
                resume=resume,
                overwrite=overwrite,
                engine=engine,
                workers=workers,
                scheduler=scheduler,
                progress=True,
            )
        except KeyboardInterrupt:
            typer.echo(
                f"Stopped. To go on after the last whole day: --out {folder} --resume", err=True
            )
            raise typer.Exit(130) from None
        if twin:
            results = _with_twin(results, folder)
        show(results, folder, as_json, every=every)


def _with_twin(results: "Results", folder: "Held") -> "Results":
    """Add the twin. The run itself is saved by now, and nothing that fails here may hide that."""
    from flexcosim.sims.experiments.twin import with_twin

    try:
        return with_twin(results, folder.path, progress=True)
    except KeyboardInterrupt:
        typer.echo(f"Stopped in the twin. The run itself is whole, in {folder}", err=True)
        raise typer.Exit(130) from None
    except Exception as error:
        typer.echo(f"warning: there is no twin, but the results are whole: {error!r}", err=True)
        return results


def study(
    stage: Annotated[
        str, typer.Argument(help="market, aggregation, activation, prosumers or portfolio.")
    ],
    scenario: options.Scenario,
    scheme: options.Scheme = None,
    method: options.Method = None,
    seed: options.Seed = None,
    out: options.Out = None,
    overwrite: options.Overwrite = False,
    changes: options.Set = None,
    as_json: options.Json = False,
    every: options.All = False,
) -> None:
    """Run one stage alone, by the same agents."""
    from flexcosim.sims.results.folder import check_target

    with exit_codes(), results_folder(out, scenario) as folder:
        check_target(folder, overwrite)
        results = flexcosim.study(
            stage,
            scenario,
            scheme=scheme,
            method=method,
            seed=seed,
            overrides=options.parse_changes(changes),
            progress=True,
        )
        results.save(folder, overwrite=overwrite)
        show(results, folder, as_json, every=every)
