"""A unit, a zone or a layout is read rightly, or refused with an entry that reads it rightly."""

import tomllib
from datetime import datetime, timedelta

import openpyxl
import pytest

from flexcosim import InputError, inspect
from flexcosim.sims.horizon import Time, make_horizon
from flexcosim.sims.readers.keys import FileSeries
from flexcosim.sims.scenario.series import read_series

START = datetime(2024, 1, 16)


class Reader:
    """Reads two hours in Amsterdam, from text or from a workbook."""

    def __init__(self, file):
        self.file, self.notes = file, ""

    def __call__(self, content, key="", start=START, periods=2, **keys):
        if isinstance(content, str):
            self.file.write_text(content, "utf-8")
        else:
            content.save(self.file)
        time = Time(start=start, timezone="Europe/Amsterdam", periods=periods, ptu_minutes=60)
        spec, record = FileSeries(**{"file": str(self.file), **keys}), {}
        values = read_series(spec, make_horizon(time), key, record).tolist()
        self.notes = " ".join(record["notes"])
        return pytest.approx(values)

    def as_told(self, message, content, key="", start=START, option=0, **keys):
        """Expects a refusal, and reads the file with the entry that it prints."""
        with pytest.raises(InputError, match=message) as refusal:
            self(content, key, start, **keys)
        entry = str(refusal.value).splitlines()[1:][option]
        return self(content, key, start, **tomllib.loads(f"entry = {entry}")["entry"])


@pytest.fixture
def read(tmp_path):
    return Reader(tmp_path / "in")


def rows(header, *cells, minutes=30):
    stamps = (START + timedelta(minutes=minutes * i) for i in range(len(cells)))
    lines = (f"{stamp:%Y-%m-%d %H:%M},{cell}\n" for stamp, cell in zip(stamps, cells, strict=True))
    return f"t,{header}\n" + "".join(lines)


def use(header="v", extra=""):
    """Holds 3 kWh in the first hour and 7 in the second."""
    return rows(header, *(f"{value}{extra}" for value in (2, 1, 4, 3)))


IN_MW = [0.003, 0.007]


@pytest.mark.parametrize(
    "text",
    [
        "Pump house\nkWh\n" + use(),
        "Measured in;kWh\n" + use().replace(",", ";"),
        use() + "All values in kWh\n",
        use("v,channel", ",Import (kWh)"),
        use("v,variable", ",import_kwh"),
        use("v,measure,meter", ",KWH,4711"),
        use("KWH/hh"),
        use("v [kW·h]"),
        use("kW-hr"),
        use("V [K Wh]"),
        use("kWh per half hour"),
        use("v [kWh/30min]"),
        use("v (kilowatt-hours)"),
    ],
)
def test_a_unit_that_can_only_be_the_columns_is_read(read, text):
    assert read(text, "need_mw", column="v" if "meter" in text else None) == IN_MW


def test_the_unit_is_that_of_the_label_that_where_picks(read):
    text = use("v,what", ",Energy (kWh)") + use("v,what", ",Peak (W)")
    assert read(text, "need_mw", where={"what": "Energy (kWh)"}) == IN_MW
    assert read(text, "need_mw", where={"what": "Peak (W)"}) == [1.5e-6, 3.5e-6]


@pytest.mark.parametrize(
    "text",
    [
        use("v,export [kWh]", ",1"),
        "# w: export in kWh\n" + use("v,w", ",1"),
        "Readings are kWh throughout\n" + use(),
        use() + "Total (kWh),10\n",
        "site,quantity\n7,kWh\n" + use(),
        use("v kWh/slot"),
        use("vkwh30"),
        "kWh\n" + rows("v,w", "2,5", "1,6", "4,7", "3,9"),
        rows("v,remark", "2,", "1,meter now counts kWh again", "4,", "3,"),
    ],
)
def test_any_other_unit_in_the_file_is_asked_about(read, text):
    assert read.as_told("speaks of kWh", text, "need_mw", column="v") == IN_MW
    assert read(text, "need_mw", column="v", unit="") == [1.5, 3.5]
    assert read(text, "need_mw", column="v", scale=0.002) == IN_MW
    with pytest.raises(InputError, match="Set `unit`"):
        read(text, "need_mw", column="v", scale=40)


