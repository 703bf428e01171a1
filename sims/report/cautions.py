"""What to know before trusting the numbers. Commands print it, and reports lead with it."""

from typing import TYPE_CHECKING, Any

from flexcosim.sims.report.style import MONEY
from flexcosim.sims.report.words import quantity

if TYPE_CHECKING:
    import pandas as pd

    from flexcosim.sims.results.folder import ResultSet

_COUNTS = {
    "unconverged_ptus": "PTU{s} did not converge and {were} closed safely: see market.csv",
    "unconverged_plans": "day-ahead plan{s} {were} not proven optimal: see docs/aggregation.md",
    "unconverged_days": "day{s} did not clear within market.day_ahead_rounds: see cleared_days.csv",
    "device_violations": "device limit{s} {were} broken: see violations.csv",
    "grid_violations": "grid limit{s} {were} broken: see violations.csv",
    "unserved_mwh": "MWh of need went unserved: see market.csv and dsos.csv",
    "fallbacks": "time{s} a party used a fallback: see fallbacks.csv",
}
_UNPRICED = (
    "energy that owners missed costs only what they ask for it, so missing it can look like a "
    "saving: surprises.missed_price gives it one price everywhere"
)
_WINDOWS = (
    '"ideal" planned in {:.0f} overlapping windows, so a run may cost less than it does. None that '
    "keeps all limits costs less than system_cost_bound: see docs/savings.md"
)
_CAUSES = 5  # that are printed
_WIDE_GAP = 0.05
_BOOKS_MWH = 1e-3


def cautions(results: "ResultSet") -> list[str]:
    runs = results.tables.get("runs")
    if runs is not None:
        notes = [*results.summary.get("notes", ()), *_of_windows(results)]
        return [*notes, *_of_many(runs), *_blurred(results.tables)]
    found = _of_one(results.summary) + _of_windows(results)
    for name in ("violation", "fallback"):
        if f"{name}_days" in results.tables:
            found = [text.replace(f"see {name}s.csv", f"see {name}_days.csv") for text in found]
    if (causes := results.tables.get("concessions")) is not None:
        named = causes.head(_CAUSES).itertuples()
        found += [f"{c.party}, in its plan for PTU {c.ptu}: {c.cause}" for c in named]
    return found + _of_protections(results.tables)


def _of_windows(results: "ResultSet") -> list[str]:
    tables = (results.tables.get(name, {}) for name in ("runs", "yardsticks"))
    counts = [results.summary.get("ideal_windows", 1)]
    counts += [count for table in tables for count in table.get("ideal_windows", ())]
    return [_WINDOWS.format(max(counts))] * bool(max(counts) > 1)


def _of_protections(tables: dict[str, "pd.DataFrame"]) -> list[str]:
    found = []
    if (guarded := tables.get("protections")) is not None:
        idle = guarded["protection"][guarded["parties"] == 0].unique()
        found += [f"the protection {name} guards nobody in this scenario" for name in idle]
        if "uncovered" in guarded:
            gaps = guarded[guarded["uncovered"].fillna("") != ""].drop_duplicates("protection")
            found += [f"{g.protection} does not cover {g.uncovered}" for g in gaps.itertuples()]
    if (budget := tables.get("privacy_budget")) is not None and "uncovered" in budget:
        gaps = budget[budget["uncovered"] != ""].drop_duplicates("uncovered")
        found += [
            f"there is no privacy budget: of {gap.aggregator}, noise does not cover {gap.uncovered}"
            for gap in gaps.itertuples()
        ]
    return found


def _of_one(summary: dict[str, Any]) -> list[str]:
    found = [
        f"{n:.4g} " + text.format(s="" if n == 1 else "s", were="was" if n == 1 else "were")
        for key, text in _COUNTS.items()
        if (n := summary.get(key))
    ]
    if summary.get("device_violations") and summary.get("household_missed_mwh"):
        found += [_UNPRICED] * ("cost_missed" not in summary)
    if "surplus" in summary and summary["unsafe_baselines"]:
        found.append("a baseline breaks a limit, so payments may exceed revenue")
    if wide := summary.get("milp_gap", 0) > _WIDE_GAP:
        found.append(f"a MILP stopped at a gap of {summary['milp_gap']:.0%}: raise milp.nodes")
    if "solver_slack" in summary and (wide or summary.get("unconverged_plans")):
        slack = f"{summary['solver_slack']:.4g} {MONEY}"
        found.append(f"the plans may cost {slack} more than their optima: see solver_slack.csv")
    if (error := summary.get("settlement_error_mwh", 0)) > _BOOKS_MWH:
        found.append(
            f"a party's settled energy is {error:.4g} MWh off its meter, which is a defect"
        )
    return found


def _blurred(tables: dict[str, "pd.DataFrame"]) -> list[str]:
    """Cases whose order the solvers' slack could explain. The dearer one's is what matters."""
    from flexcosim.sims.report.figures.comparison import case_labels

    table = tables.get("comparison")
    if table is None or "solver_slack" not in table:
        return []
    ranked = table.dropna(subset="system_cost").sort_values("system_cost")
    labels = case_labels(table)[ranked.index]
    steps = zip(
        labels.shift(), labels, ranked["system_cost"].diff(), ranked["solver_slack"], strict=True
    )
    return [
        f"{dearer} costs {more:.4g} more than {cheaper}, which is within its solvers' slack of "
        f"{slack:.4g}"
        for cheaper, dearer, more, slack in steps
        if 0 < more <= slack
    ]


def _of_many(runs: "pd.DataFrame") -> list[str]:
    counts = {key: int((runs[key] > 0).sum()) for key in _COUNTS if key in runs}
    found = [
        f"{n} of {len(runs)} runs have {quantity(key).name} ({key} above 0)"
        for key, n in counts.items()
        if n
    ]
    missed = runs.reindex(columns=["device_violations", "household_missed_mwh", "cost_missed"])
    unpriced = (missed.iloc[:, :2] > 0).all(axis=1) & missed["cost_missed"].isna()
    return found + [f"in {unpriced.sum()} of {len(runs)} runs, {_UNPRICED}"] * bool(unpriced.any())
