"""`run`: every stage of a scenario, PTU by PTU."""

import os
from collections.abc import Mapping
from contextlib import nullcontext
from typing import Any

from flexcosim.sims.experiments.simulation import Simulation
from flexcosim.sims.experiments.twin import with_twin
from flexcosim.sims.report.results import Results
from flexcosim.sims.results.holding import holding
from flexcosim.sims.scenario.load import Source


def run(
    scenario: Source,
    *,
    scheme: str | None = None,
    method: str | None = None,
    seed: int | None = None,
    overrides: Mapping[str, Any] | None = None,
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    engine: str = "local",
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
    twin: bool = False,
) -> Results:
    """Simulate a scenario from its first PTU to its last.

    Args:
        scenario: A TOML file, the name of a bundled example, or a dict with the same keys.
        scheme: How the TSO and the DSOs coordinate, in place of `market.scheme`.
        method: How aggregators make their offers, in place of `aggregation.method`.
        seed: The seed of every random draw, in place of the scenario's.
        overrides: Values by dotted key, as `--set` gives them.
        out: A folder for the results. Each day is then kept on disk as it ends, and no other run
            can write there meanwhile.
        resume: Go on with an interrupted run in `out`, after the last day that was kept.
        overwrite: Replace earlier results in `out`.
        engine: "local", or "dask" to run each agent in a process of its own.
        workers: The number of processes under "dask".
        scheduler: The address of a Dask cluster. By default a local one is started.
        progress: Show a progress bar.
        twin: Also run the scheme "uncoordinated", so that the report can compare with doing
            nothing. Its summary is kept in the manifest, under that name.

    Raises:
        InputError: If the scenario cannot be run. Nothing has been solved by then.
        RunError: If a party's problem has no solution.

    Example:
        >>> flexcosim.run("jiang", scheme="hierarchical").summary["grid_violations"]
        0
    """
    with nullcontext() if out is None else holding(out) as held:
        simulation = Simulation(
            scenario,
            scheme=scheme,
            method=method,
            seed=seed,
            overrides=overrides,
            out=held,
            resume=resume,
            overwrite=overwrite,
            engine=engine,
            workers=workers,
            scheduler=scheduler,
            progress=progress,
        )
        simulation.datacollector = None  # the tables hold it all
        with simulation:
            simulation.run_model()
        results = simulation.results()
        return (
            with_twin(results, None if held is None else held.path, progress) if twin else results
        )
