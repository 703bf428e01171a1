from datetime import datetime, time, timedelta

import numpy as np
import openpyxl
import pytest

from flexcosim import InputError
from flexcosim.sims.building.draws import Draws
from flexcosim.sims.horizon import Time, make_horizon
from flexcosim.sims.readers.keys import FileSeries
from flexcosim.sims.readers.timeline import value_columns
from flexcosim.sims.scenario.series import read_series
from flexcosim.sims.scenario.synthetic import synthetic

CLEAN = "time,price\n2024-01-02 00:00,1.5\n2024-01-02 01:00,-2\n2024-01-02 02:00,30.25\n"


def horizon(start="2024-01-02", **keys):
    return make_horizon(
        Time(start=datetime.fromisoformat(start), timezone="Europe/Amsterdam", **keys)
    )


def hours(first, count, name="t", skip=None):
    """Hourly rows whose values count from 0."""
    start = datetime.fromisoformat(first)
    rows = (f"{start + timedelta(hours=i)},{i}\n" for i in range(count) if i != skip)
    return f"{name},v\n" + "".join(rows)


@pytest.fixture
def read(tmp_path):
    def read(text, start="2024-01-02", periods=3, minutes=60, encoding="utf-8", key="", **spec):
        (tmp_path / "in.csv").write_bytes(text.encode(encoding))
        span = horizon(start, periods=periods, ptu_minutes=minutes)
        return read_series(FileSeries(file=str(tmp_path / "in.csv"), **spec), span, key).tolist()

    return read


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        CLEAN.replace("\n", "\r\n\r\n"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace("\n", ",\n"),
        CLEAN.replace(":00,", ":00:00+01:00, "),
        CLEAN + "2024-01-02 01:00,-2.0\n",
        CLEAN + CLEAN,
        "Day-ahead prices\n" + CLEAN + "Total,29.75\n",
        "Year,Month,Day,Hour,v\n2024,1,2,0,1.5\n2024,1,2,1,-2\n2024,1,2,2,30.25\n",
        "YYYYMMDD,HH,v\n20240102,1,1.5\n20240102,2,-2\n20240102,3,30.25\n20240102,24,0\n",
        "sep=|\n" + CLEAN.replace(",", "|"),
        "t,v\n2024-01-02,1.5\n2024-01-02 01:00,-2\n2024-01-02 02:00,30.25\n",
        "date,v\n45293,1.5\n45293.0416666667,-2\n45293.0833333333,30.25\n",
        "unix_seconds,v\n1704150000,1.5\n1704153600,-2\n1704157200,30.25\n",
        "period_end,v\n2024-01-02 01:00,1.5\n2024-01-02 02:00,-2\n2024-01-02 03:00,30.25\n",
        "Time zone: UTC\nt,v\n2024-01-01 23:00,1.5\n2024-01-02 00:00,-2\n2024-01-02 01:00,30.25\n",
        "Prices (UTC)\nt,v\n2024-01-01 23:00,1.5\n2024-01-02 00:00,-2\n2024-01-02 01:00,30.25\n",
        "t,tz,v\n2024-01-01 23:00,UTC,1.5\n2024-01-02 00:00,UTC,-2\n2024-01-02 01:00,UTC,30.25\n",
        "Export time: 2024-05-06 09:00 (UTC)\nHourly prices (West)\n" + CLEAN,
        CLEAN + "Min,-2\nMax,30.25\n",
        "latitude,utc_offset_seconds\n52.1,7200\n\nt,v\n"
        "2024-01-02T01:00,1.5\n2024-01-02T02:00,-2\n2024-01-02T03:00,30.25\n",
        "day,time,v\n2024-01-02,01:00,1.5\n2024-01-02,02:00,-2\n2024-01-02,03:00,30.25\n"
        "2024-01-02,24:00,0\n",
        "time (UTC),price\n2024-01-02T01:00,30.25\n2024-01-01T23:00,1.5\n2024-01-02T00:00,-2\n",
    ],
)
def test_forms_of_one_series_read_alike(read, text, encoding):
    assert read(text, encoding=encoding) == [1.5, -2, 30.25]


def test_values_are_held_to_a_finer_step_and_averaged_to_a_coarser(read):
    assert read(CLEAN, periods=6, minutes=15) == [1.5] * 4 + [-2] * 2
    halves = "time,mw\n2024-01-02 00:00,1\n2024-01-02 00:30,2\n"
    assert read(halves, periods=1, scale=10) == [15]


@pytest.mark.parametrize("order", [1, -1])
def test_the_repeated_autumn_hour_follows_the_files_order(read, order):
    rows = [f"2024-10-27 0{hour}:00,{value}" for value, hour in enumerate([1, 2, 2, 3])]
    assert read("\n".join(["t,v", *rows[::order]]), "2024-10-27T01:00", 4) == [0, 1, 2, 3]


