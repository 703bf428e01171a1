"""A series that is written in any mix of forms reads back equal."""

import csv
import io
import random
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from itertools import pairwise
from zoneinfo import ZoneInfo

import numpy as np
import openpyxl
import pytest

from flexcosim import InputError
from flexcosim.sims.horizon import Time, make_horizon
from flexcosim.sims.readers.keys import FileSeries
from flexcosim.sims.scenario.series import read_series

DAYS = {  # each is followed by one more: most cross a clock change
    "Europe/Berlin": ["2024-03-30", "2024-10-26", "2021-10-31", "2025-09-30", "2023-12-31"],
    "Europe/London": ["2022-03-27", "2022-10-29"],
    "America/Los_Angeles": ["2021-03-13", "2019-11-02"],
    "Australia/Sydney": ["2024-04-06", "2024-10-05"],
    "Asia/Kolkata": ["2024-02-28"],
}
DATES = ["%Y-%m-%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%y", "%d-%m-%Y", "%b %d, %Y", "%d %B %Y"]
CLOCKS = ["%H:%M", "%H:%M:%S", "%I:%M %p"]
LAYOUTS = [
    "offset",
    "utc",
    "local",
    "interval",
    "from to",
    "date time",
    "date span",
    "end",
    "count",
]
QUARTER = timedelta(minutes=15)


def intervals(rng, horizon, layout):
    """Hours, quarters, or hours and then quarters from the second day."""
    second_day = horizon.days()[1][0]
    switch = rng.choice([0, len(horizon)] + [second_day] * (layout != "count"))
    cuts = [*range(0, switch, 4), *range(switch, len(horizon) + 1)]
    first = horizon.starts[0].to_pydatetime()
    return [(first + a * QUARTER, first + b * QUARTER) for a, b in pairwise(cuts)]


def time_cells(layout, start, end, zone, day, clock):
    a, b, full = start.astimezone(zone), end.astimezone(zone), f"{day} {clock}"
    midnight = a.replace(hour=0, minute=0, fold=0).astimezone(UTC)
    return {
        "offset": {"time": a.isoformat()},
        "utc": {"Time (local)": f"{a:{full}}", "Time (UTC)": f"{start:{full}}"},
        "local": {"time": f"{a:{full}}"},
        "interval": {"MTU": f"{a:{full}} - {a + (end - start):{full}}"},
        "from to": {"Datum von": f"{a:{full}}", "Datum bis": f"{b:{full}}"},
        "date time": {"Date": f"{a:{day}}", "Time of day": f"{a:{clock}}"},
        "date span": {"Date": f"{a:{day}}", "Hours": f"{a:%H:%M} - {b:%H:%M}"},
        "end": {"Interval end": f"{b:{full}}"},
        "count": {"Date": f"{a:{day}}", "Period": str((start - midnight) // (end - start) + 1)},
    }[layout]


def write(rng, path, rows, names):
    comma, group = rng.random() < 0.5, rng.choice(["", ",", "\N{NO-BREAK SPACE}"])
    marks = str.maketrans(",.", ".,") if comma else {}

    def text(cell):
        return (
            f"{cell:,.2f}".replace(",", group).translate(marks) if isinstance(cell, float) else cell
        )

    above = rng.choice([[], [["Prices, hourly"], []], [["Exported", "2024-05-06"], ["Rows", "9"]]])
    below = rng.choice(
        [[], [[], ["Source: an exchange"]], [["Total", *[""] * (len(names) - 2), "1"]]]
    )
    rows.insert(rng.randrange(len(rows)), [""] * len(names))
    table = [*above, names, *rows, *below]
    if rng.random() < 0.12:
        book = openpyxl.Workbook()
        for row in table:
            book.active.append(row)
        book.save(path)
        return
    quoting, out = rng.choice([csv.QUOTE_ALL, csv.QUOTE_MINIMAL]), io.StringIO()
    writer = csv.writer(out, delimiter=rng.choice(",;\t"), quoting=quoting, lineterminator="\n")
    writer.writerows([text(cell) for cell in row] for row in table)
    lines = out.getvalue().splitlines()
    if rng.random() < 0.2:
        lines = ['"' + line.replace('"', '""') + '"' for line in lines]
    content = rng.choice(["\n", "\r\n", "\r"]).join(lines)
    content = rng.choice([str, str.upper, str.lower])(content)
    encoding = rng.choice(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
    path.write_bytes(content.encode(encoding))


def random_file(seed, path):
    """The file's keys, the horizon, and the power in each of its PTUs."""
    rng = random.Random(seed)
    zone, layout = rng.choice(list(DAYS)), rng.choice(LAYOUTS)
    start = datetime.fromisoformat(rng.choice(DAYS[zone]))
    horizon = make_horizon(Time(start=start, timezone=zone, days=2))
    day, clock, unit = rng.choice(DATES), rng.choice(CLOCKS), rng.choice(["MW", "kW", "MWh"])
    areas = rng.choice([["Süd"], ["Süd", "Nord"]])
    rows, expected = [], []
    for begin, end in intervals(rng, horizon, layout):
        value, quarters = rng.randrange(-99_999, 999_999) / 100, (end - begin) // QUARTER
        expected += [value * {"MW": 1, "kW": 1e-3, "MWh": 4 / quarters}[unit]] * quarters
        times = time_cells(layout, begin, end, ZoneInfo(zone), day, clock)
        for area in areas * (2 if rng.random() < 0.05 else 1):
            rows.append([*times.values(), area, value if area == "Süd" else 0.5])
    order = rng.choice(["forward", "backward", "shuffled"])
    if order == "shuffled" and layout in ("offset", "utc", "count"):
        rng.shuffle(rows)
    rows = rows[::-1] if order == "backward" else rows
    names = [*times, "Area", f"Net load [{unit}]"]
    if rng.random() < 0.3:
        names[-1] = "Net load"
        rows.insert(0, [*[""] * (len(names) - 1), unit])
    write(rng, path, rows, names)
    keys = {"where": {"area": "Süd"}} if len(areas) > 1 else {}
    if start.day < 12 and "%b" not in day.lower():
        keys["date_order"] = "month-first" if day.startswith("%m") else "day-first"
    return FileSeries(file=str(path), **keys), horizon, expected


def test_any_mix_of_forms_reads_back_equal(tmp_path):
    for seed in range(120):
        spec, horizon, expected = random_file(seed, tmp_path / f"{seed}.csv")
        assert read_series(spec, horizon, "need_mw") == pytest.approx(expected, rel=1e-12), seed


def test_a_damaged_file_is_read_or_refused_and_never_ends_in_a_traceback(tmp_path):
    read = 0
    for seed in range(50):
        rng, path = random.Random(seed), tmp_path / "in.csv"
        spec, horizon, _ = random_file(seed, path)
        raw = bytearray(path.read_bytes())
        for _ in range(rng.randrange(1, 4)):
            at = rng.randrange(min(len(raw), rng.choice([200, len(raw)])))
            raw[at : at + rng.choice([0, 1, 2, 30])] = rng.choice(
                [b"", b"9", b'"', b"\n", b";", b"-"]
            )
        path.write_bytes(raw)
        with suppress(InputError):
            assert np.isfinite(read_series(spec, horizon, "need_mw")).all()
            read += 1
    assert 0 < read < 50
