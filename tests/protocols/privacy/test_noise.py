"""The budget holds against an observer's best test, and it covers every message."""

from dataclasses import replace
from datetime import time

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import flexcosim
from day_cases import hourly, lossless_feeder, random_day
from flexcosim.agents.aggregator import stand_in
from flexcosim.protocols.hierarchy.messages import Prognosis, PrognosisRequest
from flexcosim.protocols.privacy import noise
from flexcosim.sims.building.recipes import make_recipes
from flexcosim.sims.building.system import make_system
from flexcosim.sims.plant.plant import Plant
from flexcosim.sims.report.cautions import cautions
from flexcosim.sims.scenario.load import load
from support import two_buses

TRIALS, EPSILON = 1000, 1.5


def block(victim_kwh, **protections):
    """Forty households. The first may take far more than the 20 kWh that noise is sized for."""
    car = {"arrival": time(0), "departure": time(2), "power_kw": 400}
    cars = [car | {"expected_kwh": victim_kwh}, car | {"count": 39, "expected_kwh": 1}]
    aggregators = [{"name": "block", "parent": "dso", "bus": 2, "evs": cars}]
    genco = {"bus": 1, "max_mw": 99, "bid": 50}
    scenario = hourly(2, [genco], load_mw=9.0, dsos=[lossless_feeder()], aggregators=aggregators)
    return scenario | {"protections": protections, "forecasts": {"lookahead_hours": 0}}


def told(scenario, party, say):
    """What a party says in each trial, with fresh noise."""
    loaded = load(scenario, {})
    system = make_system(loaded.scenario, loaded.horizon)
    plant = Plant(system)
    forecast = plant.forecasts(range(2))[party]
    recipe = next(r for r in make_recipes(system, range(2)) if r.name == party)
    agent, found = recipe.build(), []
    for trial in range(TRIALS):
        found.append(say(agent, forecast, trial))
    return np.array(found)


def baseline(agent, forecast, trial):
    agent._rules = replace(
        agent._rules, seed=trial + TRIALS * int(forecast.usual.max_mwh.max() > 0.1)
    )
    stand_in.converse(agent, forecast, Prognosis)
    return stand_in.converse(agent, PrognosisRequest(), Prognosis).power_mw.sum()


def least_epsilon(present, absent):
    """A 95% lower bound, by Clopper and Pearson, from the best of five thresholds."""
    levels = np.quantile(absent, [0.5, 0.75, 0.9, 0.97, 1.0]) + 1e-9
    hits, false_alarms = ((sample[:, None] > levels).sum(axis=0) for sample in (present, absent))
    alpha = 0.05 / (2 * levels.size)
    low = np.nan_to_num(stats.beta.ppf(alpha, hits, TRIALS - hits + 1))
    high = np.nan_to_num(stats.beta.ppf(1 - alpha, false_alarms + 1, TRIALS - false_alarms), nan=1)
    return np.log(np.maximum(low / high, 1e-9)).max()


@pytest.mark.parametrize("taken_out", [None, "clip", "laplace"])
def test_an_empirical_audit_stays_under_the_budget_unless_the_mechanism_is_broken(
    taken_out, monkeypatch
):
    broken = {
        "clip": lambda by_owner, _: by_owner,
        "laplace": lambda rng, _, shape: np.zeros(shape),
    }
    if taken_out:
        monkeypatch.setattr(noise, taken_out, broken[taken_out])
    samples = (told(block(kwh, epsilon=EPSILON), "block", baseline) for kwh in (400, 0))
    found = least_epsilon(*samples)
    # The baseline has a third of the budget, and the audit comes near that.
    assert found > EPSILON if taken_out else 0.1 < found < EPSILON / 3


def mail(results, party):
    return results.tables["messages"].query(f"not local and sender == '{party}'").body.tolist()


