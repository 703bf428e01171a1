"""The DSO's schedule and its prosumers alone (Ramirez Lopez et al.), without a TSO."""

from itertools import chain
from typing import Any

import pandas as pd

from flexcosim.agents.dso.requester import Requester
from flexcosim.protocols.bus import PLANT, TSO, Bus
from flexcosim.protocols.hierarchy.messages import Prognosis, PrognosisRequest
from flexcosim.protocols.local.messages import DeviceSetpoints
from flexcosim.protocols.rescheduling.exchange import Rescheduling
from flexcosim.protocols.wire import Message, Role
from flexcosim.sims.building.names import OWNERS
from flexcosim.sims.building.recipes import make_aggregators, make_dsos, make_prosumers
from flexcosim.sims.building.rules import make_day_ahead_rules
from flexcosim.sims.building.system import REQUESTER, Feeders, make_feeders
from flexcosim.sims.errors import InputError
from flexcosim.sims.experiments.studies.activation_stage import PriceTaker
from flexcosim.sims.plant.site import ask_schedule
from flexcosim.sims.plant.sites import Sites
from flexcosim.sims.plant.violations import Violation, site_violations
from flexcosim.sims.results.day_ahead import record_exchange, record_schedules
from flexcosim.sims.results.days import Days
from flexcosim.sims.results.recorder import record_devices, record_orders, record_payments
from flexcosim.sims.results.summary import balances, count_violations, schedule_summary, traffic
from flexcosim.sims.results.tables import Tables
from flexcosim.sims.running.failures import failing_in
from flexcosim.sims.running.progress import with_progress
from flexcosim.sims.running.simulate import Findings
from flexcosim.sims.scenario.load import Loaded, blaming
from flexcosim.sims.settlement.exchange import Exchange, read_exchanges
from flexcosim.sims.settlement.ledger import Payment


def study_prosumers(loaded: Loaded, progress: bool) -> Findings:
    scenario = loaded.scenario
    with blaming(loaded.label):
        feeders = make_feeders(scenario, loaded.horizon, without_grid=not scenario.dsos)
        if scenario.dsos and scenario.prices.energy is None:
            raise InputError("prices.energy is missing, and DSOs schedule at that price.")
        if not scenario.dsos and not feeders.tree.nodes:
            raise InputError("there are neither DSOs nor prosumers to study.")
        study = _Study(feeders)
    for day in with_progress(loaded.horizon.days(), "Days", progress):
        with failing_in(f"the day from {loaded.horizon.describe(day.start)}"):
            study.run(day)
    tables = study.tables.frames()
    tables["accounts"] = balances(tables["ledger"])
    return _summary(tables, loaded), tables


class _Study:
    """It is the plant as well. Other devices keep their baselines, and units their schedules."""

    name, role = PLANT, Role.PLANT

    def __init__(self, feeders: Feeders) -> None:
        self._feeders, self._sites, self.tables = (
            feeders,
            Sites(feeders),
            Tables(feeders.horizon),
        )
        rules, tree = make_day_ahead_rules(feeders.scenario, "prosumers"), feeders.tree
        self._dsos = list(feeders.dsos) or [REQUESTER]
        self._bus = Bus([*tree.links(), *((TSO, dso) for dso in self._dsos)])
        self._bus.join(self)
        self._bus.join(PriceTaker())
        if not feeders.dsos:
            self._bus.join(
                Requester(REQUESTER, Rescheduling(tree.children(REQUESTER), rules.shifting))
            )
        aggregators = make_aggregators(tree, feeders.horizon)
        for agent in (*make_dsos(feeders, rules), *aggregators, *make_prosumers(feeders)):
            self._bus.join(agent)

    def handle(self, message: Message, sender: str) -> None:
        self._sites.handle(message, sender)

    def run(self, day: range) -> None:
        exchanges = self._day_ahead(day)
        plans = {name: ask_schedule(self._bus, name).low_mw for name in self._sites.aggregators}
        for slot, ptu in enumerate(day):
            self._send(self._sites.real_time_prices(ptu, slot))
            for name, plan in plans.items():
                self.handle(DeviceSetpoints(power_mw=plan[:, slot]), name)
            self.tables.add_messages(ptu, "dispatch", self._bus.drain())
            self._meter(exchanges, ptu, slot)

    def _day_ahead(self, day: range) -> dict[str, Exchange]:
        feeders = self._feeders
        self._send(
            {name: dso.network.forecast(day, feeders.prices) for name, dso in feeders.dsos.items()}
        )
        self._send(self._sites.forecasts(day))
        self._send(self._sites.tasks(day))
        for dso in self._dsos:
            self._bus.request(TSO, dso, PrognosisRequest(), Prognosis)
        records = self._bus.drain()
        self.tables.add_messages(day.start, "day-ahead", records)
        record_schedules(self.tables, feeders, day, records)
        exchanges = read_exchanges(records, feeders.parents, len(day))
        for name, exchange in exchanges.items():
            record_exchange(self.tables, day, name, exchange, exchange.committed_mw)
        return exchanges

    def _meter(self, exchanges: dict[str, Exchange], ptu: int, slot: int) -> None:
        tree, readings = self._feeders.tree, self._sites.step(ptu)
        metered = tree.totals({name: reading.power_mw.sum() for name, reading in readings.items()})
        broken = (
            site_violations(tree.nodes[n], ptu, r, float(metered[n])) for n, r in readings.items()
        )
        self.tables.add_records("violations", ptu, Violation, chain.from_iterable(broken))
        for name, reading in readings.items():
            record_devices(self.tables, ptu, name, reading)
        owed = (
            Payment("remuneration", n, OWNERS, 0.0, r.remuneration.sum())
            for n, r in readings.items()
        )
        orders = record_orders(self.tables, self._feeders, exchanges, readings, ptu, slot)
        record_payments(self.tables, ptu, chain(orders, owed))

    def _send(self, messages: dict[str, Message]) -> None:
        for name, message in messages.items():
            self._bus.send(PLANT, name, message)


def _summary(tables: dict[str, pd.DataFrame], loaded: Loaded) -> dict[str, Any]:
    summary: dict[str, Any] = {"ptus": len(loaded.horizon)}
    if "prosumers" in tables:
        found, hours = tables["prosumers"], loaded.horizon.hours
        paid = {
            key: float(found[key].sum())
            for key in ("appliance_payments", "adjustment_payments", "penalty")
        }
        missed = hours * float((found["request_mw"] - found["day_ahead_mw"]).abs().sum())
        mismatch_price = loaded.scenario.prosumers.mismatch_price
        summary |= {
            "total_cost": sum(paid.values()),
            "day_ahead_cost": paid["appliance_payments"] + mismatch_price * missed,
            **paid,
            "rounds": int(tables["aggregation"]["rounds"].max()),
        }
    if "dso_schedules" in tables:
        summary["schedule_cost"] = float(tables["dso_schedules"]["cost"].sum())
    return summary | {
        **schedule_summary(Days(loaded.horizon).reduce(tables)),
        **count_violations(tables["violations"]["kind"]),
        **traffic(tables["messages"]),
        "settlement_residual": float(tables["accounts"]["balance"].sum()),
    }
