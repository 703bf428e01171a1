"""Replays an activation on the plant, at both ends of the reserve band, and tabulates it."""

from itertools import chain

import numpy as np

from flexcosim.agents.dso.activation import ActivationRules
from flexcosim.agents.grids.power_flow import PowerFlow
from flexcosim.protocols.wire import Floats
from flexcosim.sims.building.names import OWNERS
from flexcosim.sims.experiments.studies.activation_books import totals
from flexcosim.sims.experiments.studies.activation_stage import Activated
from flexcosim.sims.plant.violations import Violation, feeder_violations, site_violations
from flexcosim.sims.results.day_ahead import record_exchange
from flexcosim.sims.results.recorder import record_payments
from flexcosim.sims.results.summary import balances, count_violations, day_ahead_summary, traffic
from flexcosim.sims.results.tables import Tables
from flexcosim.sims.running.failures import failing_in
from flexcosim.sims.running.simulate import Findings
from flexcosim.sims.settlement.ledger import Payment, day_ahead_payments


def tabulate(found: Activated, rules: ActivationRules) -> Findings:
    feeders, ptus = found.feeders, range(len(found.feeders.horizon))
    tables = Tables(feeders.horizon)
    metered = _replay(found, tables)
    for name, exchange in found.exchanges.items():
        delivered = metered[name].ravel()[: exchange.ordered_mw.size]
        record_exchange(tables, ptus, name, exchange, delivered)
    for name in feeders.dsos:
        _record_dso(found, tables, name, metered, rules)
    positions = {name: position.power_mw for name, position in found.positions.items()}
    for ptu in ptus:
        owed = (
            Payment("remuneration", n, OWNERS, 0.0, c[ptu]) for n, c in found.owner_cost.items()
        )
        traded = day_ahead_payments(feeders, found.exchanges, positions, ptu, ptu)
        record_payments(tables, ptu, chain(traded, owed))
    tables.add_messages(0, "day-ahead", found.log)

    frames = tables.frames()
    frames["accounts"] = balances(frames["ledger"])
    summary = {
        "method": rules.procedure.method if rules.procedure else None,
        "ptus": len(ptus),
        **totals(found),
        **day_ahead_summary(frames),
        **count_violations(frames["violations"]["kind"]),
        **traffic(frames["messages"]),
        "settlement_residual": float(frames["accounts"]["balance"].sum()),
    }
    return summary, frames


def _replay(found: Activated, tables: Tables) -> dict[str, Floats]:
    """Each aggregator's meter: the lowest profile and the highest, by PTU."""
    tree = found.feeders.tree
    replays = {name: found.replay(name) for name in tree.nodes}
    own = {
        n: np.array([[r.power_mw.sum() for r in day] for day in two]) for n, two in replays.items()
    }
    metered = tree.totals(own)
    for name, (lows, highs) in replays.items():
        for ptu, (low, high) in enumerate(zip(lows, highs, strict=True)):
            tables.add(
                "device_ranges",
                ptu,
                aggregator=name,
                device=low.names,
                kind=low.kinds,
                low_mw=low.power_mw,
                high_mw=high.power_mw,
                low_state=low.state,
                high_state=high.state,
            )
            broken = chain.from_iterable(
                site_violations(tree.nodes[name], ptu, reading, mw)
                for reading, mw in zip((low, high), metered[name][:, ptu], strict=True)
            )
            tables.add_records("violations", ptu, Violation, dict.fromkeys(broken))
    return metered


def _record_dso(
    found: Activated, tables: Tables, name: str, metered: dict[str, Floats], rules: ActivationRules
) -> None:
    feeders, dso, position = found.feeders, found.feeders.dsos[name], found.positions[name]
    ptus, tops = range(len(feeders.horizon)), [found.exchanges[n] for n in dso.feeder.aggregators]
    shifted = sum(top.reference_of(top.committed_mw) - top.baseline_mw for top in tops)
    up, down = np.zeros((2, len(ptus))) if position.reserve_mw is None else position.reserve_mw
    tables.add(
        "schedule",
        np.array(ptus),
        dso=name,
        energy_price=feeders.prices.energy,
        baseline_mw=position.power_mw - shifted,
        reference_mw=position.power_mw,
        reserve_up_mw=up,
        reserve_down_mw=down,
    )
    if not tops or not dso.has_limits(rules.hosting):
        return
    consumption = np.transpose([metered[child].ravel() for child in dso.feeder.aggregators])
    loads = dso.feeder.forecast_loads(dso.network.forecast(ptus, feeders.prices), consumption)
    with failing_in("the replay of the reserve band"):
        flows = PowerFlow(dso.feeder.grid, name).flow(*loads)
    for ptu in ptus:
        ends = (flows.case(row) for row in (ptu, ptu + len(ptus)))
        broken = chain.from_iterable(feeder_violations(name, dso, ptu, flow) for flow in ends)
        heeded = (v for v in broken if rules.hosting.voltage_limits or v.limit != "voltage_pu")
        tables.add_records("violations", ptu, Violation, dict.fromkeys(heeded))
