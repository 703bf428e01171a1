"""Steps a scenario through its horizon, and gathers the results."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

import pandas as pd

from flexcosim.sims.building.rules import make_procedure
from flexcosim.sims.building.system import System, make_system
from flexcosim.sims.errors import InputError
from flexcosim.sims.plant.fsp_checks import check_heat
from flexcosim.sims.results.spool import DayTables, Spool
from flexcosim.sims.results.summary import balances, condensed, quiet_figures, summarise
from flexcosim.sims.running.checkpoint import Checkpoint, Frames
from flexcosim.sims.running.progress import with_progress
from flexcosim.sims.running.simulation import Host, SystemModel
from flexcosim.sims.scenario.load import Loaded, blaming
from flexcosim.sims.scenario.privacy import FaultsSpec

Findings = tuple[dict[str, Any], Frames]


class Keeper:
    """Takes each day's tables from a model as it ends, and gathers the findings from them.

    It saves each day in `checkpoints`, and first brings the model past those that are there.
    """

    def __init__(self, model: SystemModel, loaded: Loaded, checkpoints: Path | None) -> None:
        self._model, self._loaded, self._checkpoints = model, loaded, checkpoints
        self._tables, self._brief, self._days = DayTables(), DayTables(), 0
        self._checkpoint: Checkpoint | None = None
        self._spool: Spool | None = None
        days = loaded.horizon.days()
        parts = model.replay.planner.windows if model.replay else len(days)
        if checkpoints is not None and parts > 1:
            self._checkpoint = Checkpoint(checkpoints, loaded)
            for day, midnight in self._checkpoint.load():
                model.resume(days[self._days], day, midnight)
                self._keep(day)

    def after_step(self) -> None:
        model = self._model
        if self._loaded.horizon.ends_day[model.done - 1]:
            day = model.tables.take()
            if self._checkpoint:
                self._checkpoint.save(self._days, day, model.midnight)
            self._keep(day)

    def table_names(self) -> list[str]:
        return list(dict.fromkeys([*self._tables, *self._model.tables.names()]))

    def table(self, name: str) -> pd.DataFrame:
        return self._tables.with_day(self._model.tables.frames(name))[name]

    def findings(self, progress: bool = False) -> Findings:
        """Of the PTUs so far."""
        model, scenario, today = self._model, self._loaded.scenario, self._model.tables.frames()
        tables = cast(Frames, self._tables.with_day(today))
        tables = tables if self._spool else dict(tables)
        brief = dict(self._brief.with_day(condensed(today) if "lines" in today else {}))
        tables["accounts"] = brief["accounts"] = balances(brief["ledger"])
        choices = {"scheme": scenario.market.scheme, "method": make_procedure(scenario).method}
        summary: dict[str, Any] = choices | summarise(brief, self._loaded.horizon.hours)
        if model.running:
            summary["unfinished"] = True
        elif model.replay:
            bound = summary["system_cost_bound"] = model.replay.planner.bound
            summary["solver_slack"] = max(summary["system_cost"] - bound, 0.0)
            summary["ideal_windows"] = model.replay.planner.windows
        elif "fallbacks" in tables and scenario.faults.measure_cost:
            tables["fault_costs"] = _fault_costs(tables, self._without_faults(progress))
            summary["fault_cost"] = float(tables["fault_costs"]["extra_cost"].sum())
        for key, value in quiet_figures(scenario, model.system.whole_day).items():
            summary.setdefault(key, None if key == "fault_cost" and model.running else value)
        return summary, tables

    def _keep(self, day: Frames) -> None:
        """With a checkpoint the tables stay on disk, but for what the summary needs of them."""
        if self._checkpoint and not self._spool:
            self._spool = Spool(self._checkpoint.folder.parent)
        self._tables.add_day(day, self._spool)
        self._brief.add_day(condensed(day))
        self._days += 1

    def _without_faults(self, progress: bool) -> Frames:
        """A twin, to which the experimenter does the same."""
        model, loaded = self._model, self._loaded
        sound = replace(
            loaded, scenario=loaded.scenario.model_copy(update={"faults": FaultsSpec()})
        )
        twin = prepare(sound, model.system.whole_day, model.host)
        twin.bidding.given = model.bidding.given
        folder = self._checkpoints and self._checkpoints / "sound"
        return _run(twin, Keeper(twin, sound, folder), progress, model.changes)[1]


def simulate(loaded: Loaded, progress: bool, whole_day: bool = True) -> Findings:
    model = prepare(loaded, whole_day)
    return _run(model, Keeper(model, loaded, None), progress, {})


def prepare(loaded: Loaded, whole_day: bool = True, host: Host | None = None) -> SystemModel:
    """All checks of the scenario, and nothing solved."""
    with blaming(loaded.label):
        return SystemModel(checked_system(loaded, whole_day), host)


def checked_system(loaded: Loaded, whole_day: bool = True) -> System:
    system = make_system(loaded.scenario, loaded.horizon, whole_day)
    for provider in system.providers.values():
        check_heat(provider)
    if whole_day and loaded.scenario.prices.energy is None:
        raise InputError(
            "prices.energy is missing, and a run trades day-ahead at that price. "
            "`study market` clears the market without it."
        )
    return system


def _run(
    model: SystemModel,
    keeper: Keeper,
    progress: bool,
    changes: Mapping[int, list[Mapping[str, Any]]],
) -> Findings:
    for ptu in with_progress(range(model.done, len(model.system.horizon)), "PTUs", progress):
        for overrides in changes.get(ptu, ()):
            model.change(overrides)
        model.step()
        keeper.after_step()
    return keeper.findings(progress)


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
