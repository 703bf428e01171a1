"""What to know before trusting the numbers. Commands print it, and reports lead with it."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd

    from flexcosim.sims.results.folder import ResultSet

_COUNTS = {
    "unconverged_ptus": "PTUs did not converge and were closed safely: see market.csv",
    "unconverged_plans": "day-ahead plans are not proven optimal: see docs/aggregation.md",
    "device_violations": "device limits were broken: see violations.csv",
    "grid_violations": "grid limits were broken: see violations.csv",
    "unserved_mwh": "MWh of need went unserved: see market.csv and dsos.csv",
    "fallbacks": "times a party used a fallback: see fallbacks.csv",
}


def cautions(results: "ResultSet") -> list[str]:
    runs = results.tables.get("runs")
    return _of_one(results.summary) if runs is None else _of_many(runs)


def _of_one(summary: dict[str, Any]) -> list[str]:
    found = [f"{summary[key]:.4g} {text}" for key, text in _COUNTS.items() if summary.get(key)]
    if "surplus" in summary and summary["unsafe_baselines"]:
        found.append("a baseline breaks a limit, so payments may exceed revenue")
    return found


def _of_many(runs: "pd.DataFrame") -> list[str]:
    counts = {key: int((runs[key] > 0).sum()) for key in _COUNTS if key in runs}
    return [f"{n} of {len(runs)} runs have {key} above 0" for key, n in counts.items() if n]
