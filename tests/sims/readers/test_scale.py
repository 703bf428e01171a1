"""A power that is far too large for its grid is named as the scenario is loaded."""

import pytest

from flexcosim.sims.examples import list_examples
from flexcosim.sims.scenario.load import load
from support import small_system, two_buses


def series(folder, value):
    (folder / "in.csv").write_text(f"t,v\n2024-01-02 00:00,{value}\n")
    return {"file": folder / "in.csv"}


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        (
            "market.need_mw.7",
            -4200,
            "market.need_mw.7 comes to 4200 MW, which is 22 times the 189.2",
        ),
        ("dsos.dso.load_profile", 80, "dsos[0].load_profile comes to 297.2 MW, which is 80 times"),
        ("dsos.dso.max_import_mw", 3000, "dsos[0].max_import_mw comes to 3000 MW"),
    ],
)
def test_a_series_is_measured_against_its_own_grid(tmp_path, caplog, key, value, message):
    (record,) = load(small_system(), {key: series(tmp_path, value)}).inputs
    assert message in record["notes"][-1]
    assert message in caplog.text
    (record,) = load(small_system(), {key: series(tmp_path, value / 100)}).inputs
    assert "comes to" not in str(record["notes"])


def test_a_device_is_measured_against_the_feeder_above_its_aggregator(tmp_path, caplog):
    (tmp_path / "in.csv").write_text("power_mw,capacity_mwh\n0.01,0.02\n250,500\n")
    aggregators = [
        {"name": "top", "parent": "dso", "bus": 5, "pv": [{"capacity_mw": 1, "profile": [61]}]},
        {"name": "low", "parent": "top", "batteries": [{"file": tmp_path / "in.csv"}]},
    ]
    (record,) = load(small_system(aggregators=aggregators), {}).inputs
    assert "aggregators[1].batteries[1].power_mw comes to 250 MW" in record["notes"][-1]
    assert "aggregators[0].pv[0].profile comes to 61 MW" in caplog.text


def test_what_a_grid_can_carry_and_limits_that_mean_none_are_not_named(caplog):
    grid = two_buses(0.01, 0.001)
    grid["lines"][0]["rating_mva"] = 5
    store = {"bus": 2, "power_mw": 4, "capacity_mwh": 900}
    dso = {"name": "dso", "bus": 7, "grid": grid, "storage": [store], "max_import_mw": 1e6}
    load(small_system(dsos=[dso]), {})
    for name in list_examples():
        load(name, {})
    assert not caplog.records
