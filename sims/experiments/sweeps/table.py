"""The table `runs`, and the way back from it."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from flexcosim.sims.experiments.sweeps.checkpoint import Summaries
from flexcosim.sims.experiments.sweeps.plan import Run, as_text
from flexcosim.sims.report.results import Results


def tabulate(runs: Sequence[Run], done: Summaries, errors: Mapping[str, str]) -> pd.DataFrame:
    """Make a row of each run. Figures are floats, so that a failed run changes no column's type."""
    columns = {key: _varied([run.values[key] for run in runs]) for key in runs[0].values}
    columns["seed"] = [run.seed for run in runs]
    columns["status"] = ["ok" if run.fingerprint in done else "failed" for run in runs]
    columns["error"] = [errors.get(run.fingerprint, "") for run in runs]
    summaries = [done.get(run.fingerprint, {}) for run in runs]
    for key in dict.fromkeys(key for summary in summaries for key in summary):
        found = [summary.get(key) for summary in summaries]
        if any(isinstance(value, str) for value in found):
            columns.setdefault(key, [value or "" for value in found])
        else:
            columns.setdefault(key, [float("nan" if value is None else value) for value in found])
    return pd.DataFrame(columns | {"fingerprint": [run.fingerprint for run in runs]})


def summaries_in(results: Results) -> Summaries:
    """Return the summaries of the runs that a finished sweep completed."""
    table = results.tables["runs"].set_index("fingerprint")
    figures = table[table["status"] == "ok"].loc[:, "error":].iloc[:, 1:]
    return dict(zip(figures.index, figures.to_dict("records"), strict=True))


def _varied(values: list[Any]) -> list[Any]:
    kinds = set(map(type, values))
    return values if kinds <= {int, float} or kinds == {bool} else list(map(as_text, values))
