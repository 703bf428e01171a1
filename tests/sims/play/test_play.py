"""The game: played to its end in a browser, and held to a run with the same bids."""

import json
import threading
from contextlib import closing, contextmanager
from functools import partial
from http.client import HTTPConnection

import pytest
from typer.testing import CliRunner

import flexcosim
from flexcosim.agents.grids.power_flow import PowerFlow, VoltageCollapse
from flexcosim.sims.cli.app import app
from flexcosim.sims.play.game import Game
from flexcosim.sims.play.server import Server

SHORT = {"time.periods": 3, "market.need_mw": {"2": [3, 6, 7]}, "description": "<img src=x>"}


@contextmanager
def serving(**keys):
    with Server(Game(partial(flexcosim.Simulation, "game", overrides=SHORT | keys))) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        yield server
        server.shutdown()


@pytest.mark.parametrize(
    ("player", "key", "width"),
    [
        ("gas", "tso.gencos.gas", 1280),
        ("town", "dsos.town", 1280),
        ("batteries", "aggregators.batteries", 390),
    ],
)
def test_a_game_ends_with_the_figures_of_two_runs(browser, player, key, width):
    mishaps = []
    with serving() as server, browser.new_page(viewport={"width": width, "height": 800}) as page:
        page.on("console", lambda message: mishaps.append(message.text))
        page.on("pageerror", lambda error: mishaps.append(error))
        page.goto(server.address)
        page.locator("#parties button", has=page.get_by_text(player, exact=True)).click()
        for ptu in (1, 2, 3):
            page.get_by_text(f"PTU {ptu} of 3").wait_for()
            page.fill("#markup", "30")
            page.dblclick("#bid", delay=300 * (ptu == 1))  # which is one bid, however slow
        page.locator("#verdict").wait_for()
        cells = page.locator("#comparison td").all_inner_texts()
        assert page.locator("#board text.own").first.text_content() == f"{player} (you)"
        assert page.locator("#prices circle").count() == 3
        assert page.inner_text("#description") == "<img src=x>"
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        page.click("#again")
        page.locator("#lobby").wait_for()
    assert not mishaps
    shown = [float(cell.replace(",", "")) for cell in cells]
    for column, markup in enumerate((30, 0)):
        fixed = {"name": "fixed", "parameters": {"up": markup, "down": markup}}
        run = flexcosim.run("game", overrides=SHORT | {f"{key}.strategy": fixed})
        assert shown[column] == pytest.approx(run.tables["strategies"].profit.sum(), abs=0.051)
        assert shown[6 + column] == pytest.approx(run.summary["system_cost"], abs=0.051)
    assert abs(shown[2]) > 1


def test_the_server_answers_its_own_page_alone_and_explains_a_bad_move():
    def ask(move=None, path="/state", **headers):
        with closing(HTTPConnection(*server.server_address)) as connection:
            body = move if isinstance(move, str | None) else json.dumps(move)
            connection.request("GET" if move is None else "POST", path, body, headers)
            reply = connection.getresponse()
            return reply.status, reply.read().decode()

    with serving() as server:
        assert server.server_address[0] == "127.0.0.1"
        assert ask(Host="game.example")[0] == 403
        assert ask({"join": "gas"}, Origin="http://game.example")[0] == 403
        assert ask(path="/game.py")[0] == 404
        assert "150" not in ask()[1]  # the peaker's cost
        assert ask({"join": "gas"})[0] == 200
        for move, message in [
            ("{", "short JSON"),
            ({"join": "wind"}, "cannot play"),
            ({"ptu": 1, "markup": "3"}, "bids a number"),
            ({"ptu": 1, "markup": -3}, "less than 0"),
            ('{"ptu": 1, "markup": NaN}', "finite"),
            ({"ptu": 1, "markup": 1e6}, "at most 3,000"),
            ({"ptu": 2, "markup": 3}, "not open"),
        ]:
            status, said = ask(move)
            assert (status, message in said) == (400, True)
        status, said = ask({"ptu": 1, "markup": 3})
        assert (json.loads(said)["ptu"], "truthful" in said) == (2, False)
        taken = CliRunner().invoke(app, ["play", "--port", str(server.server_port), "--headless"])
        assert (taken.exit_code, "cannot be used" in taken.output) == (2, True)


@pytest.mark.parametrize(
    ("player", "meters", "lines"),
    [("gas", {"gas"}, 0), ("town", {"town", "engine", "batteries"}, 3)],
)
def test_a_player_reads_its_own_meters_alone_until_the_end(player, meters, lines):
    def read():
        board = game.state()["board"]
        named = {node["label"] for node in board["nodes"] if node["mw"] is not None}
        return named, sum("mw" in edge for edge in board["edges"])

    game = Game(partial(flexcosim.Simulation, "game", overrides=SHORT))
    game.join(player)
    for ptu in (1, 2, 3):
        game.bid(ptu, 0)
        assert ptu == 3 or read() == (meters, lines)
    assert read() == ({"coal", "gas", "peaker", "wind", "town", "engine", "batteries"}, 6)


def test_a_game_whose_simulation_fails_goes_back_to_its_start(monkeypatch):
    def collapse(*_):
        raise VoltageCollapse("the AC power flow has no solution")

    game = Game(partial(flexcosim.Simulation, "game", overrides=SHORT))
    game.join("gas")
    monkeypatch.setattr(PowerFlow, "flow", collapse)
    with pytest.raises(flexcosim.RunError, match=r"ended early: .*the AC power flow"):
        game.bid(1, 0)
    assert "parties" in game.state()
