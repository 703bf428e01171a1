"""Scores an aggregation method against the monolithic optimum, from the meters."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from flexcosim.agents.aggregation.methods import MONOLITHIC
from flexcosim.protocols.hierarchy.messages import Procedure
from flexcosim.protocols.wire import Floats
from flexcosim.sims.experiments.studies.aggregation_setups import Setup
from flexcosim.sims.experiments.studies.aggregation_stage import Flattened, flatten
from flexcosim.sims.plant.violations import Violation, site_violations
from flexcosim.sims.results.day_ahead import record_exchange
from flexcosim.sims.results.recorder import record_devices
from flexcosim.sims.results.summary import count_violations, traffic
from flexcosim.sims.results.tables import Tables
from flexcosim.sims.running.simulate import Findings
from flexcosim.sims.settlement.exchange import Exchange, aggregation_error, read_exchanges

SCORES = ("aggregation_error", "aggregation_efficiency", "objective_gap", "value_share")
_NOTHING_MW = 1e-6


@dataclass(frozen=True)
class Scored:
    setup: Setup
    found: Flattened
    optimum: Flattened

    @cached_property
    def exchanges(self) -> dict[str, Exchange]:
        return read_exchanges(
            self.found.log, dict(self.setup.tree.links()), len(self.setup.horizon)
        )

    def figures(self) -> dict[str, Any]:
        """A ratio is NaN where the monolithic plan leaves nothing to divide by."""
        plan, root, exchanges = self.found.plan, self.setup.root, self.exchanges.values()
        metered, best = self.found.metered_mw[root], self.optimum.metered_mw[root]
        objective, optimum, idle = map(self._objective, (metered, best, plan.baseline_mw))
        used, usable = (float(np.abs(power - plan.baseline_mw).sum()) for power in (metered, best))
        noise = _NOTHING_MW**2 * metered.size + 1e-9 * idle
        broken = [violation.kind for _, found in self.violations() for violation in found]
        return {
            "objective": objective,
            "monolithic_objective": optimum,
            "monolithic_bound": min(self._objective(self.optimum.plan.relaxed_mw), optimum),
            "baseline_objective": idle,
            "objective_gap": _ratio(objective - optimum, optimum, noise),
            "value_share": _ratio(idle - objective, idle - optimum, noise),
            "aggregation_error": aggregation_error(plan.baseline_mw, plan.power_mw, metered),
            "aggregation_efficiency": _ratio(used, usable, _NOTHING_MW * metered.size),  # eq. 10
            "rounds": max((exchange.rounds for exchange in exchanges), default=0),
            "unconverged_plans": int(not all(exchange.converged for exchange in exchanges)),
            "bytes": sum(exchange.bytes for exchange in exchanges),
            **count_violations(pd.Series(broken, dtype=object)),
        }

    def violations(self) -> Iterator[tuple[int, list[Violation]]]:
        for name, readings in self.found.readings.items():
            node, metered = self.setup.tree.nodes[name], self.found.metered_mw[name]
            for ptu, reading in enumerate(readings):
                yield ptu, list(site_violations(node, ptu, reading, metered[ptu]))

    def _objective(self, power_mw: Floats) -> float:
        return float(np.sum((self.setup.base_flow_mw + power_mw) ** 2))


def score(setup: Setup, procedure: Procedure) -> Scored:
    def by(method: str) -> Flattened:
        rules = procedure.model_copy(update={"method": method})
        return flatten(setup.tree, setup.root, setup.base_flow_mw, rules, setup.horizon)

    found = by(procedure.method)
    return Scored(setup, found, found if procedure.method == MONOLITHIC else by(MONOLITHIC))


def tabulate(scored: Scored) -> Findings:
    setup, found = scored.setup, scored.found
    tables, ptus, base = Tables(setup.horizon), np.arange(len(setup.horizon)), setup.base_flow_mw
    tables.add(
        "flow",
        ptus,
        baseline_mw=base + found.plan.baseline_mw,
        planned_mw=base + found.plan.power_mw,
        delivered_mw=base + found.metered_mw[setup.root],
        monolithic_mw=base + scored.optimum.metered_mw[setup.root],
    )
    own_plan = Exchange("", found.plan.baseline_mw, found.plan.power_mw, found.plan.power_mw)
    for name, exchange in {setup.root: own_plan, **scored.exchanges}.items():
        record_exchange(tables, range(ptus.size), name, exchange, found.metered_mw[name])
        for ptu, reading in enumerate(found.readings[name]):
            record_devices(tables, ptu, name, reading)
    for ptu, violations in scored.violations():
        tables.add_records("violations", ptu, Violation, violations)
    tables.add_messages(0, "day-ahead", found.log)
    frames = tables.frames()
    owners = sum(reading.owner_cost.sum() for day in found.readings.values() for reading in day)
    summary = {"ptus": ptus.size, **scored.figures(), "flexibility_cost": float(owners)}
    return summary | traffic(frames["messages"]), frames


def _ratio(above: float, below: float, noise: float) -> float:
    return above / below if below > noise else float("nan")
