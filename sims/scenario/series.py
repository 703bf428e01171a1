"""Puts a series from a file on the PTUs of the horizon, in the unit of its key."""

import math
from dataclasses import replace
from datetime import datetime
from typing import Any

import numpy as np

from flexcosim.protocols.wire import Floats, Ints
from flexcosim.sims.errors import InputError
from flexcosim.sims.horizon import Horizon
from flexcosim.sims.readers.column_units import SHARE
from flexcosim.sims.readers.entries import Unsettled, either, offering_entries
from flexcosim.sims.readers.keys import FileSeries
from flexcosim.sims.readers.running_totals import looks_cumulative
from flexcosim.sims.readers.tables.table import quoted
from flexcosim.sims.readers.timeline import Timeline, read_timeline
from flexcosim.sims.readers.units import Unit, doubt, find_unit, fits, unit_of_key

_MOST_DEGREES = 90
_USUAL_UNITS = {"power": ["kW", "kWh"], "price": ["ct/kWh", "EUR/kWh"], "temperature": ["°F", "K"]}


def read_series(
    spec: FileSeries, horizon: Horizon, key: str = "", record: dict[str, Any] | None = None
) -> Floats:
    """A PTU gets the mean of what it overlaps. `record` is told how the file was read.

    PTUs past the run are included as far as the file goes on without a gap.
    """
    entry = spec.model_dump(exclude_defaults=True)
    with offering_entries(entry, horizon.local[0].year), np.errstate(over="ignore"):
        read = read_timeline(spec, horizon.zone, int(horizon.step.total_seconds()))
        _check_where(read, horizon, spec)
        if key == "mva" and read.apparent and all(unit.indirect for unit in read.units):
            read = replace(read, units=read.apparent)
        line = _in_unit(read, spec, unit_of_key(key))
        run = replace(horizon, starts=horizon.starts[: horizon.simulated], beyond=0)
        if key == "outdoor_c":
            line = _as_weather(line, read.values, run, spec)
        values = np.append(_resample(line, run, spec.fill), _beyond(line, horizon))
        if record is not None:
            record |= {"column": line.column, "time_column": line.time_column, "notes": line.notes}
            record |= {"timezone": line.zone} if line.zone else {}
        return spec.scale * values