@pytest.mark.parametrize(
    ("text", "key"),
    [
        (use("v [kVA]"), "need_mw"),
        (use("v [MJ]"), "need_mw"),
        (use("v,country", ",KW"), "need_mw"),
        (use("v [kW],unit", ",kWh"), "need_mw"),
        ("Load in kW\n" + use("v,channel", ",Import (kWh)"), "need_mw"),
        (use("v (ct)"), "price"),
        (use("v,other [ct/kWh]", ",1"), "price"),
        (use("v,dew point (°F)", ",1"), "outdoor_c"),
        (use("v,other [%]", ",1"), "profile"),
    ],
)
def test_a_unit_that_is_in_doubt_is_never_passed_over(read, text, key):
    assert read.as_told("Set `unit`", text, key, option=-1, column="v") == [1.5, 3.5]


@pytest.mark.parametrize(
    ("text", "key"),
    [
        (use("v,other [MW]", ",1"), "need_mw"),
        (use("v,sun (W/m²),price [ct/kWh]", ",1,1"), "need_mw"),
        ("Site at 4.9 W\n" + use(), "need_mw"),
        (use("v,channel", ",Import (kWh)"), "price"),
    ],
)
def test_a_unit_that_would_change_nothing_needs_no_key(read, text, key):
    assert read(text, key, column="v") == [1.5, 3.5]
    assert ("Values are taken to be in MW" in read.notes) == (key == "need_mw")


def test_a_scale_that_already_converts_a_labels_unit_is_applied_once(read):
    text = use("v,channel", ",Import (kWh)")
    assert read(text, "need_mw", scale=0.002) == IN_MW
    assert read.as_told("may do that again", text, "need_mw", option=1, scale=10) == [0.03, 0.07]


def test_an_energy_for_another_time_than_its_row_is_asked_about(read):
    text = use("v [kWh/day]")
    assert read.as_told("another length", text, "power_kw") == [1.5 / 24, 3.5 / 24]
    assert read.as_told("another length", text, "power_kw", option=1) == [3, 7]


@pytest.mark.parametrize("place", ["format", "title", "sheet"])
def test_a_workbook_may_show_its_unit_outside_the_cells(read, place):
    book = openpyxl.Workbook()
    for line in use().splitlines():
        stamp, value = line.split(",")
        book.active.append([stamp, int(value) if value.isdecimal() else value])
    if place == "format":
        book.active["B2"].number_format = '0.0 "kWh"'
    elif place == "title":
        book.active.title = "Import kWh"
    else:
        book.create_sheet("About").append(["Unit", "kWh"])
    assert read.as_told("speaks of kWh", book, "need_mw") == IN_MW


HOURS = rows("v", *range(12), minutes=60)
EIGHT = START + timedelta(hours=8)  # this is 07:00 UTC


@pytest.mark.parametrize(
    ("text", "first"),
    [
        ("Site,Time Zone,Height\nx,-5,310\n" + HOURS, 2),
        ("TZ,+3\n" + HOURS, 10),
        ("TZ,Etc/GMT+5\n" + HOURS, 2),
        ("Time zone: UTC\N{MINUS SIGN}5\n" + HOURS, 2),
        ("UTC offset: -05:00\n" + HOURS, 2),
        ("Site,Time zone\nx,America/Chicago\n" + HOURS, 1),
        ("Times are Greenwich Mean Time\n" + HOURS, 7),
        (rows("v,Site_Time_Zone", *(f"{i},-05:00" for i in range(12)), minutes=60), 2),
        ("Time zone: local\n" + HOURS, 8),
        ("Time zone: Amsterdam\n" + HOURS, 8),
        ("Auction 2024, CET\n" + HOURS, 8),
        ("Lastgang (Ist)\n" + HOURS, 8),
        (rows("v,load_est,HB_WEST", *(f"{i},est,Asia/Pacific" for i in range(12)), minutes=60), 8),
    ],
)
def test_a_zone_is_read_wherever_it_is_declared(read, text, first):
    assert read(text, start=EIGHT, column="v") == [first, first + 1]


