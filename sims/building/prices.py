"""The prices, and the request, that come from outside the simulation, by PTU."""

from dataclasses import dataclass

import numpy as np

from flexcosim.protocols.currency import TYPICAL_PRICE
from flexcosim.protocols.wire import Floats
from flexcosim.sims.building.draws import Draws
from flexcosim.sims.horizon import Horizon
from flexcosim.sims.scenario.schema import Scenario


@dataclass(frozen=True)
class OutsidePrices:
    energy: Floats  # zero if the scenario gives none
    imbalance: Floats | None
    real_time: Floats | None
    request_mw: Floats | None  # of prosumers, if the scenario gives it
    reserve: Floats | None  # up and down, per MW and hour; None if no reserve is bought

    def reserve_value(self, ptu: int | slice, up_mw: Floats, down_mw: Floats) -> Floats:
        """What holding this reserve earns an hour."""
        if self.reserve is None:
            return np.zeros_like(up_mw)
        return np.asarray(self.reserve[0, ptu] * up_mw + self.reserve[1, ptu] * down_mw)


def make_prices(scenario: Scenario, draws: Draws, buys_reserve: bool) -> OutsidePrices:
    spec, request = scenario.prices, scenario.prosumers.request_mw

    def series(key: str, lowest: float = -np.inf) -> Floats:
        given = getattr(spec, key)
        return draws.series(0.0 if given is None else given, f"prices.{key}", lowest)

    reserve = np.array([series("reserve_up", 0), series("reserve_down", 0)])
    return OutsidePrices(
        series("energy"),
        None if spec.imbalance is None else series("imbalance"),
        None if spec.real_time is None else series("real_time"),
        None if request is None else draws.series(request, "prosumers.request_mw"),
        reserve if buys_reserve and reserve.any() else None,
    )


def find_price_unit(scenario: Scenario, horizon: Horizon) -> float:
    """Return a fiftieth of a typical price, from figures that are public before the run.

    That is the mean size of the first day's wholesale price. Without one, the penalties of the
    market stand in, whose defaults give a unit of 1.
    """
    unserved, energy = scenario.market.unserved_price, scenario.prices.energy
    draws, day = Draws(horizon, scenario.seed, 0.0), horizon.days()[0]
    if energy is not None and (typical := np.abs(draws.series(energy, "")[day]).mean()):
        return max(float(typical), unserved / 3000) / TYPICAL_PRICE
    return (
        unserved / 60 if scenario.tso else scenario.prosumers.mismatch_price / 4
    ) / TYPICAL_PRICE
