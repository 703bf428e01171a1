"""Refuses an FSP whose choices make no sense, or whose heat demand cannot be met."""

from collections import Counter

import numpy as np

from flexcosim.agents.devices.heat_pumps import TEMPERATURE_TOLERANCE_K
from flexcosim.agents.portfolio.portfolio import Portfolio
from flexcosim.agents.portfolio.resources import HeatDemands, ThermalStores, Zones
from flexcosim.agents.portfolio.schedule import least_shortfall
from flexcosim.sims.errors import InputError
from flexcosim.sims.scenario.base import nearest
from flexcosim.sims.world.fsp_site import HEAT_TOLERANCE_MW, FspSite
from flexcosim.sims.world.fsps import WIND_ERROR, Provider


def check_provider(provider: Provider) -> None:
    _check_choices(provider)
    _check_heat(provider)


def check_requests(provider: Provider) -> None:
    """In a run, what is assessed and what really comes are given apart. Neither may be missed."""
    spec, key = provider.spec, provider.node.key
    if spec.request_error_mw:
        return
    if provider.given_mw is not None and spec.request_mw is None:
        raise InputError(
            f"{key}.request_mw is missing: assessment.requests_mw gives the requests that may "
            "come, but not the one that does. Set it, or request_error_mw to draw it."
        )
    if provider.given_mw is None and (len(spec.policies) > 1 or spec.purchases):
        raise InputError(
            f"{key} has no requests to score its policies and purchases on: set its "
            "request_error_mw, or assessment.requests_mw."
        )


def _check_choices(provider: Provider) -> None:
    spec, key, fleets = provider.spec, provider.node.key, provider.node.fleets
    if any(WIND_ERROR in fleet.names for fleet in fleets):
        raise InputError(f'{key} has a resource named "{WIND_ERROR}", which flexcosim itself uses.')
    cases = Counter([*(p.name for p in provider.policies), *(p.name for p in spec.purchases)])
    if repeated := [name for name, times in cases.items() if times > 1]:
        raise InputError(f'{key} has several policies or purchases named "{repeated[0]}".')
    zones = [name for fleet in fleets if isinstance(fleet, Zones) for name in fleet.names]
    for number, policy in enumerate(spec.policies):
        at = f"{key}.policies[{number}]"
        if (policy.bands or policy.widen_k) and not zones:
            raise InputError(f"{at} changes bands, but {spec.name} has no building or greenhouse.")
        for place, band in enumerate(policy.bands):
            if band.zone is not None and band.zone not in zones:
                raise InputError(
                    f'{at}.bands[{place}].zone is "{band.zone}", which is no building or '
                    f"greenhouse. {nearest(band.zone, zones)}"
                )
    priced = any(p.daily_cost for p in spec.policies) or any(p.fee for p in spec.purchases)
    if priced and provider.imbalance_price is None:
        raise InputError(f"prices.imbalance is missing, and {key} weighs its costs against it.")
    if spec.purchases and provider.given_mw is not None and len(provider.given_mw) < 2:
        raise InputError(
            f"assessment.requests_mw has one scenario, but {key}.purchases need two or more: "
            "every second one is held back to score them on."
        )


def _check_heat(provider: Provider) -> None:
    """Under the zones' own bands and under each policy.

    A later day is tried from the best that a day can leave: warm zones and full stores.
    """
    fleets, site = provider.node.fleets, FspSite(provider)
    if not any(isinstance(fleet, Zones | HeatDemands) for fleet in fleets):
        return
    for ptus in provider.draws.horizon.days():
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