def test_a_long_table_is_filtered_and_its_column_chosen(read):
    text = "zone,time,low price,high price\nNL,2024-01-02 00:00,1,2\nBE,2024-01-02 00:00,3,4\n"
    assert read(text, periods=1, where={"zone": "BE"}, column="HIGH") == [4]
    with pytest.raises(InputError, match=r'fits several columns .*"low price", "high price"'):
        read(text, periods=1, where={"zone": "BE"}, column="price")
    with pytest.raises(InputError, match="set `column`"):
        read(text, periods=1)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace("02 02:00", "02 03:00"), r"no value for PTU 3 \(2024-01-02 02:00 CET\)"),
        (CLEAN.replace("-2\n", "\n"), "no value for PTU 2"),
        (CLEAN.replace("2024", "2023"), "does not cover the horizon.* runs from 2023-01-02 00:00"),
        (CLEAN + "2024-01-02 01:00,7\n", 'line 5: "7" under "price" disagrees with line 3'),
        (CLEAN.replace("-2\n", "2 EUR\n"), 'line 3: "2 EUR" under "price" is not a plain number'),
        (CLEAN.replace("1.5", "1,5"), "line 2, has 3 cells"),
        ("t;v\n2024-01-02 00:00;1.234\n", "could be thousands or a fraction"),
        (CLEAN.replace("2024-01-02", "02/01/2024"), "could have the day or the month first"),
        (CLEAN.replace("2024-01-02", "Tuesday"), "has no time stamp"),
        (CLEAN.replace("2024-01-02 00:00", "start"), 'line 2: "start" under "time" is not a time'),
        (CLEAN.replace("01-02 01", "02-30 01"), "line 3: .* is not a date of the calendar"),
        ("t,v\n13/01/2024 00:00,1\n01/14/2024 00:00,1\n", "month first, but line 2 has the day"),
        ("t;v\n2024-01-02 00:00;10,760\n", "could be thousands or a fraction"),
        (CLEAN.replace("-2\n", '"-2,5"\n'), 'line 3: .* does not have the decimal mark "."'),
        (CLEAN.replace("1.5", '"1.5'), "line 2, opens a quote"),
        (CLEAN.replace(",-2", ""), "line 3, has 1 cells"),
        ("day,hour,v\n2024-01-02,1,5\n2024-01-02,2,6\n", "could count from 0 or from 1"),
        (
            "day,hour,v,made\n2024-01-02,0,1,2024-01-09 09:00\n2024-01-02,1,2,2024-01-09 10:00\n",
            "set `time_column`",
        ),
        ("made,valid,v\n2024-01-01 09:00,2024-01-02 00:00,1\n", "set `time_column`"),
        ("t,v\n2024-01-02 00:00 - 02:00,1\n2024-01-02 01:00 - 02:00,2\n", "overlaps the interval"),
        ("t,v,Currency\n2024-01-02 00:00,1,PLN\n2024-01-02 01:00,1,EUR\n", 'mixes "EUR", "PLN"'),
        ("t,v,area\n2024-01-02 00:00,1,NL\n2024-01-02 00:00,2,BE\n", 'differ under "area"'),
        ("<!DOCTYPE html><title>Log in</title>", "is a web page"),
        (CLEAN + "2024-03-31 02:00,1\n", "does not exist in Europe/Amsterdam"),
        ("2024,1,2,0,1.5\n2024,1,2,1,-2\n", "has no header"),
        ("", "has no rows"),
        (CLEAN.replace("time", "Time (EST)"), "leaves its zone open. Set `timezone`"),
        ("# time in UTC, local time in Europe/Rome\n" + CLEAN, "leaves its zone open"),
        (hours("2024-01-02 01:00", 24), "could mark the start or the end"),
        (CLEAN + "2024-01-02 24:00,1\n", "could mark the start or the end"),
        (hours("2024-03-10 00:00", 5, skip=2), "follows a skipped hour.* Set `timezone`"),
        (hours("2024-03-31 00:00", 5, "Date (GMT+1)", 2), "did not change then in UTC.01:00"),
        ("t,v\n2024-12-01 23:00,1\n13/01/2024 00:00,2\n", "line 2: .* may have swapped its day"),
    ],
)
def test_what_could_be_misread_is_refused(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_a_scenario_settles_what_the_file_leaves_open(read):
    slashed = CLEAN.replace("2024-01-02", "02/01/2024")
    assert read(slashed, date_order="day-first") == [1.5, -2, 30.25]
    assert read(slashed, "2024-02-01", date_order="month-first") == [1.5, -2, 30.25]
    grouped = "t;v\n2024-01-02 00:00;1.234\n"
    assert [read(grouped, periods=1, decimal=mark) for mark in ".,"] == [[1.234], [1234]]
    assert read("t;v;w\n2024-01-02 00:00;1.234;0,5\n", periods=1, column="v") == [1234]
    assert read(CLEAN, periods=2, stamped="end") == [-2, 30.25]
    assert read("t,3,17\n2024-01-02 00:00,5,6\n", periods=1, column="17") == [6]


@pytest.mark.parametrize("gap", ["2024-01-02 01:00,n/e\n", ""])
@pytest.mark.parametrize(("fill", "value"), [("previous", 1.5), ("linear", 15.875), (0, 0)])
def test_gaps_are_filled_as_the_scenario_says_but_nothing_is_extrapolated(read, gap, fill, value):
    text = CLEAN.replace("2024-01-02 01:00,-2\n", gap) + "2024-01-02 03:00,4\n"
    assert read(text, fill=fill) == pytest.approx([1.5, value, 30.25])
    with pytest.raises(InputError, match=r"no value for PTU 2 .* Set `fill`"):
        read(text)
    with pytest.raises(InputError, match="no value for PTU 5"):
        read(text, periods=5, fill=fill)


def test_missing_rows_are_not_taken_for_a_coarser_step(read):
    minutes = [0, 15, 30, 60, 90, 120, 135, 150, 165]
    text = "t,v\n" + "".join(f"2024-01-02 0{m // 60}:{m % 60:02},1\n" for m in minutes)
    with pytest.raises(InputError, match="no value for PTU 4"):
        read(text, periods=12, minutes=15)


@pytest.mark.parametrize(
    ("name", "key", "expected"),
    [
        ("load [MWh]", "need_mw", [8, 8]),  # 4 MWh in half an hour
        ("load_kwh", "need_mw", [0.008, 0.008]),
        ("load (kW)", "need_mw", [0.004, 0.004]),
        ("load [kWh/h]", "need_mw", [0.004, 0.004]),
        ("load [GW]", "need_mw", [4000, 4000]),
        ("Price [EUR/MWh]", "price", [4, 4]),
        ("Preis in ct/kWh", "price", [40, 40]),
        ("price_eur_per_kwh", "bid", [4000, 4000]),
        ("PriceEurPerKwh", "bid", [4000, 4000]),
        ("SpotEURPerkWh", "bid", [4000, 4000]),
        ("GrossConsumptionKWh", "need_mw", [0.008, 0.008]),
        ("LoadkW", "need_mw", [0.004, 0.004]),
        ("PeakW", "need_mw", [4e-6, 4e-6]),
        ("WindNW", "need_mw", [4, 4]),
        ("Preis [Rp./kWh]", "price", [40, 40]),
        ("Cent pro kWh", "price", [40, 40]),
        ("rate (pence/kWh)", "price", [40, 40]),
        ("price_eur_mwh", "price", [4, 4]),
        ("Roof 10 kW [W]", "need_mw", [4e-6, 4e-6]),
        ("Farm 50 MW [%]", "profile", [0.04, 0.04]),
        ("MW", "price", [4, 4]),
        ("air (°F)", "outdoor_c", [-140 / 9] * 2),
        ("yield [%]", "profile", [0.04, 0.04]),
        ("yield [kWh]", "profile", [8, 8]),
        ("sun (W/m²)", "profile", [4, 4]),
    ],
)
def test_the_unit_in_the_header_is_converted_to_that_of_the_key(read, name, key, expected):
    text = f"t,{name}\n2024-01-02 00:00,4\n2024-01-02 00:30,4\n"
    assert read(text, periods=2, minutes=15, key=key) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("Elspot Prices in öre/kWh\nt,v\n2024-01-02 00:00,4\n", 40),
        ("Unit:,EUR/kWh\nt,v\n2024-01-02 00:00,4\n", 4000),
        ("t,v,Unit\n2024-01-02 00:00,4,ct/kWh\n", 40),
        ("Prices (ct/kWh)\nt,v [EUR/MWh]\n2024-01-02 00:00,4\n", 4),
        ("Losses (%): 14\nCapacity (MW),5\nt,v\n2024-01-02 00:00,4\n", 4),
    ],
)
def test_a_unit_may_stand_in_the_title_or_in_a_column(read, text, expected):
    assert read(text, periods=1, key="price") == pytest.approx([expected])


