"""The PTUs of a run. Time is UTC inside; days are local, so they have 92, 96 or 100 PTUs."""

from dataclasses import dataclass, replace
from datetime import UTC, date, datetime, time, timedelta
from functools import cached_property
from itertools import pairwise
from typing import Annotated, Any, Literal, Self
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pydantic import BeforeValidator, Field, model_validator

from flexcosim.sims.errors import InputError
from flexcosim.sims.keys import Table, nearest


def _local_datetime(value: Any) -> datetime:
    if isinstance(value, str):
        try:
            value = datetime.fromisoformat(value)
        except ValueError:
            value = None
    if not isinstance(value, date):
        raise ValueError("must be a date or a date and time, such as 2024-01-02T06:00:00")
    if not isinstance(value, datetime):
        return datetime(value.year, value.month, value.day)
    if value.tzinfo is not None:
        raise ValueError("must be a local time without an offset: time.timezone places it")
    return value


class Time(Table):
    start: Annotated[datetime, BeforeValidator(_local_datetime)] = Field(
        description="A local date, or date and time."
    )
    timezone: str = Field("UTC", description="An IANA name, such as `Europe/Amsterdam`.")
    days: Annotated[int, Field(ge=1, le=3660)] | None = Field(
        None, description="Local days; one if neither this nor `periods` is given."
    )
    periods: Annotated[int, Field(ge=1, le=1_000_000)] | None = Field(
        None, description="PTUs, instead of `days`."
    )
    ptu_minutes: Literal[1, 5, 10, 15, 20, 30, 60] = Field(15, description="Length of a PTU.")

    @model_validator(mode="after")
    def _check_length(self) -> Self:
        if self.days is not None and self.periods is not None:
            raise ValueError("has both days and periods: give one of them")
        return self


MAX_PTUS = 1_000_000


@dataclass(frozen=True)
class Horizon:
    starts: pd.DatetimeIndex  # of each PTU, in UTC
    step: timedelta
    zone: ZoneInfo
    beyond: int = 0  # how many of the last PTUs lie past the run, and are only looked at

    def __len__(self) -> int:
        return len(self.starts)

    @property
    def simulated(self) -> int:
        return len(self) - self.beyond

    def count(self, hours: float) -> int:
        """The PTUs that cover these hours."""
        return int(np.ceil(hours / self.hours - 1e-9))

    def extended(self, ptus: int) -> "Horizon":
        starts = pd.date_range(self.starts[0], periods=len(self) + ptus, freq=self.step)
        return replace(self, starts=starts.as_unit(self.starts.unit), beyond=self.beyond + ptus)

    @cached_property
    def ends_day(self) -> NDArray[np.bool_]:
        return np.isin(np.arange(len(self)), [day[-1] for day in self.days()])

    @property
    def hours(self) -> float:
        return self.step / timedelta(hours=1)

    @cached_property
    def first_second(self) -> int:
        return int(self.starts[0].timestamp())

    @cached_property
    def local(self) -> pd.DatetimeIndex:
        return self.starts.tz_convert(self.zone)

    def days(self) -> list[range]:
        """The PTUs of each local day, counted from 0. The run's end also ends a day."""
        dates = self.local.date
        cuts = [
            0,
            *(np.flatnonzero(dates[1:] != dates[:-1]) + 1).tolist(),
            self.simulated,
            len(self),
        ]
        return [range(first, end) for first, end in pairwise(sorted(set(cuts)))]

    def place_in_day(self, ptu: int) -> tuple[int, int]:
        """How many PTUs of its local day lie before this one, and how many that day has."""
        midnight = datetime.combine(self.local[ptu].date(), time(), self.zone)
        first, end, step = (
            midnight.timestamp(),
            (midnight + timedelta(days=1)).timestamp(),
            self.step.total_seconds(),
        )
        return round((self.first_second - first) / step) + ptu, round((end - first) / step)

    def ending_at(self, times: list[time]) -> NDArray[np.bool_]:
        """Which PTUs end at these local times, each once a day even if the clock changes."""
        dates = {day + timedelta(days=later) for day in set(self.local.date) for later in (0, 1)}
        due = [datetime.combine(day, at, self.zone).timestamp() for day in dates for at in times]
        ends = self.first_second + self.step.total_seconds() * np.arange(1, len(self) + 1)
        return np.isin(ends, due)

    def describe(self, ptu: int) -> str:
        """A PTU as users count it, with its local time."""
        return f"PTU {ptu + 1} ({self.starts[ptu].tz_convert(self.zone):%Y-%m-%d %H:%M %Z})"


def make_horizon(spec: Time) -> Horizon:
    zone, step = time_zone(spec.timezone, "time.timezone"), timedelta(minutes=spec.ptu_minutes)
    start = spec.start
    if not 1900 <= start.year <= 2200:
        raise InputError(f"time.start is in the year {start.year}, outside 1900 to 2200.")
    if (start - datetime.combine(start.date(), time())) % step:
        raise InputError(
            f"time.start is {start:%H:%M:%S}, which is not the start of a "
            f"{spec.ptu_minutes}-minute PTU."
        )
    first = start.replace(tzinfo=zone)
    # Where clocks change at midnight, a date still means that day's first instant.
    if start.time() != time() and first.utcoffset() != first.replace(fold=1).utcoffset():
        raise InputError(
            f"time.start is {start}, which the clock change in {zone} skips or repeats. "
            "Start before or after it."
        )
    periods = spec.periods
    if periods is None:
        end = first + timedelta(days=spec.days or 1)
        periods, rest = divmod(end.astimezone(UTC) - first.astimezone(UTC), step)
        if rest:
            raise InputError(f"time.ptu_minutes does not divide the clock change in {zone}.")
    if periods > MAX_PTUS:
        raise InputError(f"time has {periods:,} PTUs, above the limit of {MAX_PTUS:,}.")
    if start + periods * step > datetime(2250, 1, 1):
        raise InputError("time.periods takes the horizon past the year 2250.")
    return Horizon(pd.date_range(first.astimezone(UTC), periods=periods, freq=step), step, zone)


def time_zone(name: str, key: str) -> ZoneInfo:
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        hint = nearest(name, sorted(available_timezones()))
        hint = hint if len(hint) < 80 else 'Use a name such as "Europe/Amsterdam".'
        raise InputError(f'{key} is "{name}", which is no time zone. {hint}') from None
