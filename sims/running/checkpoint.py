"""The finished days of a run that is under way, from which it can resume."""

import hashlib
import json
import shutil
from collections.abc import Iterator
from contextlib import suppress
from itertools import count, takewhile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from flexcosim.agents.agent import State
from flexcosim.sims.errors import InputError
from flexcosim.sims.results.folder import ResultSet, check_target, make_result_set, read_folder
from flexcosim.sims.results.holding import Held, check_writable
from flexcosim.sims.scenario.load import Loaded

Frames = dict[str, pd.DataFrame]
UNFINISHED = ".unfinished"  # after the name of a results folder: where its run keeps its days


class Checkpoint:
    """Keeps each day as a results folder, whose summary holds the state at the day's end.

    The manifest of every day names its number and its scenario, so no day of another run can join.
    """

    def __init__(self, folder: Path, loaded: Loaded) -> None:
        self.folder, self._blank = folder, make_result_set(loaded, "day", {}, {})
        text = json.dumps(self._blank.scenario, sort_keys=True, default=str)
        self._blank.manifest["scenario_sha256"] = hashlib.sha256(text.encode()).hexdigest()

    def save(self, day: int, tables: Frames, midnight: dict[str, State]) -> None:
        state = {party: {k: v.tolist() for k, v in own.items()} for party, own in midnight.items()}
        scenario = self._blank.scenario if day == 0 else {}  # once, since it can be large
        manifest, path = self._blank.manifest | {"day": day + 1}, self._path(day)
        shutil.rmtree(path, ignore_errors=True)  # it is left over if an earlier day was deleted
        kept = ResultSet(summary=state, tables=tables, scenario=scenario, manifest=manifest)
        kept.save(Held(path, path))  # the run's own lock covers its days

    def load(self) -> Iterator[tuple[Frames, dict[str, State]]]:
        """Yield the tables of each saved day, with the state at its end."""
        for number, path in enumerate(takewhile(Path.exists, map(self._path, count()))):
            day = read_folder(path)
            if cause := self._mismatch(day.manifest, number):
                mend = "Delete that day to go on before it" if number else "Resume it as it began"
                raise InputError(
                    f"the unfinished run in {path} {cause}. {mend}, or start again with "
                    "--overwrite."
                )
            saved = day.summary.items()
            yield (
                day.tables,
                {p: {k: np.array(v, float) for k, v in own.items()} for p, own in saved},
            )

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
