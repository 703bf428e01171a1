"""The prices that come from outside the simulation, by PTU."""

from dataclasses import dataclass

import numpy as np

from flexcosim.protocols.wire import Floats
from flexcosim.sims.scenario.schema import Prices
from flexcosim.sims.world.draws import Draws


@dataclass(frozen=True)
class OutsidePrices:
    energy: Floats  # zero if the scenario gives none
    imbalance: Floats | None
    reserve: Floats | None  # up and down, per MW and hour; None if no reserve is bought

    def reserve_value(self, ptu: int | slice, up_mw: Floats, down_mw: Floats) -> Floats:
        """What holding this reserve earns an hour."""
        if self.reserve is None:
            return np.zeros_like(up_mw)
        return np.asarray(self.reserve[0, ptu] * up_mw + self.reserve[1, ptu] * down_mw)


def make_prices(spec: Prices, draws: Draws, buys_reserve: bool) -> OutsidePrices:
    def series(key: str, lowest: float = -np.inf) -> Floats:
        given = getattr(spec, key)
        return draws.series(0.0 if given is None else given, f"prices.{key}", lowest)

    reserve = np.array([series("reserve_up", 0), series("reserve_down", 0)])
    return OutsidePrices(
        series("energy"),
        None if spec.imbalance is None else series("imbalance"),
        reserve if buys_reserve and reserve.any() else None,
    )
