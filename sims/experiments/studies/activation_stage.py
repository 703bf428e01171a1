"""DSOs activate their aggregators for the whole horizon, and the plant replays the plans."""

from dataclasses import dataclass

from flexcosim.agents.dso.day_ahead import DayAheadRules
from flexcosim.protocols.bus import PLANT, TSO, Bus, Record
from flexcosim.protocols.hierarchy.messages import Prognosis, PrognosisRequest
from flexcosim.protocols.local.messages import DeviceSchedule
from flexcosim.protocols.wire import Floats, Message, Role
from flexcosim.sims.building.recipes import make_aggregators, make_dsos
from flexcosim.sims.building.system import Feeders
from flexcosim.sims.plant.readings import SiteReading
from flexcosim.sims.plant.site import Site, ask_schedule
from flexcosim.sims.running.failures import failing_in
from flexcosim.sims.running.wiring import forbidden_messages
from flexcosim.sims.settlement.exchange import Exchange, read_exchanges


class PriceTaker:
    """Stands in for the TSO, which takes whatever position a DSO reports."""

    name, role = TSO, Role.TSO

    def handle(self, message: Message, sender: str) -> None:
        return None


@dataclass(frozen=True)
class Activated:
    feeders: Feeders
    positions: dict[str, Prognosis]  # by DSO
    exchanges: dict[str, Exchange]  # by aggregator, as are the rest
    schedules: dict[str, DeviceSchedule]
    owner_cost: dict[str, Floats]  # of its own devices' activated ranges, by PTU
    log: list[Record]

    def replay(self, name: str) -> list[list[SiteReading]]:
        """The readings of each PTU, with all reserve called one way and then the other."""
        horizon, schedule = self.feeders.horizon, self.schedules[name]
        replays = []
        for profile in (schedule.low_mw, schedule.high_mw):
            site = Site(self.feeders.tree.nodes[name], horizon.hours)
            site.open_day(range(len(horizon)))
            replays.append([site.step(ptu, power) for ptu, power in enumerate(profile.T)])
        return replays


def activate(feeders: Feeders, rules: DayAheadRules) -> Activated:
    tree, ptus = feeders.tree, range(len(feeders.horizon))
    bus = Bus(
        [*tree.links(), *((TSO, dso) for dso in feeders.dsos)],
        forbidden_messages(rules.activation.procedure),
    )
    bus.join(PriceTaker())
    for agent in (*make_dsos(feeders, rules), *make_aggregators(tree, feeders.horizon)):
        bus.join(agent)
    sites = {name: Site(node, feeders.horizon.hours) for name, node in tree.nodes.items()}
    positions = {}
    with failing_in("the day-ahead stage"):
        for name, site in sites.items():
            bus.send(PLANT, name, site.open_day(ptus))
        for name, dso in feeders.dsos.items():
            bus.send(PLANT, name, dso.network.forecast(ptus, feeders.prices))
            positions[name] = bus.request(TSO, name, PrognosisRequest(), Prognosis)
    schedules = {name: ask_schedule(bus, name) for name in sites}
    costs = {name: site.contract_cost(schedules[name]) for name, site in sites.items()}
    log = bus.drain()
    return Activated(
        feeders, positions, read_exchanges(log, feeders.parents, len(ptus)), schedules, costs, log
    )