@pytest.mark.parametrize(
    ("text", "first"),
    [
        ("Load of 2024 (UTC)\n" + HOURS, 7),
        (HOURS + "Stamps are GMT\n", 7),
        ("From 2024-01-16T00:00Z to 2024-01-17T00:00Z\n" + HOURS, 7),
        (rows("v,basis", *(f"{i},UTC" for i in range(12)), minutes=60), 7),
        ("Time zone: Eastern\n" + HOURS, 2),
        ("Central Standard Time\n" + HOURS, 1),
        (rows("v,clock", *(f"{i},MST" for i in range(12)), minutes=60), 0),
    ],
)
def test_any_other_zone_in_the_file_is_asked_about(read, text, first):
    assert read.as_told("Set `timezone`", text, start=EIGHT) == [first, first + 1]


@pytest.mark.parametrize("above", ["Time zone,7\n", "Zone,Time Zone,Local Time Zone\nx,0,-6\n"])
def test_an_unclear_offset_is_settled_by_a_fixed_one(read, above):
    with pytest.raises(InputError, match="leaves its zone open"):
        read(above + HOURS, start=EIGHT)
    assert read(above + HOURS, start=EIGHT, timezone="UTC-06:00") == [1, 2]


@pytest.mark.parametrize("text", ["UTC+05:30\n" + HOURS, "t (SGT)" + HOURS[1:], "No DST\n" + HOURS])
def test_a_zone_that_is_not_understood_is_not_passed_over(read, text):
    with pytest.raises(InputError, match="leaves its zone open"):
        read(text)


def test_a_windows_zone_is_no_fixed_offset(read):
    text = "Time zone: (UTC+01:00) Amsterdam\n" + HOURS.replace("-01-", "-07-")
    assert read(text, start=EIGHT.replace(month=7)) == [8, 9]
    with pytest.raises(InputError, match="leaves its zone open"):
        read(text.replace("Amsterdam", "Sarajevo"), start=EIGHT.replace(month=7))


def test_the_zone_of_the_exports_own_time_is_noted(read):
    assert read("Made 2024-05-06 09:00 UTC\n" + HOURS, start=EIGHT) == [8, 9]
    assert "Times are in Europe/Amsterdam: set `timezone`" in read.notes


def test_a_column_in_utc_shows_that_the_local_one_is_not_in_the_scenarios_zone(read):
    text = rows("utc,v", *(f"2024-01-16 {i + 5:02}:00,{i}" for i in range(12)), minutes=60)
    assert read.as_told("has other times under", text, start=EIGHT, time_column="t") == [2, 3]


def beside(header, between=","):
    """Holds half hours on the left, and two days on the right."""
    days = ["2024-01-16,48", "2024-01-17,72", ",", ","]
    left = use().splitlines()[1:]
    return "\n".join([header, *(a + between + b for a, b in zip(left, days, strict=True))])


def test_a_column_goes_with_the_times_of_its_own_table(read):
    text, late = beside("t,MWh,t,MWh"), START + timedelta(hours=23)
    assert read(text, "need_mw", column="MWh #1") == [3, 7]
    assert read(text, "need_mw", late, column="MWh #2") == [2, 3]
    assert read(text, "need_mw", late, column="MWh #2", time_column="t #2") == [2, 3]
    with pytest.raises(InputError, match="has no values under"):
        read(text, column="MWh #2", first_line=4)
    remarked = text.replace("\n", ",remark\n") + ",remark"
    assert read(remarked, "need_mw", late, column="MWh #2") == [2, 3]
    assert read.as_told("side by side", text, "need_mw", late, option=1) == [2, 3]
    keys = {"column": "MWh #2", "time_column": "t #1"}
    assert read.as_told("different tables", text, "need_mw", late, **keys) == [2, 3]
    assert read(beside("t,a,,day,b", ",,"), start=late, column="b") == [48, 72]
    text = beside("t,a,day,b")
    assert read.as_told("set `time_column`", text, start=late, option=1, column="b") == [48, 72]
    assert read.as_told("set `time_column`", text, column="a") == [1.5, 3.5]


