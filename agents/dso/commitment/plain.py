"""The schedule of a feeder on which nothing is to be decided, by one AC flow for each PTU."""

from typing import Any

import numpy as np

from flexcosim.agents.dso.commitment.network import Demand
from flexcosim.agents.dso.hosting import HostingRules
from flexcosim.agents.grids.feeder import Feeder
from flexcosim.agents.grids.power_flow import Linear, PowerFlow, Takers, VoltageCollapse
from flexcosim.protocols.local.messages import DsoSchedule, GridForecast, GridLimits
from flexcosim.protocols.wire import Floats, Ints


def plain_schedule(
    feeder: Feeder,
    day: GridForecast,
    demand: Demand,
    rules: HostingRules,
    hours: float,
    draft: bool,
) -> tuple[DsoSchedule, Ints] | None:
    """Run each wind and PV plant where it pays, and return the PTUs in which a limit then breaks.

    With other units, extensions or outages there is no such schedule. Of a `draft` only the outputs
    are used, so a limit on import that all plants together cannot keep does not count.
    """
    grid, units = feeder.grid, feeder.units
    if not rules.ac_correction or feeder.extensions or day.outages or not units.renewable.all():
        return None
    physics, buses = PowerFlow(grid, grid.name), Takers.of_units(np.arange(grid.buses.size))
    mw, mvar = day.load_mw + demand.power_mw, day.load_mvar + demand.power_mvar
    price = np.tile(day.energy_price[:, None], grid.buses.size)

    def running(price: Floats) -> Floats:
        return np.where(price[:, units.positions] >= day.bid, day.max_mw, day.min_mw)

    def at(output_mw: Floats) -> tuple[Floats, Linear, Floats]:
        net = mw - grid.by_bus(units.positions, output_mw)
        known = physics.linearise(net, mvar, buses)
        return net, known, day.energy_price[:, None] * known.import_factors()

    try:
        output = running(price)
        net, known, price = at(output)
        if not np.array_equal(running(price), output):  # now that the prices have losses
            output = running(price)
            net, known, price = at(output)
        bands = (mw for mw in (-demand.below_mw, demand.above_mw) if mw.any())
        flows = [known.flow, *(physics.flow(net + band, mvar) for band in bands)]
    except VoltageCollapse:
        return None
    in_force, unsafe = feeder.under(day.limits, slice(None)), np.zeros(len(mw), bool)
    for flow in flows:
        lines, voltages, exchange = (excess > 0 for excess in in_force.excesses(flow))
        broken = lines.any(axis=1) | exchange | (voltages.any(axis=1) & rules.voltage_limits)
        if draft:
            exports = (lines & (flow.line_mw < 0)).any(axis=1) | (exchange & (flow.import_mw < 0))
            high = (voltages & (flow.voltage_pu > grid.max_voltage_pu)).any(axis=1)
            broken &= exports | high | (output < day.max_mw).any(axis=1)
        unsafe |= broken
    imported = known.flow.import_mw
    hourly = (day.energy_price * imported + (day.bid * output).sum(axis=1)) * ~unsafe
    schedule = DsoSchedule(
        on=np.ones(output.shape),
        output_mw=output,
        unserved_mw=0 * mw,
        import_mw=imported,
        losses_mw=known.flow.line_losses_mw.sum(axis=1),
        price=price,
        congestion_price=0 * price,
        cost=hours * hourly[: day.periods].sum(),
        gap=0.0,
        slack=0.0,
    )
    return schedule, np.flatnonzero(unsafe)


def only_in(slots: Ints, day: GridForecast, demand: Demand) -> tuple[GridForecast, Demand]:
    """Return a day of these PTUs alone. With wind and PV alone, no PTU depends on another."""
    own: dict[str, Any] = {n: x[slots] for n, x in day if isinstance(x, np.ndarray)}
    own["periods"] = int((slots < day.periods).sum())
    own["limits"] = day.limits and GridLimits(**{name: x[slots] for name, x in day.limits})
    tables = demand.power_mw, demand.power_mvar, demand.below_mw, demand.above_mw
    mw, mvar, below, above = (table[slots] for table in tables)
    return day.model_copy(update=own), Demand(mw, mvar, below, above)


def patched(whole: DsoSchedule, slots: Ints, part: DsoSchedule) -> DsoSchedule:
    tables = {name: x.copy() for name, x in whole if isinstance(x, np.ndarray)}
    for name, table in tables.items():
        table[slots] = getattr(part, name)
    return DsoSchedule(**tables, cost=whole.cost + part.cost, gap=part.gap, slack=part.slack)
