"""From the scores of single guesses to the leakage of each secret, and the summary of those."""

from typing import Any

import pandas as pd

SCORES = ["score", "blind_score"]
SOURCES = ("scheme", "method")
_COLUMNS = ["secret", "inference", *SCORES, "leakage", "relation", "source", "subjects"]


def with_leakage(scores: pd.DataFrame) -> pd.DataFrame:
    """The share of what the blind guess misses that the messages give away."""
    missed = (1 - scores["blind_score"]).clip(lower=1e-9)
    return scores.assign(leakage=((scores["score"] - scores["blind_score"]) / missed).clip(0, 1))


def by_secret(scores: pd.DataFrame) -> pd.DataFrame:
    """Each secret with the one inference and kind of observer that does best over all subjects.

    A choice for each subject would need the truth, and would count every lucky guess.
    """
    rows = []
    for _, secret in scores.groupby("secret", sort=False):
        candidates = [
            _over_subjects(rows, inference.groupby("subject")["blind_score"].mean())
            for _, inference in secret.groupby("inference", sort=False)
            for _, rows in inference.groupby("relation", sort=False)
        ]
        table = with_leakage(pd.DataFrame(candidates))
        best = table.loc[table["leakage"].idxmax()]
        guesses = secret[secret["inference"] == best["inference"]]
        worst = guesses.loc[guesses["leakage"].idxmax()]
        victim = worst["subject"] if worst["leakage"] else "none"
        rows.append([*best[_COLUMNS], worst["leakage"], victim])
    return pd.DataFrame(rows, columns=[*_COLUMNS, "worst", "worst_subject"])


def summarise(secrets: pd.DataFrame) -> dict[str, Any]:
    summary: dict[str, Any] = {
        "leakage": float(secrets["leakage"].mean()) if len(secrets) else None
    }
    for source in SOURCES:
        if len(part := secrets.loc[secrets["source"] == source, "leakage"]):
            summary[f"leakage_{source}"] = float(part.mean())
    for row in secrets.itertuples():
        summary[f"leakage_{row.secret}"] = float(row.leakage)
        summary[f"leakage_{row.secret}_worst"] = float(row.worst)
    return summary


def _over_subjects(rows: pd.DataFrame, blind: pd.Series) -> dict[str, Any]:
    """Each subject has its best observer. One without such an observer is guessed blind."""
    best = rows.sort_values("score").groupby("subject")[SCORES].last().reindex(blind.index)
    means = {column: best[column].fillna(blind).mean() for column in SCORES}
    labels = rows.iloc[0][["secret", "inference", "relation", "source"]]
    return {**labels, **means, "subjects": len(blind)}
