"""SimBench's profiles: a year in quarters of an hour, by the clock in Germany."""

from datetime import date, timedelta

import numpy as np
import pandas as pd

from flexcosim.sims.errors import InputError
from flexcosim.sims.horizon import Horizon
from flexcosim.sims.readers.grids.pandapower_json import Net

_ZONE, _STEP = "Europe/Berlin", timedelta(minutes=15)


def profile_table(net: Net) -> pd.DataFrame:
    """The profiles of loads and generation side by side; empty if the net has none."""
    given = net.get("profiles")
    tables = (
        [given.get(key) for key in ("load", "renewables", "powerplants")]
        if isinstance(given, dict)
        else []
    )
    parts = []
    for table in tables:
        if isinstance(table, pd.DataFrame) and not table.empty:
            try:
                walls = pd.DatetimeIndex(pd.to_datetime(table["time"], format="%d.%m.%Y %H:%M"))
                stamps = pd.date_range(walls[0], periods=len(walls), freq=_STEP, tz=_ZONE)
                if not stamps.tz_localize(None).equals(walls.rename(None)):
                    raise ValueError("they are not consecutive quarters of an hour")
                parts.append(table.drop(columns="time").astype(float).set_axis(stamps))
            except Exception as error:  # pandas and its zone library raise many kinds
                raise InputError(f"its profiles are not in SimBench's form ({error}).") from None
    joined = pd.concat(parts, axis=1) if parts else pd.DataFrame()
    return joined.loc[:, ~joined.columns.duplicated()]


def on_horizon(profiles: pd.DataFrame, horizon: Horizon, notes: list[str]) -> pd.DataFrame:
    """By PTU, at the same local times. Another year takes the nearest date of the same weekday."""
    parts = max(horizon.step // timedelta(minutes=5), 1)
    local = pd.date_range(horizon.local[0], periods=len(horizon) * parts, freq=horizon.step / parts)
    walls, year = local.tz_localize(None), profiles.index[0].year
    twins = {day: _twin(day, year) for day in dict.fromkeys(local.date)}
    shift = pd.to_timedelta([twins[day] - day for day in local.date])
    moments = (walls + shift).tz_localize(
        _ZONE, ambiguous=~walls.duplicated(), nonexistent=timedelta(hours=1)
    )
    rows = np.asarray((moments - profiles.index[0]) // _STEP)
    inside = (rows >= 0) & (rows < len(profiles))
    values = np.where(inside[:, None], profiles.to_numpy()[rows * inside], np.nan)
    means = values.reshape(len(horizon), parts, -1).mean(axis=1)
    for ptu, column in np.argwhere(~np.isfinite(means))[:1]:
        raise InputError(
            f'the profile "{profiles.columns[column]}" has no value for {horizon.describe(ptu)}.'
        )
    first, twin = next(iter(twins.items()))
    if any(day != other for day, other in twins.items()):
        notes.append(
            f"The profiles are of {year}: {first} takes those of {twin}, the same weekday."
        )
    return pd.DataFrame(means, columns=profiles.columns)


def _twin(day: date, year: int) -> date:
    same = date(year, day.month, 1) + timedelta(days=day.day - 1)
    near = (same + timedelta(days=away) for away in sorted(range(-6, 7), key=abs))
    return next(other for other in near if other.weekday() == day.weekday() and other.year == year)
