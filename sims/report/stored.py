"""Results as figures read them: by party and PTU, on a local clock, with actors' colours."""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from flexcosim.protocols.bus import TSO
from flexcosim.sims.horizon import Horizon, Time, make_horizon
from flexcosim.sims.report.style import GREY, actor_colours
from flexcosim.sims.results.days import DAY_TABLES, WORST, Days, Frames, keeps_days

if TYPE_CHECKING:
    from flexcosim.sims.results.folder import ResultSet

_LONG_DAYS = 7  # a run of more is shown by its days


class Stored:
    """A view of results. `by_day` and `worst_day` are views of a long run with other tables."""

    def __init__(
        self, results: "ResultSet", tables: Frames | None = None, day: range | None = None
    ) -> None:
        self.summary, self.scenario = results.summary, results.scenario
        self.manifest, self.command = results.manifest, results.manifest["command"]
        self._results, self._tables, self.day = results, tables, day
        self._done: dict[object, pd.DataFrame] = {}

    @cached_property
    def tables(self) -> Frames:
        given = self._results.tables if self._tables is None else self._tables
        tables = {name: table for name, table in given.items() if len(table)}
        if (log := tables.get("messages")) is not None and "delivered" not in log:
            tables["messages"] = log.assign(delivered=True, copies=1)  # stored before faults
        for name in ("ledger", "costs", "units"):  # figures take only names and sums from these
            if DAY_TABLES[name] in tables:
                tables.setdefault(name, tables[DAY_TABLES[name]])
        return tables

    @cached_property
    def long(self) -> bool:
        """Whether this is all of a run that is shown by its days."""
        if self.command != "run" or self.day:
            return False
        return keeps_days(self.scenario) or len(self._days.ptus) > _LONG_DAYS

    @cached_property
    def by_day(self) -> "Stored":
        """A long run as the detail "days" keeps it. Other results stay as they are."""
        if not self.long or self._tables is not None or keeps_days(self.scenario):
            return self
        tables = getattr(self._results.tables, "by_day", None)
        if tables is None:
            tables = self._days.with_worst({**self._results.tables, **self.tables})
        return Stored(self._results, tables)

    @cached_property
    def worst_day(self) -> "Stored":
        """The day of a long run on which a feeder's line had the highest loading."""
        kept, tables = self.by_day.tables, {}
        _, ptus = self._days.worst(kept)
        for name, table in kept.items():
            if name.startswith(WORST):
                tables[name.removeprefix(WORST)] = table
            elif "ptu" in table:
                tables.setdefault(name, table[table["ptu"].isin(ptus)])
        return Stored(self._results, tables, ptus)

    @property
    def day_title(self) -> str:
        """What follows the title of a figure, if that shows the worst day alone."""
        return f" (worst day, {self.clock[0].day} {self.clock[0]:%b %Y})" if self.day else ""

    @cached_property
    def _days(self) -> Days:
        return Days(self.horizon)

    def once(self, work: Callable[["Stored"], pd.DataFrame]) -> pd.DataFrame:
        """`work(self)`, kept for the next figure that needs it."""
        if work not in self._done:
            self._done[work] = work(self)
        return self._done[work]

    def rows(self, table: str, **equal: Any) -> pd.DataFrame:
        rows = self.tables[table]
        for column, value in equal.items():
            rows = rows[rows[column] == value]
        return rows

    def names(self, table: str, column: str, **equal: Any) -> list[str]:
        """In the table's order; none if there is no such table."""
        return list(self.rows(table, **equal)[column].unique()) if table in self.tables else []

    def by_ptu(self, table: str, **equal: Any) -> pd.DataFrame:
        """The sums of the matching rows, for every PTU of the horizon."""
        sums = self.rows(table, **equal).groupby("ptu").sum(numeric_only=True, min_count=1)
        return sums.reindex(self.ptus)

    @cached_property
    def horizon(self) -> Horizon:
        time = self.scenario["time"]
        if self.summary.get("unfinished"):
            time = time | {"days": None, "periods": self.summary["ptus"]}
        return make_horizon(Time.model_validate(time))

    @property
    def ptus(self) -> range:
        return self.day or range(1, len(self.horizon) + 1)

    @cached_property
    def clock(self) -> pd.DatetimeIndex:
        """Across a clock change the first offset stays, so that no hour is drawn twice."""
        horizon, first = self.horizon, self.horizon.local[self.ptus[0] - 1]
        edges = pd.date_range(
            first.tz_convert("UTC"), periods=len(self.ptus) + 1, freq=horizon.step
        )
        local, offset = edges.tz_convert(horizon.zone), first.utcoffset()
        steady = local.tz_localize(None).equals(edges.tz_localize(None) + offset)
        return local if steady else edges.tz_convert(f"UTC{_offset(first)}")

    @cached_property
    def edges(self) -> list[str]:
        """The start of each PTU, and the end of the last."""
        return list(self.clock.strftime("%Y-%m-%d %H:%M"))

    @property
    def time_title(self) -> str:
        return f"Time ({self.clock.tz})"

    @cached_property
    def dsos(self) -> list[str]:
        return [dso["name"] for dso in self.scenario.get("dsos", [])]

    def dso_keys(self, name: str) -> dict[str, Any]:
        return dict(self.scenario["dsos"][self.dsos.index(name)])

    @cached_property
    def _colours(self) -> dict[str, str]:
        return actor_colours(self.scenario)

    def colour(self, actor: str) -> str:
        """Copies of an entry, as node2 and node3, share its colour. Outsiders are grey."""
        colours, units = self._colours, self._tso_units
        entry = max((name for name in colours if actor.startswith(name)), key=len, default="")
        return colours[TSO] if actor in units else colours.get(entry, GREY)

    @cached_property
    def _tso_units(self) -> set[str]:
        return set(self.names("units", "unit", operator=TSO))


def _offset(moment: pd.Timestamp) -> str:
    return f"{moment:%z}"[:3] + ":" + f"{moment:%z}"[3:5]
