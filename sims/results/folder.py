"""`ResultSet`, and the folder that stores them. docs/results.md describes the format."""

import errno
import json
import os
import platform
import shutil
import tomllib
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from functools import cache
from importlib.metadata import version
from pathlib import Path, PureWindowsPath
from typing import Any

import pandas as pd
import tomli_w

from flexcosim.sims.errors import InputError, RunError
from flexcosim.sims.results.csv_tables import read_table, write_table
from flexcosim.sims.results.days import WORST
from flexcosim.sims.results.holding import Held, check_writable, holding
from flexcosim.sims.results.spool import DayTables
from flexcosim.sims.scenario.load import Loaded
from flexcosim.sims.scenario.schema import Scenario

FORMAT = 1
REPORT = "report.html"
TWIN = "uncoordinated"  # in a run's manifest: the summary of its twin under that scheme
_DRAFT = ".saving"
_PACKAGES = (
    *("flexcosim", "clarabel", "highspy", "mesa", "numba", "numpy", "pandas", "piqp"),
    *("power-grid-model", "pyomo", "scipy"),
)


@dataclass(frozen=True, eq=False, kw_only=True)
class ResultSet:
    """What a run or a study found, as data. `Results` adds the figures."""

    summary: dict[str, Any]
    tables: dict[str, pd.DataFrame]
    scenario: dict[str, Any]  # resolved: it needs no other file, and can be run again
    manifest: dict[str, Any]

    def __repr__(self) -> str:
        return f"Results(summary={self.summary}, tables={list(self.tables)})"

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> Path:
        """Write the results to a folder, whole or not at all. `load_results` opens it again.

        Args:
            folder: A new or empty folder. It gets the tables as CSV files, the summary, the
                scenario and the manifest, but no report.
            overwrite: Whether to replace earlier results in the folder.

        Returns:
            The path of the folder.

        Raises:
            InputError: The folder holds earlier results and `overwrite` is not set, it holds
                anything that is no result, it cannot be written, or another run is writing to it.
            RunError: The disk refused the files. Earlier results are then left as they were.

        Example:
            >>> folder = flexcosim.study("market", "jiang").save("jiang-results", overwrite=True)
        """
        with holding(folder) as held:
            if held is not folder:  # a holder has checked before its work, which must not be lost
                check_target(held, overwrite)
            exists = held.path.exists()
            draft = (
                held.path / _DRAFT if exists else held.path.with_name(f".{held.path.name}{_DRAFT}")
            )
            shutil.rmtree(draft, ignore_errors=True)  # a kill may have left one
            try:
                (draft / "new").mkdir(parents=True)
                self._write(draft / "new")
                if exists:
                    _move_in(draft, held.path, overwrite)
                else:
                    (draft / "new").rename(held.path)
            except OSError as error:
                raise RunError(
                    f"the results could not be saved in {folder}: {error.strerror}."
                ) from None
            finally:
                shutil.rmtree(draft / "new", ignore_errors=True)
                with suppress(OSError):  # it stays if earlier results could not be put back
                    draft.rmdir()
        return Path(folder)

    def _write(self, folder: Path) -> None:
        index = {}
        tables: Mapping[str, pd.DataFrame] = self.tables
        for name in tables:
            parts = tables.parts(name) if isinstance(tables, DayTables) else [tables[name]]
            large = name in ("messages", "ledger_days") or name.startswith(WORST)
            file = f"{name}.csv.gz" if large else f"{name}.csv"
            if not _is_bare(file):
                raise InputError(f"the table {name!r} cannot be saved: its name is a path.")
            index[name] = {"file": file, "columns": write_table(parts, folder / file)}
        (folder / "scenario.toml").write_text(tomli_w.dumps(self.scenario), "utf-8")
        for name, content in (
            ("summary", self.summary),
            ("manifest", self.manifest | {"tables": index}),
        ):
            (folder / f"{name}.json").write_text(json.dumps(content, indent=2) + "\n", "utf-8")


@cache
def _versions() -> dict[str, str]:
    return {package: version(package) for package in _PACKAGES}


def make_result_set(
    loaded: Loaded, command: str, summary: dict[str, Any], tables: dict[str, pd.DataFrame]
) -> ResultSet:
    manifest = {
        "format": FORMAT,
        "command": command,
        "seed": loaded.scenario.seed,
        "versions": {"python": platform.python_version(), **_versions()},
        "inputs": loaded.inputs,
    }
    scenario = plain_scenario(loaded.scenario)
    return ResultSet(summary=summary, tables=tables, scenario=scenario, manifest=manifest)


def plain_scenario(scenario: Scenario) -> dict[str, Any]:
    """Return the scenario as it would stand in a TOML file."""
    return dict(_with_text_keys(scenario.model_dump(by_alias=True, exclude_none=True)))


