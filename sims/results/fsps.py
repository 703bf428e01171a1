"""Writes FSPs' assessments and deliveries into the tables. docs/portfolio.md has the columns."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from flexcosim.agents.devices.envelope import Stores
from flexcosim.agents.fsp.metrics import energy_mwh, estimate, flexibility_index, yearly
from flexcosim.agents.fsp.minkowski import minkowski_sum
from flexcosim.protocols.local.fsp import Score
from flexcosim.protocols.wire import Floats
from flexcosim.sims.plant.fsp_site import FspReading, FspSite
from flexcosim.sims.plant.readings import SiteReading
from flexcosim.sims.results.tables import Tables

_SHARES = np.arange(201) / 200


def record_plan(tables: Tables, site: FspSite, ptus: range) -> None:
    """A day's schedule, with its Minkowski bounds, and the score of each case."""
    name, hours, plan = site.provider.spec.name, site.provider.draws.horizon.hours, site.plan
    day, links = slice(len(ptus)), site.day.links
    stores = Stores.of(site.day.envelope, hours, site.day.min_mw.size).part(slice(None), day)
    power_mw = plan.power_mw[:, day]
    electric = links.electric > 0
    bounds: dict[str, Floats] = {}
    rooms = {"up": power_mw - stores.min_mw, "down": stores.max_mw - power_mw}
    for way, room in rooms.items():
        summed = minkowski_sum(np.maximum(room[electric], 0), links.ramp_mw[electric], hours)
        bounds |= {f"{way}_{column}": values for column, values in summed._asdict().items()}
    scheduled = links.electric @ power_mw
    tables.add("fsp_plans", np.array(ptus), fsp=name, scheduled_mw=scheduled, **bounds)
    for score in plan.scores:
        if score.purchase is not None:
            case = {"fsp": name, "case": score.purchase.name}
            tables.add("fsp_purchases", np.array(ptus), **case, purchase_mw=score.purchase_mw)
        tables.add(
            "fsp_cases",
            ptus.start,
            **_case(site, score),
            policy=score.policy,
            chosen=score is site.case,
            **figures(score.unserved_mw, _requests(site, score), hours),
            eufe_bound_mwh=score.bound_mwh.mean(),
            purchased_mwh=energy_mwh(score.purchase_mw, hours),
            yearly_cost=yearly(imbalance_cost(site, score), hours * len(ptus)),
            yearly_fixed_cost=yearly(score.fixed_cost, hours * len(ptus)),
        )


def record_scenarios(tables: Tables, site: FspSite, ptus: range, chosen_only: bool = False) -> None:
    """The EDIF and the distribution of each case."""
    for score in [site.case] if chosen_only else site.plan.scores:
        requests, unserved, case = _requests(site, score), score.unserved_mw, _case(site, score)
        numbers = np.arange(len(requests)) + 1
        if site.provider.given_mw is not None and site.day.fresh_mw is not None:
            numbers = 2 * numbers - (not score.fresh)  # as the scenario lists them
        tables.add(
            "edif",
            np.tile(ptus, len(requests)),
            **case,
            scenario=np.repeat(numbers, len(ptus)),
            request_mw=requests.ravel(),
            unserved_mw=unserved.ravel(),
        )
        tables.add(
            "fsp_distribution",
            ptus.start,
            **case,
            share=_SHARES,
            request_mw=np.quantile(np.abs(requests), _SHARES, method="inverted_cdf"),
            unserved_mw=np.quantile(np.abs(unserved), _SHARES, method="inverted_cdf"),
        )


def record_resources(tables: Tables, site: FspSite, ptu: int, reading: SiteReading) -> None:
    """One PTU of the schedule, as the resources' own dynamics follow it."""
    links = site.day.links
    tables.add(
        "fsp_resources",
        ptu,
        fsp=site.provider.spec.name,
        resource=reading.names,
        kind=reading.kinds,
        power_mw=links.electric * reading.power_mw,
        heat_mw=links.heat_per_mw * reading.power_mw,
        state=reading.state,
    )


def record_service(tables: Tables, ptu: int, readings: Mapping[str, SiteReading]) -> None:
    for name, reading in readings.items():
        if not isinstance(reading, FspReading):
            continue
        tables.add(
            "fsps",
            ptu,
            fsp=name,
            policy=reading.policy,
            request_mw=reading.request_mw,
            unserved_mw=reading.unserved_mw,
            intraday_mw=reading.firm_mw + reading.exercised_mw,
            sold_mw=reading.sold_mw,
            fuel_cost=reading.fuel_cost,
        )
        tables.add(
            "fsp_resources",
            ptu,
            fsp=name,
            resource=reading.names,
            kind=reading.kinds,
            power_mw=reading.power_mw,
            heat_mw=reading.heat_mw,
            state=reading.state,
        )


def service_summary(tables: dict[str, pd.DataFrame], hours: float) -> dict[str, float]:
    """What the FSPs of a run were asked, left unserved, and sold to their DSOs."""
    if "fsps" not in tables:
        return {}
    return {
        f"fsp_{part}_mwh": hours * float(tables["fsps"][f"{part}_mw"].abs().sum())
        for part in ("request", "unserved", "sold")
    }


def figures(unserved_mw: Floats, requests_mw: Floats, hours: float) -> dict[str, Any]:
    ufe = energy_mwh(unserved_mw, hours)
    eufe, efi = estimate(ufe), estimate(flexibility_index(unserved_mw), most=1.0)
    return {
        "scenarios": len(ufe),
        "request_mwh": float(energy_mwh(requests_mw, hours).mean()),
        **dict(zip(("eufe_mwh", "eufe_low_mwh", "eufe_high_mwh"), eufe, strict=True)),
        **dict(zip(("efi", "efi_low", "efi_high"), efi, strict=True)),
        "worst_ufe_mwh": float(ufe.max()),
    }


def imbalance_cost(site: FspSite, score: Score) -> float:
    """Expected for the day, and NaN without a price."""
    price, hours = site.day.imbalance_price, site.provider.draws.horizon.hours
    return np.nan if price is None else price * float(energy_mwh(score.unserved_mw, hours).mean())


def _case(site: FspSite, score: Score) -> dict[str, Any]:
    name = score.policy if score.purchase is None else score.purchase.name
    return {"fsp": site.provider.spec.name, "case": name, "fresh": score.fresh}


def _requests(site: FspSite, score: Score) -> Floats:
    day = site.day
    return day.fresh_mw if score.fresh and day.fresh_mw is not None else day.requests_mw
