"""`flexcosim compare` and `flexcosim audit`."""

import os
from pathlib import Path
from typing import Annotated

import typer

import flexcosim
from flexcosim.sims.cli import options
from flexcosim.sims.cli.output import exit_codes, results_folder, show


def compare(
    scenario: options.Scenario,
    case: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME:KEY=VALUE,...",
            help="A named case and its changes, as in long:time.days=2. Repeat it for each case.",
        ),
    ] = None,
    cases: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A TOML file with a table for each case.")
    ] = None,
    baseline: Annotated[
        str | None,
        typer.Option(help="The case that differences count from; by default the first."),
    ] = None,
    schemes: Annotated[
        str | None,
        typer.Option(
            "--schemes", "--scheme", help="As in admm,tso-only; by default all, or each case's own."
        ),
    ] = None,
    methods: Annotated[
        str | None, typer.Option("--methods", "--method", help="As in summed,exact.")
    ] = None,
    protections: Annotated[
        str | None, typer.Option(help="all, or as in none,masked_sums,epsilon=1+least_group=5.")
    ] = None,
    seeds: options.Seeds = None,
    audited: Annotated[
        bool, typer.Option("--audit/--no-audit", help="Measure what each run's messages leak.")
    ] = True,
    yardsticks: Annotated[
        bool, typer.Option(help="Add uncoordinated and ideal, from which savings count.")
    ] = True,
    out: options.Out = None,
    overwrite: options.Overwrite = False,
    changes: options.Set = None,
    engine: options.Engine = "local",
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    as_json: options.Json = False,
    every: Annotated[
        bool, typer.Option("--all", help="Print the table with more columns.")
    ] = False,
) -> None:
    """Set named cases, schemes, methods or protections side by side: cost, safety and leakage."""
    from flexcosim.sims.experiments.comparing.cases import parse_cases, read_cases
    from flexcosim.sims.results.folder import check_target

    with exit_codes(), results_folder(out, scenario, "-compare") as folder:
        check_target(folder, overwrite)
        results = flexcosim.compare(
            scenario,
            cases=parse_cases(case or [], read_cases(cases) if cases else {}) or None,
            baseline=baseline,
            audit=audited,
            yardsticks=yardsticks,
            schemes=_names(schemes),
            methods=_names(methods),
            protections=_names(protections),
            seeds=None if seeds is None else options.parse_seeds(seeds),
            overrides=options.parse_changes(changes),
            engine=engine,
            workers=workers,
            scheduler=scheduler,
            progress=True,
        )
        results.save(folder, overwrite=overwrite)
        show(results, folder, as_json, every=every)
    failed = results.tables["runs"].query("error != ''")
    for _, row in failed.iterrows():
        labels = ", ".join(row[:"protection"])
        typer.echo(f"error: {labels}, seed {row['seed']}: {row['error']}", err=True)
    if len(failed):
        raise typer.Exit(1)


def audit(
    results: Annotated[Path, typer.Argument(help="The results folder of a run.")],
    out: Annotated[
        Path | None, typer.Option(help="By default, RESULTS with -audit after it.")
    ] = None,
    observers: Annotated[
        str | None,
        typer.Option(
            help="As in tso+market,tso/dso: a coalition, and someone who hears one link. "
            "By default every party alone."
        ),
    ] = None,
    overwrite: options.Overwrite = False,
    as_json: options.Json = False,
) -> None:
    """Show what each party received, and what it can infer from that."""
    from flexcosim.sims.results.folder import check_target
    from flexcosim.sims.results.holding import holding

    with exit_codes(), holding(out or f"{os.path.realpath(results)}-audit") as folder:
        check_target(folder, overwrite)
        found = flexcosim.audit(results, observers=_names(observers))
        found.save(folder, overwrite=overwrite)
        show(found, folder, as_json, _audit_text(found))


def _audit_text(found: "flexcosim.Results") -> str:
    parts = (
        found.tables["received"].groupby("party")[["messages", "bytes"]].sum().reset_index(),
        found.tables["inferences"]
        .query("leakage > 0")
        .drop(columns=["secret", "relation", "source"]),
        found.tables["leakage"].drop(columns=["inference", "subjects"]),
    )
    return "\n\n".join(
        part.to_string(index=False, float_format="{:.2f}".format, max_rows=40)
        for part in parts
        if len(part)
    )


def _names(text: str | None) -> list[str] | None:
    return None if text is None else [name.strip() for name in text.split(",")]
