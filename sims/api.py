"""The functions behind the commands."""

import os
from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any

from flexcosim.sims.engines.actors import actor_host
from flexcosim.sims.engines.cluster import count_workers
from flexcosim.sims.engines.tasks import check_engine
from flexcosim.sims.errors import InputError
from flexcosim.sims.results.checkpoint import discard, open_checkpoints
from flexcosim.sims.results.folder import Results, make_results
from flexcosim.sims.scenario.base import nearest
from flexcosim.sims.scenario.load import Loaded, Source, load
from flexcosim.sims.simulate import prepare, simulate
from flexcosim.sims.studies.activation import study_activation
from flexcosim.sims.studies.aggregation import study_aggregation
from flexcosim.sims.studies.market import study_market
from flexcosim.sims.studies.portfolio import study_portfolio
from flexcosim.sims.studies.prosumers import study_prosumers

_LEAST_WORKERS = 12  # up to this many agents each get a process, however few the cores
_STUDIES = {
    "market": study_market,
    "aggregation": study_aggregation,
    "activation": study_activation,
    "prosumers": study_prosumers,
    "portfolio": study_portfolio,
}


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
    loaded = _load(scenario, scheme, method, seed, overrides)
    system = prepare(loaded).system
    checkpoints = open_checkpoints(out, resume, overwrite)
    with ExitStack() as stack:
        host = None
        if engine == "dask":
            agents = 2 + len(system.dsos) + len(system.tree.nodes)
            own = (
                min(agents, max(count_workers(None), _LEAST_WORKERS)) if scheduler is None else None
            )
            host = stack.enter_context(actor_host(scheduler, workers or own))
        results = make_results(loaded, "run", *simulate(loaded, progress, True, checkpoints, host))
    if out is not None and checkpoints is not None:
        results.save(out, overwrite=overwrite or resume)
        discard(checkpoints)
    return results


def study(
    stage: str,
    scenario: Source,
    *,
    scheme: str | None = None,
    method: str | None = None,
    seed: int | None = None,
    overrides: Mapping[str, Any] | None = None,
    progress: bool = False,
) -> Results:
    """Run one stage alone, by the agents and models of `run`, whose arguments it takes."""
    check_stage(stage)
    loaded = _load(scenario, scheme, method, seed, overrides)
    given = loaded.scenario
    if stage != "market" and (given.faults.present or given.protections.present):
        raise InputError(
            f"{loaded.label}: `study {stage}` simulates no faults or protections. "
            "Take them out, or use `run`."
        )
    return make_results(loaded, f"study {stage}", *_STUDIES[stage](loaded, progress))


def check_stage(stage: str) -> None:
    if stage not in _STUDIES:
        raise InputError(f'there is no study "{stage}". {nearest(stage, list(_STUDIES))}')


def _load(
    scenario: Source,
    scheme: str | None,
    method: str | None,
    seed: int | None,
    overrides: Mapping[str, Any] | None,
) -> Loaded:
    chosen = {"market.scheme": scheme, "aggregation.method": method, "seed": seed}
    given = {key: value for key, value in chosen.items() if value is not None}
    return load(scenario, {**(overrides or {}), **given})
