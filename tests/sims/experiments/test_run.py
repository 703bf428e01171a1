import subprocess
import sys
from functools import cache

import numpy as np
import pandas as pd
import pytest

import flexcosim
from flexcosim.agents.aggregator.real_time import RealTime
from support import BRIEF, SMALL_DEMO, small_system

EVENING = {"time.start": "2025-05-14T23:00", "time.periods": 8, **SMALL_DEMO}


@pytest.fixture(scope="module")
def evening():
    return flexcosim.run("demo", overrides=EVENING)


def assert_sound(summary):
    assert summary["balance_error_mw"] < 1e-4
    assert summary["device_violations"] == summary["grid_violations"] == 0
    assert summary["unconverged_ptus"] == 0


@pytest.mark.slow
def test_the_demo_day_is_sound_and_worth_looking_at():
    results = flexcosim.run("demo")
    summary, lines = results.summary, results.tables["lines"]
    assert_sound(summary)
    assert summary["ptus"] == 96
    assert min(summary["need_up_mwh"], summary["need_down_mwh"]) > 5
    assert summary["aggregator_flexibility_mwh"] > 2
    assert (lines.loading[lines.operator == "tso"] > 0.999).any()
    assert results.tables["buses"].voltage_pu.max() == pytest.approx(1.05, abs=1e-4)
    assert summary["cost"] == pytest.approx(sum(v for k, v in summary.items() if "cost_" in k))


def test_negative_prices_break_nothing():
    prices = [20, -5, -40, -150, -150, -60, 0, 30]
    overrides = {
        "time.start": "2024-07-04T12:00",
        "time.periods": 8,
        "prices.energy": prices,
        **BRIEF,
    }
    results = flexcosim.run("demo", overrides=overrides)
    assert_sound(results.summary)
    assert results.tables["market"].price.min() < -100


@pytest.mark.parametrize(("start", "ptus"), [("2024-03-31", 92), ("2024-10-27", 100)])
def test_clock_change_days(start, ptus):
    scenario = small_system(time={"start": start, "timezone": "Europe/Amsterdam"})
    market = flexcosim.run(scenario, scheme="tso-only").tables["market"]
    assert market.ptu.tolist() == list(range(1, ptus + 1))
    assert (market.time.diff()[1:] == pd.Timedelta("15min")).all()


def test_each_local_day_has_its_own_gate(evening):
    log = evening.tables["messages"]
    assert log.ptu[log.stage == "day-ahead"].unique().tolist() == [1, 5]


def test_the_same_seed_gives_the_same_tables(evening):
    again = flexcosim.run("demo", overrides=EVENING)
    for name, table in evening.tables.items():
        pd.testing.assert_frame_equal(again.tables[name], table, check_exact=True)
    other = flexcosim.run("demo", seed=2, scheme="tso-only", overrides=EVENING)
    assert not np.allclose(other.tables["buses"].load_mw, evening.tables["buses"].load_mw)


def test_schemes_and_agent_order_meet_the_same_world(evening):
    reordered = evening.scenario | {"dsos": evening.scenario["dsos"][::-1]}
    loads = [
        results.tables["buses"].set_index(["ptu", "operator", "bus"]).load_mw.sort_index()
        for results in (evening, flexcosim.run(reordered, scheme="tso-only"))
    ]
    pd.testing.assert_series_equal(*loads, check_exact=True)


@cache
def steady_evening(lookahead_hours):
    keys = {"prices.energy": 70, "tso.wind.wind.profile": 0.5}
    keys = EVENING | keys | {"forecasts.lookahead_hours": lookahead_hours}
    return keys, flexcosim.run("demo", overrides=keys).tables


@pytest.mark.parametrize(
    ("first_changed", "change"),
    [
        (3, {"market.need_mw.7": [0, 0, 9, 9, 0, 0, 0, 0]}),
        (5, {"tso.wind.wind.profile": [0.5] * 4 + [0.1] * 4}),
        (5, {"prices.energy": [70] * 4 + [-50, 300, 0, 10]}),
        (9, {"time.periods": 4}),
    ],
)
def test_a_change_to_the_future_leaves_earlier_decisions(first_changed, change):
    # The changes from PTU 5 are of forecasts, which whoever looks ahead is meant to heed.
    base, before = steady_evening(0 if first_changed == 5 else 0.5)
    after = flexcosim.run("demo", overrides=base | change).tables
    last_same = min(first_changed - 1, after["market"].ptu.max())
    for name in ("messages", "units", "devices", "ledger"):
        early = [tables[name][tables[name].ptu <= last_same] for tables in (before, after)]
        pd.testing.assert_frame_equal(*early, check_exact=True)
        assert not before[name].equals(after[name])


def test_the_meters_expose_a_party_that_does_not_deliver(monkeypatch):
    honest = RealTime.deliver
    monkeypatch.setattr(RealTime, "deliver", lambda self, mw: honest(self, 0 * mw - 9))
    overrides = {"time.start": "2025-05-14T19:00", "time.periods": 1, **BRIEF}
    results = flexcosim.run("demo", scheme="tso-only", overrides=overrides)
    assert results.summary["balance_error_mw"] > 1
    assert {"voltage_pu", "rating_mva"} <= set(results.tables["violations"].limit)


def test_a_run_imports_neither_the_audit_nor_another_engine():
    code = "import sys, flexcosim; flexcosim.run; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "flexcosim.sims.running.simulation" in loaded
    unwanted = {"audit", "actors", "cluster", "tasks", "distributed", "loky", "plotly"}
    unwanted |= {"pyomo.environ"}  # which is slow to import
    assert not [
        name for name in loaded if {name, *name.partition("flexcosim.")[2].split(".")} & unwanted
    ]
