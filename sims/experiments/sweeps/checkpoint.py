"""Keeps each finished run on disk until the sweep's results folder is written.

It is an SQLite file beside that folder: a kill cannot leave half a row in it.
"""

import json
import sqlite3
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, TypeAlias

from flexcosim.sims.errors import InputError, RunError
from flexcosim.sims.results.holding import Held

Summaries: TypeAlias = dict[str, dict[str, Any]]  # by the run's fingerprint


class Checkpoint:
    def __init__(self, database: sqlite3.Connection, path: Path) -> None:
        self._database, self.path = database, path

    def read(self) -> Summaries:
        rows = self._database.execute("SELECT fingerprint, summary FROM runs")
        return {fingerprint: json.loads(summary) for fingerprint, summary in rows}

    def add(self, summaries: Mapping[str, dict[str, Any]], *, alone: bool = False) -> None:
        """Keep these runs. With `alone`, all earlier runs are dropped in the same step."""
        rows = [(fingerprint, json.dumps(summary)) for fingerprint, summary in summaries.items()]
        with self._database:
            if alone:
                self._database.execute("DELETE FROM runs")
            self._database.executemany("INSERT INTO runs VALUES (?, ?)", rows)


@contextmanager
def open_checkpoint(folder: Held) -> Iterator[Checkpoint]:
    """Open the checkpoint of a folder. Its file is deleted afterwards if it holds no run."""
    path = folder.beside(".checkpoint")
    try:
        database = _connect(path)
    except sqlite3.Error as error:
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


def _connect(path: Path) -> sqlite3.Connection:
    database = sqlite3.connect(path)
    try:
        database.execute(
            "CREATE TABLE IF NOT EXISTS runs (fingerprint TEXT PRIMARY KEY, summary TEXT)"
        )
    except sqlite3.Error:
        database.close()
        raise
    return database
