"""`flexcosim run` and `flexcosim study`."""

from typing import Annotated

import typer

import flexcosim
from flexcosim.sims.cli import options
from flexcosim.sims.cli.output import exit_codes, new_folder, show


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
    as_json: options.Json = False,
) -> None:
    """Simulate whole days: day-ahead schedules, then a market in every PTU."""
    with exit_codes():
        folder = out or new_folder(scenario, unfinished=resume)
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
    show(results, folder, as_json)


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
) -> None:
    """Run one stage alone, by the same agents."""
    from flexcosim.sims.results.folder import check_target

    with exit_codes():
        check_target(out or new_folder(scenario), overwrite)
        results = flexcosim.study(
            stage,
            scenario,
            scheme=scheme,
            method=method,
            seed=seed,
            overrides=options.parse_changes(changes),
            progress=True,
        )
        folder = results.save(out or new_folder(scenario), overwrite=overwrite)
    show(results, folder, as_json)
