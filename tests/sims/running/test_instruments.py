"""Tariffs, envelopes and dimming in whole runs, against figures worked out by hand."""

from datetime import time

import numpy as np
import pytest

import flexcosim
from flexcosim.sims.report.cautions import cautions
from flexcosim.sims.results.households import gini
from street_cases import EVENING, cars, drawn_kw, near, paid, run, street
from support import two_buses


def test_a_time_of_use_tariff_moves_the_charging_and_is_a_transfer():
    bands = [{"start": time(20), "end": time(21, 30), "price": 40}]
    scenario = street([cars("car", 15)])
    # With the tariff the hours cost 95, 75, 65 and 55.
    found = run(scenario, tariff={"energy": 5, "time_of_use": bands})
    assert drawn_kw(found, "car") == near([0, 0, 5, 10])
    assert paid(found, "tariff") == near({"car": 0.005 * 45 + 0.01 * 25})
    assert found.summary["household_paid_mean"] == near(0.005 * 65 + 0.01 * 55)
    # Only the 5 kWh that moved from 20 to 30 cost the system more.
    assert found.summary["system_cost"] - run(scenario).summary["system_cost"] == near(0.05)


@pytest.mark.parametrize(
    ("price", "plan"), [(9, [0, 0, 10, 0]), (11, [0, 0, 5, 5]), (200, [2.5] * 4)]
)
def test_a_peak_tariff_spreads_the_charging_as_far_as_that_pays(price, plan):
    """A kW off the peak costs 10 over two hours, 90 over three, and 150 over four."""
    found = run(street([cars("car")]), tariff__peak=price)
    assert drawn_kw(found, "car") == near(plan)
    assert found.summary["tariff_revenue"] == near(price * max(plan) / 1000)


def test_each_day_and_each_household_has_a_peak_of_its_own():
    scenario = street([], [50, 50, 50, 50], start="2024-01-02T21:00:00")
    evs = cars("", 6, arrival=21, departure=1)["evs"]
    scenario["dsos"][0]["households"] = [{"count": 2, "buses": [2], "evs": evs}]
    found = run(scenario, tariff__peak=100)
    # A kW of peak buys three hours before midnight, and one after it.
    assert drawn_kw(found, "dso-bus2-home1") == near([2, 2, 2, 0])
    assert paid(found, "peak-tariff") == near({"dso-bus2-home1": 0.2, "dso-bus2-home2": 0.2})


def test_a_dynamic_tariff_rises_until_the_overload_is_gone():
    """20 kW on a line of 16 are 25% too much, so each round adds 6 until one car moves by 10."""
    scenario = street([cars("early", departure=21), cars("late")], rating_kw=16)
    found = run(scenario, tariff__dynamic=24)
    assert list(found.tables["connections"].query("connection == 'late'").import_price) == near(
        [0, 0, 12, 0]
    )
    assert (drawn_kw(found, "early"), drawn_kw(found, "late")) == (
        near([0, 0, 10, 0]),
        near([0, 0, 0, 10]),
    )
    assert paid(found, "tariff") == near({"early": 0.12})


def test_a_tariff_of_nothing_leaves_a_tree_on_the_plan_of_price_following():
    battery = {"power_mw": 0.004, "capacity_mwh": 0.008, "efficiency": 0.9, "wear_cost": 1}
    top = {"name": "top", "batteries": [battery], "max_import_mw": 0.015}
    scenario = street([top, cars("a", 12, parent="top"), cars("b", 9, parent="top")])
    scenario["forecasts"] = {"lookahead_hours": 0}  # later hours would tie with the last
    own, asked = run(scenario, tariff__energy=0), run(scenario)
    assert drawn_kw(own, "top") == pytest.approx(drawn_kw(asked, "top"), abs=0.05)
    assert own.summary["system_cost"] == near(asked.summary["system_cost"])
    heard = own.tables["messages"].query("recipient == 'dso' and sender == 'top'")
    assert set(heard.type) == {"Prognosis", "BidCurve"}


