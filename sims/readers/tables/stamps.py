"""Dates, times and intervals as they are written in a cell."""

import re
from datetime import datetime, timedelta
from functools import lru_cache
from typing import NamedTuple

_MONTH_NAMES = (
    "january januar januari janvier jänner",
    "february februar februari février",
    "march märz maart mars mrz mrt",
    "april avril",
    "may mai mei",
    "june juni juin",
    "july juli juillet",
    "august augustus août",
    "september septembre",
    "october oktober octobre",
    "november novembre",
    "december dezember décembre",
)
OFFSET_HOURS = {
    **dict.fromkeys(("z", "utc", "gmt", "wet"), 0),
    **dict.fromkeys(("cet", "mez", "west", "bst"), 1),
    **dict.fromkeys(("cest", "mesz", "eet"), 2),
    "eest": 3,
    "edt": -4,
    "est": -5,
    "cdt": -5,
    "mdt": -6,
    "mst": -7,
    "pdt": -7,
    "pst": -8,
}
_WORD = r"[^\W\d_]{3,9}"
_DATES = [
    re.compile(r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?" + pattern + r"(?![\d:])")
    for pattern in (
        r"(?P<y>\d{4})(?P<s>[-/.])(?P<m>\d\d?)(?P=s)(?P<d>\d\d?)",
        r"(?P<y>\d{4})(?P<m>\d\d)(?P<d>\d\d)(?=t\d| \d\d?:)",
        r"(?P<d>\d\d?)\. ?(?P<m>\d\d?)\. ?(?P<y>\d{4}|\d\d)",  # points always put the day first
        r"(?P<a>\d\d?)(?P<s>[-/])(?P<b>\d\d?)(?P=s)(?P<y>\d{4}|\d\d)",
        rf"(?P<d>\d\d?)\.?[- ]?(?P<name>{_WORD})\.?[-, ]*(?P<y>\d{{4}}|\d\d)",
        rf"(?P<name>{_WORD})\.? (?P<d>\d\d?),? (?P<y>\d{{4}})",
    )
]
_CLOCK = re.compile(
    r"(?P<h>\d\d?)(?:(?::|(?=\d\d))(?P<m>\d\d)(?::?(?P<s>\d\d(?:[.,]\d+)?))?)?"
    r" ?(?:(?P<half>[ap])\.?m\.?|uhr)? ?\(?(?P<zone>[a-z]{1,4})?"
    r"(?:(?P<sign>[+-])(?P<oh>\d\d?)(?::?(?P<om>\d\d))?)?\)?"
)
# A date, and a time that follows it after any mark: 20240102:1600, 2024010216:00, 2024-01-02-16.
_COMPACT = re.compile(r"((?:19|20)\d\d(?:[01]\d[0-3]\d|-\d\d-\d\d))(?:[:_ -]|(?=\d+[:z+]))(?=\d\d)")
_UNTIL = re.compile(r" (?:-|to|bis) | ?[\N{EN DASH}\N{EM DASH}] ?")
_TIGHT_RANGE = re.compile(r"((?:.+ )?\d\d?(?::\d\d)?)-(\d\d?(?::\d\d)?)")
_AT = re.compile(r"\b(?:kl|klo|um|at|om|à|ore|godz)\b\.? ?(?=\d)")  # as in `kl. 07`


class Stamp(NamedTuple):
    day: tuple[int, int, int] | None  # year, month and day, if `either_order` is not set
    either_order: bool  # as in 01/02/2024, which `day` holds with the day first
    seconds: int | None  # since midnight
    offset: int | None  # seconds ahead of UTC

    def on(self, day_first: bool) -> datetime:
        """Returns its wall-clock time. Raises ValueError if there is no such date."""
        if self.day is None:
            raise ValueError("no date")
        year, month, day = self.day
        if self.either_order and not day_first:
            month, day = day, month
        if not 1800 <= year <= 2300:
            raise ValueError(year)
        return datetime(year, month, day) + timedelta(seconds=self.seconds or 0)


Span = tuple[Stamp, Stamp | None]  # with its end, if the cell holds an interval


def parse_span(cell: str, hyphen_is_range: bool = False) -> Span | None:
    """Reads a date, a time, both, or an interval between two of them.

    After a date, `07:00-08:00` is a time with an offset, unless `hyphen_is_range` is set.
    """
    text, worded = _AT.subn("", " ".join(cell.casefold().split()))
    tight = _TIGHT_RANGE.fullmatch(text)
    if tight and " " in text and not (hyphen_is_range or worded):
        tight = None if _UNTIL.search(text) or _stamp(text, bare_hour=False) else tight
    parts = list(tight.groups()) if tight else _UNTIL.split(text)
    if len(parts) == 2:
        start, end = (_stamp(part, bare_hour=True) for part in parts)
        if start and end and start.day and start.seconds is None and not end.day:
            return start._replace(seconds=end.seconds, offset=end.offset), None  # date - time
        return (start, end) if start and end else None
    stamp = _stamp(text, bare_hour=bool(worded))
    return None if stamp is None else (stamp, None)


def from_digits(value: float) -> Stamp | None:
    """Reads a date such as 20240102, with or without an hour, minutes and seconds behind it."""
    found = re.fullmatch(r"((?:19|20)\d\d[01]\d[0-3]\d)((?:\d\d){0,3})\.0", repr(value))
    stamp = _stamp(f"{found[1]}t{found[2] or '00'}", bare_hour=False) if found else None
    return stamp._replace(seconds=None) if found and stamp and not found[2] else stamp


def from_number(value: float) -> Stamp | None:
    """Reads a spreadsheet's serial date, or Unix time in s or ms."""
    if 20_000 <= value < 80_000:
        moment, offset = datetime(1899, 12, 30) + timedelta(minutes=round(value * 1440)), None
    elif 5e8 <= value < 2e9 or 5e11 <= value < 2e12:
        seconds = value if value < 2e9 else value / 1000
        moment, offset = datetime(1970, 1, 1) + timedelta(seconds=round(seconds)), 0
    else:
        return None
    since_midnight = moment - datetime.combine(moment.date(), datetime.min.time())
    return Stamp((moment.year, moment.month, moment.day), False, since_midnight.seconds, offset)


def _stamp(text: str, bare_hour: bool) -> Stamp | None:
    if compact := _COMPACT.match(text):
        text = f"{compact[1]}t{text[compact.end() :]}"
    found = next(filter(None, (pattern.match(text) for pattern in _DATES)), None)
    if found is None:
        is_time = bare_hour or ":" in text or text.endswith(("am", "pm"))
        clock = _clock(text) if is_time else None
        return None if clock is None else Stamp(None, False, *clock)
    day, rest = _day(found), text[found.end() :].lstrip("t_, ")
    time = _clock(rest) if rest else (None, None)
    return None if day is None or time is None else Stamp(day, "a" in found.re.groupindex, *time)


def _day(found: re.Match[str]) -> tuple[int, int, int] | None:
    parts = found.groupdict()
    year = int(parts["y"])
    if len(parts["y"]) == 2:
        year += 2000 if year < 70 else 1900
    month = _month(parts["name"]) if "name" in parts else int(parts.get("m") or parts["b"])
    return None if month is None else (year, month, int(parts.get("d") or parts["a"]))


@lru_cache(maxsize=256)
def _month(word: str) -> int | None:
    months = [
        number
        for number, names in enumerate(_MONTH_NAMES, 1)
        if any(name.startswith(word) for name in names.split())
    ]
    return months[0] if len(months) == 1 else None


@lru_cache(maxsize=8192)
def _clock(text: str) -> tuple[int, int | None] | None:
    """Returns the seconds since midnight, and the offset from UTC."""
    found = _CLOCK.fullmatch(text)
    if found is None or (found["zone"] and found["zone"] not in OFFSET_HOURS):
        return None
    hour, minute = int(found["h"]), int(found["m"] or 0)
    second = round(float((found["s"] or "0").replace(",", ".")))
    if found["half"]:
        if not 1 <= hour <= 12:
            return None
        hour = hour % 12 + 12 * (found["half"] == "p")
    seconds = 3600 * hour + 60 * minute + second
    if minute > 59 or second > 60 or seconds > 86_400 or int(found["oh"] or 0) > 14:
        return None
    if found["sign"]:
        ahead = 3600 * int(found["oh"]) + 60 * int(found["om"] or 0)
        return seconds, ahead if found["sign"] == "+" else -ahead
    return seconds, 3600 * OFFSET_HOURS[found["zone"]] if found["zone"] else None
