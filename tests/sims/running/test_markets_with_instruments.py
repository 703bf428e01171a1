"""Tariffs, envelopes and dimming beside a market, against figures worked out by hand."""

import json
from datetime import datetime, time, timedelta

import numpy as np
import pytest

import flexcosim
from crossed_cases import lane
from flexcosim.sims.report.cautions import cautions
from street_cases import cars, drawn_kw, near, paid, run, street

BATTERY = {"power_mw": 0.01, "capacity_mwh": 0.04, "soc": 0.5, "wear_cost": 2}


def said(results, sender, kind):
    mail = results.tables["messages"].query("sender == @sender and type == @kind")
    return [json.loads(body) for body in mail.body]


@pytest.mark.parametrize(
    ("scheme", "method"), [("admm", "exact"), ("monolithic", "exact"), ("hierarchical", "summed")]
)
@pytest.mark.parametrize(
    ("tariff", "plan", "due"),
    [
        # The hours then cost 90, 70, 60 and 30.
        ({"time_of_use": [{"start": time(20), "end": time(21), "price": 40}]}, [0, 0, 5, 10], 0.2),
        # A kW off a peak of 7.5 costs 70 - 25 twice over, and one off 10 costs 10.
        ({"peak": 11}, [0, 0, 7.5, 7.5], 0.0825),
        # Above 4 kW the last two hours cost 65 and 75.
        ({"contracted_mw": 0.004, "excess_price": 45}, [0, 1, 10, 4], 0.27),
    ],
)
def test_a_tariff_enters_the_offers_of_a_market(scheme, method, tariff, plan, due):
    found = run(street([cars("car", 15)]), scheme, tariff=tariff, aggregation__method=method)
    assert drawn_kw(found, "car") == pytest.approx(plan, abs=0.02)
    assert found.summary["tariff_revenue"] == near(due)


def test_a_tariff_enters_the_bids():
    """At 50, a battery would wear 4 on a MWh. Each way it also pays the tariff of 20 once."""
    scenario = street([{"name": "home", "batteries": [BATTERY]}], [50] * 8, start="2024-01-02")
    tariff = {"energy": 20, "contracted_mw": 0.004, "excess_price": 100}
    free, billed = (
        said(run(scenario, "admm", **keys), "home", "BidCurve")[0]
        for keys in ({}, {"tariff": tariff})
    )
    assert (*free["up_price"], *free["down_price"]) == pytest.approx((54, 46), abs=0.1)
    assert billed["up_price"] == pytest.approx([74], abs=0.1)
    assert billed["down_mw"] == pytest.approx([0.004, 0.006])
    assert billed["down_price"] == pytest.approx([26, -74], abs=0.2)


@pytest.mark.parametrize("scheme", ["price-following", "admm"])
def test_a_months_peak_is_paid_once_and_is_then_free_to_use(scheme):
    """The first car must take 6 kW. The second, a day later, can then have 6 kW at no charge."""
    stays = [((1, 30, 18), 1, 6), ((1, 31, 18), 4, 9), ((2, 1, 0), 2, 4)]
    evs = [
        {"arrival": (came := datetime(2024, *when)), "departure": came + timedelta(hours=hours)}
        | {"power_kw": 10, "expected_kwh": kwh}
        for when, hours, kwh in stays
    ]
    home = {"name": "home", "evs": evs}
    price = [50] * 24 + [90, 70, 20, 30, 50, 50, 50, 51]
    scenario = street([home], price, start="2024-01-30T18:00:00")
    found = run(scenario, scheme, tariff__monthly_peak=5000)
    assert drawn_kw(found, "home")[24:] == pytest.approx([0, 0, 6, 3, 0, 0, 2, 2], abs=0.02)
    fees = found.tables["ledger"].query("kind == 'peak-tariff'")
    assert list(fees.ptu) == [30, 32]
    assert list(fees.amount) == near([5 * 6 * 30 / (31 * 24), 5 * 2 * 2 / (29 * 24)])


@pytest.mark.parametrize("seed", range(3))
def test_under_tariffs_the_rounds_reach_the_monolithic_plan_within_their_gap(seed):
    tariff = {"energy": 10 * seed, "peak": 40, "contracted_mw": 0.006, "excess_price": 25}
    keys = {"tariff": tariff, "aggregation.tolerance": 1e-3, "forecasts.lookahead_hours": 0}
    keys |= {"time.start": "2024-01-31T18:00:00", "dsos.0.load_error": 0, "tso.load_error": 0}
    found = [flexcosim.run(lane(seed), scheme=s, overrides=keys) for s in ("admm", "monolithic")]
    rounds, whole = (r.summary["system_cost"] + r.summary["tariff_revenue"] for r in found)
    assert found[0].summary["unconverged_plans"] == 0
    assert rounds == pytest.approx(whole, abs=0.01)


