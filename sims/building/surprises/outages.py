"""Outages of an operator's lines and units, and what each takes with it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np
from numpy.typing import NDArray

from flexcosim.agents.grids.grid import Grid, GridError, require_connected
from flexcosim.agents.grids.paths import paths
from flexcosim.protocols.bus import TSO
from flexcosim.protocols.local.messages import GridOutages
from flexcosim.protocols.wire import Ints
from flexcosim.sims.building.surprises.spells import HINDSIGHT, Spell
from flexcosim.sims.building.units import UnitTable, locate
from flexcosim.sims.errors import InputError
from flexcosim.sims.horizon import Horizon
from flexcosim.sims.keys import nearest
from flexcosim.sims.scenario.surprises import Outage

_NONE = np.empty(0, np.int64)


@dataclass(frozen=True)
class GridSpell(Spell):
    """With the positions of all that is out. Only a feeder's line cuts buses off."""

    lines: Ints
    buses: Ints
    units: Ints


@dataclass(frozen=True)
class Outages:
    spells: tuple[GridSpell, ...] = ()

    def out(self, kind: str, count: int, ptus: range, now: float = HINDSIGHT) -> NDArray[np.bool_]:
        """PTU by element, for the `count` "lines", "buses" or "units"."""
        out = np.zeros((len(ptus), count), bool)
        for spell in self.spells:
            out[:, getattr(spell, kind)] |= spell.during(ptus, now)[:, None]
        return out

    def told(self, lines: int, units: int, ptus: range, now: float) -> GridOutages | None:
        """None if no outage is known that touches these PTUs."""
        longer = range(ptus.start - 1, ptus.stop)
        if not any(spell.during(longer, now).any() for spell in self.spells):
            return None
        out = self.out("units", units, longer, now)
        return GridOutages(
            lines=self.out("lines", lines, ptus, now), units=out[1:], unramped=out[1:] | out[:-1]
        )

    def struck(self, table: UnitTable) -> UnitTable:
        """A unit that is out gives nothing."""
        serves = ~self.out("units", len(table.names), range(len(table.bid)))
        if serves.all():
            return table
        outputs = ("min_mw", "actual_max_mw", "output_mw")
        return replace(table, **{name: getattr(table, name) * serves for name in outputs})

    def break_out(self, ptu: int) -> bool:
        """Whether one begins that nobody has announced."""
        return any(spell.start == ptu and not spell.announced for spell in self.spells)


def make_spell(outage: Outage, key: str, party: str, element: str, horizon: Horizon) -> Spell:
    if outage.start > horizon.simulated:
        raise InputError(
            f"{key}.start is {outage.start}, but the run has {horizon.simulated} PTUs."
        )
    start = outage.start - 1
    return Spell(key, party, element, start, start + (outage.ptus or np.inf), outage.announced)


def make_outages(
    listed: Sequence[Outage], operator: str, grid: Grid, table: UnitTable, horizon: Horizon
) -> Outages:
    spells = []
    for number, outage in enumerate(listed):
        if outage.operator != operator:
            continue
        key, lines, buses = f"outages[{number}]", _NONE, _NONE
        if outage.line is not None:
            element = "line {}-{}".format(*outage.line)
            lines = _lines(outage.line, f"{key}.line", operator, grid)
            buses = _NONE if operator == TSO else np.flatnonzero(paths(grid)[lines[0]])
            units = np.flatnonzero(np.isin(table.units.positions, buses))
        elif (element := str(outage.unit)) in table.names:
            units = np.array([table.names.index(element)])
        else:
            hint = nearest(element, table.names)
            raise InputError(f'{key}.unit is "{element}", which is no unit of {operator}. {hint}')
        spell = make_spell(outage, key, operator, element, horizon)
        spells.append(GridSpell(**vars(spell), lines=lines, buses=buses, units=units))
    outages = Outages(tuple(spells))
    if operator == TSO:
        _refuse_islands(outages, grid, horizon)
    return outages


def without_lines(grid: Grid, out: NDArray[np.bool_]) -> Grid:
    by_line = ("line_from", "line_to", "resistance_pu", "reactance_pu", "rating_mva", "ratio")
    kept = {
        name: np.broadcast_to(getattr(grid, name), out.shape)[~out]
        for name in chain(by_line, ["shift_rad"])
    }
    return replace(grid, **kept)  # type: ignore[arg-type]


def _lines(ends: list[int], key: str, operator: str, grid: Grid) -> Ints:
    for bus in ends:
        locate(grid, bus, f"a bus in {key}", operator)
    if not (lines := grid.lines_between(*ends)).size:
        raise InputError(f"{key}: {grid.name} has no line between buses {ends[0]} and {ends[1]}.")
    return lines


def _refuse_islands(outages: Outages, grid: Grid, horizon: Horizon) -> None:
    for spell in (spell for spell in outages.spells if spell.lines.size):
        out = outages.out("lines", grid.line_from.size, range(spell.start, spell.start + 1))[0]
        try:
            require_connected(without_lines(grid, out))
        except GridError as error:
            raise InputError(
                f"{spell.key}: without {spell.element} in {horizon.describe(spell.start)}, "
                f"{error}. Islands of the transmission grid are not simulated."
            ) from None
