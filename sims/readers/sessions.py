"""EVs from a log of charging sessions: ElaadNL's, or another whose columns the entry names."""

import math
import re
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date, datetime, time, timedelta, timezone, tzinfo
from itertools import combinations, pairwise
from typing import Any

from flexcosim.protocols.wire import Floats
from flexcosim.sims.errors import InputError
from flexcosim.sims.horizon import Horizon
from flexcosim.sims.readers.column_units import mentioned_units, own_unit
from flexcosim.sims.readers.entries import Unsettled, either
from flexcosim.sims.readers.keys import SessionColumns, SessionFile
from flexcosim.sims.readers.tables.numbers import is_gap
from flexcosim.sims.readers.tables.stamps import parse_span
from flexcosim.sims.readers.tables.table import TextTable, bare, quoted
from flexcosim.sims.readers.times.dates import (
    Moment,
    date_and_time,
    holds_times,
    is_day_first,
    read_moments,
    with_stated_times,
)
from flexcosim.sims.readers.times.zones import (
    Zone,
    choose_zone,
    given_zone,
    instants,
    is_utc,
    shown_zone,
)
from flexcosim.sims.readers.units import find_unit

_ELAADNL = {
    "arrival": "UTCTransactionStart",
    "departure": "UTCTransactionStop",
    "expected_kwh": "TotalEnergy",
    "power_kw": "MaxPower",
    "name": "TransactionId",
}
_TOO_MUCH = "took more energy than their time and power allow"
_REPEATED = "repeat an earlier row"
_USUAL_MOST_KW = 1500  # or kWh: a log whose median is above this is in W or Wh


@dataclass(frozen=True)
class Session:
    name: str
    line: int
    arrival: float  # seconds since 1970; like the rest, NaN if its cell is empty
    departure: float
    energy_kwh: float  # as metered
    power_kw: float
    zone: tzinfo  # of the clock on the wall where it took place

    @property
    def reach_kwh(self) -> float:
        return self.power_kw * (self.departure - self.arrival) / 3600

    def flaw(self) -> str | None:
        if math.isnan(self.arrival + self.departure + self.energy_kwh + self.power_kw):
            return "lack a time, an energy or a power, or have a time that the clock skips"
        if self.departure <= self.arrival:
            return "do not end after they start"
        if self.energy_kwh < 0 or self.power_kw <= 0:
            return "have a negative energy or no power"
        return _TOO_MUCH if self.energy_kwh > self.reach_kwh + 1e-9 else None


@dataclass(frozen=True)
class SessionLog:
    sessions: list[Session]  # those that can be simulated
    counts: dict[str, int]
    notes: list[str]
    zone_assumed: bool = False


def session_columns(table: TextTable, spec: SessionFile) -> SessionColumns | None:
    """Returns the log's columns, or None if the table is not a log but a list of devices."""
    names = {bare(re.sub(r"[(\[].*", "", name)) for name in table.header}
    if spec.columns is None and _ELAADNL["arrival"].casefold() in names:
        named = _ELAADNL["name"].casefold() in names
        return SessionColumns.model_validate(_ELAADNL | ({} if named else {"name": None}))
    return spec.columns


def stay_columns(table: TextTable) -> list[int]:
    """Finds the columns of arrivals and departures, if the rows are stays and not a series."""
    head = table.only(list(range(min(len(table.rows), 200))))
    timed = [column for column in range(len(head.header)) if head.kind(column) == "time"]
    if len({head.header[column] for column in timed}) < len(timed):  # tables side by side
        return []
    for ends in combinations(timed, 2):
        for day_first in (True, False):
            with suppress(ValueError):
                pairs = ([parse_span(row[column]) for column in ends] for row in head.rows)
                stays = {(a[0].on(day_first), b[0].on(day_first)) for a, b in pairs if a and b}
                if _are_stays(sorted(stay for stay in stays if stay[0] < stay[1])):
                    return list(ends)
    return []


