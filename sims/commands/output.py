"""Where a command's results go, what it prints, and how it ends."""

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import Any

import typer

from flexcosim.sims.errors import InputError, RunError

WARNINGS = {
    "unconverged_ptus": "PTUs did not converge and were closed safely: see market.csv",
    "unconverged_plans": "day-ahead plans are not proven optimal: see docs/aggregation.md",
    "device_violations": "device limits were broken: see violations.csv",
    "grid_violations": "grid limits were broken: see violations.csv",
    "unserved_mwh": "MWh of need went unserved: see market.csv and dsos.csv",
    "fallbacks": "times a party used a fallback: see fallbacks.csv",
}


def new_folder(scenario: str, suffix: str = "", unfinished: bool = False) -> Path:
    """The first free name in results/; with `unfinished`, the first that can be resumed."""
    path = Path(scenario).absolute()
    name = path.parent.name if path.name == "scenario.toml" else path.stem
    name = (re.sub(r"[^\w.-]+", "_", name).strip(".") or "run") + suffix
    for number in count(1):
        folder = Path("results", name if number == 1 else f"{name}-{number}")
        begun = folder.with_name(f"{folder.name}.unfinished").exists()
        if unfinished and begun:
            break
        if not (begun or folder.exists()):
            if unfinished:
                raise InputError(f"results/ has no unfinished run of {name}: name it with --out.")
            break
    return folder


def show(summary: dict[str, Any], folder: Path, as_json: bool, text: str | None = None) -> None:
    typer.echo(json.dumps(summary, indent=2) if as_json else text or _as_text(summary))
    for key, warning in WARNINGS.items():
        if summary.get(key):
            typer.echo(f"warning: {summary[key]:.4g} {warning}", err=True)
    if "surplus" in summary and summary["unsafe_baselines"]:
        typer.echo("warning: a baseline breaks a limit, so payments may exceed revenue", err=True)
    typer.echo(f"Results are in {folder}", err=True)


def _as_text(summary: dict[str, Any]) -> str:
    def shown(value: Any) -> str:
        if not isinstance(value, float):
            return str(value)
        return f"{value:.2f}" if abs(value) >= 100 else f"{value + 0:.4g}"

    width = max(map(len, summary))
    return "\n".join(f"{key:<{width}} {shown(value):>12}" for key, value in summary.items())


@contextmanager
def exit_codes() -> Iterator[None]:
    try:
        yield
    except (InputError, RunError) as error:
        # A file may hold escape codes, which must not reach the terminal through a message.
        text = "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in str(error))
        typer.echo(f"error: {text}", err=True)
        raise typer.Exit(2 if isinstance(error, InputError) else 1) from None
