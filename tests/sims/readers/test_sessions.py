"""Logs of charging sessions."""

import tomllib
from datetime import date

import pytest

import flexcosim
from flexcosim.sims.experiments.inspection import inspect
from flexcosim.sims.scenario.load import load
from support import one_aggregator, tree_of

LOG = """TransactionId;UTCTransactionStart;UTCTransactionStop;TotalEnergy;MaxPower
1;02/01/2024 07:00;02/01/2024 15:30;20,5;11
2;02/01/2024 09:00;02/01/2024 11:00;9;3,5
3;02/01/2024 12:00;02/01/2024 11:00;1;11
4;02/01/2024 12:00;;1;11
5;01/01/2024 22:00;02/01/2024 05:00;14;4
6;27/10/2024 01:15;27/10/2024 03:00;5;11
1;02/01/2024 07:00;02/01/2024 15:30;20,5;11
"""


@pytest.fixture
def scenario(tmp_path):
    def scenario(text=LOG, start="2024-01-02", **keys):
        (tmp_path / "log.csv").write_text(text)
        made = one_aggregator(24, evs=[{"file": tmp_path / "log.csv", **keys}])
        made["time"] |= {"start": start, "timezone": "Europe/Amsterdam"}
        return made | {"aggregation": {"base_flow_mw": 0}}

    return scenario


def evs(scenario):
    return tree_of(scenario).nodes["agg"].fleets[0]


def test_sessions_become_stays_in_local_time(scenario):
    fleet = evs(scenario(efficiency=0.9))
    assert (fleet.arrival.tolist(), fleet.departure.tolist()) == ([8, 10, -1], [16.5, 12, 6])
    assert 1000 * fleet.expected_mwh / 0.9 == pytest.approx([20.5, 7, 14])


def test_impossible_sessions_are_counted_and_stored_with_the_results(scenario, tmp_path):
    folder = flexcosim.study("aggregation", scenario()).save(tmp_path / "out")
    (record,) = flexcosim.load_results(folder).manifest["inputs"]
    counts = {"sessions": 7, "impossible": 3, "capped": 1, "dropped": 3, "in_horizon": 3}
    assert counts.items() <= record.items()
    assert "first on line 3. Their energy was cut to that, by 2 kWh" in record["notes"][0]
    assert inspect(tmp_path / "log.csv").summary["notes"] == record["notes"]


def test_the_scenario_chooses_what_is_done_with_them(scenario):
    assert evs(scenario(impossible="drop")).arrival.tolist() == [8, -1]
    with pytest.raises(flexcosim.InputError, match=r"1 of 7 sessions took more energy .* line 3"):
        evs(scenario(impossible="refuse"))


def test_another_day_of_the_log_is_replayed_at_the_same_local_times(scenario):
    with pytest.raises(flexcosim.InputError, match="2024-01-01 to 2024-10-27: set `first_day`"):
        evs(scenario(start="2025-07-01"))
    assert evs(scenario(start="2025-07-01", first_day=date(2024, 1, 2))).arrival.tolist() == [
        8,
        10,
        -1,
    ]


@pytest.mark.parametrize(
    ("stamp", "keys", "hour"),
    [
        ("07:30-06:00", {}, 7.5),
        ("07:30+09:00", {}, 7.5),
        ("07:30", {"timezone": "America/Denver"}, 7.5),
        ("13:30Z", {"timezone": "America/Denver"}, 7.5),
        ("07:30Z", {}, 9.5),  # UTC is no place, so the scenario's clock is taken
    ],
)
def test_a_log_from_elsewhere_is_replayed_by_its_own_clock(scenario, stamp, keys, hour):
    text = f"in,out,kWh\n2022-06-07T{stamp},2022-06-07T{stamp.replace(':30', ':45')},1\n"
    keys = keys | {"columns": {"arrival": "in", "departure": "out", "expected_kwh": "kWh"}}
    fleet = evs(scenario(text, first_day=date(2022, 6, 7), power_kw=7, **keys))
    assert (fleet.arrival.tolist(), fleet.departure.tolist()) == ([hour], [hour + 0.25])


