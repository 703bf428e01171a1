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
_NOTHING, _IDEAL = "uncoordinated", "ideal"
_LADDER = (
    *(_NONE, "masked_sums", "least_group=5", "curve_steps=1"),
    *("epsilon=100", "epsilon=10", "epsilon=1", "masked_sums+least_group=5+curve_steps=1"),
)
_FIGURES = (
    *("system_cost", "system_cost_bound", "peak_loading", "overload_hours", "solver_slack"),
    *("cost", "make_whole", "dso_flexibility_mwh", "aggregator_flexibility_mwh", "unserved_mwh"),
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
        seconds = perf_counter() - start
        leaks = audit(results).summary if results.summary["messages"] else {}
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
    """Run and audit every combination, beside the monolithic planner and two yardsticks.

    By default: all schemes, with the scenario's own method, protections and seed. A protection is
    "none", "all" for a ladder of them, or keys of `[protections]`, as in "masked_sums+epsilon=1".
    The table `comparison` has the means over the seeds, and `runs` each run. Savings count from
    the scheme "uncoordinated", and shares are of the saving of "ideal". Unless these two are among
    `schemes`, their means are in the table `yardsticks`.
    """
    check_engine(engine, workers, scheduler)
    loaded = load(scenario, overrides or {})
    blank, given = make_results(loaded, "compare", {}, {}), loaded.scenario
    guards = _listed(protections, "protections", [_describe(given.protections)])
    asked = _listed(schemes, "schemes", SCHEMES.names())
    resolved: dict[tuple[str, str, str], dict[str, Any]] = {}
    notes = []
    for variant in product(
        [MONOLITHIC, *asked, _NOTHING, _IDEAL],
        _listed(methods, "methods", [given.aggregation.method]),
        [step for name in guards for step in (_LADDER if name == "all" else [name])],
    ):
        try:
            resolved.update([_resolve(blank.scenario, loaded.label, *variant)])
        except InputError as error:
            if variant[0] != _IDEAL or (schemes is not None and _IDEAL in asked):
                raise
            notes = [f"no share of the attainable saving is given: {error}"]
    chosen = _listed(seeds, "seeds", [given.seed])
    for seed in chosen:
        load(blank.scenario, {"seed": seed})
    cases = [_Case(labels, keys, seed) for labels, keys in resolved.items() for seed in chosen]
    outcomes = map_runs(_Case.figures, cases, engine=engine, workers=workers, scheduler=scheduler)
    with closing(outcomes):
        found = dict(next(outcomes) for _ in with_progress(cases, "Runs", progress))
    runs = _runs(cases, found)
    extra = runs["scheme"].isin({_NOTHING, _IDEAL} - set(asked))
    for failed in runs[extra & (runs["error"] != "")].head(1).itertuples():
        notes.append(f'savings are missing, since "{failed.scheme}" failed: {failed.error}')
    yardsticks = {"yardsticks": _means(runs[extra])} if extra.any() else {}
    runs = runs[~extra].reset_index(drop=True)
    table = _means(runs)
    summary = {
        "runs": len(runs),
        "failed_runs": int((runs["error"] != "").sum()),
        "comparison": table.astype(object).where(table.notna(), None).to_dict("records"),
        "notes": notes,
    }
    return replace(blank, summary=summary, tables={"comparison": table, "runs": runs, **yardsticks})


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
    """A checked scenario and its labels. Planners and yardsticks have no method or protection."""
    keys = {"market.scheme": scheme, "aggregation.method": method}
    bare = scenario | {
        "protections": {"sensitivity_kwh": scenario["protections"]["sensitivity_kwh"]}
    }
    kind = find_scheme(load(bare, keys).scenario)
    if kind.discloses:
        method, protection = MONOLITHIC, _NONE
    elif scheme == _IDEAL or not kind.keeps_feeder_limits:
        method = protection = _NONE
    if scheme == _IDEAL:
        del bare["faults"]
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

    def paired(scheme: str, column: str) -> pd.Series:
        """Beside each run, the figure of that scheme on the same seed."""
        return runs["seed"].map(runs[runs["scheme"] == scheme].set_index("seed")[column])

    planner, nothing = paired(MONOLITHIC, "cost"), paired(_NOTHING, "system_cost")
    runs.insert(runs.columns.get_loc("cost") + 1, "gap", (runs["cost"] - planner) / planner.abs())
    saving, attainable = nothing - runs["system_cost"], nothing - paired(_IDEAL, "system_cost")
    runs.insert(len(_LABELS) + 1, "saving", saving)
    # Keeping the limits can cost more than flexibility saves, and then there is no share.
    runs.insert(
        len(_LABELS) + 2, "share", saving / attainable.where(attainable > 1e-6 * nothing.abs())
    )
    return runs.assign(error=errors)


def _means(runs: pd.DataFrame) -> pd.DataFrame:
    """A figure that one seed lacks stays empty: a mean over other seeds would not compare."""
    groups = runs.drop(columns=["seed", "error"]).groupby(_LABELS, sort=False)
    table, seeds = groups.mean(), runs["seed"].nunique()
    table[groups["cost"].count() < seeds] = float("nan")
    for column in ("saving", "share", "gap"):
        table[column] = table[column].where(groups[column].count() == seeds)
        if seeds > 1:
            half_width = stats.t.ppf(0.975, seeds - 1) * groups[column].sem()
            at = table.columns.get_loc(column) + 1
            table.insert(at, f"{column}_ci", half_width.where(table[column].notna()))
    return table.reset_index()