def _are_stays(stays: list[tuple[datetime, datetime]]) -> bool:
    """Each has times and a length of its own, and few begin where the last one ended."""
    if len(stays) < 2 or any(2 * len(set(side)) <= len(stays) for side in zip(*stays, strict=True)):
        return False
    joined = sum(abs(a[1] - b[0]) <= timedelta(minutes=1) for a, b in pairwise(stays))
    lengths = {end - start for start, end in stays}
    return 2 * joined < len(stays) - 1 and 2 * len(lengths) > min(len(stays), 8)


def read_sessions(
    whole: TextTable, spec: SessionFile, columns: SessionColumns, zone: tzinfo, power_kw: Any = None
) -> SessionLog:
    """`power_kw` is the entry's own, for rows that have none."""
    if not (isinstance(power_kw, int | float) or (power_kw is None and columns.power_kw)):
        raise Unsettled(
            "sessions need a power: give power_kw as a number, or name its column in `columns`.",
            [{"power_kw": 11}],
        )
    table = whole.filtered(spec.where)
    ends = [table.columns(columns.arrival), table.columns(columns.departure)]
    if spec.time_format is None:
        ends = [date_and_time(table, end) for end in ends]
    one_date = len(ends[1]) > 1 and ends[0][0] == ends[1][0]
    if spec.time_format is not None:
        whole = table = with_stated_times(table, ends, spec)
        ends = [end[-1:] for end in ends]
    day_first = is_day_first(whole, [end[0] for end in ends], spec.date_order)
    comings, goings = (_moments(table, end, day_first) for end in ends)
    _check_times_of_day(table, columns, ends, [comings, goings])
    needed = any(moment and moment.offset is None for moment in (*comings, *goings))
    come, go = (
        choose_zone(table, [*own[::-1], *ends[0], *ends[1]], spec.timezone, zone, needed)
        for own in ends
    )
    notes = [*whole.notes, *come.notes]
    if one_date:
        goings = _overnight(comings, goings, notes)
    arrivals, departures = _seconds(comings, come.info), _seconds(goings, go.info)
    energy = _kilo(table, columns.expected_kwh, "energy", spec.energy_unit, notes).tolist()
    power = (
        _kilo(table, columns.power_kw, "power", spec.power_unit, notes).tolist()
        if columns.power_kw
        else [math.nan] * len(energy)
    )
    names = table.names(table.column(columns.name)) if columns.name else [""] * len(energy)
    zones = _local_zones(table, comings, come, spec, zone, notes)
    sessions = [
        Session(
            " ".join(name.replace("/", "-").split()) or f"line {line}",
            line,
            came[0],
            left[0] if left[0] > came[0] else left[1],  # the repeated autumn hour
            kwh,
            power_kw if math.isnan(kw) and power_kw is not None else kw,
            own,
        )
        for name, line, came, left, kwh, kw, own in zip(
            names, table.lines, arrivals, departures, energy, power, zones, strict=True
        )
    ]
    log = _sifted(table, sessions, spec, bool(columns.name), notes)
    return replace(log, zone_assumed=needed and come.source == "the default")


def _moments(table: TextTable, columns: list[int], day_first: bool) -> list[Moment | None]:
    """Reads one time from each row, or None if a cell of it is empty."""
    rows = [i for i, row in enumerate(table.rows) if not any(is_gap(row[c]) for c in columns)]
    starts, ends = read_moments(table.only(rows), columns, day_first)
    if ends:
        raise table.fault(rows[0], columns[-1], "is not one date and time")
    found = dict(zip(rows, starts, strict=True))
    return list(map(found.get, range(len(table.rows))))


