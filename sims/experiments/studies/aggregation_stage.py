"""One tree of aggregators flattens a flow, and the plant replays their plans."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from flexcosim.agents.devices.compiled import narrowed
from flexcosim.protocols.bus import CLOCK, PLANT, Bus, Record
from flexcosim.protocols.hierarchy.messages import Procedure
from flexcosim.protocols.local.messages import (
    DeviceForecast,
    Envelope,
    FlattenPlan,
    FlattenRequest,
)
from flexcosim.protocols.wire import Floats
from flexcosim.sims.building.recipes import make_aggregators
from flexcosim.sims.building.tree import Tree
from flexcosim.sims.horizon import Horizon
from flexcosim.sims.plant.readings import SiteReading
from flexcosim.sims.plant.site import Site, ask_schedule
from flexcosim.sims.running.failures import failing_in
from flexcosim.sims.running.wiring import forbidden_messages


@dataclass(frozen=True)
class Flattened:
    plan: FlattenPlan
    readings: dict[str, list[SiteReading]]  # by aggregator, then PTU
    metered_mw: dict[str, Floats]
    log: list[Record]


@dataclass(frozen=True)
class Planned:
    plan: FlattenPlan
    setpoints_mw: dict[str, Floats]  # by aggregator, then device by PTU
    log: list[Record]


def flatten(
    tree: Tree, root: str, base_flow_mw: Floats, procedure: Procedure, horizon: Horizon
) -> Flattened:
    planned = plan(tree, root, base_flow_mw, procedure, horizon)
    readings = dict(replay(tree, planned.setpoints_mw, horizon))
    return Flattened(planned.plan, readings, meter(tree, readings.items()), planned.log)


def plan(
    tree: Tree, root: str, base_flow_mw: Floats, procedure: Procedure, horizon: Horizon
) -> Planned:
    """The whole horizon is planned at once, also if it is longer than a day."""
    bus = Bus(tree.links(), forbidden_messages(procedure))
    for aggregator in make_aggregators(tree, horizon):
        bus.join(aggregator)
    task = FlattenRequest(base_flow_mw=base_flow_mw, procedure=procedure)
    with failing_in("the day-ahead stage"):
        for name, node in tree.nodes.items():
            bus.send(PLANT, name, _narrow(Site(node, horizon.hours).open_day(range(len(horizon)))))
        found = bus.request(CLOCK, root, task, FlattenPlan)
    setpoints = {name: ask_schedule(bus, name).low_mw for name in tree.nodes}
    return Planned(found, setpoints, bus.drain())


def replay(
    tree: Tree, setpoints_mw: Mapping[str, Floats], horizon: Horizon
) -> Iterator[tuple[str, list[SiteReading]]]:
    """One aggregator after another, so that a caller need not hold all readings at once."""
    for name, node in tree.nodes.items():
        yield name, Site(node, horizon.hours).replay(setpoints_mw[name])


def meter(tree: Tree, readings: Iterable[tuple[str, list[SiteReading]]]) -> dict[str, Floats]:
    return tree.totals({name: np.sum([r.power_mw for r in day], axis=1) for name, day in readings})


def _narrow(forecast: DeviceForecast) -> DeviceForecast:
    """The same forecast without its repeats, which the log and the aggregator would both hold."""
    if forecast.envelope is None:
        return forecast
    fields = {name: narrowed(values) for name, values in forecast.envelope}
    fields["initial_mwh"] = forecast.envelope.initial_mwh  # its length counts the devices
    return forecast.model_copy(update={"envelope": Envelope(**fields)})
