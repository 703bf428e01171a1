"""The double-entry ledger. Payments are transfers: they are no part of the system's cost."""

from collections.abc import Iterator
from typing import NamedTuple

from flexcosim.agents.aggregation.bids import bid_value
from flexcosim.protocols.bus import TSO
from flexcosim.sims.settlement.accounts import LOADS, OWNERS, WHOLESALE
from flexcosim.sims.settlement.delivery import Delivery


class Payment(NamedTuple):
    """The payer buys `mwh` from the payee. Either figure is negative when it goes the other way."""

    kind: str
    payer: str
    payee: str
    mwh: float
    amount: float


def energy_payments(delivery: Delivery) -> Iterator[Payment]:
    """Day-ahead schedules, at the wholesale price."""
    system, hours = delivery.system, delivery.system.horizon.hours

    def bought(payer: str, payee: str, mw: float) -> Payment:
        return Payment("energy", payer, payee, hours * mw, hours * mw * delivery.energy_price)

    scheduled = delivery.meters.grids[TSO].setpoints.scheduled_mw
    for unit, mw in zip(system.transmission.table.names, scheduled, strict=True):
        yield bought(WHOLESALE, unit, mw)
    load = system.transmission.forecast_load[delivery.ptu] * system.transmission.grid.load_mw.sum()
    yield bought(LOADS, WHOLESALE, load)
    for dso in system.dsos:
        yield bought(dso, WHOLESALE, delivery.scheduled_mw(dso))
    for child, parent in system.parents.items():
        yield bought(child, parent, delivery.scheduled_mw(child))


def activation_payments(delivery: Delivery) -> Iterator[Payment]:
    """What was ordered. The TSO pays by `market.settlement`; aggregators get their bid."""
    system, contracts = delivery.system, delivery.contracts
    hours, network = system.horizon.hours, system.transmission
    as_bid = system.scenario.market.settlement == "bid"
    setpoints = delivery.meters.grids[TSO].setpoints
    ordered = hours * (setpoints.output_mw - setpoints.reference_mw)
    prices = delivery.bids(network) if as_bid else contracts.nodal_price[network.units.positions]
    for unit, mwh, price in zip(network.table.names, ordered, prices, strict=True):
        yield Payment("activation", TSO, unit, mwh, mwh * price)
    for name, dso in system.dsos.items():
        price = contracts.nodal_price[dso.coupling]
        if as_bid and dso.bid is not None:
            price = dso.bid[delivery.ptu]
        mwh = hours * delivery.sold_mw(name)
        yield Payment("activation", TSO, name, mwh, mwh * price)
    for child, parent in system.parents.items():
        mw = contracts.activated_mw[child]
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
    by_bus = hours * (taken - network.forecast_load[delivery.ptu] * network.grid.load_mw)
    yield Payment("imbalance", LOADS, TSO, by_bus.sum(), by_bus @ price)
    wanted = reading.setpoints
    owed = wanted.scheduled_mw + wanted.output_mw - wanted.reference_mw - reading.output_mw
    for unit, mw, bus in zip(network.table.names, owed, network.units.positions, strict=True):
        yield short(unit, TSO, mw, bus)
    for name, dso in system.dsos.items():
        agreed = delivery.scheduled_mw(name) - delivery.sold_mw(name)
        yield short(name, TSO, delivery.import_mw(name) - agreed, dso.coupling)
    for child, parent in system.parents.items():
        agreed = delivery.scheduled_mw(child) - delivery.contracts.activated_mw[child]
        metered = delivery.meters.consumption_mw[child]
        yield short(child, parent, metered - agreed, system.dsos[system.tree.top(child)].coupling)


def remuneration_payments(delivery: Delivery) -> Iterator[Payment]:
    """Owners get their flexibility costs back."""
    for name, reading in delivery.meters.sites.items():
        yield Payment("remuneration", name, OWNERS, 0.0, reading.owner_cost.sum())
