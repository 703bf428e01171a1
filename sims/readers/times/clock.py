"""Finds the columns that say when each row of a series holds, and reads them."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime, time, timedelta, tzinfo

from flexcosim.sims.errors import InputError
from flexcosim.sims.readers.entries import Unsettled, either
from flexcosim.sims.readers.keys import FileSeries
from flexcosim.sims.readers.tables.stamps import Span, Stamp, parse_span
from flexcosim.sims.readers.tables.table import TextTable, quoted
from flexcosim.sims.readers.times.dates import (
    Moment,
    date_and_time,
    holds_times,
    is_day_first,
    read_moments,
    read_spans,
)
from flexcosim.sims.readers.times.interval_ends import STAMPED, midnight_closes_day, shows_ends
from flexcosim.sims.readers.times.zones import (
    ANY_ZONE,
    Zone,
    choose_zone,
    instants,
    is_utc,
    named_zone,
    words,
)

_START = re.compile(r"start|begin|\b(from|von|van|anfang)\b")
_END = re.compile(
    r"end ?(time|date)|(interval|period)end|\b(end|ende|ending|stop|to|bis|tot|until)\b"
)
_LOCAL = re.compile(r"\b(lo[ck]a+l|orts)")
HOUR = re.compile(r"\b(hours?|hh|hr|he|stunde|uur|heure|hora|ora)\b|^h$")
PERIOD = re.compile(r"\b(period|periodo|ptu|pte|isp|mtu|quarter|interval)\b|settlementperiod")
_DAY = timedelta(days=1)


@dataclass(frozen=True)
class Clock:
    columns: list[int]  # the one that is read first, then all others that hold times
    zone: Zone
    moments: list[Moment]  # by row
    ends: list[Moment] | None = None
    length: int | None = None  # of every row in seconds, if they are numbered within the day
    marks_end: bool = False


def read_clock(table: TextTable, whole: TextTable, spec: FileSeries, default: tzinfo) -> Clock:
    """`whole` is the table before `where`: any of its dates may show the order of day and month."""
    columns = [column for column in range(len(table.header)) if holds_times(table, column)]
    first = {column: _first_span(table, column) for column in columns}
    dated = [column for column in columns if first[column][0].day]
    if not dated and spec.time_column is None:
        raise InputError(
            f"{table.path}, line {table.lines[0]}, has no time stamp such as 2024-01-02 16:00, but "
            f"{quoted(table.rows[0], 6)}. Name the columns of its times in `time_column`, and "
            'say how they are written with `time_format`, as in "%d%m%y %Hh%M".'
        )
    named = [] if spec.time_column is None else table.columns(spec.time_column)
    main = _local_or_not(table, dated, first, named, spec, default)
    used = date_and_time(table, named) if named else [main] if main is not None else []
    used = used or [_main_column(table, dated, first)]
    day_first = is_day_first(whole, dated, spec.date_order)
    main = used[0]
    moments, ends = read_moments(table, used, day_first)
    others = [column for column in columns if column != main]
    by_day = bool(used[1:]) or (ends is None and all(m.wall.time() == time() for m in moments))
    pool = [column for column in others if column not in dated] if by_day else dated
    if by_day and pool and not used[1:]:
        used.append(_main_column(table, pool, first))
        moments, ends = read_moments(table, used, day_first)
    closing = [
        c for c in pool if c not in used and is_end(table, c) and not is_end(table, used[-1])
    ]
    if ends is None and closing and (end := _partner(table, used[-1], closing, first)) is not None:
        pair = date_and_time(table, [end]) if by_day else [end]
        ends, _ = read_moments(table, [main, end] if by_day and not pair[1:] else pair, day_first)
    local = any(moment.offset is None for moment in moments)
    zone = choose_zone(table, used[::-1], spec.timezone, default, needed=local)
    if local and zone.source == "the default":
        _check_other_clocks(table, [c for c in dated if c not in used], moments, zone, day_first)
    stamped = spec.stamped or ("end" if is_end(table, used[-1]) else "start")
    clock = Clock([main, *others], zone, moments, ends, marks_end=ends is None and stamped == "end")
    if by_day and not pool:
        return _numbered(table, clock, spec)
    if ends is not None or spec.stamped == "start":
        return clock
    walls = [moment.wall for moment in moments]
    if midnight_closes_day(walls):
        moments = [m._replace(wall=m.wall + _DAY * (m.wall.time() == time())) for m in moments]
    marks_end = clock.marks_end or shows_ends(table, used[-1], walls)
    return replace(clock, moments=moments, marks_end=marks_end)


def _check_other_clocks(
    table: TextTable, columns: list[int], moments: list[Moment], zone: Zone, day_first: bool
) -> None:
    """Refuses the scenario's zone if a column with a zone of its own tells other instants."""
    rows = [0, len(moments) - 1]
    for column in (c for c in columns if not is_end(table, c)):
        own, spans = (
            named_zone(table.title(column)),
            [parse_span(table.rows[r][column]) for r in rows],
        )
        if not all(
            s and s[0].seconds is not None and (own or s[0].offset is not None) for s in spans
        ):
            continue
        theirs, _ = read_moments(table.only(rows), [column], day_first)
        ahead = {
            instants(moments[row].wall, zone.info)[0]
            - instants(wall, own[0] if own else UTC, offset)[0]
            for row, (wall, offset) in zip(rows, theirs, strict=True)
        }
        if all(0 < abs(gap) <= 26 * 3600 and gap % 1800 == 0 for gap in ahead):
            raise Unsettled(
                f"{table.path} has other times under {table.listed([column])} than those that were "
                f"read in {zone.info}. Read that column, or set `timezone`.",
                [{"time_column": table.label(column)}, *ANY_ZONE],
            )


