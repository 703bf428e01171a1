"""Writes each delivered PTU into the tables. docs/results.md describes their columns."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import chain

import numpy as np
from numpy.typing import ArrayLike

from flexcosim.protocols.bus import PLANT, TSO, Record
from flexcosim.protocols.currency import price_unit
from flexcosim.protocols.fallbacks import Fallback
from flexcosim.protocols.local.messages import Concession, MeritOrderReport, SolverSlack
from flexcosim.protocols.privacy.messages import BudgetSpent
from flexcosim.sims.building.system import Feeders
from flexcosim.sims.plant.readings import SiteReading
from flexcosim.sims.plant.violations import Violation, find_violations
from flexcosim.sims.results.fsps import record_service
from flexcosim.sims.results.households import record_households
from flexcosim.sims.results.instruments import record_connections
from flexcosim.sims.results.surprises import record_surprises
from flexcosim.sims.results.tables import Tables
from flexcosim.sims.settlement import ledger
from flexcosim.sims.settlement.costs import market_costs, run_costs, used_up
from flexcosim.sims.settlement.delivery import Delivery
from flexcosim.sims.settlement.exchange import Exchange
from flexcosim.sims.settlement.fsps import fsp_payments
from flexcosim.sims.settlement.ledger import (
    Payment,
)
from flexcosim.sims.settlement.make_whole import make_whole
from flexcosim.sims.settlement.orders import order_payments, read_orders


def record(tables: Tables, delivery: Delivery) -> list[Payment]:
    """Returns the PTU's payments.

    Without the whole day nothing was traded day-ahead, and only the market's money counts.
    """
    whole_day = delivery.system.whole_day
    _market(tables, delivery)
    _dsos(tables, delivery)
    _units(tables, delivery)
    _grids(tables, delivery)
    _aggregators(tables, delivery)
    system, meters, ptu = delivery.system, delivery.meters, delivery.ptu
    record_service(tables, ptu, meters.sites)
    tables.add_records("violations", ptu, Violation, find_violations(system, meters))

    costs = run_costs(delivery) if whole_day else market_costs(delivery)
    tables.add("costs", ptu, part=list(costs), cost=list(costs.values()))
    if whole_day:
        spent = used_up(delivery)
        tables.add("system_costs", ptu, part=list(spent), cost=list(spent.values()))
    payments = chain(
        ledger.energy_payments(delivery) if whole_day else (),
        record_orders(
            tables, system, delivery.contracts.exchanges, meters.sites, ptu, delivery.slot
        ),
        ledger.activation_payments(delivery),
        ledger.imbalance_payments(delivery),
        ledger.remuneration_payments(delivery),
        fsp_payments(delivery),
        record_surprises(tables, delivery),
        record_connections(tables, delivery),
        make_whole(delivery) if whole_day else (),
    )
    record_payments(tables, ptu, due := list(payments))
    if whole_day:
        record_households(tables, delivery, due)
    return due


def record_notes(tables: Tables, ptu: int, stage: str, records: list[Record]) -> None:
    """What parties noted in their own logs."""
    for note in (record for record in records if record.recipient == PLANT):
        match note.message:
            case Fallback(rule=rule, missing=missing):
                tables.add(
                    "fallbacks",
                    ptu,
                    stage=stage,
                    party=note.sender,
                    missing=missing,
                    rule=rule.value,
                )
            case SolverSlack(problem=problem, amount=amount):
                tables.add("solver_slack", ptu, party=note.sender, problem=problem, amount=amount)
            case Concession(slot=slot, cause=cause):
                text = f"its aggregators' needs leave no plan within its limits: {cause}"
                tables.add("concessions", ptu + slot, party=note.sender, cause=text)
            case BudgetSpent() as spent:
                tables.add("privacy_budget", ptu, aggregator=note.sender, **dict(spent))
            case MeritOrderReport(edges_mw=edges, price=price):
                tables.add(
                    "merit_order",
                    ptu,
                    dso=note.sender,
                    from_mw=edges[:-1],
                    to_mw=edges[1:],
                    price=price,
                )


def _market(tables: Tables, delivery: Delivery) -> None:
    clearing, tso = delivery.contracts.clearing, delivery.meters.grids[TSO]
    slack, unforeseen = delivery.system.transmission.grid.substations[0], delivery.unforeseen_mw()
    tables.add(
        "market",
        delivery.ptu,
        need_mw=delivery.contracts.need_mw + unforeseen,
        unforeseen_mw=unforeseen,
        genco_flexibility_mw=delivery.redispatch_mw().sum(),
        dso_flexibility_mw=float(sum(map(delivery.delivered_mw, delivery.system.dsos))),
        unserved_mw=tso.unserved_mw.sum(),
        surplus_mw=tso.surplus_mw.sum(),
        price=delivery.contracts.nodal_price[slack],
        clearing_price=delivery.contracts.clearing_price[slack],
        energy_price=delivery.energy_price,
        rounds=clearing.rounds,
        converged=clearing.converged,
        balance_error_mw=delivery.meters.balance_error_mw,
    )


def _dsos(tables: Tables, delivery: Delivery) -> None:
    for name, coupling in delivery.system.couplings.items():
        tables.add(
            "dsos",
            delivery.ptu,
            dso=name,
            scheduled_mw=delivery.scheduled_mw(name),
            position_mw=delivery.contracts.position_mw[name],
            sold_mw=delivery.sold_mw(name),
            import_mw=delivery.import_mw(name),
            delivered_mw=delivery.delivered_mw(name),
            losses_mw=delivery.meters.flows[name].line_losses_mw.sum(),
            unserved_mw=delivery.meters.grids[name].unserved_mw.sum(),
            price=delivery.contracts.nodal_price[coupling],
            clearing_price=delivery.contracts.clearing_price[coupling],
            day_ahead_price=delivery.day_ahead_price[coupling],
        )


def _units(tables: Tables, delivery: Delivery) -> None:
    for network in delivery.networks():
        reading = delivery.meters.grids[network.operator]
        tables.add(
            "units",
            delivery.ptu,
            operator=network.operator,
            unit=np.array(network.table.names, object),
            kind=np.array(network.table.kinds, object),
            bus=network.grid.buses[network.units.positions],
            scheduled_mw=reading.setpoints.scheduled_mw,
            reference_mw=reading.setpoints.reference_mw,
            output_mw=reading.output_mw,
            output_mvar=reading.output_mvar,
        )


def _grids(tables: Tables, delivery: Delivery) -> None:
    meters = delivery.meters
    for network in delivery.networks():
        name, grid, flow = (
            network.operator,
            network.grid_in(delivery.ptu),
            meters.flows.get(network.operator),
        )
        base = np.where(network.cut_off(delivery.ptu), np.nan, grid.voltage_base)
        tables.add(
            "buses",
            delivery.ptu,
            operator=name,
            bus=grid.buses,
            load_mw=meters.grids[name].load_mw,
            unserved_mw=meters.grids[name].unserved_mw,
            voltage_pu=flow.voltage_pu * base if flow else np.nan,
            price=np.nan if flow else delivery.contracts.nodal_price,
        )
        rating = np.where(np.isfinite(grid.rating_mva), grid.rating_mva, np.nan)
        tables.add(
            "lines",
            delivery.ptu,
            operator=name,
            from_bus=grid.buses[grid.line_from],
            to_bus=grid.buses[grid.line_to],
            flow_mw=flow.line_mw if flow else meters.line_mw,
            loading=(flow.line_mva if flow else np.abs(meters.line_mw)) / rating,
        )


def _aggregators(tables: Tables, delivery: Delivery) -> None:
    if not (parents := delivery.system.parents):
        return
    contracts, meters = delivery.contracts, delivery.meters
    names, curves = np.array(list(parents), object), [contracts.bids[name] for name in parents]
    tables.add(
        "aggregators",
        delivery.ptu,
        aggregator=names,
        parent=np.array(list(parents.values()), object),
        scheduled_mw=[contracts.scheduled_mw[name] for name in parents],
        reference_mw=[curve.reference_mw for curve in curves],
        offered_up_mw=[sum(curve.up_mw.tolist(), 0.0) for curve in curves],
        offered_down_mw=[sum(curve.down_mw.tolist(), 0.0) for curve in curves],
        activated_mw=list(contracts.activated_mw.values()),
        power_mw=list(meters.consumption_mw.values()),
        delivered_mw=list(map(delivery.aggregator_delivered_mw, parents)),
    )
    record_devices(tables, delivery.ptu, names[meters.aggregator], meters.devices)


def record_devices(tables: Tables, ptu: int, aggregator: ArrayLike, reading: SiteReading) -> None:
    tables.add(
        "devices",
        ptu,
        aggregator=aggregator,
        device=reading.names,
        kind=reading.kinds,
        power_mw=reading.power_mw,
        energy_mwh=reading.energy_mwh,
        state=reading.state,
    )


def record_payments(tables: Tables, ptu: int, payments: Iterable[Payment]) -> None:
    least = 1e-9 * price_unit()
    due = (p for p in payments if abs(p.amount) > least or abs(p.mwh) > 1e-9)
    tables.add_records("ledger", ptu, Payment, due)


def record_orders(
    tables: Tables,
    feeders: Feeders,
    exchanges: Mapping[str, Exchange],
    readings: Mapping[str, SiteReading],
    ptu: int,
    slot: int,
) -> Iterator[Payment]:
    """Writes the prosumers' orders, and yields what is due on them."""
    for order in read_orders(feeders, exchanges, readings, slot):
        tables.add("prosumers", ptu, **order._asdict())
        yield from order_payments(feeders, order)
