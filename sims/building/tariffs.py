"""The part of a grid tariff that is known in advance."""

from datetime import time

import numpy as np
import pandas as pd

from flexcosim.protocols.wire import Floats, Ints
from flexcosim.sims.building.devices.parameters import MINUTES_A_DAY
from flexcosim.sims.building.draws import Draws
from flexcosim.sims.horizon import Horizon
from flexcosim.sims.scenario.instruments import Tariff


def import_price(keys: Tariff, draws: Draws) -> Floats:
    """Return the price of a MWh in each PTU. A band counts for the part that it covers."""
    horizon = draws.horizon
    price = draws.series(0.0 if keys.energy is None else keys.energy, "tariff.energy", 0)
    first = (60 * horizon.local.hour + horizon.local.minute).to_numpy()
    minutes = first[:, None] + np.arange(round(60 * horizon.hours)) + 0.5
    for band in keys.time_of_use:
        start = _minutes(band.start)
        length = (_minutes(band.end) - start) % MINUTES_A_DAY or MINUTES_A_DAY
        price = price + band.price * ((minutes - start) % MINUTES_A_DAY < length).mean(axis=1)
    return price


def months(horizon: Horizon, ptus: range) -> tuple[Ints, Floats, Floats]:
    """Return each PTU's calendar month, and how many PTUs that month has in all and from there."""
    starts = horizon.starts[0] + horizon.step * pd.Index(ptus)
    month = starts.tz_convert(horizon.zone).tz_localize(None).to_period("M")
    first, end = (
        (month + n).to_timestamp().tz_localize(horizon.zone, True, "shift_forward") for n in (0, 1)
    )
    lengths = ((end - since) / horizon.step for since in (first, starts))
    return month.asi8, *(np.asarray(length, float) for length in lengths)  # type: ignore[return-value]


def _minutes(clock: time) -> float:
    return 60 * clock.hour + clock.minute + clock.second / 60
