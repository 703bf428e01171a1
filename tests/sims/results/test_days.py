"""The detail "days" keeps what the full tables add up to, and says what it cannot give."""

import shutil
from functools import cache

import pandas as pd
import pytest

import flexcosim
from crossed_cases import ROWS, lane
from flexcosim import InputError
from flexcosim.sims.experiments import simulation as simulating
from flexcosim.sims.report.stored import Stored
from flexcosim.sims.results.days import Days
from flexcosim.sims.running import progress
from long_cases import DAYS, many_days
from street_cases import cars, street
from support import two_buses

TROUBLE = {
    "market.scheme": "price-following",
    "dsos.dso.line_limits.0.mva": 0.015,
    "instruments": ["dimming"],
    "tariff": {"energy": 15, "peak": 60},
    "surprises": ROWS["surprises"][1],
    "faults": {"loss": 0.6, "timeout_s": 20},
}


@cache
def troubled():
    return [flexcosim.run(lane(), overrides=TROUBLE | detail) for detail in ({}, DAYS)]


def assert_same(found, expected):
    assert found.summary == expected.summary
    assert set(found.tables) == set(expected.tables)
    for name, table in expected.tables.items():
        pd.testing.assert_frame_equal(found.tables[name], table, check_exact=True)


def test_the_summary_is_the_same_and_is_that_of_the_full_tables():
    full, days = troubled()
    found, tables = days.summary, full.tables
    assert found == full.summary
    mail, broken, short = tables["messages"], tables["violations"], tables["shortfalls"]
    off_plan = short.query("parent == 'dso'").eval("replanned_mw + undelivered_mw")
    expected = {
        "messages": mail["copies"][~mail["local"]].sum(),
        "undelivered_messages": (~mail["delivered"]).sum(),
        "fallbacks": len(tables["fallbacks"]),
        "fault_cost": tables["fault_costs"]["extra_cost"].sum(),
        "grid_violations": (broken["kind"] == "grid").sum(),
        "overload_hours": broken.query("limit == 'rating_mva'")["ptu"].nunique(),
        "peak_loading": tables["lines"]["loading"].max(),
        "momentary_peak_loading": tables["dimming"]["loading"].max(),
        "tariff_revenue": tables["ledger"].query("kind in ['tariff', 'peak-tariff']").amount.sum(),
        "off_plan_mwh": off_plan.abs().sum(),
        "system_cost": tables["system_costs"]["cost"].sum(),
    }
    assert all(expected.values())
    assert {key: found[key] for key in expected} == pytest.approx(expected)


@pytest.mark.parametrize(
    ("name", "source", "keys", "column", "of", "how"),
    [
        ("aggregator_days", "aggregators", ["aggregator"], "energy_mwh", "power_mw", "sum"),
        ("aggregator_days", "aggregators", ["aggregator"], "min_mw", "power_mw", "min"),
        ("device_days", "devices", ["aggregator", "kind"], "max_state", "state", "max"),
        ("bus_days", "buses", ["operator", "bus"], "min_voltage_pu", "voltage_pu", "min"),
        ("line_days", "lines", ["operator", "to_bus"], "max_loading", "loading", "max"),
        ("ledger_days", "ledger", ["kind", "payer", "payee"], "amount", "amount", "sum"),
        ("surprise_days", "surprises", ["party", "kind"], "events", "size", "size"),
    ],
)
def test_a_days_row_sums_up_its_ptus(name, source, keys, column, of, how):
    full, days = troubled()
    rows = full.tables[source]
    expected = rows.groupby([rows["ptu"].map(lambda ptu: 1 if ptu < 4 else 4), *keys])[of].agg(how)
    found = days.tables[name].set_index(["ptu", *keys])[column].sort_index()
    pd.testing.assert_series_equal(found, expected, check_names=False)


def test_messages_and_payments_that_come_summed_count_the_same():
    full, days = troubled()
    summed = {}
    for name, keys, columns in (
        ("messages", ["stage", "type", "local", "delivered"], ["copies", "bytes"]),
        ("ledger", ["kind", "payer", "payee"], ["mwh", "amount"]),
    ):
        groups = full.tables[name].assign(rows=1).groupby(["ptu", "time", *keys], sort=False)
        summed[name] = groups[[*columns, "rows"]].sum().reset_index()
    assert len(summed["messages"]) < len(full.tables["messages"])
    for name, table in Days(Stored(full).horizon).reduce(summed).items():
        pd.testing.assert_frame_equal(table, days.tables[name])


