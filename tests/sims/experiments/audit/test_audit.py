"""What the messages give away, the controls of that measure, and what protections take back."""

import json
from copy import deepcopy
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import flexcosim
from flexcosim.sims.building.draws import Draws
from flexcosim.sims.building.tree import make_tree
from flexcosim.sims.cli.app import app
from flexcosim.sims.experiments.audit.guessing.placing import usual_sizes
from flexcosim.sims.experiments.audit.inferences import (
    INFERENCES,
    SiblingBaselines,
    _share_found,
)
from flexcosim.sims.experiments.audit.situations import situations
from flexcosim.sims.experiments.audit.truth import baseline_mw, describe_devices, public_counts
from flexcosim.sims.scenario.load import load
from support import small_system

HUB, HOME, NEIGHBOUR = "dso-bus9", "dso-bus9-home1", "dso-bus9-home2"


def street(method="exact", scheme="admm", homes=8, **protections):
    return _street(method, scheme, homes, **protections)


@cache
def _street(method, scheme, homes, **protections):
    keys = {f"protections.{key}": value for key, value in protections.items()}
    keys |= {"time.ptu_minutes": 60, "dsos.dso.grid": "case16ci", "dsos.dso.min_voltage_pu": 0.9}
    keys |= {"dsos.dso.max_voltage_pu": 1.1, "dsos.dso.households.0.buses": [9]}
    keys |= {"dsos.dso.generators.diesel.bus": 5, "dsos.dso.households.0.count": homes}
    keys |= {"dsos.dso.load_error": 0.03}
    return flexcosim.run("street", scheme=scheme, method=method, overrides=keys)


@cache
def audited(*args, **keys):
    return flexcosim.audit(street(*args, **keys))


def masked_pair():
    return street(homes=2, masked_sums=True)


def scores(*args, **keys):
    table = audited(*args, **keys).tables["inferences"].query("relation in ['parent', 'market']")
    return table.groupby("inference")[["score", "blind_score"]].mean()


def with_log(run, messages):
    return replace(run, tables=run.tables | {"messages": messages})


def situation(run, observer, subject):
    return next(s for s in situations(run, [observer]) if s.view.subject == subject)


def test_what_is_disclosed_is_found():
    found = audited(scheme="monolithic").tables["leakage"].set_index("secret")
    assert len(found) == 9
    # Prosumers disclose no problem, so of their appliances the planner hears the baseline alone.
    assert found.drop(index="appliances")[["score", "leakage"]].min().min() >= 0.95


def test_an_empty_log_leaks_nothing():
    run = street()
    found = flexcosim.audit(with_log(run, run.tables["messages"].query("local")))
    assert len(found.tables["leakage"]) == 9
    assert {value for key, value in found.summary.items() if key.startswith("leakage")} == {0}


def shuffled(messages, rng):
    """The same messages, with the numbers of each type's fields dealt out anew."""
    messages = messages[~messages.local]
    bodies, places = [json.loads(body) for body in messages.body], {}

    def collect(holder, field):
        for key, value in holder.items() if isinstance(holder, dict) else enumerate(holder):
            name = (*field, key) if isinstance(key, str) else field
            if isinstance(value, float):
                places.setdefault(name, []).append((holder, key))
            elif isinstance(value, dict | list):
                collect(value, name)

    for kind, body in zip(messages.type, bodies, strict=True):
        collect(body, (kind,))
    for alike in places.values():
        values = rng.permutation([holder[key] for holder, key in alike]).tolist()
        for (holder, key), value in zip(alike, values, strict=True):
            holder[key] = value
    return messages.assign(body=[json.dumps(body) for body in bodies])


@cache
def shuffled_run():
    run = street()
    return with_log(run, shuffled(run.tables["messages"], np.random.default_rng(0)))


def bids_found_in_shuffles(run, count):
    """The leakage of the Gencos' bids to the best kind of observer, as a mean over shuffles.

    A shuffled price is still the bid of some PTU. So one shuffle gives away 0 to 3 of the 48 bids
    by luck, and which it is changes with the solvers' rounding, which sets the number of rounds.
    A DSO's guess is half right or not at all, so its mean needs many shuffles.
    """
    inference, rng, leakages = INFERENCES["genco_bids"](), np.random.default_rng(0), []
    wanted = {("tso", relation) for relation in inference.observers}
    one_of_each = {s.relation: s for s in situations(run, wanted=wanted)}
    assert len(one_of_each) == 3
    for _, _, view, truth in one_of_each.values():
        views = (replace(view, messages=shuffled(view.messages, rng)) for _ in range(count))
        score = np.mean([inference.score(inference.guess(v), truth) for v in views])
        blind = inference.score(inference.guess(view.blind()), truth)
        leakages.append((score - blind) / (1 - blind))
    return max(leakages)