@pytest.mark.parametrize(
    ("name", "key", "unit", "expected"),
    [("price per kWh", "price", "ct/kWh", 5), ("yield [%]", "profile", "", 0.5)],
)
def test_a_unit_that_leaves_a_factor_of_100_open_is_asked_for(read, name, key, unit, expected):
    text = f"t,{name}\n2024-01-02 00:00,0.5\n"
    with pytest.raises(InputError, match="Set `unit`"):
        read(text, periods=1, key=key)
    assert read(text, periods=1, key=key, unit=unit) == pytest.approx([expected])


@pytest.mark.parametrize("midnight", ["02 24:00", "02 00:00"])
def test_a_meters_day_that_closes_with_midnight_is_stamped_by_ends(read, midnight):
    text = hours("2024-01-02 01:00", 24).replace("03 00:00", midnight)
    assert read(text, periods=24) == list(range(24))


def test_a_unit_is_never_converted_twice_or_into_another_quantity(read):
    text = "t,load\n,kW\n2024-01-02 00:00,4\n"
    with pytest.raises(InputError, match="would do that again"):
        read(text, periods=1, key="need_mw", scale=0.001)
    assert read(text, periods=1, key="need_mw", scale=0.001, unit="") == [0.004]
    with pytest.raises(InputError, match="is in kW, but this key is in money/MWh"):
        read(text, periods=1, key="price")


