"""`audit`: runs every inference for every observer, with the messages and blind."""

import os
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import pandas as pd

from flexcosim.protocols.bus import MARKET
from flexcosim.sims.building.lookup import look_up
from flexcosim.sims.building.system import Feeders, make_feeders
from flexcosim.sims.errors import InputError
from flexcosim.sims.experiments.audit.inferences import INFERENCES, MarginalCosts, side_by_side
from flexcosim.sims.experiments.audit.truth import Truth, describe_devices, public_counts
from flexcosim.sims.experiments.audit.view import View
from flexcosim.sims.report.results import Results, load_results
from flexcosim.sims.results.folder import FORMAT
from flexcosim.sims.scenario.load import load

_KEYS = ["secret", "inference", "observer", "subject"]
_SCORES = ["score", "blind_score"]


def audit(results: Results | str | os.PathLike[str]) -> Results:
    """What each party of a run received, and what it can infer from that and public data."""
    run = results if isinstance(results, Results) else load_results(results)
    if (command := run.manifest["command"]) not in ("run", "study market"):
        raise InputError(
            f"these are results of `{command}`: audit those of `run` or `study market`."
        )
    if run.summary["scheme"] == "ideal":
        raise InputError('the scheme "ideal" sends no message: its planner knows everything.')
    inferences = {name: look_up(INFERENCES, name, "")() for name in INFERENCES.names()}
    rows, curves = [], []
    for kind, view, truth in situations(run):
        unseen = view.blind()
        for name, inference in inferences.items():
            if inference.subject != kind:
                continue
            guess = inference.guess(view)
            if (score := inference.score(guess, truth)) is None:
                continue
            blind = inference.score(inference.guess(unseen), truth)
            rows.append([inference.secret, name, view.observer, view.subject, score, blind])
            if type(inference) is MarginalCosts:
                curves.append(side_by_side(guess, truth).assign(dso=view.subject))
    scores = pd.DataFrame(rows, columns=_KEYS + _SCORES).astype(dict.fromkeys(_SCORES, float))
    scores = _with_leakage(scores.groupby(_KEYS, as_index=False, sort=False).mean())
    tables = {
        "received": _received(run.tables["messages"]),
        "inferences": scores,
        "leakage": _by_secret(scores),
    }
    if curves:
        tables["rebuilt_costs"] = pd.concat(curves, ignore_index=True)
    manifest = run.manifest | {"command": "audit", "format": FORMAT}
    return replace(run, summary=_summary(run, tables["leakage"]), tables=tables, manifest=manifest)


def situations(run: Results) -> Iterator[tuple[str, View, Truth]]:
    """For each day and subject: its kind, what its observer knows, and the truth."""
    loaded = load(run.scenario, {})
    feeders = make_feeders(loaded.scenario, loaded.horizon, with_fsps=True)
    tree = feeders.tree
    looked = run.scenario["forecasts"].get("lookahead_hours", 0) * (
        run.manifest["command"] == "run"
    )
    observers = {**dict.fromkeys(feeders.dsos, MARKET), **dict(tree.links())}
    for day in loaded.horizon.days():
        tables = {
            name: table[table["ptu"].between(day.start + 1, day.stop)] if "ptu" in table else table
            for name, table in run.tables.items()
        }
        mail = {name: _mail(tables["messages"], name) for name in set(observers.values())}
        everyone = describe_devices(list(tree.nodes.values()), day, loaded.horizon)
        for subject, observer in observers.items():
            devices = everyone[everyone["aggregator"].isin([subject, *tree.below(subject)])]
            view = _view(feeders, day, observer, subject, mail[observer], public_counts(devices))
            view = replace(view, ahead=loaded.horizon.count(looked))
            truth = Truth(subject=subject, tables=tables, devices=devices)
            yield "dso" if subject in feeders.dsos else "aggregator", view, truth


def _view(
    feeders: Feeders,
    day: range,
    observer: str,
    subject: str,
    mail: pd.DataFrame,
    counts: dict[str, int],
) -> View:
    local = feeders.horizon.local[day.start : day.stop]
    return View(
        observer=observer,
        subject=subject,
        messages=mail,
        ptus=range(day.start + 1, day.stop + 1),
        hours=feeders.horizon.hours,
        clock=(local.hour + local.minute / 60).to_numpy(),
        energy_price=feeders.prices.energy[day],
        counts=counts,
    )


def _mail(messages: pd.DataFrame, party: str) -> pd.DataFrame:
    heard = (messages["recipient"] == party) & messages["delivered"]
    return messages[~messages["local"] & (heard | (messages["sender"] == party))]


def _received(messages: pd.DataFrame) -> pd.DataFrame:
    heard = messages[~messages["local"] & messages["delivered"]]
    heard = heard.assign(party=heard["recipient"], bytes=heard["bytes"] // heard["copies"])
    groups = heard.groupby(["party", "sender", "stage", "type"], as_index=False)
    return groups.agg(messages=("bytes", "size"), bytes=("bytes", "sum"))


def _with_leakage(scores: pd.DataFrame) -> pd.DataFrame:
    """The share of what the blind guess misses that the messages give away."""
    missed = (1 - scores["blind_score"]).clip(lower=1e-9)
    return scores.assign(leakage=((scores["score"] - scores["blind_score"]) / missed).clip(0, 1))


def _by_secret(scores: pd.DataFrame) -> pd.DataFrame:
    """Each inference over all subjects, and of these the best for each secret."""
    means = scores.groupby(["secret", "inference"], as_index=False, sort=False)[_SCORES].mean()
    means = _with_leakage(means)
    return means.loc[means.groupby("secret", sort=False)["leakage"].idxmax()].reset_index(drop=True)


def _summary(run: Results, leakage: pd.DataFrame) -> dict[str, Any]:
    kept = ("scheme", "method", "cost", "messages", "bytes", "privacy_budget")
    by_secret = zip(leakage["secret"], leakage["leakage"].tolist(), strict=True)
    return {
        **{key: run.summary[key] for key in kept if key in run.summary},
        "leakage": float(leakage["leakage"].mean()) if len(leakage) else None,
        **{f"leakage_{secret}": value for secret, value in by_secret},
    }
