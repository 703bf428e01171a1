import json
from itertools import pairwise

import numpy as np
import pytest

import flexcosim
from support import random_market


def market(scenario="jiang", scheme="admm", **keys):
    overrides = {f"market.{key}": value for key, value in keys.items()}
    return flexcosim.study("market", scenario, scheme=scheme, overrides=overrides)


def bodies(results, kind, recipient):
    log = results.tables["messages"]
    return [
        json.loads(body) for body in log.body[(log.type == kind) & (log.recipient == recipient)]
    ]


def assert_safe_and_balanced(summary):
    assert summary["grid_violations"] == summary["device_violations"] == 0
    assert summary["balance_error_mw"] < 1e-5


@pytest.mark.parametrize("rho", [0.1, 100])
def test_a_bad_first_penalty_is_mended(rho):
    summary = market(rho=rho).summary
    assert summary["cost"] == pytest.approx(market(scheme="monolithic").summary["cost"], rel=1e-5)
    assert summary["rounds"] <= 40


@pytest.mark.parametrize("seed", range(12))
def test_admm_reaches_the_monolithic_optimum(seed):
    admm, optimum, alone = (
        market(random_market(seed), scheme).summary for scheme in ("admm", "monolithic", "tso-only")
    )
    assert admm["unconverged_ptus"] == 0
    assert admm["cost"] == pytest.approx(optimum["cost"], rel=1e-3, abs=0.01)
    assert optimum["cost"] <= alone["cost"] + 1e-3
    for summary in (admm, optimum, alone):
        assert_safe_and_balanced(summary)


def test_the_fixed_penalty_follows_the_papers_updates():
    results = market(rho=1, adaptive_rho=False)
    signals, proposals = (
        bodies(results, "PriceSignal", "tso"),
        bodies(results, "Proposal", "market"),
    )
    assert len(signals) > 10
    for k, (before, after) in enumerate(pairwise(signals)):
        bought, *sold = (np.array(p["flexibility_mw"]) for p in proposals[3 * k : 3 * k + 3])
        mean = (bought + np.concatenate(sold)) / 2
        assert after["rho"] == [1, 1]
        assert after["target_mw"] == pytest.approx(mean)
        assert after["price"] == pytest.approx(before["price"] + (bought - mean))


def test_a_warm_start_needs_fewer_rounds():
    warm, cold = (
        flexcosim.study("market", "jiang", overrides={"time.periods": 3, **keys}).tables["market"]
        for keys in ({}, {"market.warm_start": False})
    )
    assert warm.rounds[0] == cold.rounds[0]
    assert warm.rounds[2] <= 2 < cold.rounds[2]


def test_clearings_converge_soon_where_feeders_would_burn_power():
    keys = {"time.periods": 10, "prices.energy": {"synthetic": "price", "offset": -150}}
    assert flexcosim.study("market", "demo", overrides=keys).tables["market"].rounds.max() <= 50


@pytest.mark.parametrize(("seed", "max_rounds"), [(0, 1), (1, 2), (2, 3), (3, 5), (4, 8)])
def test_a_clearing_that_is_cut_short_is_flagged_safe_and_balanced(seed, max_rounds):
    summary = market(random_market(seed), max_rounds=max_rounds).summary
    assert summary["unconverged_ptus"] == 1
    assert_safe_and_balanced(summary)
    alone = market(random_market(seed), "tso-only").summary
    assert summary["unserved_mwh"] <= alone["unserved_mwh"] + 1e-6


def test_a_dso_hears_of_its_own_interface_alone():
    signals = bodies(market(), "PriceSignal", "adn1")
    assert signals
    assert all(len(values) == 1 for signal in signals for values in signal.values())