def test_kelvins_without_a_unit_are_not_taken_for_the_weather(read):
    text = "t,t2m\n2024-01-02 00:00,280.15\n"
    with pytest.raises(InputError, match=r"280\.15 °C for PTU 1"):
        read(text, periods=1, key="outdoor_c")
    assert read(text, periods=1, key="outdoor_c", unit="K") == pytest.approx([7])


def test_value_columns_are_those_without_times_or_filters(tmp_path):
    text = "area,from,to,a,b\nNL,2024-01-02 00:00,2024-01-02 01:00,1,2\n"
    (tmp_path / "in.csv").write_text(text)
    spec = FileSeries(file=str(tmp_path / "in.csv"), where={"area": "NL"})
    assert value_columns(spec) == ["a", "b"]


def test_a_daily_energy_is_spread_over_the_true_length_of_its_day(read):
    text = "day,MWh\n2024-10-26,48\n2024-10-27,75\n"
    assert read(text, "2024-10-26", 49, key="need_mw") == pytest.approx([2] * 24 + [3] * 25)


def test_a_filled_spring_hour_is_left_out(read):
    text = "t,v\n2024-03-31 01:00,1\n2024-03-31 02:00,{}\n2024-03-31 03:00,3\n"
    assert read(text.format(1), "2024-03-31T01:00", 2) == [1, 3]
    assert read(text.format(2), "2024-03-31T01:00", 2, timezone="Europe/Berlin") == [1, 3]


def test_a_shuffled_autumn_hour_without_offsets_is_refused(read):
    rows = [f"2024-10-27 0{hour}:00,{value}" for value, hour in enumerate([2, 1, 3, 2])]
    with pytest.raises(InputError, match="no order that tells which is the earlier"):
        read("\n".join(["t,v", *rows]), "2024-10-27T01:00", 4)


def test_a_workbook_with_several_tables_needs_a_sheet(tmp_path):
    book, file = openpyxl.Workbook(), str(tmp_path / "in.xlsx")
    book.active.append(["Read me first"])
    for name, price in (("NL", 1.234), ("BE", "=1+1")):
        sheet = book.create_sheet(name)
        sheet.append(["date", "time", "price"])
        sheet.append([datetime(2024, 1, 2), time(0), price])
    book.save(file)
    with pytest.raises(InputError, match="the formula in C2 has no stored result"):
        read_series(FileSeries(file=file), horizon(periods=1))
    sheet["C2"] = 2
    book.save(file)
    with pytest.raises(InputError, match='the sheets "NL", "BE": set `sheet`'):
        read_series(FileSeries(file=file), horizon(periods=1))
    assert read_series(FileSeries(file=file, sheet="nl"), horizon(periods=1)) == [1.234]


def test_synthetic_shares_stay_in_range_all_year():
    year = horizon(days=366, ptu_minutes=60)
    for kind in ("pv", "wind", "load"):
        assert 0 <= synthetic(kind, year).min() < synthetic(kind, year).max() <= 1


def test_forecast_errors_have_the_stated_spread_and_memory():
    errors = Draws(horizon(days=300), 3, error_hours=1).errors(0.2, "wind")
    assert errors.std() == pytest.approx(0.2, rel=0.05)
    assert np.corrcoef(errors[4:], errors[:-4])[0, 1] == pytest.approx(np.exp(-1), abs=0.04)


@pytest.mark.parametrize("day", ["2024-03-31", "2024-10-27"])
def test_a_local_time_comes_once_a_day_when_the_clock_changes(day):
    assert horizon(day).ending_at([time(2), time(0)]).sum() == 2