def _check_times_of_day(
    table: TextTable,
    columns: SessionColumns,
    ends: list[list[int]],
    moments: list[list[Moment | None]],
) -> None:
    """Refuses dates that lack their times, also if each is written as its midnight."""
    named, clocks = columns.model_dump(exclude_none=True), []
    for column in range(len(table.header)):
        span = parse_span(table.rows[0][column]) if holds_times(table, column) else None
        clocks += [column] if span and not span[0].day else []
    dated = [
        len(end) == 1 and any(found) and all(m.wall.time() == time() for m in found if m)
        for end, found in zip(ends, moments, strict=True)
    ]
    for key, (column, *_), only_dates in zip(("arrival", "departure"), ends, dated, strict=True):
        written = any(re.search(r"\d:\d|\d{10}", cell) for cell in table.cells(column))
        if only_dates and (clocks or all(dated) or not written):
            nearest = sorted(clocks, key=lambda c: abs(c - column - 0.5))
            pairs = (named | {key: [table.label(column), table.label(c)]} for c in nearest)
            problem = f"has no time of day. List a date's and a time's column in columns.{key}"
            raise table.fault(0, column, problem, ({"columns": pair} for pair in pairs))


def _overnight(
    comings: list[Moment | None], goings: list[Moment | None], notes: list[str]
) -> list[Moment | None]:
    """With one date for both ends, a departure before the arrival is on the next day."""
    moved = [
        go._replace(wall=go.wall + timedelta(days=1)) if come and go and go.wall < come.wall else go
        for come, go in zip(comings, goings, strict=True)
    ]
    count = sum(a != b for a, b in zip(moved, goings, strict=True))
    notes.append(
        f"Sessions have one date, so none lasts a day. Those that end on the next: {count}."
    )
    return moved


def _local_zones(
    table: TextTable,
    arrivals: list[Moment | None],
    stamped: Zone,
    spec: SessionFile,
    default: tzinfo,
    notes: list[str],
) -> list[tzinfo]:
    """Returns the zone in which each session took place.

    UTC tells nothing of that. Any other zone in the file may, or else the scenario's stands in.
    """
    given, offsets = given_zone(spec.timezone), [m.offset if m else None for m in arrivals]
    if given is not None and not is_utc(given):
        return [given] * len(offsets)
    zone, local = stamped.info, any(offsets)
    if is_utc(zone) or None not in offsets or stamped.source == "the default":
        zone = default
        if spec.first_day and given is None and not local:
            shown = shown_zone(table, [], default, place=True)
            zone = shown.info
            notes += [note for note in shown.notes if note not in notes]
    return [timezone(timedelta(seconds=o)) if local and o is not None else zone for o in offsets]


def _seconds(moments: list[Moment | None], zone: tzinfo) -> list[tuple[float, float]]:
    """Returns the earlier and the later instant that each can mean, or NaN if there is none."""
    both = (instants(m.wall, zone, m.offset) if m else (math.nan, math.nan) for m in moments)
    return [(early, late) if early <= late else (math.nan, math.nan) for early, late in both]


def _kilo(
    table: TextTable, name: str, quantity: str, given: str | None, notes: list[str]
) -> Floats:
    """Reads a column in kWh or kW. Without a unit of its own, no other may be in the file."""
    column, key, small = table.column(name), f"{quantity}_unit", "W" + "h" * (quantity == "energy")
    what, values = f'"{table.title(column)}" of {table.path}', table.numbers(column)
    unit = own_unit(table, column) if given is None else find_unit(f"[{given}]")
    if given is not None and (unit is None or unit.quantity != quantity):
        raise InputError(f'{key} is "{given}". Use a unit such as "k{small}" or "{small}".')
    if unit is None:
        for other, text in mentioned_units(table, column).items():
            if other.quantity == quantity and other.factor != 1e-3 and not math.isnan(other.factor):
                raise Unsettled(
                    f"{what} has no unit, and the file speaks of {quoted([text])}. Set `{key}`.",
                    either(key, (other.text.replace("VA", "W"), f"k{small}")),
                )
        if 2 * (values > _USUAL_MOST_KW).sum() > (values > 0).sum():
            raise Unsettled(
                f"most values under {what} are above {_USUAL_MOST_KW}, too many for k{small}. Set "
                f'`{key}`, or name the column as in "{table.header[column]} [{small}]".',
                either(key, [small]),
            )
        return values
    if unit.quantity != quantity:
        raise InputError(
            f"{what} is in {unit.text}, which is no {quantity}. If it is, set `{key}`."
        )
    if unit.factor != 1e-3:
        notes.append(f'"{table.header[column]}" was converted from {unit.text}.')
    return values * (unit.factor / 1e-3)


