"""The prices, and the request, that come from outside the simulation, by PTU."""

from dataclasses import dataclass

import numpy as np

from flexcosim.protocols.currency import TYPICAL_PRICE
from flexcosim.protocols.wire import Floats
from flexcosim.sims.building.draws import Draws
from flexcosim.sims.horizon import Horizon
from flexcosim.sims.readers.keys import Series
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
    """From the mean size of the wholesale price or of the Gencos' bids, whichever is larger.

    Only the first day counts, so that a longer run leaves its earlier days as they were.
    """
    draws, day = Draws(horizon, scenario.seed, 0.0), horizon.days()[0]

    def size(series: Series | None, premium: float = 0.0) -> float:
        if series is None:
            return 0.0
        return float(np.abs(draws.series(series, "")[day] + premium).mean())

    gencos = scenario.tso.gencos if scenario.tso else []
    bids = float(np.mean([size(genco.bid, genco.middle_premium) for genco in gencos] or [0.0]))
    typical = max(size(scenario.prices.energy), bids) or size(scenario.prices.imbalance)
    return (typical or scenario.prosumers.mismatch_price / 4) / TYPICAL_PRICE
