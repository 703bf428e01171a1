"""`audit`: runs every inference for every observer, with the messages and blind."""

import os
from collections.abc import Iterable
from dataclasses import replace

import pandas as pd

from flexcosim.protocols.currency import counting_in
from flexcosim.sims.building.lookup import look_up
from flexcosim.sims.errors import InputError
from flexcosim.sims.experiments.audit import leakage
from flexcosim.sims.experiments.audit.inferences import (
    INFERENCES,
    Inference,
    MarginalCosts,
    side_by_side,
)
from flexcosim.sims.experiments.audit.observers import NAMED, RELATIONS
from flexcosim.sims.experiments.audit.situations import situations
from flexcosim.sims.report.results import Results, load_results
from flexcosim.sims.results.days import NEEDS_FULL, keeps_days
from flexcosim.sims.results.folder import FORMAT

_KEYS = ["secret", "inference", "observer", "subject"]
_LABELS = ["relation", "source"]
_SOURCE = {"tso": "scheme", "dso": "scheme", "aggregator": "method"}
_KEPT = ("scheme", "method", "cost", "messages", "bytes", "privacy_budget")


def audit(
    results: Results | str | os.PathLike[str], *, observers: Iterable[str] | None = None
) -> Results:
    """Find what each party of a run could infer about the others from its messages.

    Args:
        results: The results of `run` or of the study "market", or their folder.
        observers: Who listens. By default each party listens alone. An observer is a party, a
            coalition such as "tso+market", or someone who hears one link, such as "tso/market".

    Returns:
        Results whose summary has the `leakage`, from 0 for nothing learnt to 1 for everything. The
        table `received` lists what each party heard, and `inferences` scores each guess.

    Raises:
        InputError: These results cannot be audited, or an observer is unknown.

    Example:
        >>> found = flexcosim.audit(flexcosim.run("jiang", scheme="monolithic"))
        >>> found.summary["leakage"] > 0.5
        True
    """
    run = results if isinstance(results, Results) else load_results(results)
    if (command := run.manifest["command"]) not in ("run", "study market"):
        raise InputError(
            f"these are results of `{command}`: audit those of `run` or `study market`."
        )
    if run.summary["scheme"] == "ideal":
        raise InputError('the scheme "ideal" sends no message: its planner knows everything.')
    if keeps_days(run.scenario):
        raise InputError(f'the audit {NEEDS_FULL} and no messages. Run it again with "full".')
    if "changes" in run.tables or run.summary.get("unfinished"):
        raise InputError(
            "the audit takes the truth from the scenario, so it needs a run that has ended and "
            "whose inputs were not changed on the way."
        )
    scores, curves = _guess_all(run, observers)
    secrets = leakage.by_secret(scores)
    tables = {
        "received": _received(run.tables["messages"]),
        "inferences": scores,
        "leakage": secrets,
    }
    if len(curves):
        tables["rebuilt_costs"] = _best_curves(curves, scores)
    summary = {key: run.summary[key] for key in _KEPT if key in run.summary}
    manifest = run.manifest | {"command": "audit", "format": FORMAT}
    return replace(
        run, summary=summary | leakage.summarise(secrets), tables=tables, manifest=manifest
    )


def _guess_all(run: Results, observers: Iterable[str] | None) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The scores, as means over the days, and each guess of a merit order."""
    inferences = {name: _checked(name) for name in INFERENCES.names()}
    wanted = {(i.subject, r) for i in inferences.values() for r in (*i.observers, NAMED)}
    rows, curves = [], []
    for kind, relation, view, truth in situations(run, observers, wanted):
        unseen = view.blind()
        for name, inference in inferences.items():
            if inference.subject != kind or relation not in (*inference.observers, NAMED):
                continue
            with counting_in(view.price_unit):
                guess = inference.guess(view)
                if (score := inference.score(guess, truth)) is None:
                    continue
                blind = inference.score(inference.guess(unseen), truth)
            who = {"inference": name, "observer": view.observer, "subject": view.subject}
            rows.append([inference.secret, *who.values(), relation, _SOURCE[kind], score, blind])
            if isinstance(inference, MarginalCosts):
                curves.append(side_by_side(guess, truth).assign(**who))
    scores = pd.DataFrame(rows, columns=_KEYS + _LABELS + leakage.SCORES)
    scores = scores.astype(dict.fromkeys(leakage.SCORES, float))
    scores = leakage.with_leakage(
        scores.groupby(_KEYS + _LABELS, as_index=False, sort=False).mean()
    )
    return (
        scores[[*_KEYS, *leakage.SCORES, "leakage", *_LABELS]],
        pd.concat(curves, ignore_index=True) if curves else pd.DataFrame(),
    )


def _checked(name: str) -> Inference:
    inference = look_up(INFERENCES, name, "")()
    if inference.secret in leakage.SOURCES:
        raise InputError(
            f'the inference "{name}" calls its secret "{inference.secret}", but the summary '
            f"already has leakage_{inference.secret}. Give it another name."
        )
    if inference.subject not in _SOURCE or not set(inference.observers) <= set(RELATIONS):
        raise InputError(
            f'the inference "{name}" has the subject {inference.subject!r} and the observers '
            f"{inference.observers!r}. A subject is one of {', '.join(_SOURCE)}, and observers "
            f"are a tuple of {', '.join(RELATIONS)}."
        )
    return inference


def _best_curves(curves: pd.DataFrame, scores: pd.DataFrame) -> pd.DataFrame:
    who = ["inference", "observer", "subject"]
    drawn = scores.merge(curves[who].drop_duplicates())
    best = curves.merge(drawn.loc[drawn.groupby("subject")["score"].idxmax(), who])
    return best.drop(columns=who[:2]).rename(columns={"subject": "dso"})


def _received(messages: pd.DataFrame) -> pd.DataFrame:
    heard = messages[~messages["local"] & messages["delivered"]]
    heard = heard.assign(party=heard["recipient"], bytes=heard["bytes"] // heard["copies"])
    groups = heard.groupby(["party", "sender", "stage", "type"], as_index=False)
    return groups.agg(messages=("bytes", "size"), bytes=("bytes", "sum"))
