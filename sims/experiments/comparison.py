"""`compare`: named cases, schemes, methods and protections on the same draws, in one table."""

from collections.abc import Iterable, Mapping
from contextlib import closing
from dataclasses import dataclass, replace
from numbers import Real
from time import perf_counter
from typing import Any

import pandas as pd

from flexcosim.protocols.bus import TSO
from flexcosim.sims.errors import InputError, within_memory
from flexcosim.sims.experiments.audit.audit import audit as audit_run
from flexcosim.sims.experiments.comparing import tables
from flexcosim.sims.experiments.comparing.cases import GivenCases, checked_cases
from flexcosim.sims.experiments.comparing.plan import NOTHING, Choices, Plan, listed, make_plan
from flexcosim.sims.experiments.run import run
from flexcosim.sims.experiments.sweeps.plan import as_text
from flexcosim.sims.keys import nearest
from flexcosim.sims.report.results import Results
from flexcosim.sims.results.days import keeps_days
from flexcosim.sims.running.engines import check_engine
from flexcosim.sims.running.progress import with_progress
from flexcosim.sims.running.tasks import map_runs
from flexcosim.sims.scenario.load import Source, load


@dataclass(frozen=True)
class _Run:
    scenario: dict[str, Any]  # resolved
    seed: int
    audited: bool

    def measure(self) -> tables.Measured:
        start = perf_counter()
        results = run(self.scenario, seed=self.seed)
        seconds, summary = perf_counter() - start, results.summary
        leaks = audit_run(results).summary if self.audited and summary["messages"] else {}
        figures = {
            **{key: v for key, v in summary.items() if v is None or isinstance(v, Real)},
            "seconds": seconds,
            **{key: value for key, value in leaks.items() if key.startswith("leakage")},
        }
        if (lines := results.tables.get("lines")) is not None:
            lines = lines[lines["operator"] != TSO]
        else:
            lines = results.tables.get("feeders", pd.DataFrame(columns=["ptu", "time", "loading"]))
        rated = lines.dropna(subset="loading")
        most = rated.groupby(["ptu", "time"], as_index=False)["loading"].max()
        return tables.Measured(figures, most)


