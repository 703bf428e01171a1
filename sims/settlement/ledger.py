"""The double-entry ledger. Payments are transfers: they are no part of the system's cost."""

from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from flexcosim.protocols.bus import TSO
from flexcosim.protocols.market.steps import bid_value
from flexcosim.protocols.wire import Floats
from flexcosim.sims.building.names import LOADS, OWNERS, WHOLESALE
from flexcosim.sims.building.system import Feeders
from flexcosim.sims.settlement.delivery import Delivery
from flexcosim.sims.settlement.exchange import Exchange
from flexcosim.sims.settlement.shortfalls import held_reserves_mw


class Payment(NamedTuple):
    """The payer buys `mwh` from the payee. Either figure is negative when it goes the other way."""

    kind: str
    payer: str
    payee: str
    mwh: float
    amount: float


def energy_payments(delivery: Delivery) -> Iterator[Payment]:
    """Day-ahead schedules, at the wholesale price or at the cleared price of each bus."""
    system, hours, price = delivery.system, delivery.system.horizon.hours, delivery.day_ahead_price
    network = system.transmission
    scheduled = hours * delivery.meters.grids[TSO].setpoints.scheduled_mw
    for unit, mwh, bus in zip(network.table.names, scheduled, network.units.positions, strict=True):
        yield Payment("energy", WHOLESALE, unit, mwh, mwh * price[bus])
    load = hours * network.forecast_mw(delivery.ptu)
    yield Payment("energy", LOADS, WHOLESALE, load.sum(), float(load @ price))
    contracts = delivery.contracts
    yield from day_ahead_payments(
        system,
        contracts.exchanges,
        contracts.schedule_mw,
        delivery.ptu,
        delivery.slot,
        contracts.unheard,
        {dso: price.item(bus) for dso, bus in system.couplings.items()},
        held_reserves_mw(delivery),
    )


def day_ahead_payments(
    feeders: Feeders,
    exchanges: dict[str, Exchange],
    positions: dict[str, Floats],
    ptu: int,
    slot: int,
    unheard: Collection[str] = (),
    cleared: Mapping[str, float] | None = None,
    after_surprises: Mapping[str, Floats] | None = None,
) -> Iterator[Payment]:
    """A DSO buys its position and sells reserve. Its aggregators pay for their baselines, and get
    marginal flexibility prices for the rest. Further down, the outside prices are passed on.
    Reserve is paid as far as the devices hold it and its seller can be reached.
    """
    hours, prices = feeders.horizon.hours, feeders.prices

    def bought(payer: str, payee: str, profile_mw: Floats) -> Payment:
        mwh = hours * profile_mw.item(slot)
        price = prices.energy.item(ptu) if cleared is None else cleared[feeders.tops[payer]]
        return Payment("energy", payer, payee, mwh, mwh * price)

    def promised(name: str) -> Floats:
        exchange = exchanges[name]
        return np.array(exchange.reserve_of(exchange.committed_mw))[:, slot]

    def held(name: str) -> Floats:
        exchange = exchanges[name]
        planned = np.array(exchange.reserve_of(exchange.delivered_mw))[:, slot]
        planned = (after_surprises or {}).get(name, planned)
        reached = name not in unheard and exchange.parent not in unheard
        return np.asarray(np.minimum(promised(name), planned) * reached)

    def reserve(payer: str, payee: str, up_and_down_mw: Floats) -> Payment:
        amount = hours * float(prices.reserve_value(ptu, *up_and_down_mw))
        return Payment("reserve", payer, payee, hours * up_and_down_mw.sum(), amount)

    for name, dso in feeders.dsos.items():
        yield bought(name, WHOLESALE, positions[name])
        if prices.reserve is not None:
            yield reserve(TSO, name, sum(map(held, dso.feeder.aggregators), np.zeros(2)))
    for name, exchange in exchanges.items():
        if exchange.settlement is None:
            yield bought(name, exchange.parent, exchange.reference_of(exchange.committed_mw))
            if prices.reserve is not None:
                yield reserve(exchange.parent, name, held(name))
        else:
            yield bought(name, exchange.parent, exchange.baseline_mw)
            if prices.reserve is not None:
                yield reserve(name, exchange.parent, promised(name) - held(name))  # a refund
            if slot == 0:
                spared = hours * (
                    exchange.baseline_mw - exchange.reference_of(exchange.committed_mw)
                )
                payment = exchange.settlement.payment
                yield Payment("flexibility", exchange.parent, name, spared.sum(), payment)


