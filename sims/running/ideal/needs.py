"""Under surprises and outages the ideal plan lets a need give, at the price that meters count."""

from dataclasses import replace

import numpy as np

from flexcosim.agents.devices.envelope import Stores
from flexcosim.agents.devices.steering import pinned
from flexcosim.agents.solving.problem import Problem
from flexcosim.protocols.wire import Floats, Ints
from flexcosim.sims.building.surprises.devices import Surprises
from flexcosim.sims.building.surprises.spells import during_any
from flexcosim.sims.plant.needs import firm_load_mwh, least_stored


class Needs:
    """The needs of one aggregator's devices on one day, for those that are present."""

    def __init__(self, surprises: Surprises, ptus: range, electric: Floats) -> None:
        """`electric` is 1 for each device that a lost line cuts off."""
        self._out, self.cut = (during_any(s, ptus) for s in (surprises.outages, surprises.cuts))
        self._electric = electric[:, None] != 0
        tables = [np.empty((3, 0, len(ptus)))]
        for fleet in surprises.truth:
            own = np.array([*least_stored(fleet, ptus), firm_load_mwh(fleet, ptus)])
            tables.append(own[:, fleet.present(ptus)])
        self._least_mwh, self._counts, self._firm_mwh = np.concatenate(tables, axis=1)
        self._counts *= self._electric  # what lacks heat is counted in its network

    def bounds(self, stores: Stores) -> Stores:
        """Return the usual bounds without the needs that have a price, and with the outages."""
        priced = self._counts.any(axis=1, keepdims=True)
        return self.pinned(replace(stores, min_mwh=np.where(priced, -np.inf, stores.min_mwh)))

    def pinned(self, stores: Stores) -> Stores:
        return pinned(pinned(stores, self._out, stores.baseline_mw), self.cut & self._electric, 0.0)

    def price(self, problem: Problem, prefix: str, energy: Ints, price: float) -> None:
        """lack >= least - energy, and each MWh of it costs `price` as often as it counts."""
        due = self._counts > 0
        cost: Floats = price * self._counts[due]
        rows = problem.add_rows(f"{prefix}lack", cost.size, self._least_mwh[due], np.inf)
        problem.add_terms(rows, energy[due])
        problem.add_terms(rows, problem.add_variables(f"{prefix}lack", cost.size, 0, cost=cost))
        problem.add_variables(f"{prefix}cut", 1, 1, 1, price * self._firm_mwh[:, self.cut].sum())
