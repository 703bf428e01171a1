"""Looking ahead uses forecasts alone, and never undoes a schedule that is still right."""

import pandas as pd
import pytest

import flexcosim
from day_cases import hourly, random_day
from flexcosim.sims.building.draws import Draws


def a_late_rise(**tables):
    """The slow unit must climb for three hours to meet the last one."""
    cheap = {"name": "cheap", "bus": 1, "max_mw": 100, "bid": 40}
    slow = {"name": "slow", "bus": 1, "max_mw": 50, "ramp_mw": 10, "bid": 50}
    return hourly(4, [cheap, slow], load_mw=[90, 90, 90, 130], **tables)


@pytest.mark.parametrize("window_ptus", [1, 2, 12])
def test_the_tso_keeps_the_ramp_that_it_will_need(window_ptus):
    results = flexcosim.run(a_late_rise(forecasts={"window_ptus": window_ptus}))
    slow = results.tables["units"].query("unit == 'slow'").output_mw
    assert slow.tolist() == pytest.approx([0, 10, 20, 30], abs=1e-4)
    assert results.summary["cost"] == pytest.approx(0, abs=1e-2)
    assert results.summary["system_cost"] == pytest.approx(40 * 340 + 50 * 60, abs=1e-2)


def test_a_window_of_nothing_is_myopic():
    summary = flexcosim.run(a_late_rise(forecasts={"lookahead_hours": 0})).summary
    assert summary["unserved_mwh"] == pytest.approx(20, abs=1e-4)


@pytest.mark.parametrize("seed", range(6))
def test_without_error_or_need_it_never_costs_more_than_the_schedule(seed):
    scenario = random_day(seed, errors=False)
    scenario["forecasts"] |= {"window_ptus": 1 + seed}
    results = flexcosim.run(scenario, scheme="tso-only")
    assert results.summary["cost_redispatch"] < 1e-3
    assert results.summary["unserved_mwh"] < 1e-6


@pytest.mark.parametrize(("seed", "scheme"), [(1, "admm"), (2, "hierarchical"), (3, "monolithic")])
def test_true_future_errors_reach_no_earlier_decision(seed, scheme, monkeypatch):
    scenario, drawn = random_day(seed, everybody=True), Draws.errors
    before = flexcosim.run(scenario, scheme=scheme).tables

    def others_from_the_seventh(self, deviation, *names):
        errors = drawn(self, deviation, *names)
        errors[6:] = 2 * deviation
        return errors

    monkeypatch.setattr(Draws, "errors", others_from_the_seventh)
    after = flexcosim.run(scenario, scheme=scheme).tables
    for name in ("messages", "units", "devices"):
        early = [tables[name].query("ptu < 7") for tables in (before, after)]
        pd.testing.assert_frame_equal(*early, check_exact=True)
    assert not before["units"].equals(after["units"])
    assert not before["messages"].equals(after["messages"])


def test_a_file_goes_on_past_the_run_and_is_stored_with_it(tmp_path):
    prices = tmp_path / "prices.csv"
    rows = (f"2024-01-02 {hour:02}:00,{10 * hour}" for hour in range(6))
    prices.write_text("time,price\n" + "\n".join(rows))
    results = flexcosim.run(a_late_rise(), overrides={"prices.energy": {"file": prices}})
    assert results.scenario["prices"]["energy"] == [0, 10, 20, 30]
    assert results.scenario["forecasts"]["beyond"] == {"prices.energy": [40, 50]}
    again = flexcosim.run(results.scenario, overrides={"prices.energy": [1, 1, 1, 1]})
    assert again.scenario["forecasts"]["beyond"] == {}
    with pytest.raises(flexcosim.InputError, match=r'Did you mean "tso\.load_profile"'):
        flexcosim.run(a_late_rise(forecasts={"beyond": {"tso.load_profil": [1.0]}}))
