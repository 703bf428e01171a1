"""An aggregator in the PTU market: its bids, its state and its rebound."""

from datetime import datetime, time

import numpy as np
import pytest

import flexcosim
from flexcosim.protocols.market.messages import BidCurve
from flexcosim.protocols.market.steps import Steps, bid_value
from support import random_devices, small_system


def with_battery(need_mw, start="2024-01-02", **battery):
    """A peaker at 200 covers what the slow Genco cannot, so a need calls on the battery first."""
    batteries = [{"power_mw": 1, "capacity_mwh": 2, "efficiency": 0.9, "wear_cost": 5, **battery}]
    scenario = small_system(
        len(need_mw),
        market={"need_mw": {7: need_mw}},
        aggregators=[{"name": "agg", "parent": "dso", "bus": 2, "batteries": batteries}],
    )
    scenario["time"]["start"] = start
    scenario["tso"]["gencos"][0]["ramp_mw"] = 1
    scenario["tso"]["gencos"].append({"bus": 2, "max_mw": 50, "output_mw": 0, "bid": 200})
    return scenario


def test_steps_merge_at_the_narrowest_gaps_and_fill_in_merit_order():
    steps = Steps(np.array([1.0, 3, 2, 2]), np.array([12.0, 10, 50, 50]))
    mw, cost = steps.curve(2)
    assert (mw.tolist(), cost.tolist()) == ([4, 4], [10.5, 50])
    assert steps.fill(5).tolist() == [1, 3, 0.5, 0.5]
    assert not steps.fill(-1).any()


def test_the_value_of_an_order():
    curve = BidCurve(reference_mw=0, up_mw=[1, 2], up_price=[10, 30], down_mw=[4], down_price=[5])
    assert (bid_value(curve, 2), bid_value(curve, -3)) == (40, -15)


def test_a_bid_covers_the_recovery():
    log = flexcosim.study("market", with_battery([0] * 60), scheme="tso-only").tables["messages"]
    curve = BidCurve.model_validate_json(log.body[log.type == "BidCurve"].iloc[0])
    assert curve.up_price == pytest.approx([(50 + 5) / 0.81 + 5], abs=0.01)
    assert curve.down_price == pytest.approx([(50 - 5) * 0.81 - 5], abs=0.01)


@pytest.mark.parametrize("scheme", ["admm", "monolithic"])
def test_state_carries_on_and_the_rebound_shows(scheme):
    results = flexcosim.study("market", with_battery([3] + [0] * 7), scheme=scheme)
    device, market = results.tables["devices"], results.tables["market"]
    power = device.power_mw.to_numpy()
    assert power[0] == pytest.approx(-1, abs=1e-4)
    assert (power[1:] > 0.01).all()
    stored = np.where(power > 0, 0.9 * power, power / 0.9) / 4
    assert device.energy_mwh.to_numpy() == pytest.approx(1 + stored.cumsum())
    remaining = (1 - device.energy_mwh.iloc[-1]) / (1 - device.energy_mwh.iloc[0])
    assert remaining == pytest.approx(np.exp(-7 / 4), abs=1e-3)
    assert market.need_mw[1:].to_numpy() == pytest.approx(power[1:], abs=0.01)


def test_an_empty_battery_stops_selling():
    results = flexcosim.study("market", with_battery([5, 6, 7], capacity_mwh=0.5))
    assert results.tables["devices"].power_mw.tolist() == pytest.approx([-0.9, 0, 0], abs=1e-3)
    assert results.summary["device_violations"] == 0


def test_state_carries_across_midnight():
    results = flexcosim.run(with_battery([0, 4, 0, 0], "2024-01-02T23:30"))
    energy = results.tables["devices"].energy_mwh
    assert energy[1] == pytest.approx(1 - 0.25 / 0.9, abs=1e-4)
    assert energy[2] == pytest.approx(energy[1], abs=1e-4)


