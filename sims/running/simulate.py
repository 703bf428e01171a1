"""Steps a scenario through its horizon, and gathers the results."""

from dataclasses import replace
from pathlib import Path
from typing import Any, cast

import pandas as pd

from flexcosim.sims.building.rules import make_procedure
from flexcosim.sims.building.system import make_system
from flexcosim.sims.errors import InputError
from flexcosim.sims.plant.fsp_checks import check_heat
from flexcosim.sims.results.spool import DayTables, Spool
from flexcosim.sims.results.summary import balances, condensed, quiet_figures, summarise
from flexcosim.sims.running.checkpoint import Checkpoint, Frames
from flexcosim.sims.running.progress import with_progress
from flexcosim.sims.running.simulation import Host, Simulation
from flexcosim.sims.scenario.load import Loaded, blaming
from flexcosim.sims.scenario.privacy import FaultsSpec

Findings = tuple[dict[str, Any], Frames]


def simulate(
    loaded: Loaded,
    progress: bool,
    whole_day: bool = True,
    checkpoints: Path | None = None,
    host: Host | None = None,
) -> Findings:
    """It saves each day in `checkpoints`, and goes on from those that are there."""
    scenario, horizon = loaded.scenario, loaded.horizon
    simulation = prepare(loaded, whole_day, host)
    checkpoint = (
        None if checkpoints is None or simulation.ideal else Checkpoint(checkpoints, loaded)
    )
    tables, brief = _run_days(simulation, checkpoint, progress)
    tables["accounts"] = brief["accounts"] = balances(brief["ledger"])
    choices = {"scheme": scenario.market.scheme, "method": make_procedure(scenario).method}
    summary: dict[str, Any] = choices | summarise(brief, horizon.hours)
    if simulation.replay:
        bound = summary["system_cost_bound"] = simulation.replay.planner.bound
        summary["solver_slack"] = max(summary["system_cost"] - bound, 0.0)
    if "fallbacks" in tables and scenario.faults.measure_cost:
        sound = replace(loaded, scenario=scenario.model_copy(update={"faults": FaultsSpec()}))
        _, twin = simulate(sound, progress, whole_day, checkpoints and checkpoints / "sound", host)
        tables["fault_costs"] = _fault_costs(tables, twin)
        summary["fault_cost"] = float(tables["fault_costs"]["extra_cost"].sum())
    for key, value in quiet_figures(scenario, whole_day).items():
        summary.setdefault(key, value)
    return summary, tables


def prepare(loaded: Loaded, whole_day: bool = True, host: Host | None = None) -> Simulation:
    """All checks of the scenario, and nothing solved."""
    with blaming(loaded.label):
        system = make_system(loaded.scenario, loaded.horizon, whole_day)
        for provider in system.providers.values():
            check_heat(provider)
        if whole_day and loaded.scenario.prices.energy is None:
            raise InputError(
                "prices.energy is missing, and a run trades day-ahead at that price. "
                "`study market` clears the market without it."
            )
        return Simulation(system, host)


def _run_days(
    simulation: Simulation, checkpoint: Checkpoint | None, progress: bool
) -> tuple[Frames, Frames]:
    """The tables, and what the summary needs of them. With a checkpoint they stay on disk."""
    horizon = simulation.system.horizon
    days, tables, brief = horizon.days(), DayTables(), DayTables()
    checkpoint, done, spool = checkpoint if len(days) > 1 else None, 0, None

    def keep(day: Frames) -> None:
        nonlocal done, spool
        spool = spool or (Spool(checkpoint.folder.parent) if checkpoint else None)
        tables.add_day(day, spool)
        brief.add_day(condensed(day))
        done += 1

    for day, midnight in checkpoint.load() if checkpoint else ():
        simulation.resume(days[done].stop, midnight)
        keep(day)
    for ptu in with_progress(
        range(days[done - 1].stop if done else 0, len(horizon)), "PTUs", progress
    ):
        simulation.step()
        if horizon.ends_day[ptu]:
            day = simulation.tables.take()
            if checkpoint:
                checkpoint.save(done, day, simulation.midnight)
            keep(day)
    return cast(Frames, tables) if spool else dict(tables), dict(brief)


def _fault_costs(tables: Frames, twin: Frames) -> pd.DataFrame:
    """A fallback also changes what is stored, so part of its cost shows in later PTUs."""
    cost, sound = (
        t["costs"].groupby(["ptu", "time"], as_index=False)["cost"].sum() for t in (tables, twin)
    )
    used = tables["fallbacks"]["ptu"].value_counts().reindex(cost["ptu"], fill_value=0)
    return cost.assign(
        fallbacks=used.to_numpy(),
        cost_without_faults=sound["cost"],
        extra_cost=cost["cost"] - sound["cost"],
    )
