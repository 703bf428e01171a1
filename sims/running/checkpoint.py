"""The finished days of a run that is under way, from which it can resume."""

import gzip
import hashlib
import json
import shutil
import zlib
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import count, takewhile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from flexcosim.agents.agent import State
from flexcosim.protocols.wire import Floats
from flexcosim.sims.errors import InputError
from flexcosim.sims.results.days import Frames
from flexcosim.sims.results.folder import ResultSet, check_target, make_result_set, read_folder
from flexcosim.sims.results.holding import Held, check_writable
from flexcosim.sims.scenario.load import Loaded

UNFINISHED = ".unfinished"  # after the name of a results folder: where its run keeps its days
_PACKED, _WORST = "packed.gz", "worst.gz"


@dataclass(frozen=True, eq=False, kw_only=True)
class _Day(ResultSet):
    packed: dict[str, Frames]  # by the name of their file

    def _write(self, folder: Path) -> None:
        super()._write(folder)
        for name, tables in self.packed.items():
            _pack(tables, folder / name)


class Checkpoint:
    """Keeps each day as a results folder, with what has changed in the state since the day before.

    The manifest of every day names its number and its scenario, so no day of another run can join.
    Under the detail "days" all tables are packed, since CSV files would take most of a day's time.
    """

    def __init__(self, folder: Path, loaded: Loaded) -> None:
        self.folder, self._blank = folder, make_result_set(loaded, "day", {}, {})
        self._full, self._state = loaded.scenario.output.detail == "full", np.zeros(0)
        text = json.dumps(self._blank.scenario, sort_keys=True, default=str)
        self._blank.manifest["scenario_sha256"] = hashlib.sha256(text.encode()).hexdigest()

        if not self._full:
            self._blank.scenario.clear()  # a year's series would be the largest file of all

    def save(self, day: int, tables: Frames, midnight: dict[str, State], worst: Frames) -> None:
        """Keep a day. If it is the worst so far, `worst` replaces the tables of the last worst."""
        packed = {_PACKED: self._changes(midnight) | ({} if self._full else tables)}
        manifest, path = self._blank.manifest | {"day": day + 1}, self._path(day)
        shutil.rmtree(path, ignore_errors=True)  # it is left over if an earlier day was deleted
        _Day(
            summary={},
            tables=tables if self._full else {},
            scenario=self._blank.scenario if day == 0 else {},  # once, since it can be large
            manifest=manifest,
            packed=packed | ({_WORST: worst} if worst else {}),
        ).save(Held(path, path))  # the run's own lock covers its days
        for earlier in reversed(range(day)) if worst else ():
            if (replaced := self._path(earlier) / _WORST).exists():
                replaced.unlink()
                break

    def load(self) -> Iterator[tuple[Frames, dict[str, State], Frames]]:
        """Yield what `save` was given for each day. Only the last worst day has its `worst`."""
        for number, path in enumerate(takewhile(Path.exists, map(self._path, count()))):
            day = read_folder(path)
            if cause := self._mismatch(day.manifest, number):
                mend = "Delete that day to go on before it" if number else "Resume it as it began"
                raise InputError(
                    f"the unfinished run in {path} {cause}. {mend}, or start again with "
                    "--overwrite."
                )
            packed, worst = _unpack(path / _PACKED), path / _WORST
            midnight = self._changed(packed.pop(":layout"), packed.pop(":changes"))
            yield day.tables | packed, midnight, _unpack(worst) if worst.exists() else {}

    def _changes(self, midnight: dict[str, State]) -> Frames:
        """Return the state as tables. Most of it may be about other days, and has not changed."""
        parts = (np.ravel(values) for own in midnight.values() for values in own.values())
        state = np.concatenate([np.zeros(0), *parts])
        at = np.flatnonzero(state.view(np.int64) != self._before(state.size).view(np.int64))
        layout = json.dumps(
            {p: {k: np.shape(v) for k, v in own.items()} for p, own in midnight.items()}
        )
        self._state = state
        return {
            ":layout": pd.DataFrame({"shapes": [layout], "size": [state.size]}),
            ":changes": pd.DataFrame({"at": at, "value": state[at]}),
        }

    def _changed(self, layout: pd.DataFrame, changes: pd.DataFrame) -> dict[str, State]:
        """Return the state after the changes of one more day."""
        state = self._state = self._before(layout["size"][0])
        state[changes["at"]] = changes["value"]
        midnight: dict[str, Any] = json.loads(layout["shapes"][0])
        for own in midnight.values():
            for key, shape in own.items():
                values, state = np.split(state, [np.prod(shape, dtype=int)])
                own[key] = values.reshape(shape).copy()
        return midnight

    def _before(self, size: int) -> Floats:
        return self._state if self._state.size == size else np.zeros(size)

    def _mismatch(self, found: dict[str, Any], day: int) -> str:
        """Say why a kept day is not this day of this run, or return nothing if it is."""
        ours = self._blank.manifest
        if found.get("versions") != ours["versions"] or "day" not in found:
            return "was made with other versions of flexcosim or its solvers"
        if found.get("scenario_sha256") != ours["scenario_sha256"]:
            return "has another scenario, seed or input file"
        return "" if found["day"] == day + 1 else f"holds day {found['day']}"

    def _path(self, day: int) -> Path:
        return self.folder / f"day-{day + 1}"