def _sifted(
    table: TextTable, sessions: list[Session], spec: SessionFile, named: bool, notes: list[str]
) -> SessionLog:
    kept, seen, lines = [], set(), dict[str, list[int]]()
    for session, cells in zip(sessions, table.rows, strict=True):
        # Without a name, two equal rows may be two cars.
        flaw = _REPEATED if named and tuple(cells) in seen else session.flaw()
        seen.add(tuple(cells))
        if flaw is not None:
            lines.setdefault(flaw, []).append(session.line)
        if flaw is None or (flaw == _TOO_MUCH and spec.impossible == "cap"):
            kept.append(replace(session, energy_kwh=min(session.energy_kwh, session.reach_kwh)))
    cut_kwh = sum(s.energy_kwh - s.reach_kwh for s in sessions if s.flaw() == _TOO_MUCH)
    capped = len(lines.get(_TOO_MUCH, [])) * (spec.impossible == "cap")
    for flaw, found in lines.items():
        what = f"{len(found)} of {len(sessions)} sessions {flaw}, first on line {found[0]}"
        if spec.impossible == "refuse" and flaw != _REPEATED:
            message = f'{table.path}: {what}. Set `impossible` to "cap" or "drop".'
            raise Unsettled(message, either("impossible", ("cap", "drop")))
        done = f"Their energy was cut to that, by {cut_kwh:.3g} kWh in all"
        done = done if flaw == _TOO_MUCH and capped else "They were left out"
        notes.append(f"{what}. {done}.")
    impossible = sum(len(found) for flaw, found in lines.items() if flaw != _REPEATED)
    counts = {"sessions": len(sessions), "impossible": impossible, "capped": capped}
    return SessionLog(kept, counts | {"dropped": len(sessions) - len(kept)}, notes)


def as_evs(
    log: SessionLog, horizon: Horizon, first_day: date | None, efficiency: Any
) -> list[dict[str, Any]]:
    """Returns the keys of each session that overlaps the horizon."""
    if not isinstance(efficiency, int | float):
        raise InputError("efficiency must be one number, since the sessions' energy is metered.")
    shift = horizon.local[0].date() - first_day if first_day else timedelta()
    end = horizon.first_second + len(horizon) * horizon.step.total_seconds()
    evs, names = [], Counter[tuple[str, float]]()
    for session in log.sessions:
        wall = datetime.fromtimestamp(session.arrival, horizon.zone)
        own = wall.astimezone(session.zone)
        if first_day and own.utcoffset() != wall.utcoffset():
            wall = own.replace(tzinfo=horizon.zone)
        if abs(wall.year + shift.days / 365.25 - 2050) > 1000:
            continue
        came = (wall + shift if shift else wall).timestamp()
        leaves = came + session.departure - session.arrival
        if came < end and leaves > horizon.first_second:
            names[session.name, came // 60] += 1
            twin = names[session.name, came // 60] > 1
            evs.append(
                {"name": f"{session.name} line {session.line}" if twin else session.name}
                | {"arrival": _local(came, horizon.zone), "departure": _local(leaves, horizon.zone)}
                | {"power_kw": session.power_kw, "expected_kwh": session.energy_kwh * efficiency}
            )
    if not evs:
        raise InputError(f"no session overlaps the horizon.{_extent(log)}")
    return evs


def _extent(log: SessionLog) -> str:
    days = [datetime.fromtimestamp(each.arrival, each.zone).date() for each in log.sessions]
    if not days:
        return f" {' '.join(log.notes)}"
    return f" They run from {min(days)} to {max(days)}: set `first_day` to the day to replay."


def _local(seconds: float, zone: tzinfo) -> datetime:
    """Returns a local time, with an offset only if it would otherwise mean an hour earlier."""
    moment = datetime.fromtimestamp(seconds, zone)
    return moment.replace(
        tzinfo=timezone(moment.utcoffset() or timedelta()) if moment.fold else None, fold=0
    )
