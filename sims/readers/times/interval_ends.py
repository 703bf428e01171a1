"""Tells stamps that mark the end of their interval, as meters write them, from starts."""

import re
from contextlib import suppress
from datetime import datetime, time, timedelta
from itertools import takewhile

import numpy as np

from flexcosim.protocols.wire import Floats
from flexcosim.sims.errors import InputError
from flexcosim.sims.readers.entries import Unsettled, either
from flexcosim.sims.readers.tables.table import TextTable

_DAY = timedelta(days=1)
_HOUR_24 = re.compile(r"(?<![\d:+-])24:00")
STAMPED = either("stamped", ("start", "end"))
_UNCLEAR = 'could mark the start or the end of its interval. Set `stamped` to "start" or "end"'


def shows_ends(table: TextTable, column: int, walls: list[datetime]) -> bool:
    """No interval starts at 24:00. Days that run from 00:15 to 00:00 are in doubt."""
    if midnight_closes_day(walls):
        return True
    times = sorted(set(walls))
    shifted = len(times) > 3 and times[-1].time() == time() and _is_first_end(times)
    if any(map(_HOUR_24.search, table.cells(column))):
        if times[0].time() != time():
            return True
    elif not shifted:
        return False
    raise table.fault(walls.index(times[0]), column, _UNCLEAR, STAMPED)


def check_counters(table: TextTable, column: int, others: list[int]) -> None:
    """Refuses values that are a counter's rise since the row before, and so end at their stamp.

    The rows must be in order of time. The counter could also be a sum that includes its own row.
    """
    values = table.numbers(column)
    first = max(int(np.argmax(np.nan_to_num(values) != 0)) - 1, 0)
    table, values = table.only(list(range(len(values))[first : first + 50])), values[first:][:50]
    for other in others:
        with suppress(InputError):  # a column that is not read need not be numbers
            rises = np.diff(table.numbers(other))
            if _misfit(rises, values[1:]) < min(0.03, _misfit(rises, values[:-1]) / 2):
                break
    else:
        return
    raise Unsettled(
        f"{table.listed([column])} of {table.path} is the rise of {table.listed([other])} since "
        'the row before. Set `stamped` to "end" if that is a meter\'s reading at the stamp, or to '
        '"start" if it sums the rows up to their ends.',
        STAMPED[::-1],
    )


def _misfit(rises: Floats, values: Floats) -> float:
    """Returns how far the rises are from the values, in whatever unit, as a share of their mean."""
    known = ~np.isnan(rises + values) & (rises >= 0)
    rises, values = rises[known], values[known]
    if rises.size < 3 or rises.min() == rises.max() or values.sum() <= 0:
        return np.inf
    return float(np.abs(rises / rises.mean() - values / values.mean()).mean())


def midnight_closes_day(walls: list[datetime]) -> bool:
    """Tells whether a day's last row is 00:00 under that same day's date."""
    day = list(takewhile(lambda wall: wall.date() == walls[0].date(), walls))
    if len(day) < 4 or not _is_first_end(day):
        return False
    return day[-2] + (day[1] - day[0]) == day[-1] + _DAY and day[-1].time() == time()


def _is_first_end(walls: list[datetime]) -> bool:
    """The first stamp lies one step after midnight."""
    step = walls[1] - walls[0]
    return timedelta() < step < _DAY and (walls[0] - step).time() == time()
