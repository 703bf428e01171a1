"""Limits that change with time, and outages, against hand calculations."""

from datetime import time

import numpy as np
import pytest

import flexcosim
from surprise_cases import CAR, evening

FOLLOWS = {"tso.gencos.big.bid": 0, "tso.gencos.big.bid_follows_price": True}
PRICES = [90, 40, 45, 80, 70, 60, 75, 90]


def column(results, table, name, **where):
    rows = results.tables[table]
    for key, value in where.items():
        rows = rows[rows[key] == value]
    return rows[name].to_numpy()


def triangle(**tso):
    """90 MW at bus 3. Of cheap power from bus 1, two thirds take the direct line."""
    ends = ((1, 2), (2, 3), (1, 3))
    lines = [{"from": a, "to": b, "resistance_pu": 0, "reactance_pu": 0.1} for a, b in ends]
    grid = {"buses": [{"bus": bus} for bus in (1, 2, 3)], "substations": [{"bus": 1}]}
    gencos = [
        {"name": "cheap", "bus": 1, "max_mw": 100, "bid": 20, "down_bid": 15, "ramp_mw": 50},
        {"name": "dear", "bus": 3, "max_mw": 100, "bid": 80, "down_bid": 75},
    ]
    grid |= {"lines": lines, "loads": [{"bus": 3, "mw": 90}]}
    scenario = evening(3) | {"tso": {"grid": grid, "gencos": gencos, **tso}, "dsos": []}
    return scenario | {"forecasts": {"lookahead_hours": 2}}


@pytest.mark.parametrize("scheme", ["admm", "ideal"])
def test_a_transmission_limit_changes_with_time(scheme):
    scenario = triangle(line_limits=[{"from": 1, "to": 3, "mw": [80, 40, 50]}])
    found = flexcosim.run(scenario, scheme=scheme)
    scheduled = column(found, "units", "scheduled_mw", unit="cheap")
    assert scheduled == pytest.approx([90, 60, 75], abs=1e-3)
    loading = column(found, "lines", "loading", from_bus=1, to_bus=3)
    assert loading == pytest.approx([0.75, 1, 1], abs=1e-4)
    assert found.summary["system_cost"] == pytest.approx(20 * 225 + 80 * 45, abs=0.1)


@pytest.mark.parametrize(
    ("scheme", "announced"), [("admm", True), ("admm", False), ("ideal", False)]
)
def test_a_lost_transmission_line_changes_the_flow(scheme, announced):
    outage = {"operator": "tso", "line": [3, 1], "start": 2, "ptus": 1, "announced": announced}
    scenario = triangle(line_limits=[{"from": 1, "to": 2, "mw": 50}]) | {"outages": [outage]}
    found = flexcosim.run(scenario, scheme=scheme)
    flows = column(found, "lines", "flow_mw").reshape(3, 3)
    assert flows == pytest.approx(np.array([[30, 30, 60], [50, 50, 0], [30, 30, 60]]), abs=1e-3)
    late = scheme == "admm" and not announced
    scheduled = column(found, "units", "scheduled_mw", unit="cheap")
    assert scheduled == pytest.approx([90, 90 if late else 50, 90], abs=1e-3)
    # Moved down in real time, the cheap unit pays back 15 of its 20.
    assert found.summary["system_cost"] == pytest.approx(
        20 * 230 + 80 * 40 + 5 * 40 * late, abs=0.1
    )
    assert found.summary["grid_violations"] == 0


@pytest.mark.parametrize(
    ("scheme", "announced"), [("admm", True), ("admm", False), ("ideal", False)]
)
def test_a_genco_trips_faster_than_its_ramp(scheme, announced):
    outage = {"operator": "tso", "unit": "cheap", "start": 2, "ptus": 1, "announced": announced}
    scenario = triangle() | {"outages": [outage]}
    found = flexcosim.run(scenario, scheme=scheme, overrides={"tso.gencos.cheap.no_load_cost": 7})
    assert column(found, "units", "output_mw", unit="cheap") == pytest.approx([90, 0, 90], abs=1e-3)
    assert found.summary["system_cost"] == pytest.approx(20 * 180 + 80 * 90 + 2 * 7, abs=0.1)
    assert found.summary["device_violations"] == 0
    owed = column(found, "ledger", "amount", kind="imbalance", payer="cheap").sum()
    assert owed == pytest.approx(80 * 90 * (scheme == "admm" and not announced), abs=0.1)


