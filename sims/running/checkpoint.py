"""The finished days of a run that is under way, from which it can resume."""

import os
import shutil
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import count, takewhile
from pathlib import Path

import numpy as np
import pandas as pd

from flexcosim.agents.agent import State
from flexcosim.sims.errors import InputError
from flexcosim.sims.results.folder import ResultSet, check_target, make_result_set, read_folder
from flexcosim.sims.scenario.load import Loaded

Frames = dict[str, pd.DataFrame]


class Checkpoint:
    """Each day is a results folder, whose summary holds the state at its end."""

    def __init__(self, folder: Path, loaded: Loaded) -> None:
        self.folder, self._blank = folder, make_result_set(loaded, "day", {}, {})

    def save(self, day: int, tables: Frames, midnight: dict[str, State]) -> None:
        state = {party: {k: v.tolist() for k, v in own.items()} for party, own in midnight.items()}
        scenario = self._blank.scenario if day == 0 else {}  # once, since it can be large
        replace(self._blank, summary=state, tables=tables, scenario=scenario).save(self._path(day))

    def load(self) -> Iterator[tuple[Frames, dict[str, State]]]:
        """The tables of each saved day, with the state at its end."""
        for number, path in enumerate(takewhile(Path.exists, map(self._path, count()))):
            day = read_folder(path)
            if not number:
                self._check(day)
            saved = day.summary.items()
            yield (
                day.tables,
                {p: {k: np.array(v, float) for k, v in own.items()} for p, own in saved},
            )

    def _check(self, first: ResultSet) -> None:
        if first.scenario != self._blank.scenario:
            raise InputError(
                f"the unfinished run in {self.folder} has another scenario, seed or input file."
            )
        if first.manifest["versions"] != self._blank.manifest["versions"]:
            raise InputError(
                f"the unfinished run in {self.folder} was made with other versions of flexcosim "
                "or its solvers, so it would not go on as it began."
            )

    def _path(self, day: int) -> Path:
        return self.folder / f"day-{day + 1}"


def unfinished(out: Path) -> Path:
    """Where a run keeps its days until its results stand in `out`."""
    return out.absolute().with_name(f"{out.absolute().name}.unfinished")


def open_checkpoints(
    out: str | os.PathLike[str] | None, resume: bool, overwrite: bool
) -> Path | None:
    """Refuses, before any work, to lose earlier results or an unfinished run unasked."""
    if resume and (out is None or overwrite):
        raise InputError("resume needs the folder of the earlier run as out, and no overwrite.")
    if out is None:
        return None
    folder = unfinished(Path(out))
    if resume and not folder.exists() and (Path(out) / "manifest.json").exists():
        raise InputError(f"the run in {out} has finished: there is nothing to resume.")
    check_target(Path(out), overwrite or resume)
    if folder.exists() and not (resume or overwrite):
        raise InputError(
            f"{folder} holds an unfinished run. "
            "Go on with --resume, or start again with --overwrite."
        )
    if overwrite:
        discard(folder)
    return folder


def discard(folder: Path) -> None:
    """Only what a run has put there."""
    for pattern in ("day-*", ".day-*", "sound"):
        for path in folder.glob(pattern):
            shutil.rmtree(path, ignore_errors=True)
    with suppress(OSError):
        folder.rmdir()