def _as_weather(line: Timeline, written: Floats, run: Horizon, spec: FileSeries) -> Timeline:
    """Refuses an impossible temperature within the run. Outside the run it becomes a gap."""
    degrees, step = spec.scale * line.values, int(run.step.total_seconds())
    wrong = np.abs(degrees) > _MOST_DEGREES
    within = (line.ends > run.first_second) & (line.starts < run.first_second + len(run) * step)
    for row in np.flatnonzero(wrong & within)[:1].tolist():
        ptu, mark = max(int(line.starts[row] - run.first_second) // step, 0), float(written[row])
        gap = {"gaps": [*spec.gaps, mark], "fill": "linear" if spec.fill is None else spec.fill}
        raise Unsettled(
            f"{line.path} gives {degrees[row]:g} °C for {run.describe(ptu)}. Set `unit` or "
            "`scale`, or set `gaps` if it marks a gap.",
            [gap] if f"{abs(mark):g}".startswith("99") else either("unit", ("K", "°F", "0.1 °C")),
        )
    return replace(line, values=np.where(wrong, np.nan, line.values))


def _beyond(line: Timeline, horizon: Horizon) -> Floats:
    found = []
    for ptu in range(horizon.simulated, len(horizon)):
        one = replace(horizon, starts=horizon.starts[ptu : ptu + 1], beyond=0)
        try:
            found.append(_resample(line, one, None)[0])
        except InputError:
            break
    return np.array(found)


def _check_where(line: Timeline, horizon: Horizon, spec: FileSeries) -> None:
    """A gap that `where` made is mended in `where`: to fill it would hide the file's own values."""
    first, seconds = horizon.first_second, horizon.simulated * int(horizon.step.total_seconds())
    starts, ends = np.clip([line.starts, line.ends], first, first + seconds)
    if line.left_out and spec.fill is None and (ends - starts).sum() < seconds:
        raise InputError(
            f"{line.path} does not cover the horizon with the rows that `where` keeps. Other times "
            f"have {line.left_out}. Give `where` a list of all that belong to the series, or set "
            "`fill` if none does."
        )


def _check_total(line: Timeline, spec: FileSeries, unit: Unit | None, wanted: Unit | None) -> None:
    if spec.cumulative and (unit is None or unit.quantity != "energy"):
        raise Unsettled(
            f'"{line.column}" of {line.path} is `cumulative`, so it must be an energy. Set `unit`, '
            'as in "kWh".',
            either("unit", ("kWh", "Wh", "MWh")),
        )
    could_be = spec.cumulative is None and (wanted is None or wanted.quantity == "power")
    if could_be and looks_cumulative(line.column, unit, line.values):
        raise Unsettled(
            f'"{line.column}" of {line.path} keeps rising, as a meter\'s running total does. Set '
            "`cumulative` to true if it is one, or to false if each value stands for its own row.",
            either("cumulative", (True, False)),
        )


def _per_hour(line: Timeline, unit: Unit, spec: FileSeries, wanted: Unit | None) -> Floats:
    """Returns the factors that turn an amount for a whole row into one for an hour."""
    rows_an_hour = 3600 / (line.ends - line.starts)
    if unit.seconds and not np.isclose(np.median(line.ends - line.starts), unit.seconds, 0.05):
        rate = f"{unit.text}/{unit.seconds // 60}min"
        if spec.unit is None:
            raise Unsettled(
                f'"{line.column}" of {line.path} is in {rate}, but its rows have another length. '
                "Set `unit` to that rate, or to the energy of a row.",
                either("unit", (rate, unit.text)),
            )
        rows_an_hour = np.full(line.values.size, 3600 / unit.seconds)
    if unit.quantity == "energy" and (wanted is None or wanted.quantity == "power"):
        return rows_an_hour
    if unit.per == "hour" or wanted is None or (rows_an_hour == 1).all():
        return np.ones(line.values.size)
    by_row = unit.per == "row" or (rows_an_hour < 1).all()
    line.notes.append(
        f"A price in {unit.text} counts for {'its whole row' if by_row else 'an hour'}. If that is "
        f'wrong, set `unit` to "{unit.text}/{"h" if by_row else "period"}".'
    )
    return rows_an_hour if by_row else np.ones(line.values.size)


def _in_unit(line: Timeline, spec: FileSeries, wanted: Unit | None) -> Timeline:
    """An energy becomes the mean power of its row. A factor keeps the file's kilo or mega."""
    unit = _unit(line, spec, wanted)
    _check_total(line, spec, unit, wanted)
    if line.unread_factor and spec.unit is None and spec.scale == 1:
        raise Unsettled(
            f'{line.path} says {quoted([line.unread_factor])}, so "{line.column}" may need a '
            'factor. Set `scale` to what one count is worth, or set `unit`, as in "0.1 °C".',
            either("scale", (0.1, 10)),
        )
    if unit is None:
        return line
    if (spec.unit is None or math.isnan(unit.factor)) and (reason := doubt(unit, line.values)):
        options = '"%", or "" for shares' if unit.quantity == "share" else '"ct/kWh" or "EUR/kWh"'
        raise Unsettled(
            f'"{line.column}" of {line.path} {reason}. Set `unit` to {options}.',
            either("unit", ("%", "") if unit.quantity == "share" else ("ct/kWh", "EUR/kWh")),
        )
    factor, offset = _per_hour(line, unit, spec, wanted), 0.0
    implied = factor[0] if unit.quantity == "price" else 1.0
    if wanted is not None or unit.quantity == "share":
        factor *= unit.factor / (wanted.factor if wanted else 1)
        offset, implied = unit.offset, implied * unit.implied
    if np.allclose(factor, 1, rtol=1e-12) and not offset:
        return line
    target = wanted.text if wanted else unit.text[:-1] if unit.quantity == "energy" else "a share"
    if spec.unit is None and spec.scale != 1:
        doubled = [
            part for part in (factor[0], implied, unit.factor) if math.isclose(spec.scale, part)
        ]
        if doubled and (implied != 1 or unit.indirect) and not offset:
            factor = factor / spec.scale
            line.notes.append(f"scale = {spec.scale:g} is taken as part of the conversion.")
        elif doubled or implied != 1 or unit.indirect:
            raise Unsettled(
                f'"{line.column}" is converted from {unit.text} to {target}, and scale = '
                f"{spec.scale:g} {'would' if doubled else 'may'} do that again. Remove `scale`, or "
                "confirm it by setting `unit`.",
                [{"scale": None}, {"unit": unit.text}, {"unit": ""}],
            )
    line.notes.append(f"Values were converted from {unit.text} to {target}.")
    return replace(line, values=line.values * factor + offset)


def _unit(line: Timeline, spec: FileSeries, wanted: Unit | None) -> Unit | None:
    unit = _stated(line, spec, wanted) if spec.unit is None else find_unit(f"[{spec.unit}]")
    if line.units == [SHARE] and unit is not None and unit.quantity == "share":
        unit = SHARE  # cells such as 50% are shares already, whatever `unit` says
    if spec.unit and unit is None:
        raise InputError(
            f'unit is "{spec.unit}", which is not known. Use one such as "kW", "MWh" or "ct/kWh", '
            'or "" to take the values as they are.'
        )
    if unit is None or wanted is None or fits(unit, wanted):
        return unit
    if spec.unit is None and line.column.casefold() == "mw":  # CAISO's name for any value
        return None
    raise InputError(
        f'"{line.column}" of {line.path} is in {unit.text}, but this key is in {wanted.text}. '
        "Choose another `column`, or set `unit`."
    )


def _stated(line: Timeline, spec: FileSeries, wanted: Unit | None) -> Unit | None:
    """Returns the one unit that the file states for the column, if it states one.

    Otherwise the values are taken as they are, but only if no unit anywhere in the file would
    change them, or if `scale` is that very change.
    """
    units = [unit for unit in line.units if not unit.indirect or fits(unit, wanted)]
    if len(units) == 1:
        return units[0]
    shown = {unit: unit.text for unit in units} | line.mentions
    factors = {u: _factor(line, u, wanted) for u in shown if fits(u, wanted)}
    rivals = [unit for unit, factor in factors.items() if factor != 1 or unit.offset]
    if spec.scale != 1:  # it makes a factor of anything, and may convert what is not known here
        in_scale = wanted is None or any(math.isclose(spec.scale, factors[u]) for u in rivals)
        rivals = [unit for unit in rivals if not (in_scale or math.isnan(unit.factor))]
    if rivals and (wanted or (np.abs(line.values) > 2).any()):
        names = [unit.text for unit in (*units, *rivals) if fits(unit, wanted)]
        known = [u.text for u in factors if not math.isnan(u.factor) and find_unit(f"[{u.text}]")]
        raise Unsettled(
            f"{line.path} speaks of {', '.join(dict.fromkeys(names))}, as in "
            f'{quoted([shown[rivals[0]]])}, which leaves the unit of "{line.column}" open. Set '
            '`unit`, or set it to "" to take the values as they are.',
            either("unit", [*(known or _USUAL_UNITS[rivals[0].quantity])[:3], ""]),
        )
    if factors or (wanted.quantity == "power" if wanted else line.units):
        taken = f"to be in {wanted.text}" if wanted else "as they are"
        then = " after `scale`" * (spec.scale != 1)
        line.notes.append(f'No unit was read for "{line.column}". Values are taken {taken}{then}.')
    return None


def _factor(line: Timeline, unit: Unit, wanted: Unit | None) -> float:
    """Returns what the first row would be multiplied by, were it in this unit."""
    hours = (line.ends[0] - line.starts[0]) / 3600 if unit.quantity == "energy" else 1
    return float(unit.factor / (wanted.factor if wanted else 1) / hours)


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
        raise Unsettled(
            f"{line.path} does not cover the horizon: it has no value for "
            f"{horizon.describe(int(ptu[piece]))}. It runs from {first} to {last}.{remedy}",
            either("fill", ("previous", "linear")) if remedy else (),
        )
    return np.bincount(ptu, values * (np.diff(cuts) / step)).astype(np.float64)


def _filling(line: Timeline, seconds: Ints, fill: str | float) -> Floats:
    """Returns the values for these moments, with NaN where there is none to fill from."""
    known = ~np.isnan(line.values)
    if not isinstance(fill, str) or not known.any():
        return np.full(seconds.size, np.nan if isinstance(fill, str) else fill)
    values, middles = line.values[known], (line.starts + line.ends)[known] / 2
    if fill == "linear":
        return np.interp(seconds, middles, values, np.nan, np.nan)
    return np.append(np.nan, values)[np.searchsorted(middles, seconds)]