@pytest.mark.parametrize(
    ("scheme", "key"),
    [("admm", "line"), ("monolithic", "total"), ("envelopes", "substation"), ("ideal", "line")],
)
def test_a_feeder_limit_that_changes_with_time_moves_the_car(scheme, key):
    limit = [0.02, 0.004, 0.02, 0.02, 0.02, 0.003, 0.02, 0.02]
    keys = {
        "line": {"line_limits": [{"from": 1, "to": 2, "mva": limit}]},
        "total": {"max_import_mw": limit},
        "substation": {"exchange_limits": [{"bus": 1, "max_import_mw": limit}]},
    }
    scenario = evening(price=PRICES, evs=[CAR]) | {"activation": {"ac_correction": False}}
    scenario["dsos"][0] |= keys[key]
    found = flexcosim.run(scenario, scheme=scheme, overrides=FOLLOWS)
    power = 1000 * column(found, "devices", "power_mw")
    assert power == pytest.approx([0, 4, 10, 0, 3, 3, 0, 0], abs=0.02)
    assert found.summary["grid_violations"] == 0


def test_the_meters_and_dimming_go_by_the_limit_in_force():
    scenario = evening(4, evs=[CAR | {"expected_kwh": 30}]) | {"dimming": {"delay_minutes": 0}}
    scenario["dsos"][0]["line_limits"] = [{"from": 1, "to": 2, "mva": [0.004, 0.02, 0.005, 0.02]}]
    blind = flexcosim.run(scenario, scheme="uncoordinated")
    assert column(blind, "lines", "loading", operator="dso") == pytest.approx(
        [0, 0.5, 2, 0.5], 1e-4
    )
    broken = blind.tables["violations"]
    assert broken["ptu"].tolist() == [3]
    assert broken["excess"].item() == pytest.approx(0.005, 1e-4)
    prices = {"prices.energy": [90, 40, 41, 42], "aggregators.agg.evs[0].departure": time(20)}
    dimmed = flexcosim.run(scenario, scheme="dimming", overrides=prices)
    assert 1000 * column(dimmed, "devices", "power_mw") == pytest.approx([0, 10, 5, 10], abs=0.1)
    assert dimmed.summary["grid_violations"] == 0


@pytest.mark.parametrize(
    ("scheme", "announced", "charged"),
    [
        ("tso-only", True, [0, 10, 0, 0, 0, 10, 0, 0]),
        ("tso-only", False, [0, 10, 0, 0, 0, 10, 0, 0]),
        ("uncoordinated", False, [0, 10, 0, 0, 10, 0, 0, 0]),
        ("ideal", False, [0, 10, 0, 0, 0, 10, 0, 0]),
    ],
)
def test_a_lost_feeder_line_cuts_off_all_behind_it(scheme, announced, charged):
    load = {"capacity_mw": 0.002, "curtailable": 0.25, "price": 400}
    scenario = evening(load_mw=0.1, price=PRICES, evs=[CAR], loads=[load])
    scenario["dsos"][0]["pv"] = [{"bus": 2, "capacity_mw": 0.03, "profile": 1}]
    outage = {"operator": "dso", "line": [1, 2], "start": 3, "ptus": 2, "announced": announced}
    found = flexcosim.run(scenario | {"outages": [outage]}, scheme=scheme, overrides=FOLLOWS)
    live = np.array([1, 1, 0, 0, 1, 1, 1, 1])
    imported = (0.072 + np.array(charged) / 1000) * live
    assert column(found, "dsos", "import_mw") == pytest.approx(imported, abs=1e-5)
    scheduled = column(found, "dsos", "scheduled_mw")[2]
    assert (scheduled > 0.07) == (not announced and scheme != "ideal")
    assert found.summary["unserved_mwh"] == pytest.approx(0.2, abs=1e-5)
    lost = 3000 * 0.2 + 400 * 0.004 + 3000 * 0.003
    cost = (10 + imported) @ PRICES + lost
    assert found.summary["system_cost"] == pytest.approx(cost, abs=0.01)
    assert found.summary.get("system_cost_bound", cost) == pytest.approx(cost, abs=0.01)
    assert found.tables["violations"].empty