@pytest.mark.slow
def test_a_shuffled_log_leaks_nothing_of_the_operators():
    found = flexcosim.audit(shuffled_run()).tables["leakage"].query("source == 'scheme'")
    assert len(found) == 3
    leakage = found.set_index("secret").leakage.to_dict()
    leakage["genco_bids"] = bids_found_in_shuffles(street(), 200)
    assert max(leakage.values()) <= 0.05, leakage


def test_a_shuffled_log_leaks_nothing_of_the_households():
    """A dozen subjects leave much to luck, so the guesses meet the secrets of many seeds."""
    run, scored = shuffled_run(), {}
    parents = list(situations(run, wanted={("aggregator", "parent")}))
    inferences = {n: INFERENCES[n]() for n in INFERENCES.names()}
    inferences = {n: i for n, i in inferences.items() if i.subject == "aggregator"}

    @cache
    def guessed(at, counts):
        view = replace(parents[at].view, counts=dict(counts))
        views = view, view.blind()
        return {n: [inference.guess(v) for v in views] for n, inference in inferences.items()}

    loaded = load(run.scenario, {})
    horizon, day = loaded.horizon, range(24)
    for seed in range(2, 42):
        tree = make_tree(loaded.scenario, replace(Draws.of(loaded.scenario, horizon), seed=seed))
        for at, (*_, truth) in enumerate(parents):
            nodes = [tree.nodes[name] for name in (truth.subject, *tree.below(truth.subject))]
            series = {"baseline_mw": sum(baseline_mw(n, day, horizon, {}) for n in nodes)}
            truth = replace(truth, devices=describe_devices(nodes, day, horizon), series=series)
            for name, both in guessed(at, tuple(public_counts(truth.devices).items())).items():
                pair = [inferences[name].score(guess, truth) for guess in both]
                scored.setdefault(name, []).extend([] if None in pair else [pair])
    means = {name: np.mean(pairs, axis=0) for name, pairs in scored.items() if pairs}
    leakage = {name: (score - blind) / (1 - blind) for name, (score, blind) in means.items()}
    assert len({inferences[name].secret for name in leakage}) >= 6
    assert max(leakage.values()) <= 0.05, leakage


@pytest.mark.parametrize(
    ("method", "inference"),
    [
        *(("exact", name) for name in ("baselines", "baselines_through_noise", "appliances")),
        *(("exact", name) for name in ("ev_stays", "ev_stays_from_bids", "appliances_from_bids")),
        *(("exact", name) for name in ("battery_sizes_from_rounds", "battery_sizes_from_bids")),
        *(("exact", name) for name in ("pooled_costs", "genco_bids", "ev_stays_through_noise")),
        *(("summed", name) for name in ("ev_stays", "ev_stays_from_prices", "battery_sizes")),
    ],
)
def test_each_inference_beats_the_blind_guess(method, inference):
    found = scores(method).loc[inference]
    assert found.score > found.blind_score + 0.1


@pytest.mark.parametrize(
    ("inference", "protection"),
    [
        ("marginal_costs", {"curve_steps": 1}),
        ("pooled_costs", {"curve_steps": 1}),
        ("ev_stays", {"least_group": 9}),
        ("battery_sizes_from_bids", {"least_group": 9}),
        ("appliances", {"least_group": 9}),
        ("appliances_from_bids", {"least_group": 9}),
        ("ev_stays_from_rounds", {"masked_sums": True}),
        ("ev_stays_from_bids", {"masked_sums": True}),
        ("battery_sizes_from_rounds", {"masked_sums": True}),
    ],
)
def test_a_protection_takes_back_what_an_inference_finds(inference, protection):
    assert scores(**protection).score[inference] < scores("exact").score[inference] - 0.1
    summary = street(**protection).summary
    assert summary["device_violations"] == 0
    assert summary["balance_error_mw"] < 1e-5
    assert abs(summary["settlement_residual"]) < 1e-6


def test_pooling_ptus_finds_more_of_the_costs():
    found = scores("exact").score
    assert found["marginal_costs"] > scores("exact").blind_score["marginal_costs"]
    assert found["pooled_costs"] > found["marginal_costs"] + 0.1