def test_tables_of_one_length_are_told_apart_too(read):
    text = "a,t,b,t\n" + "".join(
        f"{i},2024-01-16 0{i // 2}:{i % 2 * 3}0,{10 + i},2024-01-16 0{i}:00\n" for i in range(4)
    )
    assert read(text, column="a") == [0.5, 2.5]
    assert read(text, column="b") == [10, 11]
    text = "day,time,a,time,b\n" + "".join(f"2024-01-16,0:{i}0,1,{i}:00,{i}\n" for i in range(4))
    assert read.as_told("set `time_column`", text, option=1, column="b") == [0, 1]


@pytest.mark.parametrize("stamp", ["00:36:27", "00:45"])
def test_a_stray_row_without_a_value_shortens_no_other(read, stamp):
    text = use("kWh") + f"2024-01-16 {stamp},Null\n"
    assert read(text, "need_mw") == IN_MW
    assert read(text, "need_mw", fill="previous") == IN_MW
    assert "between two regular stamps were left out: 1, from line 6" in read.notes


def test_empty_rows_of_a_finer_step_stay_gaps(read):
    with pytest.raises(InputError, match="no value for PTU 1"):
        read(rows("v", 1, "", 2, "", 3, "", 4, ""))


@pytest.mark.parametrize("factor", [1, 1000])
def test_use_beside_its_counter_is_not_placed_by_default(read, factor):
    totals = zip((90, 92, 93, 97, 100), ("", 2, 1, 4, 3), strict=True)
    text = rows("index,v", *(f"{factor * total},{value}" for total, value in totals))
    assert read.as_told("is the rise of", text, column="v") == [1.5, 3.5]
    ahead = rows("index,v", "90,2", "92,1", "93,4", "97,3", "100,8")
    assert read(ahead, column="v") == [1.5, 3.5]


def test_a_remark_may_stand_under_no_name_but_a_number_may_not(read):
    text = rows("v,,", "2,,", "1,guessed,", "4,,", "3,,")
    assert read(text) == [1.5, 3.5]
    for damaged in (text.replace("guessed", "5"), text.replace("1,guessed", "1,guessed,")):
        with pytest.raises(
            InputError, match=r"line 3, has . cells, but the header on line 1 names 2"
        ):
            read(damaged)


@pytest.mark.parametrize(
    "form",
    ["kl. {0:02}-{1:02}", "{0:02}-{1:02}", "{0:02}:00-{1:02}:00", "um {0}:00 Uhr", "klo {0}"],
)
@pytest.mark.parametrize("count", [3, 24])
def test_an_hour_or_a_range_may_follow_the_date(read, form, count):
    lines = (f"16.01.2024 {form.format(i, (i + 1) % 24)};{i + 1}\n" for i in range(count))
    assert read("t;v\n" + "".join(lines)) == [1, 2]


def test_offsets_that_change_with_the_clock_are_no_ranges(read):
    text = "t,v\n2024-03-10 01:00-08:00,1\n2024-03-10 03:00-07:00,2\n"
    assert read(text, start=datetime(2024, 3, 10, 10)) == [1, 2]


def test_blocks_are_joined_skipped_or_chosen(read):
    first, empty = "Meter,in\n" + use(), rows("v", *"----")
    assert read(first + "Meter,in\n" + empty) == [1.5, 3.5]
    assert "come again on line 8" in read.notes
    assert read("Meter,out\n" + empty + first) == [1.5, 3.5]
    assert "Those without values were skipped" in read.notes
    both = "Import in kWh\n" + use() + "Export in Wh\n" + rows("v", 5, 5, 6, 6)
    assert read.as_told("Choose one", both, "need_mw") == IN_MW
    assert read.as_told("Choose one", both, "need_mw", option=1) == [1e-5, 1.2e-5]