@pytest.mark.parametrize(
    ("scheme", "announced"), [("tso-only", True), ("tso-only", False), ("ideal", False)]
)
def test_without_its_aggregator_a_car_keeps_its_usual_hours(scheme, announced):
    """It usually charges at 17:00 and 18:00. The aggregator is out at 18:00 and at 21:00."""
    scenario = evening(price=[90, 85, 80, 70, 65, 40, 45, 90], evs=[CAR])
    out = {"aggregator": "agg", "ptus": 1, "announced": announced}
    scenario["outages"] = [out | {"start": 3}, out | {"start": 6}]
    found = flexcosim.run(scenario, scheme=scheme, overrides=FOLLOWS)
    power = 1000 * column(found, "devices", "power_mw")
    assert power == pytest.approx([0, 0, 10, 0, 0, 0, 10, 0], abs=0.02)
    assert found.tables["violations"].empty


@pytest.mark.parametrize(
    ("scheme", "announced"), [("admm", True), ("admm", False), ("ideal", False)]
)
def test_a_committed_unit_is_out_despite_its_minimum_time_and_ramp(scheme, announced):
    unit = {"name": "chp", "bus": 2, "min_mw": 0.5, "max_mw": 1, "ramp_mw": 0.1, "bid": 10}
    unit |= {"min_up_hours": 9, "initial_hours": 1, "initial_mw": 1, "no_load_cost": 3}
    scenario = evening(3, load_mw=2)
    scenario["dsos"][0]["generators"] = [unit]
    outage = {"operator": "dso", "unit": "chp", "start": 2, "ptus": 1, "announced": announced}
    found = flexcosim.run(scenario | {"outages": [outage]}, scheme=scheme)
    assert column(found, "units", "output_mw", unit="chp") == pytest.approx([1, 0, 1], abs=1e-4)
    assert found.summary["system_cost"] == pytest.approx(50 * 34 + 2 * 13, abs=0.01)
    assert found.tables["violations"].empty


@pytest.mark.parametrize(
    ("outage", "message"),
    [
        ({"operator": "tso", "line": [1, 2]}, "Islands of the transmission grid"),
        ({"operator": "dso", "line": [1, 1]}, "no line between buses 1 and 1"),
        ({"operator": "dso", "line": [1, 2]}, "must be announced"),
        ({"operator": "tso", "unit": "bug"}, 'Did you mean "big"'),
        ({"operator": "dsa", "unit": "big"}, 'Did you mean "dso"'),
        ({"aggregator": "ag"}, 'Did you mean "agg"'),
        ({"aggregator": "agg", "start": 9}, "the run has 8 PTUs"),
        ({"unit": "big"}, "needs the operator"),
        ({}, "exactly one of line, unit and aggregator"),
    ],
)
def test_an_outage_that_cannot_be_simulated_is_refused(outage, message):
    scenario = evening(homes=1) | {"outages": [{"start": 1} | outage]}
    scenario["dsos"][0]["storage"] = [{"bus": 2, "power_mw": 1, "capacity_mwh": 1}]
    with pytest.raises(flexcosim.InputError, match=message):
        flexcosim.run(scenario)


def test_a_negative_limit_is_refused_with_its_ptu():
    with pytest.raises(flexcosim.InputError, match=r"dsos\[0\].max_import_mw is -1 in PTU 2"):
        flexcosim.run(evening(2), overrides={"dsos.dso.max_import_mw": [1, -1]})


@pytest.mark.parametrize("title", ["Rating (kVA)", "limit_kw"])
def test_a_rating_from_a_file_is_converted(tmp_path, title):
    (tmp_path / "rating.csv").write_text(
        f"time,{title}\n2024-01-02 16:00,400\n2024-01-02 17:00,250\n"
    )
    scenario = evening(2, load_mw=0.1)
    limit = {"from": 1, "to": 2, "mva": {"file": tmp_path / "rating.csv"}}
    found = flexcosim.run(scenario, scheme="tso-only", overrides={"dsos.dso.line_limits": [limit]})
    assert column(found, "lines", "loading", operator="dso") == pytest.approx([0.25, 0.4], 1e-4)
