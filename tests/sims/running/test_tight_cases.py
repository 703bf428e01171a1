"""Runs at the edge of their limits, which must end and shed nothing that can be served."""

from datetime import time

import pytest

import flexcosim
from day_cases import hourly, lossless_feeder
from street_cases import cars, run, street
from support import two_buses


@pytest.mark.parametrize("kwh", [58.5, 59.4])
def test_a_plan_that_needs_the_margin_of_a_line_spreads_that_over_the_night(kwh):
    """Two cars need up to 99% of what 20 kW give in six hours. The margin is 3%."""
    homes = [cars(name, kwh, departure=0) for name in "ab"]
    for home in homes:
        home["evs"][0]["power_kw"] = 22
    summary = run(street(homes, [90, 70, 20, 30, 50, 80], rating_kw=20), "admm").summary
    assert summary["peak_loading"] <= 1
    assert summary["device_violations"] == summary["unserved_mwh"] == 0


def test_a_cleared_day_leaves_no_gap_behind_a_full_line():
    """The store would refill in the cheap last hour, as far as the TSO's line lets it."""
    gencos = [{"bus": 1, "max_mw": 6, "bid": 20}, {"bus": 1, "max_mw": 50, "bid": 90}]
    battery = {"power_mw": 2, "capacity_mwh": 8, "wear_cost": 1, "return_to_start": True}
    store = {"name": "store", "parent": "dso", "bus": 2, "batteries": [battery]}
    scenario = hourly(
        6, gencos, "2024-01-02T18:00:00", dsos=[lossless_feeder()], aggregators=[store]
    )
    scenario["tso"]["grid"]["loads"] = [{"bus": 1, "mw": 1}]
    scenario["tso"] |= {
        "load_profile": [9, 9, 8, 8, 2, 1],
        "line_limits": [{"from": 1, "to": 2, "mw": 1.3}],
    }
    scenario["prices"]["day_ahead"] = "cleared"
    rounds, whole = (flexcosim.run(scenario, scheme=s).summary for s in ("admm", "monolithic"))
    assert rounds["unserved_mwh"] < 1e-5
    assert rounds["system_cost"] == pytest.approx(whole["system_cost"], rel=1e-3)


def test_noised_loads_do_not_end_a_run_on_a_feeder_that_is_safe():
    """The noise can turn the load into feed-in, against which the DSO has nothing to turn down."""
    feeder = {"name": "dso", "bus": 2, "grid": two_buses(0.5, 0.01, 0.1), "max_voltage_pu": 1.005}
    scenario = hourly(12, [{"bus": 1, "max_mw": 9, "bid": 50}], load_mw=1, dsos=[feeder])
    summary = flexcosim.run(scenario, overrides={"protections.load_epsilon": 0.1}).summary
    assert summary["grid_violations"] == summary["unserved_mwh"] == 0


@pytest.mark.parametrize("protections", [{}, {"epsilon": 1}])
@pytest.mark.parametrize("power_kw", [1e-6, 4e-5])
def test_a_device_with_next_to_no_power_does_not_end_a_run(protections, power_kw):
    fleet = cars("cars", 10, 5)
    tiny = {"arrival": time(18), "departure": time(22), "expected_kwh": 3.5 * power_kw}
    fleet["evs"].append(tiny | {"power_kw": power_kw})
    summary = run(street([fleet]), "admm", protections=protections).summary
    assert summary["device_violations"] == 0