@pytest.mark.parametrize(
    ("mark", "key"), [("-999", "outdoor_c"), ("-999.0", "outdoor_c"), ("x", "")]
)
def test_a_mark_for_gaps_can_be_stated(read, mark, key):
    text = rows("v", 2, mark, 4, 3)
    assert read.as_told("set `gaps`", text, key, fill="linear") == [2.5, 3.5]


def test_a_mark_after_the_run_ends_what_is_known_of_the_weather(tmp_path):
    (tmp_path / "in").write_text(rows("v", 2, 3, -999, 5, minutes=60))
    horizon = make_horizon(Time(start=START, timezone="UTC", periods=1, ptu_minutes=60)).extended(3)
    assert read_series(FileSeries(file=str(tmp_path / "in")), horizon, "outdoor_c").tolist() == [
        2,
        3,
    ]


def test_columns_may_be_set_apart_by_spaces_and_dates_lack_their_year(read):
    lines = (f" 1 16 {hour:2}  {hour + 40:5.1f}  80\n" for hour in range(1, 25))
    text = "A typical year\nair: in °F\n\nMM DD HH  air  rh\n-----\n" + "".join(lines)
    start, message = START.replace(year=2031), "spaces.* without a year"
    assert read.as_told(message, text, "outdoor_c", start, column="air") == [5, 50 / 9]
    assert read("YY MM DD hh mm v\n24 01 16 00 00 1\n24 01 16 01 00 2\n") == [1, 2]


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("t,v\n160124 00h,1\n160124 01h,2\n", {"time_format": "%d%m%y %Hh"}),
        (
            "n,v,h\n16,1,0\n16,2,1\n",
            {"time_column": ["n", "h"], "time_format": "%j %H", "year": 2024},
        ),
        (
            "2024,1,16,0,1\n2024,1,16,1,2\n",
            {"header_line": 0, "time_column": list("1234"), "time_format": "%Y %m %d %H"},
        ),
        (
            "a,b,c,v\n2024-01-16,09:00,00:00,1\n2024-01-16,09:30,01:00,2\n",
            {"time_column": ["a", "c"]},
        ),
        ("day,b,c,v\n2024-01-16,09:00,00:00,1\n2024-01-16,09:30,01:00,2\n", {"time_column": "c"}),
        (
            rows("v\nid,77\nkind,mean", 1, 2, minutes=60) + "2024-01-16,3,4,5\n",
            {"header_line": 1, "first_line": 4, "last_line": 5},
        ),
        ("t|v\n2024-01-16 00:00|1\n2024-01-16 01:00|2\n", {"delimiter": "|"}),
    ],
)
def test_a_layout_can_be_stated_by_keys(read, text, keys):
    assert read(text, **keys) == [1, 2]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"time_format": "%d.%m.%Y"}, r'line 2: "2024-01-16 00:00" .* does not fit time_format'),
        ({"time_format": "%d %d"}, "without a year"),
        ({"time_format": "%Y %Y"}, "does not fit time_format"),
        ({"time_column": ["t", "v"]}, "are not a date and a time of day"),
        ({"header_line": 9}, "has no rows"),
        ({"first_line": 4, "last_line": 3}, "has no rows"),
        ({"delimiter": ";"}, "has no time stamp"),
    ],
)
def test_keys_that_do_not_fit_the_file_are_refused(read, keys, message):
    with pytest.raises(InputError, match=message):
        read(use(), **keys)


def test_inspect_prints_the_entry_too(tmp_path):
    (tmp_path / "in.csv").write_text(use('a,"b ""x"""', ",1"))
    with pytest.raises(InputError) as refusal:
        inspect(tmp_path / "in.csv", timezone="UTC")
    entry = tomllib.loads("entry = " + str(refusal.value).splitlines()[2])["entry"]
    assert entry == {"file": str(tmp_path / "in.csv"), "timezone": "UTC", "column": 'b "x"'}