def test_the_yardsticks_are_billed_and_a_comparison_has_its_reference():
    scenario = street([cars("car")], tariff={"peak": 200})
    assert run(scenario, "uncoordinated").summary["tariff_revenue"] == near(2)
    found = flexcosim.compare(scenario, schemes=["dimming"], audit=False, workers=1)
    assert list(found.tables["comparison"].scheme) == ["monolithic", "dimming"]
    assert list(found.tables["comparison"].saving) == near([0.9 - 0.0025 * sum(EVENING)] * 2)


@pytest.mark.parametrize(
    ("scheme", "keys", "message"),
    [
        ("ideal", {"tariff.dynamic": 1}, '"ideal" cannot be combined with tariff.dynamic'),
        ("ideal", {"instruments": ["dimming"]}, "cannot be combined with envelopes or dimming"),
        ("admm", {"instruments": ["dim"]}, "instruments"),
        ("admm", {"tariff.excess_price": 1}, 'go together, but "car"'),
        ("dimming", {"dimming.delay_minutes": 61}, "within its PTU of 60 minutes"),
        ("dimming", {"tariff.energy": -1}, "tariff.energy is -1"),
        ("dimming", {"tariff.peak": 1, "aggregators": []}, "no DSO has a household"),
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name(scheme, keys, message):
    with pytest.raises(flexcosim.InputError, match=message):
        flexcosim.run(street([cars("car")]), scheme=scheme, overrides=keys)


@pytest.fixture(scope="module")
def night():
    """40 cars want 800 kWh in the two cheapest hours, through a line of 220 kW."""
    fleet = cars("cars", 20, 25, 21, 6)
    fleet["evs"] += cars("", 20, 15, 22, 5)["evs"]
    price = [95, 90, 80, 66, 55, 41, 48, 60, 75]
    return street([fleet], price, 220, "2024-01-02T21:00:00")


def test_envelopes_carry_a_night_of_charging_at_the_least_cost(night):
    found = run(night, "envelopes")
    assert drawn_kw(found, "cars") == pytest.approx([0, 0, 0, 0, 220, 220, 220, 140, 0], abs=0.05)
    assert [
        found.summary[k] for k in ("grid_violations", "device_violations", "household_missed_mwh")
    ] == [0] * 3


def test_dimming_cuts_the_peak_of_that_night_but_not_its_first_minutes(night):
    free, dimmed = run(night).summary, run(night, "dimming").summary
    assert free["peak_loading"] == near(400 / 220)
    assert dimmed["peak_loading"] == pytest.approx((5 * 400 + 55 * 220) / 60 / 220, abs=0.015)
    assert dimmed["peak_loading"] < 0.7 * free["peak_loading"]
    assert dimmed["momentary_peak_loading"] == near(400 / 220)
    assert dimmed["momentary_overload_hours"] == near(5 / 60)


@pytest.mark.parametrize(
    ("sharing", "limits"), [("equal", [6, 12, 6]), ("by-rating", [4.8, 9.6, 9.6])]
)
def test_envelopes_are_shared_by_the_stated_rule_and_paid_for(sharing, limits):
    groups = [cars("one", 30), cars("two", 10, 2), cars("big", 10, 2, owners=1)]
    found = run(
        street(groups, rating_kw=24), "envelopes", envelopes={"sharing": sharing, "payment": 50}
    )
    given = found.tables["connections"].query("ptu == 1")
    assert list(1000 * given.max_import_mw) == near(limits)
    # The limit comes before the need, although its neighbours leave the line idle.
    homes = found.tables["households"]
    assert list(1000 * homes.missed_mwh) == near([30 - 4 * limits[0], 0, 0, 0])
    assert found.summary["household_missed_gini"] == near(3 / 4)
    assert paid(found, "capacity-limit")["one"] == near(-50 * 4 * (10 - limits[0]) / 1000)
    to_dso = found.tables["accounts"].query("account in ['one', 'two', 'big']")
    assert homes.paid.sum() == near(-to_dso.query("kind != 'remuneration'").balance.sum())


def test_an_envelope_holds_down_a_tree_and_the_dsos_own_pv():
    roof = {"name": "roof", "parent": "top", "pv": [{"capacity_mw": 0.03, "price": 5000}]}
    fixed = {"name": "old", "parent": "top", "pv": [{"capacity_mw": 0.004, "curtailable": 0}]}
    scenario = street([{"name": "top"}, roof, fixed], [50, 50], rating_kw=22)
    scenario["dsos"][0]["pv"] = [{"bus": 2, "capacity_mw": 0.02, "profile": 1}]
    found = run(scenario, "envelopes")
    # After the 4 kW that cannot be cut, two households and one plant get 6 kW each.
    assert (drawn_kw(found, "top"), drawn_kw(found, "roof")) == (near([-16] * 2), near([-12] * 2))
    assert list(1000 * found.tables["units"].query("kind == 'pv'").output_mw) == near([6, 6])
    assert 1000 * found.tables["households"].curtailed_mwh.sum() == near(36)
    assert found.summary["grid_violations"] == 0


def test_envelopes_tighten_where_the_other_load_is_above_its_forecast():
    scenario = street([cars("car", 80, 4, 0, 12)], [50] * 12, 40, "2024-01-02", seed=3)
    scenario["dsos"][0] |= {"grid": two_buses(1e-9, 0.02, 1e-6), "load_error": 0.2}
    found = run(scenario, "envelopes", envelopes__margin=0.5)
    load = 1000 * found.tables["buses"].query("operator == 'dso' and bus == 2").load_mw.to_numpy()
    assert load.min() < 22 < load.max()
    assert drawn_kw(found, "car") == near(40 - np.maximum(load, 22))
    assert found.summary["grid_violations"] == 0


def test_dimming_by_hand_across_midnight():
    """Half of each PTU passes before an order acts. The line bears 6.1 kW for each of two cars."""
    top, fleet = {"name": "top"}, cars("cars", 30, 2, 23, 4, parent="top")
    scenario = street([top, fleet], [10, 11, 12, 90, 91], 12.3, "2024-01-02T23:00:00")
    found = run(scenario, "dimming", dimming={"delay_minutes": 30, "least_kw": 3.2})
    assert drawn_kw(found, "cars")[:3] == near([10 + 6.1, 12.2, 12.2])
    assert 1000 * found.tables["connections"].device_limit_mw[:3].to_numpy() == near([6.1] * 3)
    assert np.isnan(found.tables["connections"].device_limit_mw.iloc[-1])
    assert found.summary["household_missed_mwh"] == 0


def test_dimming_stops_at_4_2_kw_and_spares_other_devices():
    home = cars("home", 40, loads=[{"capacity_mw": 0.008, "price": 500}])
    home["evs"][0] |= {"departure": time(21, 30), "expected_kwh": 35}
    found = run(street([home], rating_kw=5), "dimming", dimming__delay_minutes=0)
    assert drawn_kw(found, "home") == near([12.2, 12.2, 12.2, 8 + 2.1])
    assert 1000 * found.summary["household_missed_mwh"] == near(35 - 3.5 * 4.2)


def test_a_cold_house_misses_what_holding_its_band_would_have_taken():
    pump = {"power_kw": 9, "cop": 2, "conductance_kw_per_k": 0.6, "capacitance_kwh_per_k": 3}
    scenario = street(
        [{"name": "home", "heat_pumps": [pump]}], [50] * 4, 3, weather={"outdoor_c": 0}
    )
    found = run(scenario, "envelopes")
    indoor = 10 + 10 * np.exp(-0.2 * np.arange(1, 5))  # 3 kW hold 10 C
    assert 1000 * found.summary["household_missed_mwh"] == pytest.approx(
        0.3 * (19 - indoor).sum(), rel=1e-3
    )


def test_without_word_a_connection_takes_nothing_until_its_envelope_arrives():
    scenario = street([cars("cut", 12), cars("other", 12)], rating_kw=12)
    silence = {"silences": [{"party": "cut", "start": 1, "ptus": 2}], "measure_cost": False}
    found = run(scenario, "envelopes", faults=silence)
    assert drawn_kw(found, "cut") == near([0, 0, 6, 6])
    assert "terms unheard" in set(found.tables["fallbacks"].rule)
    assert found.summary["grid_violations"] == 0


def test_a_dimming_order_that_is_not_renewed_lapses_after_one_ptu():
    silence = {"silences": [{"party": "car", "start": 2, "ptus": 2}], "measure_cost": False}
    scenario = street([cars("car", 40)], rating_kw=3, faults=silence)
    found = run(scenario, "dimming", dimming__delay_minutes=0)
    assert drawn_kw(found, "car") == near([4.2, 4.2, 10, 4.2])
    assert "last limit" in set(found.tables["fallbacks"].rule)


@pytest.mark.parametrize(("seed", "scheme"), list(enumerate(["envelopes", "dimming"] * 2)))
def test_the_books_balance_whatever_is_lost(seed, scheme):
    tree = [{"name": "top"}, cars("a", 25, parent="top"), cars("b", parent="top"), cars("c", 20)]
    faults = {"loss": 0.75, "timeout_s": 10, "day_ahead_deadline_s": 900, "measure_cost": False}
    scenario = street(tree, rating_kw=18, seed=seed, tariff={"dynamic": 9}, faults=faults)
    assert run(scenario, scheme).summary["fallbacks"] > 0


def test_envelopes_hold_when_cars_and_loads_do_otherwise_than_told():
    stove = [{"capacity_mw": 0.004, "profile": 0.5}]
    homes = [cars(f"home{n}", 14, departure=3, loads=stove) for n in range(4)]
    chances = dict.fromkeys(["late_chance", "early_chance", "more_chance"], 0.6)
    surprises = chances | {"away_chance": 0.2, "late_hours": 3, "more_kwh": 9, "load_error": 0.3}
    scenario = street(homes, [90, 70, 60, 50, 40, 30, 20, 25, 35], 20, surprises=surprises)
    found = run(scenario, "envelopes")
    given = found.tables["connections"]
    assert (given.power_mw <= given.max_import_mw + 1e-9).all()
    assert found.summary["grid_violations"] == 0 < run(scenario).summary["grid_violations"]
    # Its cars need all that they expect, and the plant prices what they lack on its own.
    lacked = found.summary["cost_missed"] / 3000
    assert found.summary["household_missed_mwh"] >= lacked - 1e-6 > 0.001


def test_a_car_that_needs_more_stays_under_the_peak_that_it_pays_for():
    """The second car sets a peak of 8 kW, and the first would have taken 7 in the cheapest hour."""
    home = cars("home", 7)
    home["evs"] += cars("", 8, departure=19)["evs"]
    scenario = street([home], surprises={"more_chance": 1, "more_kwh": 30}, tariff={"peak": 200})
    drawn = drawn_kw(run(scenario), "home")
    assert drawn[1:].sum() > 8
    assert drawn[1:].max() == near(8)


def test_a_plan_shows_what_a_car_needs_and_an_envelope_what_a_battery_can():
    need, power = {"uniform": [5, 30]}, {"uniform": [0.002, 0.01]}
    homes = [cars(f"car{n}", need, arrival=19, departure=23) for n in range(3)]
    idle = {"power_mw": power, "capacity_mwh": 0.01, "wear_cost": 500}
    homes += [{"name": f"battery{n}", "batteries": [idle]} for n in range(3)]
    found = run(street(homes, [95, 90, 70, 20, 30, 40]), "envelopes")
    scores = flexcosim.audit(found).tables["inferences"].query("observer == 'dso'")
    mean = scores.groupby("inference")[["score", "blind_score"]].mean()
    assert mean.score["ev_needs_from_plans"] == 1 > mean.blind_score["ev_needs_from_plans"]
    assert mean.score["battery_sizes_from_plans"] >= 0.5 > mean.score["battery_sizes_from_bids"]


def test_a_reading_for_dimming_shows_a_battery_that_the_car_had_hidden():
    battery = {"power_mw": {"uniform": [0.002, 0.008]}, "capacity_mwh": 0.1}
    homes = [cars(f"home{n}", 40, batteries=[battery]) for n in range(2)]
    scenario = street(homes, rating_kw=12, forecasts={"lookahead_hours": 0})
    scores = flexcosim.audit(run(scenario, "dimming"), observers=["dso"]).tables["inferences"]
    mean = scores.groupby("inference").score.mean()
    assert mean["battery_sizes_from_plans"] >= 0.5 > mean["battery_sizes_from_bids"]


def test_the_gini_coefficient_is_half_the_relative_mean_difference():
    burdens = np.array([0, 3, 1, 0, 7.0])
    assert gini(burdens) == near(np.abs(burdens[:, None] - burdens).mean() / 2 / burdens.mean())


def test_neighbours_give_way_to_a_load_that_outgrows_its_envelope():
    load = {"name": "l", "loads": [{"capacity_mw": 0.02, "profile": 0.5, "curtailable": 0}]}
    scenario = street([load, cars("car", 20)], [30, 20, 70, 90], 20, seed=2)
    found = run(scenario, "envelopes", surprises={"load_error": 0.3})
    assert drawn_kw(found, "l").max() > 14
    assert found.summary["peak_loading"] == pytest.approx(1, abs=1e-3)


def test_an_idle_grid_cuts_nothing_on_a_brighter_or_busier_day():
    rated = {"capacity_mw": 0.01, "profile": 0.5}
    both = [{"name": "pv", "pv": [rated]}, {"name": "load", "loads": [rated | {"price": 2000}]}]
    scenario = street(both, [50] * 6, seed=2, surprises={"pv_error": 0.4, "load_error": 0.4})
    free, limited = (run(scenario, scheme) for scheme in ("price-following", "envelopes"))
    for name in ("pv", "load"):
        assert np.abs(drawn_kw(free, name)).max() > 6
        assert drawn_kw(limited, name) == near(drawn_kw(free, name))


def test_a_connection_behind_a_lost_line_leaves_its_share_to_the_others():
    outage = {"operator": "dso", "line": [2, 3], "start": 1, "announced": True}
    scenario = street([cars("near", 30), cars("far", 30, bus=3)], rating_kw=10, outages=[outage])
    grid = scenario["dsos"][0]["grid"]
    grid["buses"].append({"bus": 3})
    grid["lines"].append(grid["lines"][0] | {"from": 2, "to": 3})
    assert drawn_kw(run(scenario, "envelopes"), "near").sum() == near(30)


def test_a_car_that_leaves_before_midnight_misses_its_energy_once():
    early = {"early_chance": 1.0, "early_hours": 50, "missed_price": 1000}
    scenario = street([cars("car", 20, departure=4)], [90] * 7 + [20] * 5, surprises=early)
    summary = run(scenario).summary
    assert (summary["household_missed_mwh"], summary["cost_missed"]) == pytest.approx((0.02, 20))


def test_an_order_that_is_not_obeyed_gives_no_peak_beyond_the_chargers():
    outages = [{"aggregator": "cars", "start": 1}]
    scenario = street([cars("cars", 20, count=2)], [20, 30, 70, 90], 10, outages=outages)
    assert run(scenario, "dimming").summary["momentary_peak_loading"] == near(2)


def test_a_yardstick_is_billed_the_tariff_and_unpriced_misses_are_flagged():
    scenario = street([cars("car", 20)], tariff={"energy": 100, "dynamic": 5})
    found = flexcosim.compare(scenario, schemes=["price-following"], workers=1, audit=False)
    bills = found.tables["intervals"].query("key == 'household_paid_mean'").set_index("scheme")
    assert bills.difference["price-following"] == near(0.01 * (20 + 30 - 90 - 70))
    tight = street([cars("big", 30), cars("small", 2)], rating_kw=10)
    for keys, flagged in (({}, True), ({"surprises__missed_price": 900}, False)):
        warnings = cautions(run(tight, "envelopes", **keys))
        assert any("missed_price" in warning for warning in warnings) == flagged


def test_a_connections_unfinished_plan_is_counted_and_its_gap_covers_the_loss():
    behind = [cars(name, kwh, parent="home") for name, kwh in (("a", 10), ("b", 17))]
    scenario = street([{"name": "home"}, *behind], tariff={"peak": 150})
    whole, early = run(scenario), run(scenario, aggregation__max_rounds=1)
    assert (whole.summary["unconverged_plans"], early.summary["unconverged_plans"]) == (0, 1)
    assert whole.summary["aggregation_rounds"] > early.summary["aggregation_rounds"] > 0
    lost = early.tables["households"].paid.sum() - whole.tables["households"].paid.sum()
    assert early.summary["solver_slack"] >= lost > 0.01 > whole.summary["solver_slack"]
    assert any("not proven optimal" in text for text in cautions(early))