@pytest.mark.parametrize(
    ("method", "inference"),
    [("exact", "ev_arrivals"), ("exact", "ev_needs"), ("summed", "ev_arrivals_from_prices")],
)
def test_a_parent_reads_a_lone_ev(method, inference):
    table = audited(method).tables["inferences"]
    homes = table[(table.inference == inference) & (table.observer == HUB)]
    homes = homes[homes.relation == "parent"]
    assert homes.score.tolist() == [1] * 8
    assert homes.blind_score.mean() < 0.5


def test_the_tso_reads_a_feeders_load_in_its_positions():
    table = audited("exact").tables["inferences"].query("secret == 'feeder_loads'")
    found = table.set_index("observer").leakage
    assert found["market"] == 0
    assert found["tso"] > 0.9


def test_a_dso_reads_a_premium_in_its_prices():
    table = audited("exact").tables["inferences"].query("secret == 'genco_bids'")
    assert table.set_index("observer").leakage["dso"] >= 0.5


@pytest.mark.parametrize(("share", "leaks"), [(1, True), (0, False)])
def test_a_total_that_is_sent_to_a_pair_gives_the_sibling_away(share, leaks):
    _, _, view, truth = situation(masked_pair(), HOME, NEIGHBOUR)
    total = share * (view.own_baselines_mw[HOME] + truth.series["baseline_mw"])
    body = {"request": {"target_mw": total.tolist()}, "turn": 3}
    row = {"ptu": 1, "stage": "day-ahead", "sender": HUB, "recipient": HOME}
    log = pd.DataFrame([row | {"type": "GroupRequest", "body": json.dumps(body)}])
    sibling = SiblingBaselines()
    score, blind = (
        sibling.score(sibling.guess(v), truth) for v in (replace(view, messages=log), view.blind())
    )
    assert blind < 0.9
    assert score == pytest.approx(1 if leaks else blind)


def test_in_a_masked_pair_the_sibling_inference_is_no_better_than_blind():
    table = flexcosim.audit(masked_pair()).tables["inferences"]
    pair = table[(table.relation == "sibling") & table.subject.isin([HOME, NEIGHBOUR])]
    assert (pair.inference == "sibling_baselines").sum() == 2
    assert (pair.score <= pair.blind_score).all()


def test_a_coalition_learns_what_masks_hide_from_the_parent_and_from_a_link():
    observers = [HUB, f"{HUB}+{HOME}", f"{HUB}/{NEIGHBOUR}"]
    table = flexcosim.audit(masked_pair(), observers=observers).tables["inferences"]
    found = table[(table.inference == "baselines") & (table.subject == NEIGHBOUR)]
    parent, coalition, link = (row for row in found.itertuples())
    assert [parent.observer, coalition.observer, link.observer] == observers
    assert parent.score < 0.95
    assert coalition.score == pytest.approx(1, abs=1e-6)
    assert link.score == link.blind_score


def test_the_command_takes_observers(tmp_path):
    folder = street().save(tmp_path / "run")
    done = CliRunner().invoke(
        app, ["audit", str(folder), "--observers", f"{HUB}/{HOME},tso+market"]
    )
    assert done.exit_code == 0, done.output
    table = flexcosim.load_results(tmp_path / "run-audit").tables["inferences"]
    assert set(table.observer) == {f"{HUB}/{HOME}", "tso+market"}
    overheard = table[(table.subject == HOME) & (table.inference == "baselines")]
    assert overheard.leakage.tolist() == pytest.approx([1])


@pytest.mark.parametrize(
    ("observers", "problem"),
    [
        (["tso+markt"], 'names "markt", which is no party'),
        (["tso+"], 'names "", which is no party'),
        ([f"tso/{HOME}"], "which is no link"),
        (["tso/market/dso"], "which is no link"),
        ("tso", "must be a list"),
        ([], "must be a list"),
        ([("tso", "market")], "must be text"),
    ],
)
def test_a_wrong_observer_is_refused(observers, problem):
    with pytest.raises(flexcosim.InputError, match=problem):
        flexcosim.audit(street(), observers=observers)


def test_the_summary_has_the_mean_the_worst_subject_and_the_source():
    found = audited("exact")
    summary, secrets = found.summary, found.tables["leakage"].set_index("secret")
    operators = ["costs", "genco_bids", "feeder_loads"]
    assert summary["leakage"] == pytest.approx(secrets.leakage.mean())
    assert summary["leakage_scheme"] == pytest.approx(secrets.leakage[operators].mean())
    assert summary["leakage_method"] == pytest.approx(secrets.leakage.drop(operators).mean())
    assert summary["leakage_ev_arrivals"] < summary["leakage_ev_arrivals_worst"] == 1
    assert "home" in secrets.worst_subject["ev_arrivals"]


