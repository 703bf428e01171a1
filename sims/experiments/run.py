"""`run`: every stage of a scenario, PTU by PTU."""

import os
from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any

from flexcosim.sims.errors import InputError
from flexcosim.sims.report.results import Results, make_results
from flexcosim.sims.running.checkpoint import discard, open_checkpoints
from flexcosim.sims.running.engines import check_engine
from flexcosim.sims.running.simulate import prepare, simulate
from flexcosim.sims.scenario.load import Loaded, Source, load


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
) -> Results:
    """Simulate a scenario: a TOML file, a bundled example's name, or a dict of the same keys.

    `overrides` maps dotted keys to values, as `--set` does. With `out`, each day is kept on disk as
    it ends and the results are saved there; `resume` then goes on after the last day kept. The
    engine "dask" runs the agents as actors. Raises `InputError` before anything is solved, or
    `RunError` if a problem has no solution.
    """
    check_engine(engine, workers, scheduler)
    if engine == "local" and workers not in (None, 1):
        raise InputError('one run uses several workers only under the engine "dask".')
    loaded = load_with(scenario, scheme, method, seed, overrides)
    system = prepare(loaded).system
    checkpoints = open_checkpoints(out, resume, overwrite)
    with ExitStack() as stack:
        host = None
        if engine == "dask":
            from flexcosim.sims.running.actors import actor_host  # only this engine needs them

            agents = 2 + len(system.dsos) + len(system.tree.nodes)
            host = stack.enter_context(actor_host(scheduler, workers, agents))
        results = make_results(loaded, "run", *simulate(loaded, progress, True, checkpoints, host))
    if out is not None and checkpoints is not None:
        results.save(out, overwrite=overwrite or resume)
        discard(checkpoints)
    return results


def load_with(
    scenario: Source,
    scheme: str | None,
    method: str | None,
    seed: int | None,
    overrides: Mapping[str, Any] | None,
) -> Loaded:
    chosen = {"market.scheme": scheme, "aggregation.method": method, "seed": seed}
    given = {key: value for key, value in chosen.items() if value is not None}
    return load(scenario, {**(overrides or {}), **given})
