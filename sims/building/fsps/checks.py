"""Refuses an FSP whose requests or choices make no sense."""

from collections import Counter

from flexcosim.agents.fsp.resources import Zones
from flexcosim.sims.building.fsps.providers import WIND_ERROR, Provider
from flexcosim.sims.errors import InputError
from flexcosim.sims.keys import nearest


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


def check_choices(provider: Provider) -> None:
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
