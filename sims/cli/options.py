"""The arguments and options that commands share."""

import re
from pathlib import Path
from typing import Annotated, Any

import typer

from flexcosim.sims.errors import InputError

_MOST_SEEDS = 1_000_000
_SCHEMES = (
    "admm, monolithic, hierarchical, local-first, tso-direct, shared-balancing, tso-only, "
    "envelopes, dimming, price-following, uncoordinated or ideal."
)

Scenario = Annotated[str, typer.Argument(help="A TOML file, or a bundled example such as demo.")]
Scheme = Annotated[str | None, typer.Option(help=_SCHEMES)]
Method = Annotated[str | None, typer.Option(help="summed, grouped, inner or exact.")]
Seed = Annotated[int | None, typer.Option(help="Replaces the scenario's seed.")]
Seeds = Annotated[
    str | None,
    typer.Option("--seeds", "--seed", help="Run each of these seeds, as in 1-20 or 3,5,8."),
]
Out = Annotated[
    Path | None, typer.Option(help="The results folder; by default a new one in results/.")
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace earlier results in --out.")]
Resume = Annotated[bool, typer.Option("--resume", help="Go on where the work for --out stopped.")]
Set = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change a scenario key, as in time.days=2."),
]
Json = Annotated[bool, typer.Option("--json", help="Print the summary alone, as JSON.")]
All = Annotated[bool, typer.Option("--all", help="Print every key of the summary.")]
Engine = Annotated[str, typer.Option(help="local or dask.")]
Workers = Annotated[int | None, typer.Option(help="How many processes to start.")]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Join this Dask cluster, not a local one.")
]
Port = Annotated[int | None, typer.Option(min=1, max=65535, help="By default, a free one.")]
Headless = Annotated[
    bool, typer.Option("--headless", help="Print the address, and open no browser.")
]


def parse_changes(changes: list[str] | None) -> dict[str, Any]:
    from flexcosim.sims.scenario.overrides import parse_override

    return dict(map(parse_override, changes or []))


def parse_seeds(text: str) -> list[int]:
    """Read a list of seeds and ranges, in which both ends of a range count."""
    seeds: list[int] = []
    for part in text.split(","):
        found = re.fullmatch(r"\s*(\d{1,19})(?:-(\d{1,19}))?\s*", part)
        if not found or not 0 <= int(found[2] or found[1]) - int(found[1]) < _MOST_SEEDS:
            raise InputError(f'--seeds takes seeds and ranges, as in 1-20,42, but got "{text}".')
        seeds += range(int(found[1]), int(found[2] or found[1]) + 1)
    return seeds
