"""From a grid of values and seeds to a list of runs, each of which is checked."""

import hashlib
import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from flexcosim.sims.building.rules import make_procedure
from flexcosim.sims.building.system import make_feeders, make_system
from flexcosim.sims.errors import InputError, within_memory
from flexcosim.sims.experiments.run import run
from flexcosim.sims.experiments.studies.aggregation_setups import main_setup
from flexcosim.sims.experiments.study import check_detail, check_stage, study
from flexcosim.sims.plant.fsp_checks import check_heat
from flexcosim.sims.report.results import Results, make_results
from flexcosim.sims.scenario.load import Loaded, Source, blaming, load

MOST_RUNS = 1_000_000


@dataclass(frozen=True)
class Run:
    """One run of a sweep. Its scenario is resolved, so it does not change if a file does."""

    values: dict[str, Any]
    seed: int
    stage: str | None
    scenario: dict[str, Any]
    fingerprint: str  # of all that decides the result

    def summary(self) -> dict[str, Any]:
        if self.stage is None:
            return run(self.scenario, seed=self.seed).summary
        return study(self.stage, self.scenario, seed=self.seed).summary


def plan_runs(
    scenario: Source,
    vary: Mapping[str, Iterable[Any]],
    seeds: Iterable[int] | None,
    stage: str | None,
    fixed: Mapping[str, Any],
) -> tuple[list[Run], Results]:
    """Return the runs, in which the seed changes fastest, and results that have no rows yet."""
    if stage is not None:
        check_stage(stage)
    grid, chosen = _grid(vary, fixed), None if seeds is None else _seeds(seeds, fixed)
    count = np.prod([len(values) for values in grid.values()], dtype=float) * len(chosen or [0])
    if count > MOST_RUNS:
        raise InputError(f"the sweep has {count:,.0f} runs, and the most is {MOST_RUNS:,}.")
    runs: list[Run] = []
    for combination in product(*grid.values()):
        values = dict(zip(grid, combination, strict=True))
        loaded = _checked(scenario, values, {**fixed, **_first_seed(chosen)}, stage)
        point = make_results(loaded, "sweep", {}, {})
        if not runs:
            first = point
        inputs = first.manifest["inputs"]
        inputs += [entry for entry in loaded.inputs if entry not in inputs]
        digest = _digest(point, stage)
        runs += [
            Run(values, seed, stage, point.scenario, f"{digest}-{seed}")
            for seed in chosen or [loaded.scenario.seed]
        ]
    return runs, first


def as_text(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, default=str).strip('"')


def _grid(vary: Mapping[str, Iterable[Any]], fixed: Mapping[str, Any]) -> dict[str, list[Any]]:
    if not isinstance(vary, Mapping) or not all(isinstance(key, str) for key in vary):
        raise InputError('vary must map dotted keys to values, as in {"market.rho": [1, 10]}.')
    for key in vary:
        if key == "seed":
            raise InputError("seed cannot be varied as a key: give seeds.")
        if key in fixed:
            raise InputError(f"{key} is both varied and set to one value.")
    return {key: _listed(values, f"the values of {key}") for key, values in vary.items()}


def _seeds(seeds: Iterable[int], fixed: Mapping[str, Any]) -> list[int]:
    if "seed" in fixed:
        raise InputError("seed is set to one value, and seeds are given too.")
    listed = _listed(seeds, "seeds")
    for seed in listed:
        if isinstance(seed, bool) or not isinstance(seed, int) or not 0 <= seed < 2**63:
            raise InputError(f"seeds holds {seed!r}, but a seed is a whole number of 0 or more.")
    return listed


def _first_seed(seeds: list[int] | None) -> dict[str, int]:
    return {} if seeds is None else {"seed": seeds[0]}


def _listed(values: Iterable[Any], subject: str) -> list[Any]:
    if isinstance(values, str | Mapping) or not isinstance(values, Iterable):
        raise InputError(f"{subject} must be a list or a range, not {values!r}.")
    listed = [v.tolist() if isinstance(v, np.generic | np.ndarray) else v for v in values]
    if not listed:
        raise InputError(f"{subject} are an empty list.")
    seen = set()
    for value in listed:
        if (mark := value if isinstance(value, int | float) else as_text(value)) in seen:
            raise InputError(f"{subject} hold {as_text(value)} twice.")
        seen.add(mark)
    return listed


def _checked(
    scenario: Source, values: dict[str, Any], fixed: Mapping[str, Any], stage: str | None
) -> Loaded:
    """Load a point of the grid and build its world, where most wrong input shows."""
    try:
        loaded = load(scenario, {**fixed, **values})
        with within_memory(loaded.label), blaming(loaded.label):
            _build(loaded, stage)
    except InputError as error:
        if not values:
            raise
        point = ", ".join(f"{key} = {as_text(value)}" for key, value in values.items())
        raise InputError(f"with {point}: {error}") from None
    return loaded


def _build(loaded: Loaded, stage: str | None) -> None:
    scenario, horizon = loaded.scenario, loaded.horizon
    make_procedure(scenario)
    if stage is not None:
        check_detail(scenario)
    if stage in (None, "activation") and scenario.prices.energy is None:
        raise InputError("prices.energy is missing, and flexibility is activated at that price.")
    if stage in (None, "market"):
        for provider in make_system(scenario, horizon).providers.values():
            check_heat(provider)
    elif stage == "aggregation":
        main_setup(scenario, horizon)
    elif stage in ("activation", "prosumers"):
        make_feeders(scenario, horizon, without_grid=stage == "prosumers" and not scenario.dsos)


def _digest(point: Results, stage: str | None) -> str:
    scenario = {k: v for k, v in point.scenario.items() if k not in ("seed", "description")}
    versions = {k: v for k, v in point.manifest["versions"].items() if k != "python"}
    text = json.dumps([stage, scenario, versions], default=str)
    return hashlib.sha256(text.encode()).hexdigest()[:16]
