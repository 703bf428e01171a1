"""An operator's grid as it really is: units and loads, forecast and actual, for the whole run."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from flexcosim.agents.grids.grid import (
    BUILT_IN,
    Grid,
    GridError,
    NotRadial,
    as_feeder,
    as_transmission,
    built_in,
)
from flexcosim.agents.grids.units import Units
from flexcosim.protocols.bus import TSO
from flexcosim.protocols.local.messages import GridForecast, GridLimits, Nowcast
from flexcosim.protocols.wire import Floats
from flexcosim.sims.building.draws import Draws
from flexcosim.sims.building.grid_tables import as_grid, fixed_loads, profiled_loads
from flexcosim.sims.building.limits_in_time import limits_during, line_limits, make_limits
from flexcosim.sims.building.prices import OutsidePrices
from flexcosim.sims.building.surprises.outages import Outages, make_outages
from flexcosim.sims.building.surprises.spells import gate_before
from flexcosim.sims.building.units import UnitTable, locate, make_units
from flexcosim.sims.errors import InputError
from flexcosim.sims.keys import nearest
from flexcosim.sims.readers.grids.tables import GridTables
from flexcosim.sims.scenario.operators import DsoSpec, TsoSpec
from flexcosim.sims.scenario.surprises import Outage


@dataclass(frozen=True)
class Network:
    operator: str
    grid: Grid  # a rating that changes with time is at its lowest here
    table: UnitTable  # a unit that is out gives nothing here
    loads: Floats  # the grid's own, active and reactive, each PTU by bus
    fixed_loads: Floats  # active and reactive by bus, such as the charging of cables
    forecast_load: Floats  # by PTU: factors on `loads`
    actual_load: Floats
    extra_load_mw: Floats  # PTU by bus, and never forecast
    ends_day: NDArray[np.bool_]  # by PTU
    limits: GridLimits
    outages: Outages
    sound: UnitTable  # were nothing ever out

    @property
    def units(self) -> Units:
        return self.table.units

    def forecast_mw(self, ptu: int) -> Floats:
        """The load at each bus, as it was forecast."""
        return np.asarray(self.forecast_load[ptu] * self.loads[0, ptu] + self.fixed_loads[0])

    def limits_in(self, ptu: int) -> GridLimits | None:
        return limits_during(self.limits, range(ptu, ptu + 1))

    def grid_in(self, ptu: int) -> Grid:
        """Return the grid with the ratings that are in force."""
        limits = self.limits_in(ptu)
        return self.grid if limits is None else replace(self.grid, rating_mva=limits.rating_mva[0])

    def cut_off(self, ptu: int) -> NDArray[np.bool_]:
        """Say of each bus whether an outage has cut it off."""
        return np.asarray(self.outages.out("buses", self.grid.buses.size, range(ptu, ptu + 1))[0])

    def lost_load_mw(self, ptu: int) -> Floats:
        """Return what each bus that is cut off would have drawn."""
        return np.where(self.cut_off(ptu), np.maximum(self._true_loads(ptu)[0], 0), 0.0)

    def forecast(
        self, day: range, prices: OutsidePrices, ahead: int = 0, now: float | None = None
    ) -> GridForecast:
        """Forecast a day, with the outages known `now`, which by default is just before it."""
        table, ptus = self.sound, range(day.start, day.stop + ahead)
        now, grid = gate_before(day) if now is None else now, self.grid
        mw, mvar = self.forecast_load[ptus, None] * self.loads[:, ptus] + self.fixed_loads[:, None]
        mw, mvar = np.where(self.outages.out("buses", grid.buses.size, ptus, now), 0, [mw, mvar])
        serves = ~self.outages.out("units", len(self.units), ptus, now)
        # Tomorrow's plan sells tomorrow's reserve anew, so today's need keep no room for it.
        reserve = (
            None if prices.reserve is None else np.pad(prices.reserve[:, day], [(0, 0), (0, ahead)])
        )
        return GridForecast(
            periods=len(day),
            ends_day=self.ends_day[ptus],
            energy_price=prices.energy[ptus],
            reserve_up_price=None if reserve is None else reserve[0],
            reserve_down_price=None if reserve is None else reserve[1],
            load_mw=mw,
            load_mvar=mvar,
            min_mw=table.min_mw[ptus] * serves,
            max_mw=table.forecast_max_mw[ptus] * serves,
            output_mw=table.output_mw[ptus] * serves,
            bid=table.bid[ptus],
            down_bid=table.down_bid[ptus],
            limits=limits_during(self.limits, ptus),
            outages=self.outages.told(grid.line_from.size, len(self.units), ptus, now),
        )

    def nowcast(self, ptu: int, slot: int) -> Nowcast:
        mw, mvar = np.where(self.cut_off(ptu), 0, self._true_loads(ptu))
        return Nowcast(slot=slot, load_mw=mw, load_mvar=mvar, max_mw=self.table.actual_max_mw[ptu])

    def _true_loads(self, ptu: int) -> Floats:
        mw, mvar = self.actual_load[ptu] * self.loads[:, ptu] + self.fixed_loads
        return np.array([mw + self.extra_load_mw[ptu], mvar])


def make_network(
    spec: TsoSpec | DsoSpec,
    key: str,
    draws: Draws,
    price: Floats | None,
    listed: Sequence[Outage] = (),
) -> Network:
    operator = spec.name if isinstance(spec, DsoSpec) else TSO
    grid = make_grid(spec, key)
    load = draws.series(spec.load_profile, f"{key}.load_profile", 0)
    stated = np.array([grid.load_mw, grid.load_mvar])
    loads, fixed = np.broadcast_to(stated[:, None], (2, load.size, grid.buses.size)), 0 * stated
    if isinstance(spec.grid, GridTables):
        if spec.grid.profiles:
            loads = profiled_loads(spec.grid, grid, f"{key}.grid", draws)
        fixed = fixed_loads(spec.grid, grid, dc_flow=isinstance(spec, TsoSpec))
    limits = make_limits(spec, key, grid, draws)
    grid = replace(grid, rating_mva=limits.rating_mva.min(axis=0))
    sound = make_units(spec, key, operator, grid, draws, price)
    outages = make_outages(listed, operator, grid, sound, draws.horizon)
    return Network(
        operator,
        grid,
        outages.struck(sound),
        loads,
        fixed,
        load,
        load * np.maximum(1 + draws.errors(spec.load_error, "load", operator), 0),
        np.zeros((load.size, grid.buses.size)),
        draws.horizon.ends_day,
        limits,
        outages,
        sound,
    )


def make_grid(spec: TsoSpec | DsoSpec, key: str) -> Grid:
    if isinstance(spec.grid, GridTables):
        grid = as_grid(spec.grid)
    elif isinstance(spec.grid, str) and spec.grid in BUILT_IN:
        grid = built_in(spec.grid)
    else:
        raise InputError(
            f'{key}.grid is "{spec.grid}", which is no built-in grid, no SimBench code and no '
            f".m, .mat or .json file. {nearest(str(spec.grid), list(BUILT_IN))}"
        )
    try:
        grid = _feeder(grid, spec, key) if isinstance(spec, DsoSpec) else as_transmission(grid)
    except GridError as error:
        loop = isinstance(error, NotRadial) and isinstance(spec.grid, GridTables)
        advice = " Open one of its lines with the grid's `open_lines`." * loop
        raise InputError(f"{key}.grid: {error}.{advice}") from None
    return _with_line_limits(grid, spec, key)


def _with_line_limits(grid: Grid, spec: TsoSpec | DsoSpec, key: str) -> Grid:
    rating = grid.rating_mva.copy() if spec.use_ratings else np.full(grid.rating_mva.size, np.inf)
    owner, limited = spec.name if isinstance(spec, DsoSpec) else TSO, set[int]()
    for number, (start, end, _, limit) in enumerate(line_limits(spec)):
        at = f"{key}.line_limits[{number}]"
        locate(grid, start, f"{at}.from", owner)
        locate(grid, end, f"{at}.to", owner)
        lines = grid.lines_between(start, end)
        if not lines.size:
            raise InputError(f"{at}: {grid.name} has no line between buses {start} and {end}.")
        if lines[0] in limited:
            raise InputError(f"{at} limits the line between buses {start} and {end} a second time.")
        limited.add(lines[0])
        rating[lines] = limit if isinstance(limit, float) else np.inf  # `make_limits` has a series
    return replace(grid, rating_mva=rating)


def _feeder(grid: Grid, spec: DsoSpec, key: str) -> Grid:
    def limit(own: Floats, given: float | None) -> Floats:
        return own if given is None else np.full(own.size, given)

    lowest = limit(grid.min_voltage_pu, spec.min_voltage_pu)
    highest = limit(grid.max_voltage_pu, spec.max_voltage_pu)
    grid = replace(grid, min_voltage_pu=lowest, max_voltage_pu=highest)
    if (held := spec.substation_voltage_pu) is not None:
        grid = replace(grid, substation_voltage_pu=held, voltage_base=np.ones(lowest.size))
    grid = as_feeder(grid)
    idle = grid.substation_voltage_pu * grid.voltage_base
    for bus in np.setdiff1d(np.arange(grid.buses.size), grid.substations):
        # Without load a feeder sits at its substation's voltage, so that must be allowed.
        if not (lowest[bus] < highest[bus] and lowest[bus] <= idle[bus] <= highest[bus]):
            raise InputError(
                f"{key}: bus {grid.buses[bus]} of {grid.name} must stay between {lowest[bus]:g} "
                f"and {highest[bus]:g} p.u., which leaves no room around the {idle[bus]:.4g} that "
                "the substation gives it. Set min_voltage_pu and max_voltage_pu."
            )
    return grid
