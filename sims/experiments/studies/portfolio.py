"""FSPs' assessments alone (Gusain et al.), without a grid or a market."""

from typing import Any

import numpy as np
import pandas as pd

from flexcosim.agents.fsp.metrics import ZERO_MW, yearly
from flexcosim.protocols.bus import PLANT, Bus
from flexcosim.protocols.wire import Floats, Message, Role
from flexcosim.sims.building.draws import Draws
from flexcosim.sims.building.fsps.checks import check_choices
from flexcosim.sims.building.fsps.providers import Provider, make_providers
from flexcosim.sims.errors import InputError
from flexcosim.sims.plant.fsp_checks import check_heat
from flexcosim.sims.plant.fsp_site import FspSite
from flexcosim.sims.plant.violations import Violation, site_violations
from flexcosim.sims.results import fsps as results
from flexcosim.sims.results.summary import count_violations
from flexcosim.sims.results.tables import Tables
from flexcosim.sims.running.failures import failing_in
from flexcosim.sims.running.progress import with_progress
from flexcosim.sims.running.simulate import Findings
from flexcosim.sims.scenario.load import Loaded, blaming


def study_portfolio(loaded: Loaded, progress: bool) -> Findings:
    scenario, horizon = loaded.scenario, loaded.horizon
    with blaming(loaded.label):
        if not scenario.fsps:
            raise InputError("fsps is missing, so there is no portfolio to study.")
        providers = make_providers(scenario, Draws(horizon, scenario.seed, 0.0))
        for provider in providers.values():
            if provider.given_mw is None and not provider.spec.request_error_mw:
                raise InputError(
                    f"{provider.node.key} has no request to serve: set its request_error_mw, or "
                    "assessment.requests_mw."
                )
            check_choices(provider)
            check_heat(provider)
        if len({len(p.requests(range(1))[0]) for p in providers.values()}) > 1:
            raise InputError(
                "purchases hold back half of assessment.requests_mw, so that FSPs with and "
                "without them would meet different scenarios. Study them apart."
            )
    tables = Tables(horizon)
    studies = [_Study(provider, tables) for provider in providers.values()]
    for day in with_progress(horizon.days(), "Days", progress):
        with failing_in(f"the day from {horizon.describe(day.start)}"):
            for study in studies:
                study.run(day)
    frames = tables.frames()
    return _summary(studies, frames, loaded), frames


class _Study:
    """It is the plant of one FSP. The next day starts from where the schedule leaves off."""

    name, role = PLANT, Role.PLANT

    def __init__(self, provider: Provider, tables: Tables) -> None:
        self._site, self._tables, self._bus = FspSite(provider), tables, Bus([])
        self._bus.join(self)
        self._bus.join(provider.recipe(None).build())
        # By day, of the policy that was chosen, before any purchase.
        self.requests_mw: list[Floats] = []
        self.unserved_mw: list[Floats] = []
        self.cost = 0.0

    def handle(self, message: Message, sender: str) -> None:
        self._site.handle(message)

    def run(self, day: range) -> None:
        site, tables, node = self._site, self._tables, self._site.provider.node
        self._bus.send(PLANT, node.name, site.forecast(day))
        self._bus.drain()
        results.record_plan(tables, site, day)
        results.record_scenarios(tables, site, day)
        score = next(score for score in site.plan.scores if score.policy == site.case.policy)
        self.requests_mw.append(site.day.requests_mw)
        self.unserved_mw.append(score.unserved_mw)
        self.cost += results.imbalance_cost(site, score)
        for ptu, setpoints in zip(day, site.plan.power_mw.T, strict=True):
            reading = site.follow(ptu, setpoints)
            results.record_resources(tables, site, ptu, reading)
            metered = float(site.day.links.electric @ reading.power_mw)
            broken = site_violations(node, ptu, reading, metered)
            tables.add_records("violations", ptu, Violation, broken)


def _summary(
    studies: list[_Study], tables: dict[str, pd.DataFrame], loaded: Loaded
) -> dict[str, Any]:
    """A scenario spans all days and all FSPs."""
    hours, plans, cases = loaded.horizon.hours, tables["fsp_plans"], tables["fsp_cases"]
    requests = np.hstack([day for study in studies for day in study.requests_mw])
    unserved = np.hstack([day for study in studies for day in study.unserved_mw])
    bounds = plans.set_index("fsp").loc[list(plans["fsp"].unique())]
    up, down = (bounds[f"{way}_bound_mw"].to_numpy() + ZERO_MW for way in ("up", "down"))
    summary = {
        "ptus": len(loaded.horizon),
        "foresight": loaded.scenario.assessment.foresight,
        "chosen": ", ".join(cases["case"][cases["chosen"]].unique()),
        **results.figures(unserved, requests, hours),
        "yearly_cost": yearly(sum(study.cost for study in studies), hours * len(loaded.horizon)),
        "minkowski_efi": float(((-down <= requests) & (requests <= up)).mean()),
        "flexibility_gap_mwh": float(plans[["up_gap_mwh", "down_gap_mwh"]].to_numpy().max()),
        **count_violations(tables["violations"]["kind"]),
        **_by_case(cases),
    }
    return {key: value for key, value in summary.items() if not pd.isna(value)}


def _by_case(cases: pd.DataFrame) -> dict[str, float]:
    """For one FSP on one day, its comparison at a glance."""
    if len(cases) == 1 or len(cases.groupby(["fsp", "ptu"])) > 1:
        return {}
    names = cases["case"] + np.where(cases["fresh"], "/fresh", "")
    return {
        f"{column}/{name}": float(value)
        for column in ("eufe_mwh", "efi")
        for name, value in zip(names, cases[column], strict=True)
    }
