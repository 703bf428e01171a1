"""Keeps each finished run on disk until the sweep's results folder is written.

It is an SQLite file beside that folder: a kill cannot leave half a row in it, and its lock keeps
a second sweep out.
"""

import json
import sqlite3
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, TypeAlias

from flexcosim.sims.errors import InputError, RunError

Summaries: TypeAlias = dict[str, dict[str, Any]]  # by the run's fingerprint


def checkpoint_path(folder: Path) -> Path:
    target = folder.resolve()
    return target.with_name(f"{target.name}.checkpoint")


class Checkpoint:
    def __init__(self, database: sqlite3.Connection, path: Path) -> None:
        self._database, self.path = database, path

    def read(self) -> Summaries:
        rows = self._database.execute("SELECT fingerprint, summary FROM runs")
        return {fingerprint: json.loads(summary) for fingerprint, summary in rows}

    def add(self, summaries: Mapping[str, dict[str, Any]], *, alone: bool = False) -> None:
        """`alone` drops all earlier runs in the same step."""
        rows = [(fingerprint, json.dumps(summary)) for fingerprint, summary in summaries.items()]
        with self._database:
            if alone:
                self._database.execute("DELETE FROM runs")
            self._database.executemany("INSERT INTO runs VALUES (?, ?)", rows)


@contextmanager
def open_checkpoint(folder: Path) -> Iterator[Checkpoint]:
    """The file is deleted afterwards if it holds no run."""
    path = checkpoint_path(folder)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        database = _locked(path)
    except (OSError, sqlite3.Error) as error:
        if getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_BUSY:
            raise InputError(f"another sweep is running into {folder}.") from None
        raise InputError(f"{path} cannot be used as a checkpoint: {error}.") from None
    empty = False
    try:
        with closing(database):
            try:
                yield Checkpoint(database, path)
            finally:
                empty = database.execute("SELECT 1 FROM runs LIMIT 1").fetchone() is None
    except sqlite3.Error as error:
        raise RunError(f"the checkpoint {path} failed: {error}.") from None
    finally:
        if empty:
            path.unlink(missing_ok=True)


def _locked(path: Path) -> sqlite3.Connection:
    database = sqlite3.connect(path, timeout=0)
    try:
        database.executescript(
            "PRAGMA locking_mode = EXCLUSIVE; BEGIN EXCLUSIVE;"
            "CREATE TABLE IF NOT EXISTS runs (fingerprint TEXT PRIMARY KEY, summary TEXT); COMMIT;"
        )
    except sqlite3.Error:
        database.close()
        raise
    return database
