"""Puts the rows of a series in UTC: both clock changes, and how long each row holds."""

from collections import defaultdict
from datetime import datetime, timedelta
from itertools import groupby

import numpy as np

from flexcosim.protocols.wire import Floats, Ints
from flexcosim.sims.readers.tables.table import TextTable
from flexcosim.sims.readers.times.clock import Clock
from flexcosim.sims.readers.times.dates import Moment
from flexcosim.sims.readers.times.zones import ANY_ZONE, instants

_USUAL_STEPS = (300, 600, 900, 1800, 3600)


def place(table: TextTable, clock: Clock, values: Floats, notes: list[str]) -> tuple[Ints, Ints]:
    """Returns the rows whose time exists, and that time in seconds since 1970."""
    # An end belongs to the clock that ran just before it.
    nudge = timedelta(seconds=clock.marks_end and _ends_by_old_clock(clock))
    both = np.array([instants(m.wall - nudge, clock.zone.info, m.offset) for m in clock.moments])
    early, late = both.T + nudge.seconds
    seconds = early.copy()
    repeated: dict[datetime, list[int]] = defaultdict(list)
    for row in np.flatnonzero(early < late).tolist():
        repeated[clock.moments[row].wall].append(row)
    for rows in repeated.values():
        later = _second_pass(table, clock, values, rows, early < late)
        seconds[later] = late[later]
    skipped = np.flatnonzero(early > late)
    _check_skipped(table, clock, values, skipped[~np.isnan(values[skipped])].tolist(), notes)
    kept = np.flatnonzero(early <= late)
    if not kept.size:
        raise table.fault(0, clock.columns[0], f"does not exist in {clock.zone.info}")
    if not clock.zone.stated:
        _check_spring(table, clock, kept[~np.isnan(values[kept])], seconds)
    return kept, seconds[kept]


def _check_spring(table: TextTable, clock: Clock, rows: Ints, seconds: Ints) -> None:
    """One hour missing where Europe or America skips it shows local stamps in the wrong zone."""
    stamps, first = np.unique(seconds[rows], return_index=True)
    gaps = np.diff(stamps)
    for row in rows[first[2:][(gaps[1:] == gaps[:-1] + 3600) & (gaps[:-1] <= 3600)]].tolist():
        wall, offset = clock.moments[row]
        changes = (wall.month, wall.weekday()) == (3, 6) and (8 <= wall.day <= 14 or wall.day > 24)
        if changes and offset is None and 2 <= wall.hour <= 4:
            problem = (
                f"follows a skipped hour, but the clock did not change then in {clock.zone.info}. "
                "Set `timezone` to the file's own"
            )
            raise table.fault(row, clock.columns[0], problem, ANY_ZONE)


def _ends_by_old_clock(clock: Clock) -> bool:
    """Tells whether the row before a clock change ends at 02:00 in spring and 03:00 in autumn."""
    zone, second = clock.zone.info, timedelta(seconds=1)
    walls = [moment.wall for moment in clock.moments if moment.offset is None]

    def oddness(wall: datetime) -> int:
        early, late = instants(wall, zone)
        return (early > late) - (early < late)

    edges = [(oddness(w - second), oddness(w)) for w in walls if w.minute == 0]
    return (0, 1) in edges or edges.count((-1, 0)) > edges.count((0, -1))


def _second_pass(
    table: TextTable, clock: Clock, values: Floats, rows: list[int], twice: np.ndarray
) -> list[int]:
    """Picks the rows after the clock change, of those with one stamp in the repeated hour."""
    distinct = list(dict.fromkeys(repr(values[row]) for row in rows))
    if len(distinct) == 1:
        return rows[1:]
    if len(distinct) > 2:
        return []  # they are refused as repeats that disagree
    direction = _direction(clock, values, clock.moments[rows[0]].wall, twice)
    if not direction:
        raise table.fault(
            rows[0],
            clock.columns[0],
            f"comes twice in {clock.zone.info}, and the rows are in no order that tells which is "
            "the earlier. Sort them, or add offsets",
        )
    return [row for row in rows if repr(values[row]) == distinct[direction > 0]]


def _direction(clock: Clock, values: Floats, repeated: datetime, twice: np.ndarray) -> int:
    """Returns 1 if that day's rows run forward in time, -1 if backward, and otherwise 0."""
    day = {
        (moment.wall, repr(values[row])): repeated if twice[row] else moment.wall
        for row, moment in enumerate(clock.moments)
        if moment.wall.date() == repeated.date()
    }
    walls = list(day.values())
    return (walls == sorted(walls)) - (walls == sorted(walls, reverse=True))


