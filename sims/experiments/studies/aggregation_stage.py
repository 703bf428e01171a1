"""One tree of aggregators flattens a flow, and the plant replays their plans."""

from dataclasses import dataclass

import numpy as np

from flexcosim.protocols.bus import CLOCK, PLANT, Bus, Record
from flexcosim.protocols.hierarchy.messages import Procedure
from flexcosim.protocols.local.messages import (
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


def flatten(
    tree: Tree, root: str, base_flow_mw: Floats, procedure: Procedure, horizon: Horizon
) -> Flattened:
    """The whole horizon is planned at once, also if it is longer than a day."""
    bus = Bus(tree.links(), forbidden_messages(procedure))
    for aggregator in make_aggregators(tree, horizon):
        bus.join(aggregator)
    sites = {name: Site(node, horizon.hours) for name, node in tree.nodes.items()}
    task = FlattenRequest(base_flow_mw=base_flow_mw, procedure=procedure)
    with failing_in("the day-ahead stage"):
        for name, site in sites.items():
            bus.send(PLANT, name, site.open_day(range(len(horizon))))
        plan = bus.request(CLOCK, root, task, FlattenPlan)
    readings = {
        name: [site.step(ptu, power) for ptu, power in enumerate(ask_schedule(bus, name).low_mw.T)]
        for name, site in sites.items()
    }
    own = {name: np.array([r.power_mw.sum() for r in day]) for name, day in readings.items()}
    return Flattened(plan, readings, tree.totals(own), bus.drain())
