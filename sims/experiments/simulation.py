"""`Simulation`: a run that the experimenter steps, looks into and acts in."""

import logging
import os
import weakref
from collections.abc import Mapping
from contextlib import ExitStack
from datetime import datetime
from math import nan
from typing import Any, Self, TypedDict, Unpack

import numpy as np
import pandas as pd

from flexcosim.protocols.bus import TSO
from flexcosim.sims.building.memory import all_devices, check_memory
from flexcosim.sims.building.system import System
from flexcosim.sims.errors import InputError, within_memory
from flexcosim.sims.keys import nearest
from flexcosim.sims.report.results import Results, make_results
from flexcosim.sims.results.holding import holding
from flexcosim.sims.running.checkpoint import discard, open_checkpoints
from flexcosim.sims.running.engines import check_engine
from flexcosim.sims.running.mesa_base import DataCollector, Model
from flexcosim.sims.running.parties import Party
from flexcosim.sims.running.progress import with_progress
from flexcosim.sims.running.simulate import Keeper, checked_system
from flexcosim.sims.running.simulation import SystemModel
from flexcosim.sims.scenario.load import Source, blaming, load_with
from flexcosim.sims.settlement.costs import used_up

_COLLECTED = ("price", "scheduled_mw", "award_mw", "power_mw", "profit", "market_profit")
_MUCH_BYTES = 1e9


class _Seeding(TypedDict, total=False):
    """The keywords that seed a run. Mesa 3.5's `batch_run` overwrites a `seed` in the signature."""

    seed: int | None
    rng: Any


def draw_seed(rng: Any) -> int:
    """Draw a run's seed. It is small enough to pass through a float, as in JSON or a table."""
    return int(np.random.default_rng(rng).integers(2**53))


class Simulation(SystemModel):
    """A run as a `mesa.Model`, in which each `step()` simulates one PTU.

    It takes the arguments of `run`, and gives the same results. The first step of each local day
    also runs that day's day-ahead stage.

    Args:
        seeding: `seed` as for `run`, or Mesa's `rng`. A whole number as `rng` is the seed, and
            from a generator a seed is drawn. As in any Mesa model, `rng=None` draws a fresh one,
            unless `seed` is given.

    Attributes:
        running: Whether there is a PTU left to simulate.
        agents: Every `Party`, as a Mesa `AgentSet`.
        datacollector: A `mesa.DataCollector`, which collects after every step. Replace it with
            your own, or with None. Under `output.detail = "days"` it has no rows of agents.

    Example:
        >>> simulation = flexcosim.Simulation("jiang")
        >>> simulation.step()
        >>> round(simulation.party("adn1").observation.price)
        43
    """

    def __init__(
        self,
        scenario: Source,
        *,
        scheme: str | None = None,
        method: str | None = None,
        overrides: Mapping[str, Any] | None = None,
        out: str | os.PathLike[str] | None = None,
        resume: bool = False,
        overwrite: bool = False,
        engine: str = "local",
        workers: int | None = None,
        scheduler: str | None = None,
        progress: bool = False,
        **seeding: Unpack[_Seeding],
    ) -> None:
        seed = _seed(seeding, overrides or {})
        check_engine(engine, workers, scheduler)
        if engine == "local" and workers not in (None, 1):
            raise InputError('one run uses several workers only under the engine "dask".')
        self._loaded = load_with(scenario, scheme, method, seed, overrides)
        self._replaces, self._progress = overwrite or resume, progress
        self._results: Results | None = None
        full = self._loaded.scenario.output.detail == "full"
        self.datacollector: DataCollector | None = _collector(of_agents=full)
        with within_memory(self._loaded.label), ExitStack() as stack:
            self._out = None if out is None else stack.enter_context(holding(out))
            self.step = self._on_tick  # type: ignore[method-assign]  # Mesa's clock calls this
            with blaming(self._loaded.label):
                horizon = self._loaded.horizon
                tabled = len(horizon) if full and out is None else max(map(len, horizon.days()))
                check_memory(self._loaded.scenario, horizon, tabled)
                super().__init__(checked_system(self._loaded))
            self._tick, self.step = self.step, self._checked_tick  # type: ignore[method-assign]
            self._parties: dict[str, Party] = {party.name: party for party in self.agents}
            self._checkpoints = open_checkpoints(self._out, resume, overwrite)
            if full:
                _warn_if_large(self.system)
            self._keeper = Keeper(self, self._loaded, self._checkpoints)
            for _ in range(self.done):  # the clock cannot be set, so it passes the resumed PTUs
                self._tick()
            self.datacollector.collect(self)  # Mesa's tools expect a row for step 0
            self._cluster = ExitStack()
            if engine == "dask":
                from flexcosim.sims.running.actors import actor_host  # only this engine needs them

                actors = 2 + len(self.system.dsos) + len(self.system.tree.nodes)
                self.host = self._cluster.enter_context(actor_host(scheduler, workers, actors))
            self._release = weakref.finalize(self, stack.pop_all().close)
        if not self.running:  # it was interrupted after its last day
            self._finish()

    @property
    def ptu(self) -> int:
        """The number of the PTU that the next step simulates, counted from 1 as in the tables."""
        return self.done + 1

    @property
    def ptus(self) -> int:
        """The number of PTUs in the whole run."""
        return len(self.system.horizon)

    @property
    def now(self) -> datetime:
        """The start of the next PTU, in the scenario's time zone."""
        return self.bidding.time(self.done)

    def party(self, name: str) -> Party:
        """Return the party of this `name`, such as "tso", a Genco, a DSO or an aggregator."""
        if name not in self._parties:
            raise InputError(f'there is no party "{name}". {nearest(name, list(self._parties))}')
        return self._parties[name]

    def step(self) -> None:
        """Simulate the next PTU. After the last, the results are saved if `out` was given.

        Raises:
            InputError: If the simulation has ended.
            RunError: If a party's problem has no solution, or the memory runs out. That ends the
                simulation.
        """
        try:
            with within_memory(f"PTU {self.ptu}"):
                super().step()
                self._keeper.after_step()
        except BaseException:  # half a PTU cannot be taken back
            self.close()
            raise
        if not self.running:
            self._finish()
        if self.datacollector is not None:
            self.datacollector.collect(self)

    def run_model(self) -> None:
        """Simulate all the PTUs that are left."""
        for _ in with_progress(range(self.done, self.ptus), "PTUs", self._progress, self.done):
            self.step()

    if hasattr(Model, "run_until"):  # from Mesa 3.5

        def run_until(self, end_time: float) -> None:
            """Simulate until Mesa's `time`, which counts PTUs, is `end_time` or the run ends."""
            self._check_running()
            super().run_until(min(end_time, self.ptus))

        def run_for(self, duration: float) -> None:
            """Simulate `duration` PTUs, or as many as are left."""
            self.run_until(self.time + duration)

    def change(self, overrides: Mapping[str, Any]) -> None:
        """Change inputs from the next PTU on. The table `changes` keeps a record.

        Needs, loads, wind, PV and the imbalance price change at once, and the parties
        meet that as a forecast error. Forecasts, other prices, bids, the weather and a DSO's import
        and export limits change at the next midnight, since today has been traded on them.

        Args:
            overrides: Values by dotted key, as for `run`. A list still has a value for every PTU
                of the run.

        Raises:
            InputError: If a key cannot change, or its value is not valid. Nothing has changed then.
        """
        super().change(overrides)

    def table(self, name: str) -> pd.DataFrame:
        """Return the rows so far of the table with this `name`, such as "market" or "messages".

        Raises:
            InputError: There is no such table, or it needs `output.detail = "full"`.
        """
        return self._keeper.table(name)

    def results(self) -> Results:
        """Return the results of all PTUs so far. Before the end their summary has `unfinished`.

        Raises:
            InputError: Before the first step, and after a step that failed or `close`.
        """
        if self._results is not None:
            return self._results
        if not (self.running and self.done):
            cause = "has taken no step" if self.running else "was stopped before its end"
            raise InputError(f"the simulation {cause}, so it has no results.")
        return make_results(self._loaded, "run", *self._keeper.findings())

    def close(self) -> None:
        """End the simulation early, free its folder and stop its cluster, as `with` also does."""
        self.running = False
        self._release()
        self._cluster.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _check_running(self) -> None:
        if not self.running:
            raise InputError("the simulation has ended.")

    def _checked_tick(self) -> None:
        """Refuse a step before Mesa's clock counts it. After an error, that clock calls nobody."""
        self._check_running()
        self._tick()

    def _on_tick(self) -> None:
        """Take the step that Mesa's clock has counted, unless a resumed run has it already."""
        if self.steps > self.done:
            self._check_running()
            type(self).step(self)

    def _finish(self) -> None:
        with self, within_memory("gathering the results"):
            findings = self._keeper.findings(self._progress)
            self._results = make_results(self._loaded, "run", *findings)
            if self._out is not None and self._checkpoints is not None:
                self._results.save(self._out, overwrite=self._replaces)
                discard(self._checkpoints)


