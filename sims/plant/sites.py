"""All that lies behind aggregators' and FSPs' meters, and what DSOs are told of prosumers."""

from collections.abc import Sequence

import numpy as np

from flexcosim.agents.devices.envelope import Stores
from flexcosim.protocols.bus import COHORT, Bus
from flexcosim.protocols.local.messages import DeviceSetpoints, DeviceState
from flexcosim.protocols.local.modelled import ModelledSetpoints
from flexcosim.protocols.rescheduling.messages import HomesSetpoints, RealTimePrice, ShiftTask
from flexcosim.protocols.wire import Floats, Ints, Message
from flexcosim.sims.building.rules import make_prosumer_rules
from flexcosim.sims.building.system import Feeders
from flexcosim.sims.plant.cohort import CohortSite
from flexcosim.sims.plant.fsp_site import FspSite
from flexcosim.sims.plant.prosumer_site import OwnersTerms, ProsumerSite
from flexcosim.sims.plant.readings import SiteReading
from flexcosim.sims.plant.site import Site, ask_schedule
from flexcosim.sims.plant.usual import UsualCourse


class Sites:
    def __init__(
        self, feeders: Feeders, with_true_costs: bool = False, cohort: Sequence[str] = ()
    ) -> None:
        self._feeders, nodes, horizon = feeders, feeders.tree.nodes, feeders.horizon

        self._noisy = feeders.scenario.protections.epsilon is not None

        def usual(name: str) -> UsualCourse | None:
            wanted = with_true_costs or self._noisy
            return UsualCourse(nodes[name].fleets, horizon.hours) if wanted else None

        members = set(cohort)
        self.fsps = {
            name: FspSite(fsp, usual(name), nodes[name].cuts, not with_true_costs)
            for name, fsp in feeders.providers.items()
        }
        self.aggregators = {
            name: Site(node, horizon.hours, usual(name), feeders.prices.energy)
            for name, node in nodes.items()
            if node.appliances is None and name not in self.fsps and name not in members
        }
        self.cohort = CohortSite([nodes[n] for n in cohort], horizon.hours) if cohort else None
        self._members = list(cohort)
        terms = owners_terms(feeders) if with_true_costs else None
        self._prosumers = {
            name: ProsumerSite(*node.appliances, horizon, terms, node.owners, node.cuts)
            for name, node in nodes.items()
            if node.appliances
        }
        self._requesters = list(dict.fromkeys(feeders.parents[name] for name in self._prosumers))
        self._for_sites: dict[str, Floats] = {}
        self._for_prosumers: dict[str, HomesSetpoints] = {}

    def forecasts(self, ptus: range, ahead: int = 0) -> dict[str, Message]:
        self._order: tuple[Ints, Ints] | None = None
        return {
            **(self.cohort.open_day(ptus, ahead) if self.cohort else {}),
            **{
                name: site.open_day(ptus, ahead, self._noisy)
                for name, site in self.aggregators.items()
            },
            **{name: site.open_day(ptus, ahead) for name, site in self._prosumers.items()},
            **{name: fsp.forecast(ptus, ahead) for name, fsp in self.fsps.items()},
        }

    def tasks(self, ptus: range) -> dict[str, Message]:
        feeders, request = self._feeders, self._feeders.prices.request_mw
        task = ShiftTask(
            periods=len(ptus),
            request_mw=None if request is None else request[ptus],
            price=None if feeders.scenario.prices.energy is None else feeders.prices.energy[ptus],
        )
        return dict.fromkeys(self._requesters, task)

    def take_contracts(self, bus: Bus) -> dict[str, Floats]:
        """Return what each one's own devices plan in all: the lowest and the highest profile."""
        schedules = {name: ask_schedule(bus, name) for name in self._members}
        return {
            **(self.cohort.contract(schedules) if self.cohort else {}),
            **{
                name: site.contract(ask_schedule(bus, name))
                for name, site in self.aggregators.items()
            },
            **{name: np.tile(ask_schedule(bus, name).low_mw, (2, 1)) for name in self._prosumers},
            **{name: np.tile(fsp.position_mw, (2, 1)) for name, fsp in self.fsps.items()},
        }

    def devices_of(self, name: str) -> tuple[Stores, Floats]:
        """Return the stores and the names of an aggregator's own devices."""
        if self.cohort and name in self.cohort.parts:
            return self.cohort.devices_of(name)
        return self.aggregators[name].stores, self.aggregators[name].names

    def observations(self, slot: int, together: bool = False) -> dict[str, Message]:
        """With `together`, the cohort's members get one message for all."""
        told: dict[str, Message] = {}
        if self.cohort:
            whole = self.cohort.observation(slot)
            parts = {} if together else self.cohort.parts
            told = {
                n: DeviceState(slot=slot, energy_mwh=whole.energy_mwh[p]) for n, p in parts.items()
            }
            told = told or {COHORT: whole}
        return {
            **told,
            **{name: site.observation(slot) for name, site in self.aggregators.items()},
            **dict.fromkeys(self._prosumers, DeviceState(slot=slot, energy_mwh=np.empty(0))),
            **{name: fsp.observation(slot) for name, fsp in self.fsps.items()},
        }

    def real_time_prices(self, ptu: int, slot: int) -> dict[str, Message]:
        price = self._feeders.prices.real_time
        now = RealTimePrice(slot=slot, price=None if price is None else price[ptu])
        return dict.fromkeys(self._requesters, now)

    def handle(self, message: Message, sender: str) -> None:
        if sender in self.fsps:
            self.fsps[sender].handle(message)
        elif (
            isinstance(message, DeviceSetpoints) and self.cohort and sender not in self.aggregators
        ):
            self.cohort.setpoints_mw[self.cohort.parts.get(sender, slice(None))] = message.power_mw
        elif isinstance(message, DeviceSetpoints):
            self._for_sites[sender] = message.power_mw
            site = self.aggregators[sender]
            if isinstance(message, ModelledSetpoints) and site.models:
                site.models.wanted_state = message.state
        elif isinstance(message, HomesSetpoints):
            self._for_prosumers[sender] = message

    def step_all(self, ptu: int) -> tuple[dict[str, SiteReading], SiteReading, Ints]:
        """Return the readings of `step`, then those of all devices, and each device's aggregator.

        Aggregators are counted in the order of the tree, and the devices stand in that order.
        """
        own = self.step(ptu)
        parts = [*own.values(), *([self.cohort.step(ptu)] if self.cohort else [])]
        if self._order is None:
            number = {name: i for i, name in enumerate(self._feeders.parents)}
            site = np.repeat([number[n] for n in own], [r.names.size for r in own.values()] or 0)
            if self.cohort:
                members = np.array([number[name] for name in self._members])
                site = np.append(site, members[self.cohort.member_of_reading])
            self._order = site.argsort(kind="stable"), np.sort(site).astype(np.int64)
        return own, SiteReading.joined(parts, self._order[0]), self._order[1]

    def step(self, ptu: int) -> dict[str, SiteReading]:
        """Step every site outside the cohort."""
        return {
            **{
                name: site.step(ptu, self._for_sites.pop(name))
                for name, site in self.aggregators.items()
            },
            **{
                name: h.step(ptu, self._for_prosumers.pop(name))
                for name, h in self._prosumers.items()
            },
            **{name: fsp.deliver(ptu) for name, fsp in self.fsps.items()},
        }


def owners_terms(feeders: Feeders) -> OwnersTerms:
    prices = feeders.prices
    real_time = prices.energy if prices.real_time is None else prices.real_time
    return OwnersTerms(make_prosumer_rules(feeders), prices.energy, real_time)