def _pack(tables: Frames, path: Path) -> None:
    """Write tables quickly and exactly, as a compressed row of NumPy arrays without pickles."""
    arrays, index = [], dict[str, dict[str, list[str] | None]]()
    for name, table in tables.items():
        texts = index.setdefault(name, {})
        for column, cells in table.items():
            values, texts[column] = cells.to_numpy("M8[ns]" if column == "time" else None), None
            if values.dtype == object:
                codes, seen = pd.factorize(values)
                values, texts[column] = codes.astype(np.int32), seen.tolist()
            arrays.append(values)
    with gzip.open(path, "wb", 1) as file:
        file.write(json.dumps(index).encode() + b"\n")
        for values in arrays:
            np.save(file, values, allow_pickle=False)


def _unpack(path: Path) -> Frames:
    def cells(column: str, texts: list[str] | None) -> Any:
        values = read()
        if column == "time":
            return pd.to_datetime(values, utc=True)
        return values if texts is None else np.array(texts, object)[values]

    try:
        with gzip.open(path) as file:
            read = partial(np.lib.format.read_array, file, allow_pickle=False)
            tables = {
                name: pd.DataFrame({column: cells(column, texts) for column, texts in own.items()})
                for name, own in json.loads(file.readline()).items()
            }
            file.read()  # the checksum is at the end
    except (OSError, EOFError, ValueError, IndexError, AttributeError, zlib.error) as error:
        raise InputError(
            f"{path} is damaged: {error!r}. Delete its folder to go on before that day, or start "
            "again with --overwrite."
        ) from None
    return tables


def open_checkpoints(out: Held | None, resume: bool, overwrite: bool) -> Path | None:
    """Return the folder for a run's days. Earlier results or days are never lost unasked."""
    if resume and (out is None or overwrite):
        raise InputError("resume needs the folder of the earlier run as out, and no overwrite.")
    if out is None:
        return None
    check_target(out, overwrite or resume)
    check_writable(folder := out.beside(UNFINISHED), out)
    if resume and not folder.exists() and (out.path / "manifest.json").exists():
        raise InputError(f"the run in {out} has finished: there is nothing to resume.")
    if folder.exists() and not (resume or overwrite):
        raise InputError(
            f"{folder} holds an unfinished run. "
            "Go on with --resume, or start again with --overwrite."
        )
    if overwrite:
        discard(folder)
    return folder


def discard(folder: Path) -> None:
    """Delete what a run has put in its folder of days, and the folder if that was all."""
    for pattern in ("day-*", ".day-*", "sound"):
        for path in folder.glob(pattern):
            shutil.rmtree(path, ignore_errors=True)
    with suppress(OSError):
        folder.rmdir()
