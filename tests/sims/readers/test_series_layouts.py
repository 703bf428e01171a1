"""Series whose times, units or totals are not where a plain table has them."""

from datetime import datetime

import openpyxl
import pytest

from flexcosim import InputError, inspect
from flexcosim.sims.horizon import Time, make_horizon
from flexcosim.sims.readers.keys import FileSeries
from flexcosim.sims.scenario.series import read_series


@pytest.fixture
def read(tmp_path):
    """Hourly values in Amsterdam, from text or from a workbook."""

    def read(content, key="", start="2024-01-02", periods=2, **spec):
        file = tmp_path / "in"
        file.write_text(content, "utf-8") if isinstance(content, str) else content.save(file)
        time = Time(
            start=datetime.fromisoformat(start),
            timezone="Europe/Amsterdam",
            periods=periods,
            ptu_minutes=60,
        )
        return read_series(FileSeries(file=str(file), **spec), make_horizon(time), key).tolist()

    return read


def hourly(header, *values):
    return f"t,{header}\n" + "".join(f"2024-01-02 {i:02}:00,{v}\n" for i, v in enumerate(values))


def test_a_weather_stations_legend_gives_the_unit_and_the_zone(read):
    text = (
        "# Source: a station; made up\n# STN  LON  LAT\n# 7:  5.1  52.1\n"
        "# HH = tijd (HH=uur, UT.12 UT=13 MET, 14 MEZT. Uurvak 05 loopt van 04.00 UT tot 5.00 UT;\n"
        "# FH = Windsnelheid (in 0.1 m/s);\n# U = Vochtigheid (in procenten);\n"
        "# T = Temperatuur (in 0.1 graden Celsius) op 1.50 m;\n# STN,YYYYMMDD,HH,FH,T,U\n#\n"
    ) + "".join(f"7,20240102,{hour},30,{10 * hour + 5},80\n" for hour in range(1, 25))
    keys = {"start": "2024-01-02T03:00", "column": "T"}  # hour 3 starts at 02:00 UTC
    assert read(text, "outdoor_c", **keys) == pytest.approx([3.5, 4.5])
    assert read(text, "outdoor_c", scale=0.1, **keys) == pytest.approx([3.5, 4.5])
    assert read(text, "profile", "2024-01-02T03:00", column="U") == pytest.approx([0.8, 0.8])
    with pytest.raises(InputError, match="may do that again"):
        read(text, "outdoor_c", scale=0.2, **keys)


@pytest.mark.parametrize(
    ("text", "key", "expected"),
    [
        (hourly("air [0.1 °C]", 40, 50), "outdoor_c", [4, 5]),
        (hourly("air (1/10 deg C)", 40, 50), "outdoor_c", [4, 5]),
        (hourly("air_fahrenheit", 41, 50), "outdoor_c", [5, 10]),
        ("Air in tenths of a degree\n" + hourly("v", 40, 50), "outdoor_c", [4, 5]),
        ("Air (degrees Fahrenheit)\n" + hourly("v", 41, 50), "outdoor_c", [5, 10]),
        (hourly("v\n,0.1 kW", 40, 50), "need_mw", [0.004, 0.005]),
        (hourly("load (x1000 kWh)", 4, 5), "need_mw", [4, 5]),
        (hourly("Roof (10 kW)", 4, 5), "need_mw", [0.004, 0.005]),
        ("# unit: 0.01 kWh\nMultiplier,1.0\n" + hourly("v", 40, 50), "power_kw", [0.4, 0.5]),
        ("Load in kilowatts\n" + hourly("v", 4, 5), "need_mw", [0.004, 0.005]),
        ("# v: kW\n# w: MW\n" + hourly("v,w", "4,1", "5,1"), "need_mw", [0.004, 0.005]),
        ("# w: power in MW\n" + hourly("v,w", "4,1", "5,1"), "need_mw", [4, 5]),
        ("# Units: w in MW, v in kW\n" + hourly("v,w", "4,1", "5,1"), "need_mw", [0.004, 0.005]),
        (hourly("v", 4, 5) + "\nv: output of the roof (W)\n", "need_mw", [4e-6, 5e-6]),
        (hourly("v", "40%", "0.5 %"), "profile", [0.4, 0.005]),
    ],
)
def test_a_unit_counts_wherever_and_however_it_is_stated(read, text, key, expected):
    column = {"column": "v"} if "v,w" in text else {}
    assert read(text, key, **column) == pytest.approx(expected)


