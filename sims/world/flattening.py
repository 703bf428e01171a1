"""One tree of aggregators flattens a flow, and the plant replays their plans."""

from dataclasses import dataclass

import numpy as np

from flexcosim.agents.aggregation.methods import MONOLITHIC
from flexcosim.agents.aggregator import Aggregator
from flexcosim.agents.solving.backends import SolveError
from flexcosim.protocols.bus import CLOCK, PLANT, Bus, Record
from flexcosim.protocols.messages.day_ahead import Procedure
from flexcosim.protocols.messages.local import (
    DeviceSetpoints,
    FlattenPlan,
    FlattenRequest,
    ScheduleRequest,
)
from flexcosim.protocols.messages.market import Disclosure
from flexcosim.protocols.wire import Floats
from flexcosim.sims.errors import RunError
from flexcosim.sims.scenario.horizon import Horizon
from flexcosim.sims.world.site import Site, SiteReading
from flexcosim.sims.world.tree import Tree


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
    bus = Bus(tree.links(), forbidden=() if procedure.method == MONOLITHIC else [Disclosure])
    sites = {name: Site(node, horizon.hours) for name, node in tree.nodes.items()}
    for name, site in sites.items():
        bus.join(Aggregator(name, tree.children(name), horizon.hours, recovery_hours=1.0))
        bus.send(PLANT, name, site.open_day(range(len(horizon))))
    try:
        plan = bus.send(CLOCK, root, FlattenRequest(base_flow_mw=base_flow_mw, procedure=procedure))
    except SolveError as error:
        raise RunError(f"{error}.") from None
    assert isinstance(plan, FlattenPlan)

    readings = {}
    for name, site in sites.items():
        schedule = bus.send(PLANT, name, ScheduleRequest())
        assert isinstance(schedule, DeviceSetpoints)
        readings[name] = [site.step(ptu, power) for ptu, power in enumerate(schedule.power_mw.T)]
    own = {name: np.array([r.power_mw.sum() for r in day]) for name, day in readings.items()}
    return Flattened(plan, readings, tree.totals(own), bus.drain())
