"""One PTU as settlement sees it: what was agreed, beside what was metered."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from flexcosim.protocols.bus import TSO
from flexcosim.protocols.wire import Floats
from flexcosim.sims.building.networks import Network
from flexcosim.sims.building.system import System
from flexcosim.sims.plant.plant import Meters
from flexcosim.sims.settlement.contracts import Contracts

_NONE = np.zeros(2)


@dataclass(frozen=True)
class Delivery:
    system: System
    contracts: Contracts
    meters: Meters
    slot: int  # the PTU's place in its day
    # By Genco, DSO or aggregator, up and down: what it added to its bids for the day, and now.
    day_markups: Mapping[str, Floats] = field(default_factory=dict)
    markups: Mapping[str, Floats] = field(default_factory=dict)

    @property
    def ptu(self) -> int:
        return self.meters.ptu

    @property
    def energy_price(self) -> float:
        return float(self.system.prices.energy[self.ptu])

    @property
    def day_ahead_price(self) -> Floats:
        """The price at each bus of the TSO as it was cleared, or else the wholesale price."""
        if (cleared := self.contracts.cleared) is not None:
            return np.asarray(cleared.price[self.slot])
        return np.full(self.system.transmission.grid.buses.size, self.energy_price)

    def networks(self) -> list[Network]:
        return [self.system.transmission, *(dso.network for dso in self.system.dsos.values())]

    def scheduled_mw(self, party: str) -> float:
        return self.contracts.scheduled_mw[party]

    def import_mw(self, dso: str) -> float:
        return float(self.meters.flows[dso].import_mw)

    def sold_mw(self, dso: str) -> float:
        return float(self.contracts.clearing.flexibility_mw[list(self.system.dsos).index(dso)])

    def sale_cost(self, dso: str) -> float:
        """Return what a DSO's sale costs an hour, at its resources' bids."""
        return self.meters.grids[dso].setpoints.sale_cost if self.sold_mw(dso) else 0.0

    def delivered_mw(self, dso: str) -> float:
        return self._on_order(dso, self._moved_mw(dso), self.sold_mw(dso))

    def unforeseen_mw(self) -> float:
        """The need that only the meters showed: moves of the feeders that were no flexibility."""
        return float(sum(self.delivered_mw(dso) - self._moved_mw(dso) for dso in self.system.dsos))

    def aggregator_delivered_mw(self, name: str) -> float:
        moved = self.contracts.bids[name].reference_mw - self.meters.consumption_mw[name]
        return self._on_order(name, moved, self.contracts.activated_mw[name])

    def _moved_mw(self, dso: str) -> float:
        return self.contracts.position_mw[dso] - self.import_mw(dso)

    def _on_order(self, party: str, moved_mw: float, ordered_mw: float) -> float:
        """Where word is missing, a move can be load that nobody announced, and no flexibility."""
        if self.contracts.all_heard:
            return moved_mw
        moved_mw += sum(map(self._unheard_mw, self.system.tree.children(party)))
        return min(max(moved_mw, min(ordered_mw, 0.0)), max(ordered_mw, 0.0))

    def _unheard_mw(self, name: str) -> float:
        if name in self.contracts.unheard:
            return self.meters.consumption_mw[name] - self.contracts.bids[name].reference_mw
        return sum(map(self._unheard_mw, self.system.tree.children(name)))

    def imbalance_price(self) -> Floats:
        """Return the price of imbalance at each bus of the TSO."""
        given, nodal = self.system.prices.imbalance, self.contracts.nodal_price
        return nodal if given is None else np.full(nodal.size, given[self.ptu])

    def redispatch_mw(self, operator: str = TSO) -> Floats:
        reading = self.meters.grids[operator]
        return reading.output_mw - reading.setpoints.reference_mw

    def bids(self, network: Network) -> Floats:
        """Each unit's bid for the direction in which it was moved."""
        up = self.redispatch_mw(network.operator) > 0
        bids: Floats = np.where(up, network.table.bid[self.ptu], network.table.down_bid[self.ptu])
        return bids

    def markup(self, party: str, moved_mw: float) -> float:
        """What its strategy added to the price of a move in this direction."""
        up, down = self.day_markups.get(party, _NONE) + self.markups.get(party, _NONE)
        return float(up if moved_mw > 0 else -down)

    def asked(self) -> Floats:
        """`bids` of the TSO's units, as they made them. Their true costs have no markup."""
        network = self.system.transmission
        if not (self.markups or self.day_markups):
            return self.bids(network)
        return self.bids(network) + list(
            map(self.markup, network.table.names, self.redispatch_mw())
        )

    def unserved_mw(self) -> float:
        return float(sum(reading.unserved_mw.sum() for reading in self.meters.grids.values()))

    def surplus_mw(self) -> float:
        return float(sum(reading.surplus_mw.sum() for reading in self.meters.grids.values()))