@pytest.mark.parametrize(
    "text",
    [
        hourly("v [°C x 10]", 40, 50),
        "# v: air (°C * 10)\n" + hourly("v", 40, 50),
        "# v = air, tenths of degrees C\n" + hourly("v", 40, 50),
        "# v: in tenths\n" + hourly("v [°C]", 40, 50),
        "Scale factor,0.1\n" + hourly("v [°C]", 40, 50),
    ],
)
def test_a_factor_that_is_no_part_of_the_unit_is_asked_for(read, text):
    with pytest.raises(InputError, match="may need a factor"):
        read(text, "outdoor_c")
    assert read(text, "outdoor_c", unit="0.1 °C") == read(text, "outdoor_c", scale=0.1) == [4, 5]


def test_a_title_with_two_units_leaves_the_unit_open(read):
    text = "Households in kW and industry in MW\n" + hourly("v", 4, 5)
    with pytest.raises(InputError, match=r"speaks of kW, MW.* Set `unit`"):
        read(text, "need_mw")


@pytest.mark.parametrize("keys", [{}, {"unit": "%"}, {"unit": ""}])
@pytest.mark.parametrize("name", ["load [%]", "load"])
def test_cells_that_are_formatted_as_percentages_are_shares(read, name, keys):
    book = openpyxl.Workbook()
    for row in (["t", name], [datetime(2024, 1, 2, 0), 0.07], [datetime(2024, 1, 2, 1), 1.2]):
        book.active.append(row)
    for cell in book.active["B"]:
        cell.number_format = "0.0%"
    assert read(book, "load_profile", **keys) == [0.07, 1.2]


def test_percentages_are_not_mixed_with_plain_numbers_or_taken_for_prices(read):
    with pytest.raises(InputError, match='line 3: "80" under "v" lacks the %'):
        read(hourly("v", "40%", 80), "profile")
    with pytest.raises(InputError, match="may be shares already"):
        read(hourly("v [%]", 0.4, 1.2), "profile")
    with pytest.raises(InputError, match="this key is in money/MWh"):
        read(hourly("v", "40%", "80%"), "price")


@pytest.mark.parametrize(
    ("name", "totals"),
    [
        ("import [kWh]", [7200, 7202, 7205, 7206]),
        ("meter reading [kWh]", [0, 2, 5]),
        ("import [kWh]", [0, 2, *range(5, 20)]),
        ("import [kWh]", [130, 132, 135, 137, 139]),
        ("today [kWh]", [0, 2, *range(5, 15), 0, *range(2, 9)]),
    ],
)
def test_a_running_total_is_refused_until_it_is_declared(read, name, totals):
    text = hourly(name, *totals)
    with pytest.raises(InputError, match="Set `cumulative`"):
        read(text, "need_mw")
    assert read(text, "need_mw", cumulative=True) == pytest.approx([0.002, 0.003])
    assert read(text, "need_mw", cumulative=False) == pytest.approx([t / 1000 for t in totals[:2]])


def test_a_running_total_bridges_a_missing_reading_but_not_a_fall(read):
    assert read(hourly("MWh", 10, "", 16), "need_mw", cumulative=True) == [3, 3]
    with pytest.raises(InputError, match="no value for PTU 2"):
        read(hourly("MWh", 10, 12, 0, 15, 16), "need_mw", periods=4, cumulative=True)
    with pytest.raises(InputError, match="must be an energy"):
        read(hourly("v", 10, 12, 13), "need_mw", cumulative=True)
    assert read(hourly("MWh", 10, 12, 13, 15), "need_mw") == [10, 12]  # a morning's rise


def blocks(unit, *directions):
    return f"day,product,price [{unit}]\n" + "".join(
        f"2024-01-02,{direction}_{hour:02}_{hour + 6:02},{60 * (number + 1) + hour}\n"
        for number, direction in enumerate(directions)
        for hour in range(0, 24, 6)
    )