def _seed(given: _Seeding, overrides: Mapping[str, Any]) -> int | None:
    """Return the seed that replaces the scenario's, if there is one."""
    for name in given.keys() - {"seed", "rng"}:
        raise TypeError(f"Simulation() got an unexpected keyword argument {name!r}")
    seed, rng = given.get("seed"), given.get("rng")
    if "rng" not in given or seed is not None or "seed" in overrides:
        if rng is not None:
            raise InputError("both a seed and rng are given. Drop one.")
        return seed
    return int(rng) if isinstance(rng, int | np.integer) else draw_seed(rng)


def _warn_if_large(system: System) -> None:
    """Say how to keep less, if the full detail would be large. The sizes are those of CSV rows."""
    networks = (system.transmission, *(dso.network for dso in system.dsos.values()))
    buses = sum(len(network.grid.buses) for network in networks)
    devices = all_devices(system.scenario)
    size = len(system.horizon) * (1500 + 220 * buses + 420 * len(system.tree.nodes) + 120 * devices)
    if size > _MUCH_BYTES:
        logging.getLogger("flexcosim").warning(
            f"warning: this run's tables will take roughly {size / 1e9:.1f} GB. For the same "
            'summary with totals by day, set output.detail = "days" (--set output.detail=days).'
        )


def _collector(of_agents: bool) -> DataCollector:
    """Make a collector whose rows describe the PTU just simulated, and are empty before any."""

    def own(field: str) -> Any:
        return lambda party: (
            getattr(party.model.bidding.statement(party.name), field) if party.model.done else nan
        )

    def system_cost(model: Simulation) -> float:
        settled = model.bidding.settled
        return sum(used_up(settled.delivery).values()) if settled else nan

    each = {"name": "name", "role": "role", **{field: own(field) for field in _COLLECTED}}
    return DataCollector(
        model_reporters={
            "seed": lambda model: model.system.scenario.seed,
            "ptu": lambda model: model.done,
            "time": lambda model: model.bidding.time(model.done - 1) if model.done else None,
            "market_price": lambda model: own("price")(model.party(TSO)),
            "system_cost": system_cost,
        },
        agent_reporters=each if of_agents else None,
    )
