"""The report of a long run shows its days, and the worst of them in full."""

import re
from dataclasses import replace

import numpy as np
import pytest

import flexcosim
import report_cases as cases
from flexcosim.sims.report import page
from flexcosim.sims.report.day_story import what_happened
from flexcosim.sims.report.figures import comparison
from flexcosim.sims.report.stored import Stored
from long_cases import DAYS, PEAKS_KW, many_days


def near(values):
    return pytest.approx(values, abs=1e-3)


def test_the_calendar_has_each_days_peak_on_its_weekday():
    cells, crosses = cases.long_run().figure("calendar").data
    by_week = np.array(cells.z, float).T.ravel()
    assert by_week[5:9] == near((10 + np.array(PEAKS_KW)) / 0.155)
    assert np.isnan([*by_week[:5], *by_week[9:]]).all()
    assert (cells.text[5][0], cells.text[0][1]) == ("30 Mar 2024", "01 Apr 2024")
    assert (crosses.x, crosses.y) == (
        ("2024-03-28", "2024-04-04", "2024-04-04"),
        ("Sun", "Mon", "Tue"),
    )


def test_the_duration_curves_and_the_months_add_up_by_hand():
    results = cases.long_run()
    power = results.figure("duration").data[-1]
    assert power.x == tuple(range(80))
    assert power.y[1:6] == near([*sorted((10 + peak for peak in PEAKS_KW), reverse=True), 0.5])
    bought, sold, cost, overloaded = results.figure("months").data
    assert bought.x == ("Mar 2024 (2 d)", "Apr 2024 (2 d)")
    assert 1000 * np.array(bought.y) == near([20 + 11 + 0.5 * 33, 20 + 15 + 0.5 * 42])
    assert (sold.y, overloaded.y) == ((0, 0), (1, 2))
    assert sum(cost.y) == pytest.approx(results.summary["system_cost"])


def test_the_page_draws_the_worst_day_under_its_own_ptus():
    results = cases.long_run()
    text = page._page(results)
    assert "Voltages (worst day, 31 Mar 2024)" in text
    assert 'min="13" max="35" value="30"' in text
    whole = re.findall(r'data-name="(\w+)"(?: data-wide)?>', text)
    assert whole == ["calendar", "duration", "months", "costs", "payments", "households"]
    told = " ".join(what_happened(Stored(results).by_day))
    assert "31 Mar 2024, with a loading of 123%. A feeder was overloaded on 3 of 4 days" in told
    assert "3 broken limits: line ratings (3)" in told
    *_, probes, _ = results.figure("grid", ptu=13 + 17, worst_day=True).data
    assert probes.customdata[0][0] == near(0.019)
    with pytest.raises(flexcosim.InputError, match="the worst day has 13 to 35"):
        results.figure("grid", ptu=1, worst_day=True)


def test_both_details_give_the_same_figures_and_spooled_tables_stay_on_disk(tmp_path, monkeypatch):
    monkeypatch.setattr("flexcosim.sims.report.stored._LONG_DAYS", 1)
    scenario = many_days([2, 9])
    days, spooled = flexcosim.run(scenario, overrides=DAYS), flexcosim.run(scenario, out=tmp_path)
    pages = [page._page(results) for results in (days, spooled)]
    assert isinstance(spooled.tables.data["lines"], list)
    assert page._page(replace(spooled, tables=dict(spooled.tables))) == pages[1]
    few, every = (set(re.findall(r"<figure .*?</figure>", text, re.DOTALL)) for text in pages)
    of_messages = {re.search(r'data-name="(\w+)"', card)[1] for card in few ^ every}
    assert of_messages == {"sequence", "day_ahead_sequence", "received"}


def test_a_long_comparison_draws_each_days_highest_loading(monkeypatch):
    results = cases.named_cases()
    monkeypatch.setattr(comparison, "_MOST_PTUS", 1)
    highest = 100 * results.tables["congestion"].query("case == 'growth'").loading.max()
    assert results.figure("congestion").data[-3].y == near((highest, highest))
