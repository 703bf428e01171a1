"""A long run under `ideal` is planned in windows, and the plan of the whole run checks them."""

from datetime import time

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import flexcosim
from day_cases import hourly, lossless_feeder, random_day
from flexcosim.extend import PyomoDevice, register
from flexcosim.sims.report.cautions import cautions
from flexcosim.sims.running.ideal import planner

SUPPLY = {"bus": 1, "max_mw": 20, "bid": 0, "bid_follows_price": True}


@pytest.fixture(autouse=True)
def _in_windows(monkeypatch):
    monkeypatch.setattr(planner, "MAX_SIZE", 0)


def both_ways(scenario, windows):
    """Return the summaries of the run at once and in windows, which must agree on the bound."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(planner, "MAX_SIZE", np.inf)
        whole = flexcosim.run(scenario, scheme="ideal").summary
    found = flexcosim.run(scenario, scheme="ideal").summary
    assert (whole["ideal_windows"], found["ideal_windows"]) == (1, windows)
    assert found["system_cost_bound"] <= whole["system_cost_bound"] + 1e-3
    assert found["system_cost"] >= whole["system_cost_bound"] - 1e-3
    assert found["grid_violations"] + found["device_violations"] == 0
    assert found["balance_error_mw"] < 1e-4
    return whole, found


def assert_near(whole, found, money):
    assert found["system_cost_bound"] > whole["system_cost_bound"] - money
    assert found["system_cost"] < whole["system_cost"] + money


def some_days(seed, hours=32):
    """Stretch a random day over two midnights. Odd seeds have a unit that is slow to switch."""
    scenario, rng = random_day(seed, everybody=True), np.random.default_rng(seed)
    scenario["time"]["periods"] = hours
    scenario["tso"]["load_profile"] = rng.uniform(0.4, 0.9, hours).tolist()
    scenario["prices"]["energy"] = rng.uniform(20, 90, hours).tolist()
    if seed % 2:
        slow = {"min_up_hours": 7, "min_down_hours": 3, "ramp_mw": 0.03}
        scenario["dsos"][0]["generators"][0] |= slow
    return scenario


def one_site(prices, start="2024-01-02", feeder=None, **devices):
    """The only Genco bids these hourly prices, and serves a load of 2 MW."""
    site = {"name": "site", "parent": "dso", "bus": 2, **devices}
    feeders = [lossless_feeder(**feeder or {})]
    scenario = hourly(len(prices), [SUPPLY], start, 2, dsos=feeders, aggregators=[site])
    return scenario | {"prices": {"energy": list(prices)}}


@pytest.mark.parametrize("seed", [0, 1, 5])
def test_windows_come_near_the_plan_and_the_bound_of_the_whole_run(seed):
    assert_near(*both_ways(some_days(seed), 3), money=0.5)  # of about 1,200


def test_a_day_on_which_consuming_pays_is_tightened_to_a_true_flow():
    scenario = some_days(3, hours=8)
    scenario["prices"]["energy"] = [30, -40, 20, -30, -20, 50, 10, 60]
    scenario["tso"]["gencos"][2] |= SUPPLY | {"down_bid": 0}
    whole, found = both_ways(scenario, 2)
    assert whole["solver_slack"] > 1  # the relaxation burns power
    assert_near(whole, found, money=0.5)


def test_surprises_and_outages_at_midnight_are_planned_as_in_the_whole_run():
    scenario = some_days(2)
    scenario["tso"]["gencos"][0]["name"] = "base"
    scenario["surprises"] = {"early_chance": 0.5, "more_chance": 0.5, "outdoor_error_k": 2}
    scenario["outages"] = [
        {"aggregator": "below", "start": 4, "ptus": 4},
        {"operator": "tso", "unit": "base", "start": 3, "ptus": 3},
        {"operator": "dso", "line": [1, 2], "start": 29, "ptus": 2},
    ]
    whole, found = both_ways(scenario, 3)
    assert found["cost_missed"] > 1
    assert_near(whole, found, money=0.1)


def test_the_bound_holds_where_a_window_sees_too_little():
    """A slow battery should buy 24 MWh at 10 on the first day, for the price of 100 on the last.

    The first window sees no price above 11, and wear costs 2, so it leaves the battery
    empty. The second fills it at 11. The sum of the windows' optima would lie above the best plan.
    """
    battery = {"power_mw": 1, "capacity_mwh": 24, "soc": 0, "efficiency": 1, "wear_cost": 2}
    prices = [10] * 24 + [11] * 48 + [100] * 24
    whole, found = both_ways(one_site(prices, batteries=[battery]), 4)
    assert whole["system_cost"] == pytest.approx(2 * sum(prices) - 24 * (100 - 10 - 2), abs=0.01)
    assert found["system_cost"] == pytest.approx(whole["system_cost"] + 24, abs=0.01)
    assert found["solver_slack"] >= 24 - 0.01


def test_a_unit_keeps_its_minimum_time_over_two_midnights_beside_a_store():
    """It starts for the two dear hours before midnight, and must then run for 28 more at a loss."""
    unit = {"name": "unit", "bus": 2, "min_mw": 1, "max_mw": 1, "bid": 50, "min_up_hours": 30}
    store = {"bus": 2, "power_mw": 0.1, "capacity_mwh": 0.2}
    feeder = {"generators": [unit | {"initial_hours": -9}], "storage": [store]}
    scenario = one_site([500] * 2 + [40] * 34, "2024-01-02T22:00:00", feeder)
    del scenario["aggregators"]
    whole, found = both_ways(scenario, 3)
    assert found["system_cost"] == pytest.approx(2 * (1000 + 34 * 40) - 900 + 28 * 10, abs=0.01)
    assert_near(whole, found, money=0.01)


def test_a_house_that_an_earlier_window_has_warmed_may_be_overheated_by_the_weather():
    pump = {"power_kw": 5, "cop": 3, "conductance_kw_per_k": 0.1, "capacitance_kwh_per_k": 20}
    scenario = one_site([-50] * 2 + [50] * 48, "2024-01-02T22:00:00", heat_pumps=[pump])
    scenario["weather"] = {"outdoor_c": [20] * 26 + [40] * 24}
    results = flexcosim.run(scenario, scheme="ideal")
    power = results.tables["devices"].power_mw
    assert power[:2].sum() > 1e-3
    assert results.summary["device_violations"] == 0


class Tank(PyomoDevice):
    """It loses a fiftieth of its heat in each hour, and costs money below 1 MWh."""

    def __init__(self, spills=False):
        self.initial, self.stored_mwh, self.spills = {"mwh": 1}, {"mwh": 1}, spills

    def baseline_mw(self, ptu):
        return 0.1

    def define(self, model, ptu):
        model.power_mw.bounds, model.mwh, model.short = (0, 0.3), pyo.Var(), pyo.Var()
        kept = 0.98 * model.before["mwh"] + ptu.hours * (model.power_mw - 0.1)
        model.balance = pyo.Constraint(expr=model.mwh <= kept if self.spills else model.mwh == kept)
        model.need = pyo.Constraint(expr=model.mwh + model.short >= 1)
        model.cost = pyo.Objective(expr=30 * model.short)
        model.short.setlb(0)


def dear_at_night(model, ptu):
    model.cost = pyo.Objective(expr=(ptu.index % 24 < 6) * 15 * model.import_mw)


def test_pyomo_devices_and_extensions_follow_the_windows():
    register("device", "tank", Tank)
    register("extension", "dear_at_night", dear_at_night)
    prices = np.random.default_rng(0).uniform(20, 90, 31).tolist()
    feeder, tanks = {"extensions": [{"name": "dear_at_night"}]}, [{"type": "tank", "count": 2}]
    scenario = one_site(prices, "2024-01-02T20:00:00", feeder, devices=tanks)
    assert_near(*both_ways(scenario, 3), money=0.01)
    tanks[0]["parameters"] = {"spills": True}
    with pytest.raises(flexcosim.RunError, match=r'nothing limits the state "mwh" .* both bounds'):
        flexcosim.run(scenario, scheme="ideal")


def test_an_interrupted_run_resumes_to_the_same_results(tmp_path):
    scenario = some_days(1, hours=10)
    with flexcosim.Simulation(scenario, scheme="ideal", out=tmp_path / "out") as simulation:
        for _ in range(7):
            simulation.step()
    assert (tmp_path / "out.unfinished/day-1").exists()
    resumed = flexcosim.run(scenario, scheme="ideal", out=tmp_path / "out", resume=True)
    unbroken = flexcosim.run(scenario, scheme="ideal")
    for key in ("system_cost", "system_cost_bound", "ideal_windows"):
        assert resumed.summary[key] == pytest.approx(unbroken.summary[key], rel=1e-9)
    pd.testing.assert_frame_equal(resumed.tables["devices"], unbroken.tables["devices"])


def test_a_run_and_a_comparison_say_that_they_have_windows():
    car = {"arrival": time(22), "departure": time(2), "power_kw": 20, "expected_kwh": 20}
    scenario = one_site([100, 80, 40, 20], "2024-01-02T22:00:00", evs=[car])
    alone = flexcosim.run(scenario, scheme="ideal")
    assert alone.summary["system_cost_bound"] == pytest.approx(2 * 240 + 0.02 * 20, abs=1e-3)
    compared = flexcosim.compare(scenario, schemes=["price-following"], workers=1)
    for results in (alone, compared):
        assert any("in 2 overlapping windows" in caution for caution in cautions(results))
