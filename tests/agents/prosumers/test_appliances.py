"""Rescheduling homes, against brute force and hand calculations."""

import json
from itertools import product

import numpy as np
import pandas as pd
import pytest

import flexcosim
from flexcosim.protocols.rescheduling.exchange import derive_requests
from support import small_system, tree_of

PTUS = 12


def homes(request_kw, appliances=(), loads=(), **keys):
    return {
        "format": 1,
        "time": {"start": "2024-01-02", "periods": len(request_kw)},
        "milp": {"gap": 0},
        "prosumers": {"request_mw": [kw / 1000 for kw in request_kw], **keys},
        "aggregators": [
            {"name": "homes", "appliances": list(appliances), "adjustable_loads": list(loads)}
        ],
    }


def random_appliance(rng):
    kw = rng.uniform(0.3, 2, rng.integers(1, 4)).round(2).tolist()
    earliest, start, latest = sorted(rng.integers(1, PTUS - len(kw) + 2, 3).tolist())
    terms = {"earliest": earliest, "latest": latest, "payment": round(rng.uniform(0, 0.08), 3)}
    return {"profile_kw": kw, "start": start, **terms}


def profile_kw(appliances, starts):
    total = np.zeros(PTUS)
    for appliance, start in zip(appliances, starts, strict=True):
        total[start - 1 :][: len(appliance["profile_kw"])] += appliance["profile_kw"]
    return total


@pytest.mark.parametrize("seed", range(10))
def test_the_schedule_is_the_best_of_all_starts(seed):
    rng = np.random.default_rng(seed)
    appliances, request = [random_appliance(rng) for _ in range(4)], rng.normal(0, 1.2, PTUS)
    load = {"start": 1, "price": 60}
    load |= {"baseline_kw": [2.0] * PTUS, "min_kw": [1.8] * PTUS, "max_kw": [2.5] * PTUS}
    share, usual = float(rng.choice([0.08, 1.0])), [a["start"] for a in appliances]
    baseline = profile_kw(appliances, usual) + 2

    def cost(starts):
        moved = [a for a, start in zip(appliances, starts, strict=True) if start != a["start"]]
        if sum(sum(a["profile_kw"]) for a in moved) > share * baseline.sum():
            return np.inf
        left = request - (baseline - 2 - profile_kw(appliances, starts))
        adjusted = np.minimum(np.abs(np.clip(left, -0.5, 0.2)), 0.1 * baseline).sum()
        energy = 60 * adjusted + 200 * (np.abs(left).sum() - adjusted)
        return sum(a["payment"] for a in moved) + energy / 4000

    best = min(map(cost, product(*(range(a["earliest"], a["latest"] + 1) for a in appliances))))
    scenario = homes(request, appliances, [load], day_ahead_share=share, real_time_share=0.1)
    assert flexcosim.study("prosumers", scenario).summary["total_cost"] == pytest.approx(best)

    # Without branching, the gap that is reported must still bound the true one.
    rounded = flexcosim.study("prosumers", scenario, overrides={"milp.nodes": 0}).summary
    assert rounded["total_cost"] * (1 - rounded["milp_gap"]) <= best + 1e-9
    assert rounded["total_cost"] >= best - 1e-9


def test_the_parts_and_the_money_by_hand():
    washer = {"profile_kw": [2], "start": 1, "earliest": 1, "latest": 3, "payment": 0.05}
    lights = {"start": 1, "baseline_kw": [10] * 3, "min_kw": [5] * 3, "max_kw": [15] * 3}
    scenario = homes([3, 0, -2.2], [washer], [lights | {"price": 80}], real_time_share=0.05)
    results = flexcosim.study("prosumers", scenario)
    table = results.tables["prosumers"]
    assert (1000 * table.day_ahead_mw).tolist() == pytest.approx([2, 0, -2])
    assert (1000 * table.real_time_mw).tolist() == pytest.approx([0.6, 0, -0.2])
    assert (1000 * table.rest_mw).tolist() == pytest.approx([0.4, 0, 0], abs=1e-9)
    paid = results.tables["ledger"].groupby("kind").amount.sum().to_dict()
    assert paid == pytest.approx({"order": 0.26, "penalty": 0.02, "remuneration": 0.066})


