"""Where a command's results go, what it prints, and how it ends."""

import json
import os
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING

import typer

from flexcosim.sims.errors import InputError, RunError, within_memory
from flexcosim.sims.report.cautions import cautions

if TYPE_CHECKING:
    from flexcosim.sims.report.results import Results
    from flexcosim.sims.results.holding import Held


@contextmanager
def results_folder(
    out: Path | None, scenario: str, suffix: str = "", resume: bool = False
) -> Iterator["Held"]:
    """Hold `out`, or else the first free name in results/, or the first that can be resumed."""
    from flexcosim.sims.results.holding import InUse, holding

    if out is not None:
        with holding(out) as held:
            yield held
        return
    path = Path(scenario).absolute()
    name = path.parent.name if path.name == "scenario.toml" else path.stem
    name = (re.sub(r"[^\w.-]+", "_", name).strip(".") or "run") + suffix
    for folder in _unfinished(name) if resume else _unused(name):
        with ExitStack() as stack:
            try:
                held = stack.enter_context(holding(folder))
            except InUse:
                continue
            if resume or _is_unused(folder):  # another run may have ended there just now
                yield held
                return
    raise InputError(f"results/ has no stopped run of {name}: name its folder with --out.")


def _unused(name: str) -> Iterator[Path]:
    names = (name if number == 1 else f"{name}-{number}" for number in count(1))
    return filter(_is_unused, (Path("results", each) for each in names))


def _is_unused(folder: Path) -> bool:
    return not any(os.path.lexists(f"{folder}{end}") for end in ("", ".unfinished", ".checkpoint"))


def _unfinished(name: str) -> list[Path]:
    begun = (path.with_suffix("") for path in Path("results").glob("*.unfinished"))
    own = (path for path in begun if re.fullmatch(rf"{re.escape(name)}(-\d+)?", path.name))
    return sorted(own, key=lambda path: (len(path.name), path.name))


def show(
    results: "Results", folder: "Held", as_json: bool, text: str | None = None, every: bool = False
) -> None:
    """Print results that are saved in `folder`, and add their report."""
    from flexcosim.sims.cli import summary
    from flexcosim.sims.results.folder import REPORT

    if as_json:
        typer.echo(json.dumps(results.summary, indent=2))
    else:
        typer.echo(_printable(text or (summary.all_keys if every else summary.in_words)(results)))
    for file in results.manifest["inputs"]:
        for note in file.get("notes", ()):
            typer.echo(_printable(f"note: {file['key']}: {note}"), err=True)
    for caution in cautions(results):
        typer.echo(f"warning: {_printable(caution)}", err=True)
    typer.echo(f"Results are in {folder}", err=True)
    try:
        typer.echo(f"The report is {results.report(folder.given / REPORT)}", err=True)
    except Exception as error:  # whatever it is, the work is done and saved
        typer.echo(f"warning: there is no report, but the results are whole: {error!r}", err=True)


def _printable(text: str) -> str:
    """Escape control codes, which must not get from a file to the terminal through a message."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)


@contextmanager
def exit_codes() -> Iterator[None]:
    """Print an error as one line, and exit with 2 for bad input or with 1 for a failed run."""
    try:
        with within_memory("the command stopped"):
            yield
    except (InputError, RunError) as error:
        typer.echo(f"error: {_printable(str(error))}", err=True)
        raise typer.Exit(2 if isinstance(error, InputError) else 1) from None
