"""Fleets from tables and from the seed, and trees from the grid."""

import numpy as np
import pytest

import flexcosim
from support import one_aggregator, small_system, tree_of

TABLE = """name,arrival,departure,power_kw,expected_kwh,least_kwh
van,8:30,17:00,11,30.5,
car,2024-01-02 18:00,2024-01-03 07:00,7.4,20,12
"""
DRAWN = {"count": 200, "power_mw": {"uniform": [1, 2]}, "capacity_mwh": {"uniform": [3, 5]}}


def fleet(scenario):
    return tree_of(scenario).nodes["agg"].fleets[0]


def from_table(folder, text):
    (folder / "evs.csv").write_text(text)
    return one_aggregator(24, evs=[{"file": folder / "evs.csv", "efficiency": 0.9}])


@pytest.mark.parametrize("text", [TABLE, TABLE.replace(",", ";").replace(".", ",").title()])
def test_a_table_gives_a_device_for_each_row(tmp_path, text):
    evs = fleet(from_table(tmp_path, text))
    assert [name.lower() for name in evs.names] == ["van 2024-01-02 08:30", "car 2024-01-02 18:00"]
    assert (evs.arrival.tolist(), evs.departure.tolist()) == ([8.5, 18], [17, 31])
    assert evs.least_mwh == pytest.approx([0.0305, 0.012])
    assert evs.efficiency.tolist() == [0.9, 0.9]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("power_kw", "power", 'the column "power" is no key. Did you mean "power_kw"'),
        (",11,", ",-11,", "line 2: power_kw is -11.0, but it should be greater than 0"),
        (",7.4,", ",,", "line 3: power_kw is missing"),
        (",12", ",n/a", 'line 3: "n/a" under "least_kwh" is not a number'),
        ("van", "a/b", "line 2: name is 'a/b', but it must be"),
        (
            "least_kwh\nvan,8:30,17:00,11,30.5,",
            "shortfall_price [/kWh]\nvan,8:30,17:00,11,30.5,1",
            "in cents",
        ),
        (",12\n", ",12\nbus,1:00,9:00,22,9,\nAll cars,,,40.4,59.5,12\n", "line 5, holds the sums"),
        ("8:30", "0830", 'line 2: "0830" under "arrival" is not a time'),
        ("8:30", "08:30+05:00", "line 2: arrival must be a local time"),
        ("2024-01-03 07", "2024-01-02 07", 'car of "agg" leaves at .* before it has come'),
    ],
)
def test_a_bad_table_is_refused_by_line(tmp_path, old, new, message):
    with pytest.raises(flexcosim.InputError, match=message):
        fleet(from_table(tmp_path, TABLE.replace(old, new)))


def test_a_spreadsheets_extras_change_nothing(tmp_path):
    text = (
        "Depot\n\nName;Arrival;Departure;Power kW;Expected kWh;Remarks\n;;;W;kWh;\n"
        "van;8:30 AM;5:00 PM;11.000;30,5;new\ncar;2.1.2024 18:00;3.1.2024 07:00;7.400;20;\n"
        "Total;;;18.400;50,5;\n"
    )
    evs = fleet(from_table(tmp_path, text))
    assert (evs.arrival.tolist(), evs.departure.tolist()) == ([8.5, 18], [17, 31])
    assert evs.power_mw == pytest.approx([0.011, 0.0074])


def test_names_in_another_code_page_need_its_name(tmp_path):
    scenario = from_table(tmp_path, "")
    (tmp_path / "evs.csv").write_bytes(TABLE.replace("van", "фургон").encode("cp1251"))
    with pytest.raises(flexcosim.InputError, match=r"line 2: .* Set `encoding`"):
        fleet(scenario)
    scenario["aggregators"][0]["evs"][0]["encoding"] = "cp1251"
    assert fleet(scenario).names[0].startswith("фургон")


def test_a_name_is_the_same_however_its_accents_and_spaces_are_stored(tmp_path):
    scenario = from_table(tmp_path, TABLE.replace("van", "e\u0301\N{NO-BREAK SPACE}1"))
    scenario["aggregators"][0]["parent"] = "Z\u00fcrich"
    scenario["aggregators"].append({"name": "Zu\u0308rich"})
    assert fleet(scenario).names[0].startswith("\u00e9 1 ")


def test_results_hold_the_table_itself(tmp_path):
    scenario = from_table(tmp_path, TABLE) | {"aggregation": {"base_flow_mw": 0}}
    results = flexcosim.study("aggregation", scenario)
    (tmp_path / "evs.csv").unlink()
    assert flexcosim.study("aggregation", results.save(tmp_path / "out")).summary == results.summary


def test_draws_depend_on_the_seed_and_on_nothing_else():
    scenario = one_aggregator(2, batteries=[DRAWN])
    first = fleet(scenario)
    assert 1 <= first.power_mw.min() < 1.1 < 1.9 < first.power_mw.max() <= 2
    assert abs(np.corrcoef(first.power_mw, first.capacity_mwh)[0, 1]) < 0.2
    scenario["aggregators"] = [
        {"name": "other", "batteries": [DRAWN]},
        {"name": "agg", "batteries": [DRAWN | {"count": 300, "soc": {"uniform": [0, 1]}}]},
    ]
    assert fleet(scenario).power_mw[:200].tolist() == first.power_mw.tolist()
    assert fleet(scenario | {"seed": 1}).power_mw[0] != first.power_mw[0]


def households():
    scenario = small_system(2, aggregation={"base_flow_mw": [1, -1]})
    homes = {
        "count": 2,
        "buses": [5, 7, 12],
        "batteries": [{"power_mw": 0.01, "capacity_mwh": 0.1}],
    }
    scenario["dsos"][0] |= {
        "grid": "case16ci",
        "min_voltage_pu": 0.9,
        "max_voltage_pu": 1.1,
        "households": [homes],
        "substation_limit_mw": 0.015,
    }
    return scenario


def test_the_grid_gives_households_substations_and_feeders():
    results = flexcosim.study("aggregation", households())
    parents = results.tables["aggregation"].set_index("aggregator").parent
    chain = ["dso-bus7-home2", "dso-bus7", "dso-feeder4", "dso"]
    assert parents[chain[:-1]].tolist() == chain[1:]
    assert (parents["dso-bus5"], parents["dso-bus12"]) == ("dso-feeder4", "dso-feeder8")
    assert results.tables["flow"].delivered_mw.tolist() == pytest.approx([0.955, -0.955], abs=1e-5)


def test_in_a_run_the_dso_takes_the_feeders_place():
    results = flexcosim.run(
        households(), overrides={"prices.energy": [10, 90], "forecasts.lookahead_hours": 0}
    )
    meters = results.tables["aggregators"].query("parent == 'dso'")
    assert meters.scheduled_mw.tolist() == pytest.approx([0.015] * 3 + [-0.015] * 3, abs=1e-5)
    assert results.tables["violations"].empty