def test_a_run_with_a_learner_and_faults_resumes_with_its_worst_day(tmp_path, monkeypatch):
    scenario = many_days([2, 9, 3], faults={"loss": 0.3}, output={"detail": "days"})
    scenario["market"] = {"scheme": "tso-only"}
    scenario["dsos"][0]["line_limits"][0]["mva"] = 0.025
    scenario["tso"]["gencos"][0]["strategy"] = {"name": "learner", "parameters": {"highest": 20}}
    out, kept = tmp_path / "out", tmp_path / "out.unfinished"
    with flexcosim.Simulation(scenario, out=out) as simulation:
        for _ in range(12 + 23 + 1):
            simulation.step()
    assert [path.parent.name for path in kept.glob("*/worst.gz")] == ["day-2"]

    shutil.copytree(kept, other := tmp_path / "damaged.unfinished")
    data = bytearray((other / "day-2/packed.gz").read_bytes())
    data[-6] ^= 1
    (other / "day-2/packed.gz").write_bytes(data)
    with pytest.raises(InputError, match=r"day-2.packed\.gz is damaged.*Delete its folder"):
        flexcosim.run(scenario, out=tmp_path / "damaged", resume=True)

    unbroken = flexcosim.run(scenario)
    monkeypatch.setattr("flexcosim.sims.running.simulate._JOINED_DAYS", 2)
    resumed = flexcosim.run(scenario, out=out, resume=True)
    assert_same(resumed, unbroken)
    assert_same(flexcosim.load_results(out), unbroken)
    assert set(resumed.tables["worst_day_lines"]["ptu"]) == set(range(13, 36))
    assert resumed.tables["strategy_days"]["max_markup_up"].all()
    assert resumed.tables["fault_cost_days"]["fallbacks"].sum() == resumed.summary["fallbacks"] > 0


def test_what_needs_the_full_detail_says_so():
    days, needs = troubled()[1], 'needs output.detail = "full"'
    with pytest.raises(InputError, match=f"the audit {needs}"):
        flexcosim.audit(days)
    with pytest.raises(InputError, match=f'"voltages" {needs}.*worst_day=True'):
        days.figure("voltages")
    with pytest.raises(InputError, match=f"A figure of messages {needs}"):
        days.figure("sequence", worst_day=True)
    with pytest.raises(InputError, match="only `run` has"):
        flexcosim.study("market", lane(), overrides=DAYS)
    simulation = flexcosim.Simulation(street([cars("home")]), overrides=DAYS)
    simulation.step()
    for name in ("lines", "messages"):
        with pytest.raises(InputError, match=f'"{name}" {needs}'):
            simulation.table(name)
    assert list(simulation.table("feeders")["ptu"]) == [1]


def test_grids_are_compared_and_swept_without_the_audit():
    scenario = street([cars("home")], rating_kw=20, market={"scheme": "uncoordinated"})
    grids = [two_buses(1e-9, load_mw, 1e-6) for load_mw in (0.002, 0.006)]
    cases = {f"grid {at}": {"dsos.dso.grid": grid} for at, grid in enumerate(grids)}
    found = flexcosim.compare(scenario, cases=cases, overrides=DAYS, yardsticks=False, workers=1)
    assert "not audited" in found.summary["notes"][0]
    assert "leakage" not in found.tables["runs"]
    loading = [0.6, 0.1, 0.1, 0.1, 0.8, 0.3, 0.3, 0.3]
    assert list(found.tables["congestion"]["loading"]) == pytest.approx(loading, abs=1e-4)
    swept = flexcosim.sweep(scenario, {"dsos.dso.grid": grids}, overrides=DAYS, workers=1)
    assert list(swept.tables["runs"]["peak_loading"]) == pytest.approx([0.6, 0.8], abs=1e-4)


def test_a_large_run_says_at_its_start_how_to_write_less(monkeypatch, caplog):
    flexcosim.Simulation(many_days())
    monkeypatch.setattr(simulating, "_MUCH_BYTES", 1e5)
    flexcosim.Simulation(many_days(), overrides=DAYS)
    assert not caplog.text
    flexcosim.Simulation(many_days())
    assert "--set output.detail=days" in caplog.text


def test_a_log_file_gets_the_progress_and_the_time_left(monkeypatch, capsys):
    monkeypatch.setattr(progress, "monotonic", iter(range(0, 1000, 40)).__next__)
    assert list(progress.with_progress("abcde", "PTUs", True, done=10)) == list("abcde")
    lines = capsys.readouterr().err.splitlines()
    assert lines[:2] == ["PTUs: 12 of 15, 0:02:00 left", "PTUs: 14 of 15, 0:00:40 left"]
