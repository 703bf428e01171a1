"""Refuses an FSP whose heat demand cannot be met, by trying its days on the plant."""

import numpy as np

from flexcosim.agents.devices.heat_pumps import TEMPERATURE_TOLERANCE_K
from flexcosim.agents.fsp.portfolio import Portfolio
from flexcosim.agents.fsp.resources import HeatDemands, ThermalStores, Zones
from flexcosim.agents.fsp.schedule import least_shortfall
from flexcosim.sims.building.fsps.providers import Provider
from flexcosim.sims.errors import InputError
from flexcosim.sims.plant.fsp_site import HEAT_TOLERANCE_MW, FspSite


def check_heat(provider: Provider) -> None:
    """Under the zones' own bands and under each policy.

    A later day is tried from the best that a day can leave: warm zones and full stores.
    """
    fleets, site = provider.node.fleets, FspSite(provider)
    if not any(isinstance(fleet, Zones | HeatDemands) for fleet in fleets):
        return
    horizon = provider.draws.horizon
    for ptus in (day for day in horizon.days() if day.start < horizon.simulated):
        if ptus.start:
            states = [
                fleet.max_c[:, ptus.start - 1]
                if isinstance(fleet, Zones)
                else np.maximum(fleet.initial_state, isinstance(fleet, ThermalStores))
                for fleet in fleets
            ]
            site.take_over({**site.hand_over(), "state": np.concatenate(states)})
        day = site.forecast(ptus)
        own = Portfolio.of(provider.spec.name, day, provider.draws.horizon.hours)
        _refuse(site, own, ptus, provider.node.key)
        for number, (spec, policy) in enumerate(zip(provider.policies, day.policies, strict=True)):
            if spec.bands:
                _refuse(site, own.under(policy), ptus, f"{provider.node.key}.policies[{number}]")


def _refuse(site: FspSite, portfolio: Portfolio, ptus: range, key: str) -> None:
    found = least_shortfall(portfolio)
    per_k = {
        name: mwh
        for fleet in site.provider.node.fleets
        if isinstance(fleet, Zones)
        for name, mwh in zip(fleet.names, fleet.mwh_per_k, strict=True)
    }
    scale = np.array([per_k.get(name, np.inf) for name in site.names])[:, None]
    cold, warm = (portfolio.as_listed(mwh) / scale for mwh in (found.below_mwh, found.above_mwh))
    heat = portfolio.as_listed(found.heat_mw)
    short = (np.maximum(cold, warm) > TEMPERATURE_TOLERANCE_K) | (heat > HEAT_TOLERANCE_MW)
    for slot, row in np.argwhere(short.T)[:1]:
        if heat[row, slot]:
            problem = f"lacks {heat[row, slot]:.3g} MW of heat in"
        elif cold[row, slot] > warm[row, slot]:
            problem = f"falls {cold[row, slot]:.3g} K below its band by the end of"
        else:
            problem = f"is {warm[row, slot]:.3g} K above its band at the end of"
        raise InputError(
            f'{key}: the heat demand of "{portfolio.name}" cannot be met. {site.names[row]} '
            f"{problem} {site.provider.draws.horizon.describe(ptus[slot])}. Add heat sources or "
            "fuel, or widen the bands."
        )