@pytest.mark.parametrize("scheme", ["admm", "monolithic"])
def test_a_market_stays_within_envelopes_although_a_neighbour_is_idle(scheme):
    scenario = street([cars("big", 30), cars("small", 2)], rating_kw=12)
    free, limited = run(scenario, scheme), run(scenario, scheme, instruments=["envelopes"])
    assert drawn_kw(free, "big").sum() == near(30)
    assert drawn_kw(limited, "big") == near([6] * 4)
    big = limited.tables["aggregators"].query("aggregator == 'big'")
    assert 1000 * big.scheduled_mw.to_numpy() == near([6] * 4)
    assert limited.summary["household_missed_mwh"] == near(0.006)


def test_offers_and_bids_stay_within_the_envelope():
    homes = [{"name": name, "batteries": [BATTERY]} for name in ("one", "two")]
    found = run(street(homes, rating_kw=12), "admm", instruments=["envelopes"])
    offered = np.concatenate([o["power_mw"] for o in said(found, "one", "ProfileOffer")])
    assert 1000 * np.abs(offered).max() == near(6)
    bids = found.tables["aggregators"]
    reach = [bids.reference_mw + bids.offered_down_mw, bids.reference_mw - bids.offered_up_mw]
    assert 1000 * np.abs(reach).max() == near(6)


def test_dimming_waits_while_the_market_can_keep_the_limit():
    scenario = street([cars("a", 15), cars("b", 15)], rating_kw=12)
    found = run(scenario, "admm", instruments=["dimming"])
    assert found.tables["connections"].device_limit_mw.isna().all()
    assert found.summary["system_cost"] == near(run(scenario, "admm").summary["system_cost"])
    assert found.summary["grid_violations"] == found.summary["household_missed_mwh"] == 0


def test_dimming_steps_in_where_no_bid_is_left():
    """Both cars must charge all the time, through a line that bears 6.1 kW for each."""
    scenario = street([cars("a", 40), cars("b", 40)], rating_kw=12.3)
    assert run(scenario, "admm").summary["peak_loading"] == near(20 / 12.3)
    found = run(
        scenario, "admm", instruments=["dimming"], dimming={"delay_minutes": 0, "least_kw": 3.2}
    )
    assert drawn_kw(found, "a") == near([6.1] * 4)
    assert found.summary["grid_violations"] == 0


def test_dimming_undoes_an_overload_that_the_tso_has_ordered():
    """The TSO has too much power in the first hour, and has both cars charge at 10 kW."""
    scenario = street([cars("a", 10), cars("b", 10)], [50, 50, 49, 49], rating_kw=12.3)
    scenario["tso"]["gencos"][0]["down_bid"] = -200
    scenario["market"] = {"need_mw": {"2": [-0.05, 0, 0, 0]}}
    assert run(scenario, "tso-direct").summary["peak_loading"] == near(20 / 12.3)
    keys = {"instruments": ["dimming"], "dimming": {"delay_minutes": 0, "least_kw": 3.2}}
    found = run(scenario, "tso-direct", **keys)
    assert drawn_kw(found, "a")[0] == near(6.1)
    assert drawn_kw(found, "a").sum() == near(10)
    assert found.summary["grid_violations"] == 0


def test_devices_that_keep_their_baselines_are_limited_too():
    scenario = street([cars("a", 12), cars("b", 12)], rating_kw=12)
    found = run(scenario, "uncoordinated", instruments=["envelopes"])
    assert drawn_kw(found, "a")[0] == near(6)
    assert drawn_kw(found, "a").sum() == near(12)


@pytest.mark.parametrize("scheme", ["price-following", "admm"])
@pytest.mark.parametrize(
    "protections", [{"epsilon": 1}, {"masked_sums": True}, {"least_group": 2}, {"load_epsilon": 1}]
)
def test_envelopes_hold_under_a_protection_and_the_open_channel_is_named(scheme, protections):
    tree = [
        {"name": "top"},
        cars("a", 30, parent="top"),
        cars("b", 30, parent="top"),
        cars("c", 30),
    ]
    found = run(
        street(tree, rating_kw=15), scheme, instruments=["envelopes"], protections=protections
    )
    assert drawn_kw(found, "top").max() == near(10)
    assert drawn_kw(found, "c").max() == near(5)
    (channel,) = set(found.tables["protections"].uncovered)
    assert ("true loads" if "load_epsilon" in protections else "meter") in channel
    assert any(channel in caution for caution in cautions(found))
    assert found.summary.get("privacy_budget") is None


def test_under_noise_and_a_tariff_only_the_meter_is_uncovered():
    found = run(street([cars("car", 15)]), "admm", tariff__energy=5, protections__epsilon=1)
    assert paid(found, "tariff") == near({"car": 0.075})
    assert set(found.tables["privacy_budget"].uncovered) == {
        "",
        "the meter of each connection, which its DSO reads to bill it",
    }