@pytest.mark.parametrize(
    "times", ["45293.3125;45293.5", "45293,3125;45293,5", "202401020730;202401021200"]
)
def test_a_fleet_may_have_its_times_as_numbers(scenario, times):
    fleet = evs(scenario(f"arrival;departure;power_kw;expected_kwh\n{times};7;5\n"))
    assert (fleet.arrival.tolist(), fleet.departure.tolist()) == ([7.5], [12])


def test_a_fleets_shares_may_be_percentages(scenario):
    text = "arrival;departure;power_kw;expected_kwh;efficiency [%]\n07:00;12:00;7;5;92,5 %\n"
    assert evs(scenario(text)).efficiency.tolist() == [0.925]
    with pytest.raises(flexcosim.InputError, match="does not fit power_kw"):
        evs(scenario(text.replace(";7;", ";7%;")))
    with pytest.raises(flexcosim.InputError, match="has no header"):
        evs(scenario("07:00;12:00;7;5\n08:00;12:00;7;5\n"))


def test_a_log_without_columns_is_told_so(tmp_path):
    (tmp_path / "log.csv").write_text(
        "id,begin,finish,kWh\n1,2024-01-02 07:10,2024-01-02 15:00,9\n2,2024-01-02 08:00,,4\n"
        "3,2024-01-02 09:40,2024-01-02 11:00,3\n"
    )
    with pytest.raises(flexcosim.InputError, match=r'needs `columns`.* departure = "finish"'):
        inspect(tmp_path / "log.csv")
    rows = (f"2024-07-02 0{hour}:00,2024-07-02 0{hour + 2}:00,1\n" for hour in range(4))
    (tmp_path / "log.csv").write_text("time (UTC),local,v\n" + "".join(rows))
    assert inspect(tmp_path / "log.csv").summary["notes"] == []


def test_an_arrival_in_the_second_autumn_hour_survives_storing(scenario, tmp_path):
    folder = flexcosim.study("aggregation", scenario(start="2024-10-27")).save(tmp_path / "out")
    (tmp_path / "log.csv").unlink()
    assert evs(folder).arrival.tolist() == [3.25]


def test_other_logs_are_mapped_filtered_and_converted(scenario):
    text = (
        "site,Plugged in,Plugged out,Energy (Wh)\n"
        "A,2024-01-02T08:00-05:00,2024-01-02T10:00-05:00,6000\n"
        "B,2024-01-02T08:00-05:00,2024-01-02T10:00-05:00,7000\n"
    )
    columns = {"arrival": "plugged in", "departure": "out", "expected_kwh": "energy"}
    fleet = evs(scenario(text, columns=columns, where={"site": "B"}, power_kw=7))
    assert (fleet.arrival.tolist(), fleet.expected_mwh.tolist()) == ([14], [pytest.approx(0.007)])
    with pytest.raises(flexcosim.InputError, match="sessions need a power"):
        load(scenario(text, columns=columns), {})
    with pytest.raises(flexcosim.InputError, match="For a log of sessions, set `columns`"):
        load(scenario(text), {})


def test_watts_without_a_unit_are_not_taken_for_kilowatts(scenario):
    text = LOG.replace(";11\n", ";11000\n").replace(";3,5", ";3500").replace(";4\n", ";4000\n")
    with pytest.raises(flexcosim.InputError, match=r'too many for kW.* "MaxPower \[W\]"'):
        evs(scenario(text))
    fleet = evs(scenario(text.replace("MaxPower", "MaxPower [W]")))
    assert fleet.power_mw == pytest.approx([0.011, 0.0035, 0.004])


def as_told(scenario, message, text, **keys):
    """Expects a refusal, and reads the log with the first entry that it prints."""
    with pytest.raises(flexcosim.InputError, match=message) as refusal:
        evs(scenario(text, **keys))
    return evs(scenario(text, **tomllib.loads("e = " + str(refusal.value).splitlines()[1])["e"]))


