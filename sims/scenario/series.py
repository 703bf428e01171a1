"""Puts a series from a file on the PTUs of the horizon, in the unit of its key."""

import math
from dataclasses import replace
from datetime import datetime
from typing import Any

import numpy as np

from flexcosim.protocols.wire import Floats, Ints
from flexcosim.sims.errors import InputError
from flexcosim.sims.horizon import Horizon
from flexcosim.sims.readers.keys import FileSeries
from flexcosim.sims.readers.timeline import Timeline, read_timeline
from flexcosim.sims.readers.units import Unit, doubt, find_unit, unit_of_key


def read_series(
    spec: FileSeries, horizon: Horizon, key: str = "", record: dict[str, Any] | None = None
) -> Floats:
    """A PTU gets the mean of what it overlaps. `record` is told how the file was read.

    PTUs past the run are included as far as the file goes on without a gap.
    """
    line = read_timeline(spec, horizon.zone, int(horizon.step.total_seconds()))
    line, run = _in_unit(line, spec, unit_of_key(key)), horizon.simulated
    values = _resample(line, replace(horizon, starts=horizon.starts[:run], beyond=0), spec.fill)
    if record is not None:
        record |= {"column": line.column, "time_column": line.time_column, "notes": line.notes}
        record |= {"timezone": line.zone} if line.zone else {}
    with np.errstate(over="ignore"):
        values = spec.scale * values
    for ptu in np.flatnonzero(np.abs(values) > 90)[:1].tolist() if key == "outdoor_c" else ():
        raise InputError(
            f"{line.path} gives {values[ptu]:g} °C for {horizon.describe(ptu)}. Set `unit` or "
            "`scale`, or empty the cell if it marks a gap."
        )
    with np.errstate(over="ignore"):
        return np.append(values, spec.scale * _beyond(line, horizon))


def _beyond(line: Timeline, horizon: Horizon) -> Floats:
    found = []
    for ptu in range(horizon.simulated, len(horizon)):
        one = replace(horizon, starts=horizon.starts[ptu : ptu + 1], beyond=0)
        try:
            found.append(_resample(line, one, None)[0])
        except InputError:
            break
    return np.array(found)


def _in_unit(line: Timeline, spec: FileSeries, wanted: Unit | None) -> Timeline:
    """An energy becomes the mean power of its row. A factor keeps the file's kilo or mega."""
    unit = _unit(line, spec, wanted)
    if unit is None:
        return line
    if (spec.unit is None or math.isnan(unit.factor)) and (reason := doubt(unit, line.values)):
        options = '"%", or "" for shares' if unit.quantity == "share" else '"ct/kWh" or "EUR/kWh"'
        raise InputError(f'"{line.column}" of {line.path} {reason}. Set `unit` to {options}.')
    factor, offset = np.ones(line.values.size), 0.0
    if unit.quantity == "energy" and (wanted is None or wanted.quantity == "power"):
        factor *= 3600 / (line.ends - line.starts)
    if wanted is not None or unit.quantity == "share":
        factor *= unit.factor / (wanted.factor if wanted else 1)
        offset = unit.offset
    if np.allclose(factor, 1, rtol=1e-12) and not offset:
        return line
    target = wanted.text if wanted else unit.text[:-1] if unit.quantity == "energy" else "a share"
    doubled = (math.isclose(spec.scale, part) for part in (factor[0], unit.factor))
    if spec.unit is None and spec.scale != 1 and any(doubled):
        raise InputError(
            f'"{line.column}" is converted from {unit.text} to {target}, and scale = '
            f"{spec.scale:g} would do that again. Remove `scale`, or confirm it by setting `unit`."
        )
    line.notes.append(f"Values were converted from {unit.text} to {target}.")
    with np.errstate(over="ignore"):
        return replace(line, values=line.values * factor + offset)


def _unit(line: Timeline, spec: FileSeries, wanted: Unit | None) -> Unit | None:
    unit = find_unit(line.column if spec.unit is None else f"[{spec.unit}]")
    if spec.unit and unit is None:
        raise InputError(
            f'unit is "{spec.unit}", which is not known. Use one such as "kW", "MWh" or "ct/kWh", '
            'or "" to take the values as they are.'
        )
    if unit is None or wanted is None or unit.quantity == wanted.quantity:
        return unit
    if (unit.quantity, wanted.quantity) == ("energy", "power"):
        return unit
    if spec.unit is None and line.column.casefold() == "mw":  # CAISO's name for any value
        return None
    raise InputError(
        f'"{line.column}" of {line.path} is in {unit.text}, but this key is in {wanted.text}. '
        "Choose another `column`, or set `unit`."
    )


def _resample(line: Timeline, horizon: Horizon, fill: str | float | None) -> Floats:
    step = int(horizon.step.total_seconds())
    edges = horizon.first_second + step * np.arange(len(horizon) + 1)

    # Cut time at every edge of a row or a PTU; each piece then lies in one of each, or in a gap.
    cuts = np.unique(np.clip(np.concatenate([edges, line.starts, line.ends]), edges[0], edges[-1]))
    row = np.searchsorted(line.starts, cuts[:-1], side="right") - 1
    ptu = (cuts[:-1] - edges[0]) // step
    values = np.where((row < 0) | (cuts[:-1] >= line.ends[row]), np.nan, line.values[row])
    inside = (row >= 0) & (cuts[:-1] < line.ends[-1])
    if fill is not None and (gaps := np.isnan(values) & inside).any():
        values[gaps] = _filling(line, (cuts[:-1] + cuts[1:])[gaps] // 2, fill)
        line.notes.append(f"Gaps were filled ({fill}) in PTUs: {np.unique(ptu[gaps]).size}.")
    for piece in np.flatnonzero(np.isnan(values))[:1]:
        first, last = (
            f"{datetime.fromtimestamp(second, horizon.zone):%Y-%m-%d %H:%M}"
            for second in (line.starts[0], line.ends[-1])
        )
        remedy = ' Set `fill` to "previous", "linear" or a number.' * bool(
            inside[piece] and fill is None
        )
        raise InputError(
            f"{line.path} does not cover the horizon: it has no value for "
            f"{horizon.describe(int(ptu[piece]))}. It runs from {first} to {last}.{remedy}"
        )
    return np.bincount(ptu, values * (np.diff(cuts) / step)).astype(np.float64)


def _filling(line: Timeline, seconds: Ints, fill: str | float) -> Floats:
    """NaN where there is no value to fill from."""
    known = ~np.isnan(line.values)
    if not isinstance(fill, str) or not known.any():
        return np.full(seconds.size, np.nan if isinstance(fill, str) else fill)
    values, middles = line.values[known], (line.starts + line.ends)[known] / 2
    if fill == "linear":
        return np.interp(seconds, middles, values, np.nan, np.nan)
    return np.append(np.nan, values)[np.searchsorted(middles, seconds)]