def test_a_battery_that_must_return_sells_only_what_it_can_recover():
    results = flexcosim.run(with_battery([5, 6, 7, 8], return_to_start=True))
    assert results.tables["devices"].power_mw[0] < -0.5
    assert results.tables["devices"].energy_mwh.iloc[-1] == pytest.approx(1, abs=1e-6)
    assert results.summary["device_violations"] == 0


@pytest.mark.parametrize("kind", ["batteries", "evs", "heat_pumps"])
def test_without_a_need_the_market_does_not_undo_the_plan(kind):
    scenario = small_system(
        time={"start": "2024-01-02", "ptu_minutes": 60},
        prices={"energy": {"synthetic": "price"}},
        weather={"outdoor_c": 0},
    )
    devices = random_devices(np.random.default_rng(0), [kind], size=5)
    scenario["aggregators"] = [{"name": "agg", "parent": "dso", "bus": 1, **devices}]
    scenario["tso"]["gencos"][0] |= {"bid": 0, "bid_follows_price": True}
    market, alone = (flexcosim.run(scenario, scheme=s).summary for s in ("admm", "tso-only"))
    assert market["cost"] == pytest.approx(alone["cost"], abs=0.01)
    assert market["aggregator_flexibility_mwh"] < 1e-3


def test_an_ev_pays_nothing_for_energy_that_it_drives_off_with():
    ev = {"arrival": time(0), "departure": time(0, 30), "power_kw": 100, "expected_kwh": 0}
    scenario = with_battery([0] * 4)
    scenario["aggregators"][0] |= {"batteries": [], "evs": [ev | {"max_kwh": 40}]}
    log = flexcosim.run(scenario).tables["messages"]
    curve = BidCurve.model_validate_json(log.body[log.type == "BidCurve"].iloc[0])
    assert curve.down_price == pytest.approx([0], abs=0.01)


@pytest.mark.parametrize("limited", ["aggregators.0", "dsos.0"])
def test_a_night_of_charging_behind_a_limit_is_not_put_off_too_long(limited):
    ev = {"arrival": datetime(2024, 1, 2, 18), "departure": datetime(2024, 1, 3, 7), "count": 5}
    scenario = small_system(
        time={"start": "2024-01-02T18:00", "periods": 13, "ptu_minutes": 60},
        prices={"energy": [100, 90, 80, 70, 60, 300] + [40] * 7},
        aggregators=[
            {
                "name": "a",
                "parent": "dso",
                "bus": 2,
                "evs": [ev | {"power_kw": 11, "expected_kwh": 40}],
            }
        ],
    )
    overrides = {"dsos.0.load_profile": 0, f"{limited}.max_import_mw": 0.02}
    results = flexcosim.run(scenario, overrides=overrides)
    assert results.tables["violations"].empty
    assert results.summary["unserved_mwh"] == 0


def test_a_battery_does_not_buy_what_its_rebound_must_sell_at_a_loss():
    scenario = small_system(time={"start": "2024-01-02", "ptu_minutes": 60, "periods": 8})
    scenario["prices"] = {"energy": [50, 48, 47, 50, 55, 65, 80, 85]}
    follows = {"bid_follows_price": True}
    scenario["tso"]["gencos"][0] |= {"bid": 30, "down_bid": -30, **follows}
    chp = {"bus": 2, "max_mw": 1, "output_mw": 0.5, "bid": 15, "down_bid": -15, **follows}
    scenario["dsos"][0] |= {"generators": [chp], "load_profile": 0.5}
    battery = {"power_mw": 1, "capacity_mwh": 2, "efficiency": 0.95}
    scenario["aggregators"] = [{"name": "agg", "parent": "dso", "bus": 2, "batteries": [battery]}]
    market, alone = (flexcosim.run(scenario, scheme=s).summary for s in ("admm", "tso-only"))
    assert market["cost"] == pytest.approx(alone["cost"], abs=0.01)
