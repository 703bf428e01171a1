"""Steps a scenario through its horizon, and gathers the results."""

from typing import Any

import pandas as pd

from flexcosim.sims.errors import InputError
from flexcosim.sims.progress import with_progress
from flexcosim.sims.results.summary import balances, summarise
from flexcosim.sims.scenario.load import Loaded, blaming
from flexcosim.sims.world.cast import make_procedure
from flexcosim.sims.world.scheduler import Simulation
from flexcosim.sims.world.system import make_system

Findings = tuple[dict[str, Any], dict[str, pd.DataFrame]]


def simulate(loaded: Loaded, progress: bool, whole_day: bool = True) -> Findings:
    scenario, horizon = loaded.scenario, loaded.horizon
    with blaming(loaded.label):
        system = make_system(scenario, horizon)
        if whole_day and scenario.prices.energy is None:
            raise InputError(
                "prices.energy is missing, and a run trades day-ahead at that price. "
                "`study market` clears the market without it."
            )
        simulation = Simulation(system, whole_day)
    for _ in with_progress(range(len(horizon)), "PTUs", progress):
        simulation.step()
    tables = simulation.tables.frames()
    tables["accounts"] = balances(tables["ledger"])
    choices = {"scheme": scenario.market.scheme, "method": make_procedure(scenario).method}
    return choices | summarise(tables, horizon.hours), tables
