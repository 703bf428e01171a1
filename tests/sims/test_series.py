from datetime import datetime, time

import numpy as np
import pytest

from flexcosim import InputError
from flexcosim.sims.scenario.base import FileSeries
from flexcosim.sims.scenario.horizon import make_horizon
from flexcosim.sims.scenario.schema import Time
from flexcosim.sims.scenario.series import read_series
from flexcosim.sims.scenario.synthetic import synthetic
from flexcosim.sims.world.draws import Draws

CLEAN = "time,price\n2024-01-02 00:00,1.5\n2024-01-02 01:00,-2\n2024-01-02 02:00,30.25\n"


def horizon(start="2024-01-02", **keys):
    return make_horizon(
        Time(start=datetime.fromisoformat(start), timezone="Europe/Amsterdam", **keys)
    )


@pytest.fixture
def read(tmp_path):
    def read(text, start="2024-01-02", periods=3, minutes=60, encoding="utf-8", **spec):
        (tmp_path / "in.csv").write_bytes(text.encode(encoding))
        span = horizon(start, periods=periods, ptu_minutes=minutes)
        return read_series(FileSeries(file=str(tmp_path / "in.csv"), **spec), span).tolist()

    return read


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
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
        (CLEAN.replace("2024-01-02", "02/01/2024"), "has no time stamp in the form"),
        (CLEAN + "2024-03-31 02:00,1\n", "does not exist in Europe/Amsterdam"),
        (CLEAN.split("\n", 1)[1], "has no header"),
        ("Day-ahead prices\n" + CLEAN, "line 1: .* Remove any lines above the header"),
        (CLEAN.replace("30.25", '"1,030.25"'), "line 4: .* Remove thousands separators"),
        ("", "has no rows"),
    ],
)
def test_what_could_be_misread_is_refused(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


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
