"""The tables of a run of many days, which wait on disk until somebody asks for one."""

import pickle
import tempfile
import weakref
import zlib
from collections import UserDict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from flexcosim.sims.errors import RunError


class Spool:
    """A file without a name, which only this process can read, and which ends with its last user.

    So the tables outlive their results folder, as they would in memory.
    """

    def __init__(self, folder: Path) -> None:
        self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def put(self, part: pd.DataFrame) -> "Spooled":
        data, start = zlib.compress(pickle.dumps(part), 1), self._file.seek(0, 2)
        try:
            self._file.write(data)
            self._file.flush()
        except OSError as error:
            raise RunError(f"a finished day could not be kept on disk: {error.strerror}.") from None
        return Spooled(self, start, len(data), len(part))

    def get(self, start: int, size: int) -> pd.DataFrame:
        self._file.seek(start)
        return pickle.loads(zlib.decompress(self._file.read(size)))


@dataclass(frozen=True)
class Spooled:
    spool: Spool
    start: int
    size: int
    rows: int

    def __len__(self) -> int:
        return self.rows


class DayTables(UserDict[str, Any]):
    """The tables by name. Each is a list of its days until it is first read, and then a frame.

    `by_day` is what the detail "days" would have kept, so that a report need not read them all.
    """

    by_day: dict[str, pd.DataFrame] | None = None

    def add_day(self, day: Mapping[str, pd.DataFrame], spool: Spool | None = None) -> None:
        for name, part in day.items():
            self.data.setdefault(name, []).append(spool.put(part) if spool else part)

    def with_day(self, day: Mapping[str, pd.DataFrame]) -> "DayTables":
        """Return a copy with one more day. Reading it loads nothing into this one."""
        joined = DayTables(
            {n: list(x) if isinstance(x, list) else [x] for n, x in self.data.items()}
        )
        joined.add_day(day)
        return joined

    def parts(self, name: str) -> Iterator[pd.DataFrame]:
        """Yield a table's days, but for empty ones, which would blur the columns' types."""
        days = self.data[name] if isinstance(self.data[name], list) else [self.data[name]]
        for day in [day for day in days if len(day)] or days[:1]:
            yield day.spool.get(day.start, day.size) if isinstance(day, Spooled) else day

    def __getitem__(self, name: str) -> pd.DataFrame:
        if isinstance(self.data[name], list):
            self.data[name] = pd.concat(self.parts(name), ignore_index=True)
        return self.data[name]

    def __reduce__(self) -> tuple[type, tuple[dict[str, pd.DataFrame]]]:
        return dict, (dict(self),)