def test_loads_rest_when_the_real_time_price_makes_them_dearer_than_the_mismatch():
    lights = {"start": 1, "baseline_kw": [10] * 2, "min_kw": [5] * 2, "max_kw": [15] * 2}
    scenario = homes([0.2, 0.2], loads=[lights], payment_share=1.0)
    scenario["prices"] = {"energy": 50, "real_time": [120, 250]}
    table = flexcosim.study("prosumers", scenario).tables["prosumers"]
    assert (1000 * table.real_time_mw).tolist() == pytest.approx([0.2, 0])
    assert table.adjustment_payments.tolist() == pytest.approx([120 * 0.0002 / 4, 0])


def test_a_derived_request_moves_energy_from_dear_to_cheap():
    request = derive_requests(np.ones((1, 4)), np.array([[10.0, 30, 50, 110]]), 0.1)[0]
    assert request.tolist() == pytest.approx([-0.4 * 2 / 3, -0.4 / 3, 0, 0.4])


@pytest.fixture(scope="module")
def village():
    scenario = small_system(milp={"nodes": 0}, prices={"energy": {"synthetic": "price"}})
    scenario["time"] = {"start": "2024-03-30", "timezone": "Europe/Amsterdam", "days": 2}
    scenario["time"]["ptu_minutes"] = 60
    scenario["aggregators"] = [{"name": "village", "parent": "dso", "bus": 18, "homes": 25}]
    return scenario, flexcosim.run(scenario, scheme="tso-only")


def test_no_cycle_is_split_or_leaves_its_window(village):
    scenario, results = village
    appliances, _ = tree_of(scenario).nodes["village"].appliances
    devices, moved = results.tables["devices"], 0
    for day in (devices[devices.ptu <= 24], devices[devices.ptu > 24]):  # the second has 23 hours
        for number, appliance in enumerate(appliances, 1):
            kw = 1000 * day[day.device == f"appliance{number}"].power_mw.to_numpy()
            start, length = int(np.flatnonzero(kw)[0]), len(appliance.profile_kw)
            assert kw[start : start + length].tolist() == pytest.approx(appliance.profile_kw)
            assert np.count_nonzero(kw) == length
            assert min(appliance.earliest, kw.size - length + 1) <= start + 1 <= appliance.latest
            moved += start + 1 != appliance.start
    assert moved > 5
    assert results.summary["device_violations"] == 0
    assert abs(results.summary["settlement_residual"]) < 1e-6


def test_the_caps_hold_and_the_dsos_position_has_the_plan(village):
    tables = village[1].tables
    table = tables["prosumers"]
    assert (table.real_time_mw.abs() <= 0.04 * table.baseline_mw + 1e-12).all()
    assert table.day_ahead_mw.clip(lower=0).sum() <= 0.2 * table.baseline_mw.sum()
    assert tables["dsos"].import_mw.tolist() == pytest.approx(tables["dsos"].scheduled_mw.tolist())


def test_the_dso_hears_totals_alone(village):
    heard = village[1].tables["messages"].query("sender == 'village' and not local")
    assert set(heard.type) == {"Prognosis", "ShiftPlan", "BidCurve"}
    for body in heard.body:
        lengths = {len(v) for v in json.loads(body).values() if isinstance(v, list)}
        assert lengths <= {0, 23, 24, 23 + 12, 24 + 12}  # a day, or a day and its look-ahead


def test_the_same_scenario_gives_the_same_schedule(village):
    scenario, results = village
    again = flexcosim.run(scenario, scheme="tso-only")
    pd.testing.assert_frame_equal(again.tables["devices"], results.tables["devices"])


def test_the_papers_example_serves_most_of_its_request():
    results = flexcosim.study("prosumers", "lopez", overrides={"time.ptu_minutes": 60})
    summary = results.summary
    assert results.tables["prosumers"].aggregator.nunique() == 12
    assert summary["day_ahead_mwh"] > summary["real_time_mwh"] > 0
    assert summary["rest_mwh"] < 0.2 * summary["request_mwh"]
    assert results.tables["commitment"].query("unit == 'diesel7'").on.nunique() == 2
