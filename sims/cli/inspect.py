"""`flexcosim inspect`."""

import json
from typing import Annotated

import typer

import flexcosim
from flexcosim.sims.cli.options import parse_changes
from flexcosim.sims.cli.output import exit_codes
from flexcosim.sims.errors import InputError


def inspect(
    file: Annotated[
        str, typer.Argument(help="A series, an EV or fleet table, a grid or a scenario.")
    ],
    column: Annotated[
        str | None, typer.Option(help="A unique part of the value column's name.")
    ] = None,
    where: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KEY=VALUE",
            help="Keep the rows with this value. Repeat a key to allow several.",
        ),
    ] = None,
    timezone: Annotated[
        str | None, typer.Option(help="Of stamps without an offset, as Europe/Berlin.")
    ] = None,
    changes: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="Any other key, as date_order=day-first."),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the summary, as JSON.")] = False,
) -> None:
    """Show what flexcosim reads in a file."""
    with exit_codes():
        found = flexcosim.inspect(
            file,
            column=column,
            where=_conditions(where or []),
            timezone=timezone,
            overrides=parse_changes(changes),
        )
    typer.echo(json.dumps(found.summary, indent=2) if as_json else repr(found))


def _conditions(texts: list[str]) -> dict[str, list[str | int]]:
    conditions: dict[str, list[str | int]] = {}
    for text in texts:
        key, equals, value = (part.strip() for part in text.partition("="))
        if not (key and equals):
            raise InputError(f'--where takes KEY=VALUE, but got "{text}".')
        conditions.setdefault(key, []).append(value)
    return conditions