def _check_skipped(
    table: TextTable, clock: Clock, values: Floats, rows: list[int], notes: list[str]
) -> None:
    """A value in the skipped spring hour is filler, or else a sign of the wrong zone."""
    if not rows:
        return
    by_wall = {moment.wall: value for moment, value in zip(clock.moments, values, strict=True)}
    for row in rows if not clock.zone.stated else ():
        wall, hour = clock.moments[row].wall, timedelta(hours=1)
        if values[row] not in (by_wall.get(wall - hour), by_wall.get(wall + hour)):
            problem = f"does not exist in {clock.zone.info}. Set `timezone` to the file's own"
            raise table.fault(row, clock.columns[0], problem, ANY_ZONE)
    notes.append(
        f"Values in the hour that {clock.zone.info} skips were left out: {len(rows)}, "
        f"from line {table.lines[rows[0]]}."
    )


def stated_lengths(table: TextTable, clock: Clock, rows: Ints, starts: Ints) -> Ints | None:
    """Returns each row's length in seconds, if the file states it."""
    if clock.ends is None:
        return None if clock.length is None else np.full(rows.size, clock.length)
    lengths = np.zeros(rows.size, np.int64)
    for i, (row, start) in enumerate(zip(rows.tolist(), starts.tolist(), strict=True)):
        lengths[i] = _length(clock, clock.moments[row], clock.ends[row], start)
        if not lengths[i]:
            raise table.fault(row, clock.columns[0], "does not end after it starts")
    for last in (1, 60):  # an end may be the last second or minute within, as in 00:59
        lengths += last * (((lengths + last) % 300 == 0) & (lengths > last))
    return lengths


def _length(clock: Clock, first: Moment, end: Moment, start: int) -> int:
    """Around a clock change, exports write the end by either clock: the nearest one is meant."""
    lengths = [second - start for second in instants(end.wall, clock.zone.info, end.offset)]
    on_wall = int((end.wall - first.wall).total_seconds())
    if end.offset is None and on_wall > 0 and (on_wall <= 3600 or first.offset is not None):
        lengths.append(on_wall)
    if max(lengths) <= 0 and end.wall.date() == first.wall.date() and on_wall < 0:  # 23 - 00
        return _length(clock, first, Moment(end.wall + timedelta(days=1), end.offset), start)
    return min((length for length in lengths if length > 0), default=0)


def strays(stamps: Ints, values: Floats) -> Ints:
    """Finds rows without a value that lie off the step of the others, and so end no interval."""
    valued, empty = stamps[~np.isnan(values)], np.flatnonzero(np.isnan(values))
    if valued.size < 3 or not empty.size:
        return empty[:0]
    gaps = np.diff(valued)
    step = _finest([(gap, len(list(run))) for gap, run in groupby(gaps.tolist())], gaps)
    before = valued[np.maximum(np.searchsorted(valued, stamps[empty]) - 1, 0)]
    found = empty[(stamps[empty] - before) % step != 0]
    # Many such rows are the gaps of a finer step.
    return found if step <= 3600 and 2 * found.size < valued.size else empty[:0]


def inferred_lengths(stamps: Ints, lone: int) -> Ints:
    """Each row holds for the step of the rows around it, so that a missing row is a gap."""
    if stamps.size == 1:
        return np.array([lone])
    gaps = np.diff(stamps)
    runs = [(gap, len(list(run))) for gap, run in groupby(gaps.tolist())]
    finest = _finest(runs, gaps)
    fine = [i for i, (gap, _) in enumerate(runs) if gap == finest]
    steps, step = [], 0
    for i, (gap, count) in enumerate(runs):
        # A coarser step is real at either end of the file, or if it lasts a day.
        lasts = not fine[0] < i < fine[-1] or gap * count >= 23 * 3600
        if gap == finest or (gap in _USUAL_STEPS and count > 1 and lasts):
            step = gap
        steps.append(step)
    first = next(filter(None, steps))
    held = np.repeat([step or first for step in steps], [count for _, count in runs])
    return np.append(np.minimum(gaps, held), held[-1])


def _finest(runs: list[tuple[int, int]], gaps: Ints) -> int:
    """A stray stamp does not set the step."""
    smallest = int(gaps.min())
    repeated = [gap for gap, count in runs if count > 1]
    if not repeated or (not (gaps % smallest).any() and max(repeated) not in _USUAL_STEPS):
        return smallest
    return min(repeated)