def activation_payments(delivery: Delivery) -> Iterator[Payment]:
    """What was ordered. The TSO pays by `market.settlement`; aggregators get their bid."""
    system, contracts = delivery.system, delivery.contracts
    hours, network = system.horizon.hours, system.transmission
    as_bid = system.scenario.market.settlement == "bid"
    setpoints = delivery.meters.grids[TSO].setpoints
    ordered = hours * (setpoints.output_mw - setpoints.reference_mw)
    if as_bid:
        curve = network.units.operation.block_costs
        due = ordered * delivery.asked()
        due += hours * (curve(setpoints.output_mw) - curve(setpoints.reference_mw))
    else:
        buses, late = network.units.positions, hours * contracts.late_mw
        due = (ordered - late) * contracts.clearing_price[buses]
        due += late * contracts.nodal_price[buses]
    for unit, mwh, amount in zip(network.table.names, ordered, due, strict=True):
        yield Payment("activation", TSO, unit, mwh, amount)
    for name, dso in system.dsos.items():
        price = contracts.clearing_price[system.couplings[name]]
        if as_bid and dso.bid is not None:
            price = dso.bid[delivery.ptu] + delivery.markup(name, delivery.sold_mw(name))
        mwh = hours * delivery.sold_mw(name)
        yield Payment("activation", TSO, name, mwh, mwh * price)
    for child, parent in system.parents.items():
        if mw := contracts.activated_mw[child]:
            amount = hours * bid_value(contracts.bids[child], mw)
            yield Payment("activation", parent, child, hours * mw, amount)


def imbalance_payments(delivery: Delivery) -> Iterator[Payment]:
    """What each party took beyond its schedule and its orders: forecast errors and rebounds."""
    system, hours, price = (
        delivery.system,
        delivery.system.horizon.hours,
        delivery.imbalance_price(),
    )
    network, reading = system.transmission, delivery.meters.grids[TSO]

    def short(payer: str, payee: str, mw: float, bus: int) -> Payment:
        return Payment("imbalance", payer, payee, hours * mw, hours * mw * price[bus])

    taken = reading.load_mw - reading.unserved_mw + reading.surplus_mw
    by_bus = hours * (taken - network.forecast_mw(delivery.ptu))
    yield Payment("imbalance", LOADS, TSO, by_bus.sum(), float(by_bus @ price))
    wanted = reading.setpoints
    owed = wanted.scheduled_mw + wanted.output_mw - wanted.reference_mw - reading.output_mw
    for unit, mw, bus in zip(network.table.names, owed, network.units.positions, strict=True):
        yield short(unit, TSO, mw, bus)
    for name, coupling in system.couplings.items():
        agreed = delivery.scheduled_mw(name) - delivery.sold_mw(name)
        yield short(name, TSO, delivery.import_mw(name) - agreed, coupling)
    for child, parent in system.parents.items():
        agreed = delivery.scheduled_mw(child) - delivery.contracts.activated_mw[child]
        metered = delivery.meters.consumption_mw[child]
        if abs(metered - agreed) > 1e-12:
            yield short(child, parent, metered - agreed, system.couplings[system.tops[child]])


def remuneration_payments(delivery: Delivery) -> Iterator[Payment]:
    """Owners are paid by contract, for the ranges activated and for any move beyond them."""
    due = delivery.meters.by_aggregator(delivery.meters.devices.remuneration)
    for name, amount in zip(delivery.system.parents, due, strict=True):
        if amount:
            yield Payment("remuneration", name, OWNERS, 0.0, amount)
