"""`flexcosim play`."""

import webbrowser
from contextlib import suppress
from functools import partial
from typing import Annotated

import typer

import flexcosim
from flexcosim.sims.cli import options
from flexcosim.sims.cli.output import exit_codes


def play(
    scenario: options.Scenario = "game",
    player: Annotated[
        str | None, typer.Option("--as", help="A Genco, DSO or aggregator. Or choose on the page.")
    ] = None,
    scheme: options.Scheme = None,
    seed: options.Seed = None,
    changes: options.Set = None,
    port: options.Port = None,
    headless: options.Headless = False,
) -> None:
    """Bid against the machine in the browser, PTU by PTU."""
    with exit_codes():
        keys = options.parse_changes(changes) | {"output.detail": "full"}  # the board shows PTUs
        start = partial(flexcosim.Simulation, scenario, scheme=scheme, seed=seed, overrides=keys)
        from flexcosim.sims.play.game import Game
        from flexcosim.sims.play.server import Server

        game = Game(start)
        if player is not None:
            game.join(player)
        server = Server(game, port or 0)
    typer.echo(f"The game is at {server.address} and stops with Ctrl-C.")
    if not headless:
        webbrowser.open(server.address)
    with server, suppress(KeyboardInterrupt):
        server.serve_forever()