def named(arrival, departure, **keys):
    columns = {"arrival": arrival, "departure": departure, "expected_kwh": "energy"}
    return {"columns": columns, "power_kw": 7, **keys}


@pytest.mark.parametrize("day", ["2024-01-0{}", "2024-01-0{}T00:00:00", "0{}.01.2024", "2024010{}"])
@pytest.mark.parametrize(
    "ends",
    [("In date", "Out date"), ("In time", "Out time"), (["In d", "In t"], ["Out t", "Out d"])],
)
def test_a_log_may_have_its_dates_and_times_in_columns_of_their_own(scenario, day, ends):
    text = "In date,Out date,In time,Out time,energy\n"
    text += f"{day.format(2)},{day.format(2)},07:30,12:00,5\n"
    text += f"{day.format(1)},{day.format(2)},22:00,06:15,9\n{day.format(2)},,09:00,,1\n"
    fleet = evs(scenario(text, **named(*ends)))
    assert (fleet.arrival.tolist(), fleet.departure.tolist()) == ([7.5, -2], [12, 6.25])


def test_one_date_serves_both_ends_of_a_session(scenario):
    text = "day,from,to,energy\n2024-01-02,07:30,12:00,5\n2024-01-01,22:00,06:15,9\n"
    fleet = evs(scenario(text, **named("from", "to")))
    assert (fleet.arrival.tolist(), fleet.departure.tolist()) == ([7.5, -2], [12, 6.25])


def test_midnights_are_not_taken_for_the_times_of_a_log(scenario):
    text = "came,at,left,energy\n2024-01-02T00:00:00,07:30,2024-01-02 12:00,5\n"
    fleet = as_told(scenario, "has no time of day", text, **named("came", "left"))
    assert fleet.arrival.tolist() == [7.5]


def test_a_log_states_its_times_as_a_series_does(scenario):
    text = "day,from,to,energy\n0201,07h30,12h00,5\n0101,22h00,06h15,9\n"
    keys = named(["day", "from"], ["day", "to"], time_format="%d%m %Hh%M", year=2024)
    fleet = evs(scenario(text, **keys))
    assert (fleet.arrival.tolist(), fleet.departure.tolist()) == ([7.5, -2], [12, 6.25])


def test_a_log_in_utc_is_replayed_by_the_zone_that_a_column_names(scenario):
    text = "in,In_Time_Zone,out,energy\n2023-02-07 14:30Z,{},2023-02-07 16:30Z,5\n"
    keys = named("in", "out", first_day=date(2023, 2, 7))
    assert evs(scenario(text.format("America/Denver"), **keys)).arrival.tolist() == [7.5]
    fleet = as_told(scenario, "leaves its zone open", text.format("PST"), **keys)
    assert fleet.arrival.tolist() == [6.5]
    del keys["first_day"]  # on its own day, the instants are all that counts
    assert evs(scenario(text.format("PST"), "2023-02-07", **keys)).arrival.tolist() == [15.5]


@pytest.mark.parametrize(("title", "cell"), [("The meters count Wh\n", "x"), ("", "Wh")])
def test_a_log_is_not_read_in_kwh_if_it_shows_another_unit(scenario, title, cell):
    text = f"{title}in,out,energy,measure\n2024-01-02 07:00,2024-01-02 12:00,900,{cell}\n"
    fleet = as_told(scenario, "Set `energy_unit`", text, **named("in", "out"))
    assert fleet.expected_mwh == pytest.approx([0.0009])


def test_a_fleet_is_not_read_past_a_unit_or_a_zone(scenario):
    text = "arrival;departure;power_kw [MVA];expected_kwh\n2024-01-02 07:00;2024-01-02 12:00;7;5\n"
    with pytest.raises(flexcosim.InputError, match="not converted to power_kw"):
        evs(scenario(text))
    text = text.replace(" [MVA]", "") + "Stamps are GMT\n"
    assert as_told(scenario, "leaves its zone open", text).arrival.tolist() == [8]
