"""What the messages give away, and what each protection takes back."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest

import flexcosim
from flexcosim.sims.experiments.audit.audit import situations
from flexcosim.sims.experiments.audit.inferences import INFERENCES, _share_found
from support import small_system


@cache
def street(method="exact", scheme="admm", **protections):
    keys = {f"protections.{key}": value for key, value in protections.items()}
    keys |= {"time.ptu_minutes": 60, "dsos.dso.grid": "case16ci", "dsos.dso.min_voltage_pu": 0.9}
    keys |= {"dsos.dso.max_voltage_pu": 1.1, "dsos.dso.households.0.buses": [9]}
    keys |= {"dsos.dso.generators.diesel.bus": 5}
    return flexcosim.run("street", scheme=scheme, method=method, overrides=keys)


@cache
def scores(*args, **keys):
    table = flexcosim.audit(street(*args, **keys)).tables["inferences"]
    return table.groupby("inference")[["score", "blind_score"]].mean()


@pytest.mark.parametrize(
    ("inference", "method", "protection"),
    [
        ("marginal_costs", "exact", {"curve_steps": 1}),
        ("ev_stays", "summed", {"epsilon": 1.0}),
        ("ev_stays", "exact", {"least_group": 8}),
        ("ev_stays_from_rounds", "exact", {"masked_sums": True}),
        ("battery_sizes", "summed", {"epsilon": 1.0}),
        ("battery_sizes_from_rounds", "exact", {"masked_sums": True}),
        ("ev_stays_from_bids", "exact", {"masked_sums": True}),
        ("battery_sizes_from_bids", "exact", {"least_group": 8}),
        ("appliances_from_bids", "exact", {"least_group": 8}),
        ("appliances", "summed", {"epsilon": 1.0}),
        ("appliances", "exact", {"least_group": 8}),
    ],
)
def test_each_inference_beats_the_blind_guess_until_it_meets_its_protection(
    inference, method, protection
):
    bare, guarded = scores(method).loc[inference], scores(method, **protection).loc[inference]
    assert bare.score > bare.blind_score + 0.1
    assert guarded.score < bare.score - 0.1
    summary = street(method, **protection).summary
    assert summary["device_violations"] == 0
    assert summary["balance_error_mw"] < 1e-5
    assert abs(summary["settlement_residual"]) < 1e-6


def test_noise_on_offers_does_not_hide_what_bids_give_away():
    found = scores("summed", epsilon=1.0).loc["battery_sizes_from_bids"]
    assert found.score > found.blind_score + 0.1


def test_the_planner_reads_devices_and_bids_in_what_is_disclosed():
    found = scores(scheme="monolithic").score
    assert found[["marginal_costs", "ev_stays", "battery_sizes"]].min() > 0.97


def test_a_group_that_is_too_small_says_nothing():
    mail = street(least_group=8).tables["messages"].query("not local")
    assert not mail.sender.str.contains("home").any()
    assert street(least_group=8).summary["cost"] > street().summary["cost"]


def test_an_admm_round_gives_away_the_bid_at_the_margin():
    scenario = small_system(market={"need_mw": {7: 1}})
    scenario["dsos"][0]["generators"] = [{"bus": 1, "max_mw": 30, "output_mw": 0, "bid": 31.4}]
    scenario["tso"]["gencos"][0]["down_bid"] = 0
    rebuilt = flexcosim.audit(flexcosim.study("market", scenario)).tables["rebuilt_costs"]
    assert rebuilt.guessed_price.median() == pytest.approx(31.4, abs=0.01)


def guesses(results):
    return [
        repr(INFERENCES[name]().guess(view))
        for kind, view, _ in situations(results)
        for name in INFERENCES.names()
        if INFERENCES[name].subject == kind
    ]


def test_private_data_changes_scores_but_no_guess():
    run = street()
    tables = {
        "messages": run.tables["messages"],
        "merit_order": run.tables["merit_order"].assign(price=0.0),
    }
    other = replace(run, tables=tables, scenario=run.scenario | {"seed": 1})
    households = other.scenario["dsos"][0]["households"][0]
    changed = households | {"batteries": [households["batteries"][0] | {"power_mw": 0.05}]}
    other.scenario["dsos"] = [other.scenario["dsos"][0] | {"households": [changed]}]
    assert guesses(other) == guesses(run)
    before, after = (flexcosim.audit(r).summary for r in (run, other))
    assert after["leakage_costs"] < before["leakage_costs"]
    assert after["leakage_battery_sizes"] < before["leakage_battery_sizes"]


def test_an_observer_sees_its_own_mail_alone():
    for _, view, _ in situations(street()):
        mail = view.messages
        assert ((mail.sender == view.observer) | (mail.recipient == view.observer)).all()
        assert not mail.local.any()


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