def read_folder(folder: str | os.PathLike[str]) -> ResultSet:
    """Open a results folder."""
    source = Path(folder)
    try:
        if not (source / "manifest.json").is_file():
            raise InputError(f"{source} is not a results folder: it has no manifest.json.")
    except OSError as error:
        raise InputError(f"{source} cannot be read: {error.strerror}.") from None
    try:
        manifest = json.loads(_member(source, "manifest.json").read_text("utf-8"))
        if manifest["format"] > FORMAT:
            raise InputError(
                f"{source} has format {manifest['format']}, "
                f"and this flexcosim reads up to {FORMAT}."
            )
        index = manifest.pop("tables")
        for name in index:  # saving again makes a file of each name
            _check_bare(source, name)
        return ResultSet(
            summary=json.loads(_member(source, "summary.json").read_text("utf-8")),
            tables={
                name: read_table(_member(source, t["file"]), t["columns"])
                for name, t in index.items()
            },
            scenario=tomllib.loads(_member(source, "scenario.toml").read_text("utf-8")),
            manifest=manifest,
        )
    except InputError:
        raise
    except (OSError, EOFError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"the results in {source} are damaged: {error!r}") from None


def extend_manifest(folder: Path, entries: Mapping[str, Any]) -> None:
    """Add entries to the manifest of saved results. The file is replaced in one step."""
    path, draft = folder / "manifest.json", folder / ".manifest.json"
    try:
        manifest = json.loads(path.read_text("utf-8")) | dict(entries)
        draft.write_text(json.dumps(manifest, indent=2) + "\n", "utf-8")
        draft.replace(path)
    except OSError as error:
        raise RunError(f"{path} could not be extended: {error.strerror}.") from None
    finally:
        draft.unlink(missing_ok=True)


def _is_bare(name: str) -> bool:
    """Tell whether a name is no path. Windows' rules cover both kinds of slash, and drives."""
    return name not in ("", "..") and PureWindowsPath(name).name == name


def _check_bare(folder: Path, name: str) -> None:
    if not _is_bare(name):
        raise InputError(
            f"{folder / 'manifest.json'} names {name!r}, but only bare file names are accepted."
        )


def _member(folder: Path, name: str) -> Path:
    """Find a file of some results. They get sent around, so it may not lead out of the folder."""
    _check_bare(folder, name)
    path = folder / name
    if path.exists() and not (path.is_file() and path.resolve().parent == folder.resolve()):
        raise InputError(
            f"{path} is a link out of its folder, or no file. Put the file itself in its place."
        )
    return path


def check_target(folder: Held, overwrite: bool) -> None:
    """Refuse a folder in which saving would fail, or destroy what was not asked for."""
    check_writable(folder.path, folder)
    try:
        names = {path.name for path in folder.path.iterdir()} - {_DRAFT}
    except FileNotFoundError:
        return
    except OSError as error:
        raise InputError(f"{folder} cannot be read: {error.strerror}.") from None
    if foreign := sorted(names - _result_files(folder.path)):
        raise InputError(
            f"{folder} holds {foreign[0]}, which is not a result. Choose another folder."
        )
    if names and not overwrite:
        raise InputError(f"{folder} holds earlier results. Choose another folder, or --overwrite.")


def _result_files(folder: Path) -> set[str]:
    """Return the names of the files in a folder that its manifest shows to be results."""
    try:
        index = json.loads((folder / "manifest.json").read_text("utf-8"))["tables"]
        tables = {table["file"] for table in index.values()}
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return set()
    ours = {"manifest.json", "summary.json", "scenario.toml", REPORT, *tables}
    return {path.name for path in folder.iterdir() if path.name in ours and not path.is_dir()}


def _move_in(draft: Path, target: Path, overwrite: bool) -> None:
    """Swap the files of a folder that exists, and undo that if a move fails.

    The folder itself stays, since it may be a shell's working folder or a mount point. The manifest
    leaves first and arrives last, so a mix of old and new files never opens as results.
    """
    old, new = draft / "old", draft / "new"
    leaving = sorted(_result_files(target) if overwrite else (), key="manifest.json".__ne__)
    arriving = sorted((path.name for path in new.iterdir()), key="manifest.json".__eq__)
    with ExitStack() as undo:
        old.mkdir()
        undo.callback(old.rmdir)
        for names, source, goal in ((leaving, target, old), (arriving, new, target)):
            for name in names:
                if os.path.lexists(goal / name):
                    raise FileExistsError(errno.EEXIST, f"another {name} has appeared there")
                (source / name).rename(goal / name)
                undo.callback((goal / name).rename, source / name)
        undo.pop_all()
    shutil.rmtree(old, ignore_errors=True)


def _with_text_keys(data: Any) -> Any:
    if isinstance(data, dict):
        return {str(key): _with_text_keys(value) for key, value in data.items()}
    return [_with_text_keys(item) for item in data] if isinstance(data, list) else data