def test_hours_in_a_products_name_place_a_price_for_the_whole_block(read):
    keys = {"key": "price", "start": "2024-01-02T05:00"}
    assert read(blocks("EUR/MW", "UP"), **keys) == pytest.approx([10, 11])
    assert read(blocks("EUR/MW", "UP"), scale=1 / 6, **keys) == pytest.approx([10, 11])
    text = blocks("(EUR/MW)/h", "UP", "DOWN")
    with pytest.raises(InputError, match='a list of "UP", "DOWN"'):
        read(text, **keys)
    assert read(text, where={"product": "DOWN"}, **keys) == [120, 126]
    with pytest.raises(InputError, match='Other times have "UP_06_12"'):
        read(text, where={"product": "UP_00_06"}, **keys)


@pytest.mark.parametrize(("unit", "expected"), [("EUR/MW/ISP", 8), ("EUR/MW", 4), ("€/MW/h", 4)])
def test_a_price_per_mw_in_short_rows_is_hourly_unless_it_says_otherwise(read, unit, expected):
    text = f"t,price [{unit}]\n2024-01-02 00:00,4\n2024-01-02 00:30,4\n"
    assert read(text, "price", periods=1) == [expected]


@pytest.mark.parametrize("label", ["H{:02}", "Hour {}", "HE{}"])
def test_labels_may_number_the_hours(read, label):
    rows = (f"2024-01-02,{label.format(hour)},{hour}.5\n" for hour in range(1, 25))
    assert read("day,product,v\n" + "".join(rows)) == [1.5, 2.5]


def test_labels_that_may_be_parts_of_a_day_are_not_simply_left_to_where(read):
    with pytest.raises(InputError, match="are parts of the day, add a column of times"):
        read("day,block,v\n2024-01-02,peak,9\n2024-01-02,off-peak,4\n")


@pytest.mark.parametrize(
    "name",
    [
        lambda hour: f"{hour:02}:00-{(hour + 1) % 24:02}:00",
        lambda hour: f"{hour}-{hour + 1}",
        lambda hour: f"{hour:02}:00",
        lambda hour: f"{hour + 1:02}:00",
        lambda hour: f"{(hour + 1) % 24}:00",
        lambda hour: f"Hour {hour + 1}",
        lambda hour: f"h{hour}",
        lambda hour: f"UP_{hour:02}_{hour + 1:02}",
        lambda hour: f"load at {hour}:00",
        lambda hour: f"{hour + 1}",
    ],
)
def test_a_row_may_hold_a_whole_day(read, name):
    text = ";".join(["date", *map(name, range(24)), "Total"]) + "\n"
    for day in (2, 3):
        text += ";".join(
            [f"0{day}.01.2024", *(f"{day}00{23 - hour:02},5" for hour in range(24)), "7\n"]
        )
    assert read(text, start="2024-01-02T23:00") == [20000.5, 30023.5]
    assert read(text, column="Total") == [7, 7]
    if not name(0).isdecimal():  # bare numbers may be buses
        with pytest.raises(InputError, match=r"only one time of it\. Remove `column`"):
            read(text, column=name(5))


def test_a_time_of_day_without_any_value_is_a_gap(read):
    text = "day," + ",".join(f"{hour}:00" for hour in range(0, 24, 4)) + "\n2024-01-02,1,2,3,4,5,\n"
    assert read(text, start="2024-01-02T03:00") == [1, 2]
    with pytest.raises(InputError, match="no value for PTU 1"):
        read(text, start="2024-01-02T20:00")


def test_a_row_for_each_day_follows_the_clock_changes(read):
    names = ["1", "2", "3A", "3B", *map(str, range(4, 25))]
    text = "day," + ",".join(f"Hour {name} [kWh]" for name in names) + "\n"
    text += "2024-03-31,1,2,,," + ",".join(["9"] * 21) + "\n"
    text += "2024-10-27,1,2,3,4," + ",".join(["9"] * 21) + "\n"
    assert read(text, "power_kw", "2024-03-31", 3) == pytest.approx([1, 2, 9])
    assert read(text, "power_kw", "2024-10-27", 5) == pytest.approx([1, 2, 3, 4, 9])