def _first_span(table: TextTable, column: int) -> Span:
    """Returns the last of the first few, since a spreadsheet may drop the time at midnight."""
    filled = [row for row, cell in enumerate(table.cells(column)) if cell][:2]
    return read_spans(table.only(filled), column)[-1]


def is_end(table: TextTable, column: int) -> bool:
    name = words(table.header[column])
    return bool(_END.search(name)) and not _START.search(name)


def _local_or_not(
    table: TextTable,
    columns: list[int],
    first: dict[int, Span],
    named: list[int],
    spec: FileSeries,
    default: tzinfo,
) -> int | None:
    """Of a column called local and one some hours off it, returns the one that is in the zone."""
    starts = [
        c
        for c in columns
        if first[c][0].offset is None and not (is_end(table, c) or named_zone(table.title(c)))
    ]
    starts.sort(key=lambda c: bool(_LOCAL.search(words(table.header[c]))))
    if [bool(_LOCAL.search(words(table.header[c]))) for c in starts] != [False, True]:
        return None
    other, local = starts
    here, there = first[local][0], first[other][0]
    if here == there or None in (here.seconds, there.seconds) or not _is_near(here, there):
        return None
    chosen = named[0] if named else None
    zone = choose_zone(table, [chosen or other], spec.timezone, default)
    if chosen is None:
        ahead = {zone.info.utcoffset(wall) for wall in _readings(here)}
        if is_utc(zone.info):
            return other
        if ahead & {timedelta(seconds=gap) for gap in _apart(here, there)}:
            return local
    elif not (
        (chosen == local and zone.stated and is_utc(zone.info))
        or (chosen == other and zone.source == "the default" and not is_utc(zone.info))
    ):
        return chosen
    raise Unsettled(
        f"{table.path} has local times under {table.listed([local])} and others under "
        f"{table.listed([other])}, which does not fit {zone.info}. Set `time_column` to one of "
        'them, and `timezone` to the zone of that one, such as "UTC" for the second.',
        [
            {"time_column": table.label(other), "timezone": "UTC"},
            {"time_column": table.label(local), **ANY_ZONE[0]},
        ],
    )


def _readings(stamp: Stamp) -> Iterator[datetime]:
    """Yields its wall-clock time, for each order of day and month that is possible."""
    for day_first in (True, False):
        with suppress(ValueError):
            yield stamp.on(day_first)


def _main_column(table: TextTable, columns: list[int], first: dict[int, Span]) -> int:
    """Picks the column that says most, but only if the rest tell the same time."""

    def rank(column: int) -> tuple[bool, ...]:
        stamp, name = first[column][0], table.title(column)
        varies = len(set(table.cells(column))) > 1
        timed = any(re.search(r"[1-9]\d?:|:[1-9]|:0[1-9]", cell) for cell in table.cells(column))
        zoned = stamp.offset is not None or named_zone(name) is not None
        in_utc = stamp.offset is not None or bool(re.search("utc|gmt", name.casefold()))
        return varies and timed, not is_end(table, column), varies, zoned, in_utc

    ranks = {column: rank(column) for column in columns}
    best = max(columns, key=ranks.__getitem__)
    rivals = [c for c in columns if ranks[c][:3] == ranks[best][:3]]
    starts = [c for c in rivals if _START.search(words(table.header[c]))]
    rivals = starts or rivals
    best = max(rivals, key=ranks.__getitem__)
    for other in columns:  # a time of publishing must not outrank the dates of delivery
        gaps = _apart(first[other][0], first[best][0])
        telling = ranks[other][2] or first[other][0].seconds is None
        if telling and gaps and not is_end(table, other) and min(map(abs, gaps)) > 38 * 3600:
            rivals = [*rivals, other] if other not in rivals and not starts else rivals
    for rival in rivals:
        local_twin = ranks[rival] < ranks[best] and _is_near(first[rival][0], first[best][0])
        if (
            first[rival][0] != first[best][0]
            and not local_twin
            and not _same_instant(first[rival][0], first[best][0])
        ):
            raise several_clocks(table, rivals)
    return best