def test_with_the_same_release_every_message_is_the_same(monkeypatch):
    """Real-time bids too. Under `tso-only` no price tells the aggregator of the meters."""
    released = stand_in.release
    first = {}

    def same_release(parts, owner, rules):
        return first.setdefault(rules.seed, released(parts, owner, rules))

    scenario = random_day(0) | {"protections": {"epsilon": 500.0}}
    scenario["aggregators"][1]["owners"] = 2
    monkeypatch.setattr(stand_in, "release", same_release)
    before = flexcosim.run(scenario, scheme="tso-only")
    change = {
        "aggregators.below.batteries.0.power_mw": 0.001,
        "aggregators.below.evs.0.power_kw": 7,
    }
    after = flexcosim.run(scenario, scheme="tso-only", overrides=change)
    assert not before.tables["devices"].equals(after.tables["devices"])
    day = [
        r.tables["messages"].query("not local and sender == 'below' and ptu <= 5")
        for r in (before, after)
    ]
    pd.testing.assert_frame_equal(*(rows.reset_index(drop=True) for rows in day))
    assert {"ProfileOffer", "BidCurve"} < set(day[0].type)


def test_the_budget_grows_with_days_and_not_with_rounds():
    scenario = random_day(1) | {"protections": {"epsilon": 40.0}}
    scenario["aggregators"].append({"name": "village", "parent": "dso", "bus": 2, "homes": 4})
    results = flexcosim.run(scenario)
    assert results.summary["privacy_budget"] == 2 * 40
    assert results.summary["aggregation_rounds"] > 4
    assert results.summary["device_violations"] == 0
    assert results.summary["balance_error_mw"] < 1e-5
    assert results.summary["settlement_error_mwh"] < 1e-6
    assert all('"gap":0.0' in body for body in mail(results, "village") if "gap" in body)


def test_a_channel_that_is_not_covered_voids_the_budget():
    results = flexcosim.run(random_day(0, everybody=True) | {"protections": {"epsilon": 40.0}})
    assert results.summary["privacy_budget"] is None
    assert any("of fsp, noise does not cover its schedule" in line for line in cautions(results))


def test_noise_has_a_seed_of_its_own():
    runs = [
        flexcosim.run(block(5, epsilon=9.0, noise_seed=n) | {"seed": s})
        for n, s in ((1, 1), (1, 2), (2, 1))
    ]
    assert mail(runs[0], "block") == mail(runs[1], "block") != mail(runs[2], "block")


def loaded_feeder(rating_mva, load_epsilon, load_profile=1.0):
    unit = {"bus": 2, "max_mw": 1, "output_mw": 0.5, "bid": 70, "down_bid": 65}
    feeder = {"name": "dso", "bus": 2, "grid": two_buses(0.01, 1.0), "generators": [unit]}
    feeder |= {
        "line_limits": [{"from": 1, "to": 2, "mva": rating_mva}],
        "load_profile": load_profile,
    }
    genco = {"bus": 1, "max_mw": 99, "bid": 50}
    keys = {"load_epsilon": load_epsilon}
    return hourly(12, [genco], load_mw=9.0, dsos=[feeder], protections=keys)


def test_admm_on_noised_loads_keeps_a_line_that_binds_and_says_what_that_shows():
    results = flexcosim.run(loaded_feeder(0.8, 0.5))
    assert results.tables["violations"].empty
    assert results.summary["peak_loading"] == pytest.approx(1, abs=1e-3)
    assert results.summary["delivery_error_mw"] > 0.05
    assert results.summary["balance_error_mw"] < 1e-5
    assert results.summary["privacy_budget"] is None
    assert any("of dso, noise does not cover its orders" in line for line in cautions(results))


def test_far_from_its_limits_a_dso_has_a_budget_for_its_loads():
    results = flexcosim.run(loaded_feeder(9, 0.5))
    assert results.summary["privacy_budget"] == 0.5
    assert results.tables["dsos"].position_mw.std() > 0.03


@pytest.mark.parametrize("taken_out", [False, True])
def test_the_noise_on_loads_passes_the_same_audit(taken_out, monkeypatch):
    if taken_out:
        monkeypatch.setattr(noise, "laplace", lambda rng, _, shape: np.zeros(shape))

    def first_load(agent, forecast, _):
        return agent._noise.hide(forecast).load_mw[0, 1]

    neighbours = ([1.02] + [1.0] * 11, [1.0] * 12)
    found = least_epsilon(
        *(told(loaded_feeder(9, EPSILON, p), "dso", first_load) for p in neighbours)
    )
    assert found > EPSILON if taken_out else 0.1 < found < EPSILON / 2
