"""Every scheme lies between doing nothing and the ideal planner's bound."""

from datetime import time
from functools import cache

import pytest

import flexcosim
from day_cases import hourly, in_currency, lossless_feeder, random_day, two_hours

NOTHING = 5 * 20 + 10 * 20 + 5 * 80  # the system cost of `two_hours` with an idle battery
SCHEMES = ["uncoordinated", "price-following", "monolithic", "admm", "hierarchical", "tso-only"]


def keeps_limits(summary):
    return summary["grid_violations"] + summary["device_violations"] == 0


@pytest.mark.parametrize("scheme", ["monolithic", "admm", "hierarchical", "ideal"])
def test_a_cleared_day_moves_energy_to_where_it_is_dear(scheme):
    results = flexcosim.run(two_hours(day_ahead="cleared"), scheme=scheme)
    assert results.summary["system_cost"] == pytest.approx(NOTHING - 56, abs=0.3)
    assert results.tables["dsos"].day_ahead_price.tolist() == pytest.approx([20, 80], abs=0.5)
    assert results.summary["settlement_error_mwh"] < 1e-6


@pytest.mark.parametrize("scheme", ["uncoordinated", "price-following", "tso-only"])
def test_at_a_flat_wholesale_price_the_others_leave_the_battery_idle(scheme):
    summary = flexcosim.run(two_hours(day_ahead="cleared"), scheme=scheme).summary
    assert summary["system_cost"] == pytest.approx(NOTHING, abs=1e-3)


def test_a_comparison_gives_savings_in_money_and_as_shares():
    scenario = two_hours(day_ahead="cleared")
    found = flexcosim.compare(scenario, schemes=["tso-only"], seeds=[1, 2], workers=1)
    table, ends = (found.tables[n].set_index("scheme") for n in ("comparison", "yardsticks"))
    assert table.saving.tolist() == pytest.approx([56, 0], abs=0.01)
    assert table.share.tolist() == pytest.approx([1, 0], abs=1e-3)
    assert table.saving_ci.tolist() == pytest.approx([0, 0], abs=1e-6)
    assert ends.system_cost.to_dict() == pytest.approx(
        {"uncoordinated": NOTHING, "ideal": NOTHING - 56}
    )


def cars(**keys):
    """Both come at 22:00 and need 20 kWh each. The line carries 25 kW, and 01:00 is cheapest."""
    car = {
        "count": 2,
        "arrival": time(22),
        "departure": time(2),
        "power_kw": 20,
        "expected_kwh": 20,
    }
    feeder = lossless_feeder(line_limits=[{"from": 1, "to": 2, "mva": 0.025}])
    genco = {"bus": 1, "max_mw": 9, "bid": 0, "bid_follows_price": True}
    scenario = hourly(4, [genco], "2024-01-02T22:00:00", 1.0, dsos=[feeder], **keys)
    scenario["aggregators"] = [{"name": "cars", "parent": "dso", "bus": 2, "evs": [car]}]
    return scenario | {"prices": {"energy": [100, 80, 40, 20]}}


@pytest.mark.parametrize(
    ("scheme", "cost", "peak", "hours"),
    [
        ("uncoordinated", 0.04 * 100, 1.6, 1),
        ("price-following", 0.04 * 20, 1.6, 1),
        ("ideal", 0.025 * 20 + 0.015 * 40, 1, 0),
        ("admm", 0.02425 * 20 + 0.01575 * 40, 0.97, 0),  # it keeps 3% of the rating spare
    ],
)
def test_limits_that_nobody_keeps_are_still_metered(scheme, cost, peak, hours):
    summary = flexcosim.run(cars(), scheme=scheme).summary
    assert summary["cost"] == pytest.approx(cost, rel=1e-3)
    assert summary["peak_loading"] == pytest.approx(peak, rel=1e-3)
    assert summary["overload_hours"] == hours


def test_without_a_look_past_midnight_cars_charge_too_early():
    assert flexcosim.run(cars(forecasts={"lookahead_hours": 0})).summary["cost"] > 0.02 * 80


@cache
def run(seed, scheme, factor=1):
    return flexcosim.run(
        in_currency(random_day(seed, everybody=True), factor), scheme=scheme
    ).summary


@pytest.mark.parametrize("seed", range(4))
def test_no_scheme_that_keeps_its_limits_is_below_the_bound(seed):
    ideal, others = run(seed, "ideal"), [run(seed, scheme) for scheme in SCHEMES]
    bound = ideal["system_cost_bound"]
    assert keeps_limits(ideal)
    assert ideal["balance_error_mw"] < 1e-4
    assert bound - 1e-3 <= ideal["system_cost"] <= bound * 1.01
    assert all(keeps_limits(summary) for summary in others[2:])
    assert min(s["system_cost"] for s in others if keeps_limits(s)) >= bound
    assert max(s["settlement_error_mwh"] for s in (ideal, *others)) < 1e-6


@pytest.mark.parametrize(
    ("seed", "scheme", "factor"),
    [
        (0, "admm", 400),
        (1, "admm", 1e-3),
        (1, "monolithic", 400),
        (3, "hierarchical", 1e-3),
        (2, "ideal", 400),
    ],
)
def test_another_currency_scales_the_money_and_nothing_else(seed, scheme, factor):
    plain, scaled = run(seed, scheme), run(seed, scheme, factor)
    for key in ("system_cost", "cost"):
        assert scaled[key] / factor == pytest.approx(plain[key], rel=1e-4)
    assert scaled["dso_flexibility_mwh"] == pytest.approx(plain["dso_flexibility_mwh"], abs=1e-3)
    assert scaled["unconverged_ptus"] == plain["unconverged_ptus"] == 0


def test_a_short_car_is_counted_although_its_baseline_starts_anew_at_midnight():
    scenario = cars()
    car = scenario["aggregators"][0]["evs"][0]
    car |= {"count": 1, "power_kw": 5, "least_kwh": 0, "shortfall_price": 50}
    results = flexcosim.run(scenario)  # it skips the two hours that cost more than 50
    owners = results.tables["system_costs"].query("part == 'owners'").cost.sum()
    assert owners == pytest.approx(0.01 * 50, rel=1e-3)


def test_the_ideal_planner_refuses_faults():
    with pytest.raises(flexcosim.InputError, match="sends no message"):
        flexcosim.run("street", scheme="ideal", overrides={"faults.loss": 0.1})
