"""`compare`: schemes, methods and protections on the same draws, in one table."""

from collections.abc import Iterable, Mapping
from contextlib import closing
from dataclasses import dataclass, replace
from itertools import product
from time import perf_counter
from typing import Any

import pandas as pd
from scipy import stats

from flexcosim.agents.aggregation.methods import MONOLITHIC
from flexcosim.agents.market.schemes import SCHEMES
from flexcosim.sims.building.system import find_scheme
from flexcosim.sims.errors import InputError, RunError
from flexcosim.sims.experiments.audit.audit import audit
from flexcosim.sims.experiments.run import run
from flexcosim.sims.report.results import Results, make_results
from flexcosim.sims.running.engines import check_engine
from flexcosim.sims.running.progress import with_progress
from flexcosim.sims.running.simulate import prepare
from flexcosim.sims.running.tasks import Failure, map_runs
from flexcosim.sims.scenario.load import Source, load
from flexcosim.sims.scenario.overrides import parse_override
from flexcosim.sims.scenario.privacy import Protections

_LABELS = ["scheme", "method", "protection"]
_NONE = "none"
_LADDER = (
    *(_NONE, "masked_sums", "least_group=5", "curve_steps=1"),
    *("epsilon=100", "epsilon=10", "epsilon=1", "masked_sums+least_group=5+curve_steps=1"),
)
_FIGURES = (
    *("cost", "dso_flexibility_mwh", "aggregator_flexibility_mwh", "unserved_mwh"),
    *("grid_violations", "device_violations", "aggregation_error", "aggregation_rounds"),
    *("rounds_median", "unconverged_ptus", "messages", "bytes"),
    *("fallbacks", "fault_cost", "privacy_budget"),
)


@dataclass(frozen=True)
class _Case:
    labels: tuple[str, str, str]
    scenario: dict[str, Any]  # resolved
    seed: int

    def figures(self) -> dict[str, Any]:
        start = perf_counter()
        results = run(self.scenario, seed=self.seed)
        seconds, leaks = perf_counter() - start, audit(results).summary
        return {
            **{key: results.summary[key] for key in _FIGURES if key in results.summary},
            "seconds": seconds,
            **{key: value for key, value in leaks.items() if key.startswith("leakage")},
        }


def compare(
    scenario: Source,
    *,
    schemes: Iterable[str] | None = None,
    methods: Iterable[str] | None = None,
    protections: Iterable[str] | None = None,
    seeds: Iterable[int] | None = None,
    overrides: Mapping[str, Any] | None = None,
    workers: int | None = None,
    engine: str = "local",
    scheduler: str | None = None,
    progress: bool = False,
) -> Results:
    """Run and audit every combination, beside the monolithic planner.

    By default: all schemes, with the scenario's own method, protections and seed. A protection is
    "none", "all" for a ladder of them, or keys of `[protections]`, as in "masked_sums+epsilon=1".
    The table `comparison` has the means over the seeds, and `runs` each run.
    """
    check_engine(engine, workers, scheduler)
    loaded = load(scenario, overrides or {})
    blank, given = make_results(loaded, "compare", {}, {}), loaded.scenario
    guards = _listed(protections, "protections", [_describe(given.protections)])
    variants = product(
        [MONOLITHIC, *_listed(schemes, "schemes", SCHEMES.names())],
        _listed(methods, "methods", [given.aggregation.method]),
        [step for name in guards for step in (_LADDER if name == "all" else [name])],
    )
    resolved = dict(_resolve(blank.scenario, loaded.label, *variant) for variant in variants)
    chosen = _listed(seeds, "seeds", [given.seed])
    for seed in chosen:
        load(blank.scenario, {"seed": seed})
    cases = [_Case(labels, keys, seed) for labels, keys in resolved.items() for seed in chosen]
    outcomes = map_runs(_Case.figures, cases, engine=engine, workers=workers, scheduler=scheduler)
    with closing(outcomes):
        found = dict(next(outcomes) for _ in with_progress(cases, "Runs", progress))
    runs = _runs(cases, found)
    table = _means(runs)
    summary = {
        "runs": len(runs),
        "failed_runs": int((runs["error"] != "").sum()),
        "comparison": table.astype(object).where(table.notna(), None).to_dict("records"),
    }
    return replace(blank, summary=summary, tables={"comparison": table, "runs": runs})


def _listed(given: Iterable[Any] | None, name: str, default: list[Any]) -> list[Any]:
    if given is None:
        return default
    if isinstance(given, str) or not isinstance(given, Iterable) or not (values := list(given)):
        raise InputError(f"{name} must be a list of one or more, not {given!r}.")
    return list(dict.fromkeys(values))


def _describe(keys: Protections) -> str:
    changed = keys.model_dump(exclude_defaults=True, exclude={"sensitivity_kwh"})
    return "+".join(k if v is True else f"{k}={v:g}" for k, v in changed.items()) or _NONE


def _resolve(
    scenario: dict[str, Any], label: str, scheme: str, method: str, protection: str
) -> tuple[tuple[str, str, str], dict[str, Any]]:
    """A checked scenario and its labels. A planner who sees all has no method or protection."""
    keys = {"market.scheme": scheme, "aggregation.method": method}
    bare = scenario | {
        "protections": {"sensitivity_kwh": scenario["protections"]["sensitivity_kwh"]}
    }
    if find_scheme(load(bare, keys).scenario).discloses:
        method, protection = MONOLITHIC, _NONE
    for part in protection.split("+") if protection != _NONE else ():
        keys.update([parse_override(f"protections.{part}{'' if '=' in part else '=true'}")])
    loaded = replace(load(bare, keys), label=label)
    prepare(loaded)
    return (scheme, method, protection), make_results(loaded, "run", {}, {}).scenario


def _runs(cases: list[_Case], found: dict[int, dict[str, Any] | Failure]) -> pd.DataFrame:
    rows = []
    for at, case in enumerate(cases):
        outcome = found[at]
        figures = (
            {"error": outcome.error} if isinstance(outcome, Failure) else outcome | {"error": ""}
        )
        rows.append({**dict(zip(_LABELS, case.labels, strict=True)), "seed": case.seed, **figures})
    runs = pd.DataFrame(rows)
    if "cost" not in runs:
        raise RunError(f"every run failed. The first: {runs['error'][0]}")
    errors = runs.pop("error")
    figures = runs.columns[len(_LABELS) + 1 :]
    runs[figures] = runs[figures].astype(float)
    planner = runs[runs["scheme"] == MONOLITHIC].set_index("seed")["cost"]
    reference = runs["seed"].map(planner)
    extra = runs["cost"] - reference
    runs.insert(runs.columns.get_loc("cost") + 1, "gap", extra / reference.abs())
    return runs.assign(error=errors)


def _means(runs: pd.DataFrame) -> pd.DataFrame:
    """A failed run leaves its row empty: a mean over other seeds would not compare."""
    groups = runs.drop(columns=["seed", "error"]).groupby(_LABELS, sort=False)
    table, seeds = groups.mean(), runs["seed"].nunique()
    table[groups["cost"].count() < seeds] = float("nan")
    if seeds > 1:
        half_width = stats.t.ppf(0.975, seeds - 1) * groups["gap"].sem()
        table.insert(2, "gap_ci", half_width.where(table["cost"].notna()))
    return table.reset_index()