def test_where_takes_a_list_and_a_gap_that_it_makes_is_not_left_to_fill(read):
    text = (
        "t,register,v\n2024-01-02 00:00,in low,1\n2024-01-02 00:00,out low,7\n"
        "2024-01-02 01:00,in high,2\n2024-01-02 01:00,out high,8\n"
    )
    assert read(text, where={"register": ["in low", "in high"]}) == [1, 2]
    with pytest.raises(InputError, match=r'"in high", "out high" under "register". Give `where`'):
        read(text, where={"register": "in low"})
    with pytest.raises(InputError, match='has "in hihg" under'):
        read(text, where={"register": ["in low", "in hihg"]})


@pytest.mark.parametrize(
    "stamp",
    [
        "20240102:{}00",
        "20240102 {}00",
        "20240102_{}0000",
        "20240102-{}00",
        "20240102{}",
        "20240102{}00",
        "20240102{}:00",
        "20240102{}00+0100",
        "2024-01-02-{}",
    ],
)
@pytest.mark.parametrize("name", ["time", "MTU"])
def test_compact_stamps(read, stamp, name):
    assert read(f"{name},v\n{stamp.format('00')},1\n{stamp.format('01')},2\n") == [1, 2]


@pytest.mark.parametrize(
    ("text", "column"),
    [
        ("date,time,v\n" + "".join(f"20240102,{h}00,{h + 1}\n" for h in range(5)), None),
        ("time,v\n20240101:2300,1\n20240102:0000,2\n\nPVGIS (c) European Union, 2001-2024\n", None),
        (
            "Year,Month,Day,Period,7,8\n" + "".join(f"2024,1,2,{h},0,{h}\n" for h in range(1, 25)),
            "8",
        ),
        ("unix,7,8\n1704150000,0,1\n1704153600,0,2\n", "8"),
        (",0\n2024-01-02 00:00,1\n2024-01-02 01:00,2\n", None),
        ("2024-01-02 00:00,1\n2024-01-02 01:00,2\n", None),
        ("# made up\n02.01.2024 00:00;1,0\n02.01.2024 01:00;2,0\n", None),
        ("2024-01-01 23:00,\n2024-01-02 00:00,1\n2024-01-02 01:00,2\n", None),
        ("t: 2024-05-06 09:00 UTC\n" + hourly("v", 1, 2) + "Made at 09:00 (UTC)\n", None),
        ("2024-01-02 00:00,7,1\n2024-01-02 01:00,7,2\n", "3"),
        (hourly("v,w", "1,5", "2,6") + ",,11\n", "v"),
        (hourly("v", 1, 2) + "Yhteensä,3\nKeskiarvo,1.5\n", None),
        (hourly("v\nTotale,3", 1, 2), None),
    ],
)
def test_other_layouts(read, text, column):
    assert read(text, column=column) == [1, 2]


def test_a_row_without_a_time_is_skipped_only_if_it_holds_totals(read, tmp_path):
    read(hourly("v", 1, 2) + ",3\n")
    assert "Rows of totals" in inspect(tmp_path / "in").summary["notes"][0]
    with pytest.raises(InputError, match=r"line 4: .* is not a time"):
        read(hourly("v", 1, 2) + ",8\n")


def test_columns_of_one_name_are_chosen_by_number_and_keep_their_units(read):
    text = "Meter,mine\n" + hourly("use,unit,use,unit", "1,MWh,3,kWh", "2,MWh,4,kWh")
    with pytest.raises(InputError, match='"use #1", "use #2"'):
        read(text, column="use")
    assert read(text, "need_mw", column="use #1") == [1, 2]
    assert read(text, "need_mw", column="use #2") == pytest.approx([0.003, 0.004])


def test_of_two_clocks_the_one_that_fits_the_zone_is_read(read):
    rows = (f"2024-01-02 {9 + i:02}:00,2024-01-02 0{3 + i}:00,{i}\n" for i in range(4))
    text, start = "time,local time,v\n" + "".join(rows), "2024-01-02T11:00"
    for zone in ("UTC", "America/Chicago"):
        assert read(text, start=start, timezone=zone) == [1, 2]
    assert read(text, start="2024-01-02T04:00", time_column="local") == [1, 2]
    for keys in ({}, {"time_column": "time"}, {"time_column": "local", "timezone": "UTC"}):
        with pytest.raises(InputError, match="Set `time_column` to one of them, and `timezone`"):
            read(text, start=start, **keys)
