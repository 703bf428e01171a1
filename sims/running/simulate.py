"""Steps a scenario through its horizon, and gathers the results."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

import pandas as pd

from flexcosim.sims.building.rules import make_procedure
from flexcosim.sims.building.system import System, make_system
from flexcosim.sims.errors import InputError, RunError
from flexcosim.sims.keys import nearest
from flexcosim.sims.plant.fsp_checks import check_heat
from flexcosim.sims.results.days import NEEDS_FULL, WORST, Days, Frames, by_ptu_only
from flexcosim.sims.results.spool import DayTables, Spool
from flexcosim.sims.results.summary import balances, quiet_figures, summarise
from flexcosim.sims.running.bidding import TABLE
from flexcosim.sims.running.checkpoint import Checkpoint
from flexcosim.sims.running.progress import with_progress
from flexcosim.sims.running.simulation import Host, SystemModel
from flexcosim.sims.scenario.load import Loaded, blaming
from flexcosim.sims.scenario.privacy import FaultsSpec

Findings = tuple[dict[str, Any], Frames]
_JOINED_DAYS = 16  # a frame for each table and day would take more memory than its rows


class Keeper:
    """Takes each day's tables from a model as it ends, and gathers the findings from them.

    It saves each day in `checkpoints`, and first brings the model past those that are there. It
    always holds the totals by day and the worst day. Under the detail "full" it also keeps every
    table, on disk if there are checkpoints.
    """

    def __init__(self, model: SystemModel, loaded: Loaded, checkpoints: Path | None) -> None:
        self._model, self._loaded, self._checkpoints = model, loaded, checkpoints
        self._full, self._days = loaded.scenario.output.detail == "full", Days(loaded.horizon)
        self._tables, self._totals, self._kept = DayTables(), DayTables(), 0
        self._recent = DayTables()  # the totals of days that are not yet joined
        self._worst: Frames = {}
        self._worst_rank: tuple[float, ...] = ()
        self._checkpoint: Checkpoint | None = None
        self._spool: Spool | None = None
        parts = model.replay.planner.windows if model.replay else len(self._days.ptus)
        if checkpoints is not None and parts > 1:
            self._checkpoint = Checkpoint(checkpoints, loaded)
            for day, midnight, worst in self._checkpoint.load():
                model.resume(self._days.ptus[self._kept], day, midnight)
                if self._full:
                    self._keep(day, self._days.reduce(day), day)
                else:
                    self._keep({}, {n: t for n, t in day.items() if n != TABLE}, worst)

    def after_step(self) -> None:
        model = self._model
        if not self._loaded.horizon.ends_day[model.done - 1]:
            return
        day = model.tables.take()
        totals, worst = self._days.reduce(day), day if self._full else by_ptu_only(day)
        if self._checkpoint and self._full:
            self._checkpoint.save(self._kept, day, model.midnight, {})
        elif self._checkpoint:
            # On resuming, strategies live through each PTU again.
            saved = totals | {name: day[name] for name in day.keys() & {TABLE}}
            is_worst = self._days.worst(totals)[0] > self._worst_rank
            self._checkpoint.save(self._kept, saved, model.midnight, worst if is_worst else {})
        self._keep(day, totals, worst)

    def table(self, name: str) -> pd.DataFrame:
        """Return the rows so far of a table that the run keeps."""
        today = self._model.tables
        if self._full:
            tables, names = self._tables.with_day(today.frames(name)), today.names()
        else:
            tables, names = self._by_day(today.frames()), []
            if name not in tables and (WORST + name in tables or name == "messages"):
                raise InputError(f'the table "{name}" {NEEDS_FULL}. {nearest(name, [*tables])}')
        if name not in tables:
            names = list(dict.fromkeys([*tables, *names]))
            hint = nearest(name, names) if names else "Take a step first."
            raise InputError(f'there is no table "{name}" so far. {hint}')
        return tables[name]

    def findings(self, progress: bool = False) -> Findings:
        """Return the summary and the tables of the PTUs so far."""
        model, scenario, today = self._model, self._loaded.scenario, self._model.tables.frames()
        tables = by_day = dict(self._by_day(today))
        by_day["accounts"] = balances(by_day["ledger_days"])
        if self._full:
            every = self._tables.with_day(today)
            every["accounts"], every.by_day = by_day["accounts"], by_day
            tables = cast(Frames, every) if self._spool else dict(every)
        choices = {"scheme": scenario.market.scheme, "method": make_procedure(scenario).method}
        summary: dict[str, Any] = choices | summarise(by_day, self._loaded.horizon.hours)
        if model.running:
            summary["unfinished"] = True
        elif model.replay:
            bound = summary["system_cost_bound"] = model.replay.planner.bound
            summary["solver_slack"] = max(summary["system_cost"] - bound, 0.0)
            summary["ideal_windows"] = model.replay.planner.windows
        elif "fallback_days" in by_day and scenario.faults.measure_cost:
            twin = self._without_faults(progress)
            daily = twin._by_day({})["cost_days"]
            days = _fault_costs(by_day["cost_days"], daily, by_day["fallback_days"])
            by_day["fault_cost_days"], summary["fault_cost"] = days, float(days["extra_cost"].sum())
            if self._full:
                used = tables["fallbacks"].assign(fallbacks=1)
                tables["fault_costs"] = _fault_costs(tables["costs"], twin.table("costs"), used)
        for key, value in quiet_figures(scenario, model.system.whole_day).items():
            summary.setdefault(key, None if key == "fault_cost" and model.running else value)
        return summary, tables

    def _keep(self, day: Frames, totals: Frames, worst: Frames) -> None:
        """Keep a finished day, and `worst` if no earlier day was as bad."""
        if self._full:
            if self._checkpoint and not self._spool:
                self._spool = Spool(self._checkpoint.folder.parent)
            self._tables.add_day(day, self._spool)
        self._recent.add_day(totals)
        if (rank := self._days.worst(totals)[0]) > self._worst_rank:
            self._worst_rank, self._worst = rank, worst
        self._kept += 1
        if self._kept % _JOINED_DAYS == 0:
            self._totals.add_day(self._recent)
            self._recent = DayTables()

    def _by_day(self, today: Frames) -> DayTables:
        """Return the totals by day and the tables of the worst day, with today as far as it is."""
        totals, worst = self._days.reduce(today), self._worst
        if "market" in totals and self._days.worst(totals)[0] > self._worst_rank:
            worst = today
        if self._kept and not worst:
            raise RunError(
                f"the worst day's tables are missing from {self._checkpoints}. If you deleted a "
                "day there, run on until it is done again. Otherwise start again with --overwrite."
            )
        worst = by_ptu_only(worst, messages=self._full)
        totals |= {WORST + name: table for name, table in worst.items()}
        return self._totals.with_day(self._recent.with_day({})).with_day(totals)

    def _without_faults(self, progress: bool) -> "Keeper":
        """Run a twin without faults, to which the experimenter does the same."""
        model, loaded = self._model, self._loaded
        sound = replace(
            loaded, scenario=loaded.scenario.model_copy(update={"faults": FaultsSpec()})
        )
        twin = prepare(sound, model.system.whole_day, model.host)
        twin.bidding.given = model.bidding.given
        folder = self._checkpoints and self._checkpoints / "sound"
        return _run(twin, Keeper(twin, sound, folder), "Without faults", progress, model.changes)


def simulate(loaded: Loaded, progress: bool, whole_day: bool = True) -> Findings:
    model = prepare(loaded, whole_day)
    return _run(model, Keeper(model, loaded, None), "PTUs", progress, {}).findings(progress)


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
    label: str,
    progress: bool,
    changes: Mapping[int, list[Mapping[str, Any]]],
) -> Keeper:
    left = range(model.done, len(model.system.horizon))
    for ptu in with_progress(left, label, progress, model.done):
        for overrides in changes.get(ptu, ()):
            model.change(overrides)
        model.step()
        keeper.after_step()
    return keeper


def _fault_costs(costs: pd.DataFrame, twin: pd.DataFrame, fallbacks: pd.DataFrame) -> pd.DataFrame:
    """A fallback also changes what is stored, so part of its cost shows in later PTUs."""
    cost, sound = (t.groupby(["ptu", "time"], as_index=False)["cost"].sum() for t in (costs, twin))
    used = fallbacks.groupby("ptu")["fallbacks"].sum().reindex(cost["ptu"], fill_value=0)
    return cost.assign(
        fallbacks=used.to_numpy(),
        cost_without_faults=sound["cost"],
        extra_cost=cost["cost"] - sound["cost"],
    )