def several_clocks(table: TextTable, columns: list[int]) -> Unsettled:
    return Unsettled(
        f"{table.path} has times under {table.listed(columns)}: set `time_column`.",
        either("time_column", map(table.label, columns)),
    )


def _apart(one: Stamp, other: Stamp) -> list[float]:
    """Returns the seconds between two wall-clock times, for each possible order of the dates."""
    found = []
    for day_first in (True, False):
        with suppress(ValueError):
            found.append((one.on(day_first) - other.on(day_first)).total_seconds())
    return found


def _is_near(one: Stamp, other: Stamp) -> bool:
    return any(abs(gap) <= 14 * 3600 and gap % 900 == 0 for gap in _apart(one, other))


def _same_instant(one: Stamp, other: Stamp) -> bool:
    if one.offset is None or other.offset is None:
        return False
    return one.offset - other.offset in _apart(one, other)


def _partner(table: TextTable, start: int, ends: list[int], first: dict[int, Span]) -> int | None:
    """Finds the column of ends that is written like the starts, and in their zone."""

    def form(column: int) -> tuple[object, ...]:
        stamp = first[column][0]
        return stamp.offset is None, stamp.seconds is None, named_zone(table.title(column))

    fitting = [end for end in ends if start in first and form(end) == form(start)]
    return next((end for end in fitting if all(table.cells(end))), None)


def _numbered(table: TextTable, clock: Clock, spec: FileSeries) -> Clock:
    """Reads dates with a column that counts hours or periods. Without one, a row is a day."""
    names = {c: words(name) for c, name in enumerate(table.header) if table.kind(c) == "number"}
    hours = [column for column, name in names.items() if HOUR.search(name)]
    counters = hours or [column for column, name in names.items() if PERIOD.search(name)]
    days = [moment.wall for moment in clock.moments]
    if not counters or (len(set(days)) == len(days) > 1):
        several = len(set(days)) > 1 or not re.search(r"\d:\d", table.rows[0][clock.columns[0]])
        ends = [Moment(wall + _DAY, offset) for wall, offset in clock.moments]
        return replace(clock, ends=ends) if several and not clock.marks_end else clock
    column = counters[0]
    counts = table.numbers(column).tolist()
    for row, count in enumerate(counts):
        if not (0 <= count <= 300 and count.is_integer()):
            raise table.fault(row, column, "is not the number of an hour or a period")
    length = 3600 if hours else _period_length(table, column, days, counts)
    base = _first_number(table, column, counts, length, spec.stamped)
    zone = choose_zone(table, [column, clock.columns[0]], spec.timezone, clock.zone.info)
    last: dict[datetime, float] = {}
    for day, count in zip(days, counts, strict=True):
        last[day] = max(last.get(day, 0), count + 1 - base)
    moments = [
        _counted(day, (count - base) * length, last[day] * length, zone.info)
        for day, count in zip(days, counts, strict=True)
    ]
    for row, (day, moment) in enumerate(zip(days, moments, strict=True)):
        if moment.wall.date() != day.date():
            raise table.fault(row, column, f"lies past the end of that day in {zone.info}")
    return Clock([*clock.columns, column], zone, moments, length=length)


def _period_length(table: TextTable, column: int, days: list[datetime], counts: list[float]) -> int:
    most = {day: count for count, day in sorted(zip(counts, days, strict=True))}
    lengths = {
        next((3600 // n for n in (1, 2, 4, 12) if 23 * n - 1 <= count <= 25 * n), None)
        for count in most.values()
    }
    if len(lengths) != 1 or (length := lengths.pop()) is None:
        raise InputError(
            f"{table.path}: {table.listed([column])} does not count whole days in periods of one "
            "length, so their times are unknown. Add a column of times."
        )
    return length


def _first_number(
    table: TextTable, column: int, counts: list[float], length: int, stamped: str | None
) -> int:
    if min(counts) == 0 and stamped != "end":
        return 0
    if stamped == "end" or max(counts) * length >= 86_400 or is_end(table, column) or length < 3600:
        return 1
    if stamped is None:
        problem = 'could count from 0 or from 1. Set `stamped` to "start" or "end"'
        raise table.fault(0, column, problem, STAMPED)
    return 0


def _counted(day: datetime, seconds: float, day_seconds: float, zone: tzinfo) -> Moment:
    """A day of 23 or 25 hours that is numbered through counts the time since midnight."""
    midnight = instants(day, zone)[0]
    true_seconds = instants(day + _DAY, zone)[0] - midnight
    if true_seconds == 86_400 or day_seconds != true_seconds:
        return Moment(day + timedelta(seconds=seconds), None)
    local = datetime.fromtimestamp(midnight + seconds, zone)
    return Moment(
        local.replace(tzinfo=None), int((local.utcoffset() or timedelta()).total_seconds())
    )
