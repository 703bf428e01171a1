"""`sweep`: many runs, one table."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any

from flexcosim.sims.errors import InputError
from flexcosim.sims.experiments.sweeps.checkpoint import Checkpoint, Summaries, open_checkpoint
from flexcosim.sims.experiments.sweeps.plan import Run, plan_runs
from flexcosim.sims.experiments.sweeps.table import summaries_in, tabulate
from flexcosim.sims.report.results import Results, load_results
from flexcosim.sims.results.folder import check_target
from flexcosim.sims.results.holding import Held, holding
from flexcosim.sims.running.engines import check_engine
from flexcosim.sims.running.progress import with_progress
from flexcosim.sims.running.tasks import Failure, Outcomes, map_runs
from flexcosim.sims.scenario.load import Source


def sweep(
    scenario: Source,
    vary: Mapping[str, Iterable[Any]] | None = None,
    *,
    seeds: Iterable[int] | None = None,
    stage: str | None = None,
    scheme: str | None = None,
    method: str | None = None,
    overrides: Mapping[str, Any] | None = None,
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    workers: int | None = None,
    engine: str = "local",
    scheduler: str | None = None,
    progress: bool = False,
) -> Results:
    """Run a scenario for every combination of some values, and for each seed.

    Every combination is checked before the first run. A run that fails costs no other run.

    Args:
        scenario: A TOML file, the name of a bundled example, or a dict of the same keys.
        vary: A dict from dotted keys to the lists of values that each is to take.
        seeds: The seeds to run, by default the scenario's own.
        stage: The name of a study to sweep, as in `study`. By default whole days are run.
        scheme: Replaces the scenario's scheme in all runs.
        method: Replaces the scenario's aggregation method in all runs.
        overrides: Dotted keys and the values that they have in all runs.
        out: A folder for the results. With it, each run is kept on disk as it ends.
        resume: Whether to keep the runs that `out` has already, and do only the others.
        overwrite: Whether to replace earlier results in `out`.
        workers: The number of processes, by default one for each core.
        engine: "local", or "dask" to make each run a task on a Dask cluster.
        scheduler: The address of a running Dask cluster to join.
        progress: Whether to show a progress bar on standard error.

    Returns:
        Results whose table `runs` has a row for each run, with its values, its seed, its `status`,
        its `error` if it failed, and its summary.

    Raises:
        InputError: A key, a value or the folder is wrong. Nothing has been run.

    Example:
        >>> found = flexcosim.sweep("jiang", {"market.rho": [1, 10]}, stage="market", workers=1)
        >>> rounds = found.tables["runs"].set_index("market.rho")["rounds"]
    """
    check_engine(engine, workers, scheduler)
    if resume and (overwrite or out is None):
        raise InputError("resume needs the folder of the earlier sweep as out, and no overwrite.")
    chosen = {"market.scheme": scheme, "aggregation.method": method}
    fixed = {**(overrides or {}), **{key: v for key, v in chosen.items() if v is not None}}
    runs, blank = plan_runs(scenario, {} if vary is None else vary, seeds, stage, fixed)
    blank.manifest["stage"] = stage
    launch = partial(map_runs, Run.summary, engine=engine, workers=workers, scheduler=scheduler)
    if out is None:
        return _complete(runs, blank, launch, None, progress)

    with holding(out) as folder:
        check_target(folder, overwrite or resume)
        with open_checkpoint(folder) as checkpoint:
            checkpoint.add(_earlier(folder, checkpoint, runs, resume, overwrite), alone=True)
            results = _complete(runs, blank, launch, checkpoint, progress)
            results.save(folder, overwrite=overwrite or resume)
            checkpoint.add({}, alone=True)
    return results


def _complete(
    runs: Sequence[Run],
    blank: Results,
    launch: Callable[[list[Run]], Outcomes[dict[str, Any]]],
    checkpoint: Checkpoint | None,
    progress: bool,
) -> Results:
    done, errors = checkpoint.read() if checkpoint else {}, {}
    missing = list({run.fingerprint: run for run in runs if run.fingerprint not in done}.values())
    label = f"Runs ({len(done)} kept)" if done else "Runs"
    with closing(launch(missing)) as outcomes:
        for _ in with_progress(missing, label, progress):
            at, outcome = next(outcomes)
            if isinstance(outcome, Failure):
                errors[missing[at].fingerprint] = outcome.error
                continue
            done[missing[at].fingerprint] = outcome
            if checkpoint:
                checkpoint.add({missing[at].fingerprint: outcome})
    table = tabulate(runs, done, errors)
    summary = {"runs": len(table), "failed_runs": int((table["status"] == "failed").sum())}
    return replace(blank, summary=summary, tables={"runs": table})


def _earlier(
    folder: Held, checkpoint: Checkpoint, runs: Sequence[Run], resume: bool, overwrite: bool
) -> Summaries:
    """Return the runs to keep. A sweep may grow, but no finished run may drop out or change."""
    done = {} if overwrite else checkpoint.read()
    if done and not resume:
        raise InputError(
            f"{checkpoint.path} holds {len(done)} runs of an unfinished sweep. "
            "Go on with --resume, or start again with --overwrite."
        )
    if resume and (folder.path / "manifest.json").exists():
        saved = load_results(folder)
        if (command := saved.manifest["command"]) != "sweep":
            raise InputError(f"{folder} holds the results of `{command}`, not of a sweep.")
        done = done or summaries_in(saved)
    if foreign := done.keys() - {run.fingerprint for run in runs}:
        raise InputError(
            f"cannot resume: {len(foreign)} of the {len(done)} runs kept for {folder} are not part "
            "of this sweep. The scenario, one of its files or a package's version has changed, or "
            "a value or seed was dropped. Choose another folder, or --overwrite."
        )
    return done
