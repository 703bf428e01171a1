"""Each party's own account of one PTU: its price, its award, its meter and its profit."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from flexcosim.protocols.bus import TSO
from flexcosim.protocols.wire import Floats
from flexcosim.sims.building.networks import Network
from flexcosim.sims.settlement.delivery import Delivery
from flexcosim.sims.settlement.ledger import Payment


class Statement(NamedTuple):
    """`Observation` describes the fields."""

    price: float = 0.0
    scheduled_mw: float = 0.0
    award_mw: float = 0.0
    power_mw: float = 0.0
    markup_up: float = 0.0
    markup_down: float = 0.0
    profit: float = 0.0
    market_profit: float = 0.0


def statements(delivery: Delivery, payments: Sequence[Payment]) -> dict[str, Statement]:
    balance, for_award = defaultdict[str, float](float), defaultdict[str, float](float)
    for payment in payments:
        balance[payment.payee] += payment.amount
        balance[payment.payer] -= payment.amount
        if payment.kind in ("activation", "make-whole") and payment.payer == TSO:
            for_award[payment.payee] += payment.amount
    found = {}
    for name, own in (*_operators(delivery), *_gencos(delivery), *_aggregators(delivery)):
        up, down = delivery.markups.get(name, (0.0, 0.0))
        own = own._replace(
            markup_up=up,
            markup_down=down,
            profit=own.profit + balance[name],
            market_profit=own.market_profit + for_award[name],
        )
        found[name] = Statement(*map(float, own))
    return found


# What follows gives each statement before any payment by the ledger.


def _operators(delivery: Delivery) -> Iterator[tuple[str, Statement]]:
    system, hours, prices = (
        delivery.system,
        delivery.system.horizon.hours,
        delivery.contracts.clearing_price,
    )

    def unmet(operator: str) -> float:
        """Return the cost of its unserved need and of its extensions."""
        reading = delivery.meters.grids[operator]
        mw = float((reading.unserved_mw + reading.surplus_mw).sum())
        extended = sum(each.cost for each in delivery.meters.extensions.get(operator, ()))
        return hours * mw * system.scenario.market.unserved_price + hours * extended

    load = delivery.meters.grids[TSO].load_mw.sum()
    forecast = system.transmission.forecast_mw(delivery.ptu).sum()
    slack = system.transmission.grid.substations[0]
    yield TSO, Statement(prices[slack], forecast, 0.0, load, profit=-unmet(TSO))
    for name, dso in system.dsos.items():
        units = sum(cost.sum() for cost in _unit_costs(delivery, dso.network))
        yield (
            name,
            Statement(
                prices[system.couplings[name]],
                delivery.scheduled_mw(name),
                delivery.sold_mw(name),
                delivery.import_mw(name),
                profit=-units - delivery.meters.grids[name].running_cost - unmet(name),
                market_profit=-hours * delivery.sale_cost(name),
            ),
        )


def _gencos(delivery: Delivery) -> Iterator[tuple[str, Statement]]:
    network, reading = delivery.system.transmission, delivery.meters.grids[TSO]
    wanted, (scheduled, moved) = reading.setpoints, _unit_costs(delivery, network)
    no_load = delivery.system.horizon.hours * network.units.operation.no_load_cost * wanted.on
    for unit, name in enumerate(network.table.names):
        yield (
            name,
            Statement(
                delivery.contracts.clearing_price[network.units.positions[unit]],
                wanted.scheduled_mw[unit],
                wanted.output_mw[unit] - wanted.reference_mw[unit],
                reading.output_mw[unit],
                profit=-(scheduled + moved + no_load)[unit],
                market_profit=-moved[unit],
            ),
        )


def _aggregators(delivery: Delivery) -> Iterator[tuple[str, Statement]]:
    """Yield each aggregator's statement. It is paid as it bid, so an award earns it its markup.

    Stored energy counts at the day's mean wholesale price, which is public when the day starts.
    """
    system, day = delivery.system, delivery.contracts.day
    worth = float(system.prices.energy[day.start : day.stop].mean())
    gained = delivery.meters.by_aggregator(delivery.meters.devices.gained_mwh)
    for name, gained_mwh in zip(system.parents, gained, strict=True):
        award, own = delivery.contracts.activated_mw[name], delivery.markups.get(name, (0.0, 0.0))
        yield (
            name,
            Statement(
                delivery.contracts.clearing_price[system.couplings[system.tree.top(name)]],
                delivery.scheduled_mw(name),
                award,
                delivery.meters.consumption_mw[name],
                profit=worth * gained_mwh,
                market_profit=system.horizon.hours * abs(award) * own[0 if award > 0 else 1],
            ),
        )


def _unit_costs(delivery: Delivery, network: Network) -> tuple[Floats, Floats]:
    """Return the true cost of each unit's schedule, and that of its move."""
    reading, hours = delivery.meters.grids[network.operator], delivery.system.horizon.hours
    reference, blocks = reading.setpoints.reference_mw, network.units.operation.block_costs
    moved = delivery.redispatch_mw(network.operator) * delivery.bids(network)
    return (
        hours * (reference * network.table.bid[delivery.ptu] + blocks(reference)),
        hours * (moved + blocks(reading.output_mw) - blocks(reference)),
    )