def compare(
    scenario: Source,
    *,
    cases: GivenCases | None = None,
    baseline: str | None = None,
    schemes: Iterable[str] | None = None,
    methods: Iterable[str] | None = None,
    protections: Iterable[str] | None = None,
    seeds: Iterable[int] | None = None,
    overrides: Mapping[str, Any] | None = None,
    audit: bool = True,
    yardsticks: bool = True,
    workers: int | None = None,
    engine: str = "local",
    scheduler: str | None = None,
    progress: bool = False,
) -> Results:
    """Set named cases, schemes, methods or protections side by side, on the same draws.

    Every combination of the choices is checked first, and then run on every seed.

    Args:
        scenario: A TOML file, the name of a bundled example, or a dict of the same keys.
        cases: A dict from each case's name to its overrides, or a TOML file with a table for each
            case. A case without overrides is the scenario as it is.
        baseline: What the paired differences count from. With `cases` it names a case, by default
            the first. Without them it names a scheme, by default "uncoordinated".
        schemes: The schemes to run. With `cases`, each case keeps its own scheme by default.
            Without them, all schemes run by default, and "monolithic" is added. The default has
            "envelopes" and "dimming" only if the scenario's own scheme is one of them.
        methods: The aggregation methods to run, by default the scenario's own.
        protections: The protections of privacy to run, by default the scenario's own. Each is
            "none", "all" for a ladder of them, or keys joined as in "masked_sums+epsilon=1".
        seeds: The seeds to run, by default the scenario's own. Intervals need two or more.
        overrides: Dotted keys and their values, for all runs. A case's own overrides come on top.
        audit: Whether to audit each run, which gives the `leakage` columns. A run with
            `output.detail = "days"` cannot be audited, and the summary's `notes` then say so.
        yardsticks: Whether to add the schemes "uncoordinated" and "ideal" to each case, which give
            the columns `saving` and `share`. Cases share these runs where they can.
        workers: The number of processes, by default one for each core.
        engine: "local", or "dask" to make each run a task on a Dask cluster.
        scheduler: The address of a running Dask cluster to join.
        progress: Whether to show a progress bar on standard error.

    Returns:
        Results with these tables. `runs` has each run, and `comparison` the means over the seeds.
        `intervals` has the mean of every summary key and its paired difference from the baseline,
        each with its 95% interval. `congestion` has the loading of the most loaded feeder line
        over time, and `yardsticks` the means of the two added schemes.

    Raises:
        InputError: A choice or a case is wrong. Nothing has been run.
        RunError: Every run failed. A single failed run only leaves its message in `runs`.

    Example:
        >>> found = flexcosim.compare(
        ...     "game",
        ...     cases={"market": {}, "TSO alone": {"market.scheme": "tso-only"}},
        ...     seeds=[1, 2],
        ...     audit=False,
        ...     yardsticks=False,
        ...     workers=1,
        ... )
        >>> costs = found.tables["intervals"].query("key == 'system_cost'")
        >>> figure = found.figure("differences", of="system_cost")
    """
    check_engine(engine, workers, scheduler)
    named = None if cases is None else checked_cases(cases)
    crossed = {"schemes": schemes, "methods": methods, "protections": protections}
    lists = {name: listed(given, name) for name, given in crossed.items()}
    with within_memory("checking the cases"):
        plan = make_plan(scenario, overrides or {}, named, Choices(**lists, yardsticks=yardsticks))
    baseline = _baseline(plan, baseline)
    chosen = listed(seeds, "seeds") or [plan.blank.scenario["seed"]]
    for seed in chosen:
        load(plan.blank.scenario, {"seed": seed})
    if audit and any(keeps_days(variant.scenario) for variant in plan.variants.values()):
        plan.notes.append(
            'runs with output.detail = "days" keep no messages, so they are not audited and have '
            "no leakage"
        )
    distinct = {
        (variant.fingerprint, seed): _Run(
            variant.scenario, seed, audit and not keeps_days(variant.scenario)
        )
        for variant in plan.variants.values()
        for seed in chosen
    }
    runs = list(distinct.values())
    outcomes = map_runs(_Run.measure, runs, engine=engine, workers=workers, scheduler=scheduler)
    with closing(outcomes):
        found = dict(next(outcomes) for _ in with_progress(runs, "Runs", progress))
    place = {key: at for at, key in enumerate(distinct)}
    by_variant = {
        (labels, seed): found[place[variant.fingerprint, seed]]
        for labels, variant in plan.variants.items()
        for seed in chosen
    }
    if named is not None:  # so that the folder says what each case was
        plan.blank.manifest["cases"] = {
            name: {key: as_text(value) for key, value in keys.items()}
            for name, keys in named.items()
        }
    return _results(plan, by_variant, baseline)


def _baseline(plan: Plan, given: str | None) -> str:
    names = list(dict.fromkeys(labels.case or labels.scheme for labels in plan.variants))
    of_cases = any(labels.case for labels in plan.variants)
    if given is None:
        return NOTHING if NOTHING in names and not of_cases else names[0]
    if given not in names:
        raise InputError(
            f'the baseline "{given}" is none of the {"cases" if of_cases else "schemes"} that are '
            f"compared. {nearest(str(given), names)}"
        )
    return given


def _results(plan: Plan, outcomes: tables.Outcomes, baseline: str) -> Results:
    runs, notes = tables.runs_table(outcomes), list(dict.fromkeys(plan.notes))
    extra = pd.Series([not plan.variants[labels].asked for labels, _ in outcomes])
    for failed in runs[extra & (runs["error"] != "")].head(1).itertuples():
        notes.append(f'savings are missing, since "{failed.scheme}" failed: {failed.error}')
    asked, of_cases = runs[~extra].reset_index(drop=True), runs["case"].ne("").any()
    shown = {key: found for key, found in outcomes.items() if plan.variants[key[0]].asked}
    found = {
        "comparison": tables.means_table(asked),
        "runs": asked,
        "yardsticks": tables.means_table(runs[extra]) if extra.any() else pd.DataFrame(),
        "intervals": tables.intervals_table(asked if of_cases else runs, baseline),
        "congestion": tables.congestion_table(shown if of_cases else outcomes),
    }
    found = {
        name: table if of_cases else table.drop(columns="case")
        for name, table in found.items()
        if len(table)
    }
    means = found["comparison"]
    means = means if of_cases else means[list(filter(tables.is_headline, means))]
    summary = {
        "runs": len(asked),
        "failed_runs": int((asked["error"] != "").sum()),
        "comparison": means.astype(object).where(means.notna(), None).to_dict("records"),
        "notes": notes,
    }
    return replace(plan.blank, summary=summary, tables=found)