def with_batteries(run, **keys):
    scenario = deepcopy(run.scenario)
    scenario["dsos"][0]["households"][0]["batteries"][0] |= keys
    return replace(run, scenario=scenario)


def test_a_drawn_size_is_known_by_its_range_and_a_fixed_one_by_its_power_of_ten():
    def prior(**keys):
        return situation(with_batteries(street(), **keys), HUB, HOME).view.prior["power_mw"]

    assert (prior().min(), prior().max()) == pytest.approx((0.002, 0.012), abs=3e-4)
    fixed = prior(power_mw=0.02)
    assert (fixed.min(), fixed.max()) == pytest.approx((0.01, 0.1), rel=0.05)
    assert (fixed == prior(power_mw=0.07)).all()


def test_the_blind_guess_goes_where_most_values_are():
    samples = np.r_[np.full(30, 2.0), np.geomspace(3, 300, 70)]
    assert usual_sizes(samples, 1) == pytest.approx([2], rel=0.05)


def test_leakage_does_not_depend_on_the_currency():
    def leakage(rate):
        scenario = small_system(market={"need_mw": {7: 1}, "unserved_price": 1000 * rate})
        scenario["prices"]["energy"] *= rate
        scenario["tso"]["gencos"][0] |= {"bid": 50 * rate, "down_bid": 0}
        scenario["dsos"][0]["generators"] = [
            {"bus": 1, "max_mw": 10, "output_mw": 0, "bid": bid * rate} for bid in (31.4, 75, 140)
        ]
        table = flexcosim.audit(flexcosim.study("market", scenario)).tables["inferences"]
        return table[["score", "blind_score"]].to_numpy()

    assert leakage(0.001) == pytest.approx(leakage(1), abs=0.021)


def test_a_group_that_is_too_small_says_nothing():
    mail = street(least_group=9).tables["messages"].query("not local")
    assert not mail.sender.str.contains("home").any()
    assert street(least_group=9).summary["cost"] > street().summary["cost"]


def test_an_admm_round_gives_away_the_bid_at_the_margin():
    scenario = small_system(market={"need_mw": {7: 1}})
    scenario["dsos"][0]["generators"] = [{"bus": 1, "max_mw": 30, "output_mw": 0, "bid": 31.4}]
    scenario["tso"]["gencos"][0]["down_bid"] = 0
    rebuilt = flexcosim.audit(flexcosim.study("market", scenario)).tables["rebuilt_costs"]
    assert rebuilt.guessed_price.median() == pytest.approx(31.4, abs=0.01)


def guesses(results):
    return [
        repr(INFERENCES[name]().guess(view))
        for kind, _, view, _ in situations(results, [HUB, "tso+market"])
        for name in INFERENCES.names()
        if INFERENCES[name].subject == kind
    ]


def test_private_data_changes_scores_but_no_guess():
    run = street()
    tables = {
        "messages": run.tables["messages"],
        "merit_order": run.tables["merit_order"].assign(price=0.0),
    }
    scenario = deepcopy(run.scenario)
    scenario["dsos"][0]["households"][0]["batteries"][0]["power_mw"] = 0.02
    one, other = replace(run, scenario=scenario), replace(run, tables=tables, scenario=scenario)
    other = with_batteries(other, power_mw=0.05)
    assert guesses(other) == guesses(one)
    before, after = audited("exact").summary, flexcosim.audit(other).summary
    assert after["leakage_costs"] < before["leakage_costs"]
    assert after["leakage_battery_sizes"] < before["leakage_battery_sizes"]


def test_every_party_observes_and_sees_its_own_mail_alone():
    seen = set()
    for _, _, view, _ in situations(street()):
        mail = view.messages
        assert ((mail.sender == view.observer) | (mail.recipient == view.observer)).all()
        assert not mail.local.any()
        assert set(view.own_baselines_mw) <= {view.observer}
        seen.add(view.observer)
    assert seen == set(street().tables["messages"].query("not local").recipient)


def test_no_guess_is_counted_twice():
    assert _share_found([(np.array([10, 30, 31]), pd.Series([9, 11, 29, 32, np.nan]))]) == 0.75


def test_the_audit_counts_what_each_party_received(tmp_path):
    run = street()
    found = flexcosim.audit(run.save(tmp_path / "run"))
    received = found.tables["received"]
    assert received.bytes.sum() == run.summary["bytes"]
    assert set(received.query("party == 'market'").sender) == {"tso", "dso"}
    assert flexcosim.load_results(found.save(tmp_path / "audit")).summary == found.summary
    with pytest.raises(flexcosim.InputError, match="these are results of `audit`"):
        flexcosim.audit(found)
