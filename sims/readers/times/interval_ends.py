"""Tells stamps that mark the end of their interval, as meters write them, from starts."""

import re
from datetime import datetime, time, timedelta
from itertools import takewhile

from flexcosim.sims.readers.tables.table import TextTable

_DAY = timedelta(days=1)
_HOUR_24 = re.compile(r"(?<![\d:+-])24:00")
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
    raise table.fault(walls.index(times[0]), column, _UNCLEAR)


def midnight_closes_day(walls: list[datetime]) -> bool:
    """Whether a day's last row is 00:00 under that same day's date."""
    day = list(takewhile(lambda wall: wall.date() == walls[0].date(), walls))
    if len(day) < 4 or not _is_first_end(day):
        return False
    return day[-2] + (day[1] - day[0]) == day[-1] + _DAY and day[-1].time() == time()


def _is_first_end(walls: list[datetime]) -> bool:
    """The first stamp lies one step after midnight."""
    step = walls[1] - walls[0]
    return timedelta() < step < _DAY and (walls[0] - step).time() == time()
