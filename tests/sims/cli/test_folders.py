"""A results folder has one writer, stays where it is, and is checked before any work."""

import os
import shutil
from pathlib import Path

import pytest
import tomli_w
from typer.testing import CliRunner

import flexcosim
from flexcosim import InputError, RunError, Simulation
from flexcosim.sims.cli.app import app
from support import bare_system

COMMANDS = {
    "run": ["run", "--no-twin"],
    "study": ["study", "market"],
    "compare": ["compare", "--schemes=tso-only", "--no-audit", "--no-yardsticks", "--workers=1"],
    "sweep": ["sweep", "--workers=1"],
}


def three_days():
    scenario = bare_system(26, forecasts={"lookahead_hours": 0})
    scenario["time"] |= {"start": "2024-01-02T23:00:00", "ptu_minutes": 60}
    return scenario


def stop_after(ptus, out, **choices):
    with Simulation(three_days(), out=out, **choices) as simulation:
        for _ in range(ptus):
            simulation.step()


@pytest.fixture(scope="module")
def results():
    return flexcosim.run(bare_system())


@pytest.fixture
def cli(tmp_path, monkeypatch):
    (scenario := tmp_path / "tiny.toml").write_text(tomli_w.dumps(bare_system()))
    (tmp_path / "here").mkdir()
    monkeypatch.chdir(tmp_path / "here")
    monkeypatch.setattr("flexcosim.Results.report", lambda _, path: path.touch() or path)
    return lambda command, *more: CliRunner().invoke(
        app, [*COMMANDS[command], str(scenario), *more], catch_exceptions=False
    )


@pytest.mark.parametrize("command", COMMANDS)
def test_the_working_folder_is_filled_and_not_replaced(cli, command, tmp_path):
    before = Path.cwd().stat()
    assert cli(command, "--out", ".").exit_code == 0
    assert cli(command, "--out", ".", "--overwrite", "--seed", "7").exit_code == 0
    assert os.path.samestat(before, (tmp_path / "here").stat())
    assert flexcosim.load_results(".").manifest["command"].startswith(command)
    assert Path("report.html").exists()
    assert not list(tmp_path.rglob(".*"))


@pytest.mark.parametrize("command", COMMANDS)
def test_a_folder_in_use_is_refused_or_passed_over(cli, command):
    name = "results/tiny" + "-compare" * (command == "compare")
    with Simulation(bare_system(), seed=5, out=name) as first:
        refused = cli(command, "--out", f"results/../{name}", "--overwrite")
        assert (refused.exit_code, "another run is writing" in refused.stderr) == (2, True)
        assert f"Results are in {Path(name)}-2\n" in cli(command).stderr
        first.step()
    assert [flexcosim.load_results(f).manifest["seed"] for f in (name, f"{name}-2")] == [5, 0]


@pytest.mark.parametrize("command", COMMANDS)
@pytest.mark.parametrize(
    "out", ["x" * 300, "x" * 250, "x" * 300 + "/out", "shut/empty", "shut/a/b"]
)
def test_a_folder_that_cannot_be_written_is_refused_before_any_work(cli, command, out, monkeypatch):
    Path("shut/empty").mkdir(parents=True)
    access = os.access  # root may write anywhere, so the rights are only pretended
    monkeypatch.setattr(os, "access", lambda p, how: Path(p).name != "shut" and access(p, how))
    monkeypatch.setattr(flexcosim, command, lambda *_, **__: pytest.fail("the work began"))
    done = cli(command, "--out", out)
    assert (done.exit_code, done.stderr.count("\n")) == (2, 1)
    assert f"results cannot go in {Path(out)}" in done.stderr
    assert sorted(path.name for path in Path().rglob("*")) == ["empty", "shut"]


def test_saving_respects_a_simulation_until_it_is_dropped(results, tmp_path):
    simulation = Simulation(bare_system(), out=tmp_path / "out")
    with pytest.raises(InputError, match="another run is writing"):
        results.save(tmp_path / "out")
    del simulation
    assert flexcosim.load_results(results.save(tmp_path / "out")).summary == results.summary


def test_a_file_that_appears_during_a_run_costs_neither_itself_nor_the_run(tmp_path):
    simulation = Simulation(bare_system(), out=tmp_path)
    (tmp_path / "notes.txt").write_text("mine")
    simulation.step()
    assert flexcosim.load_results(tmp_path).summary == simulation.results().summary
    assert (tmp_path / "notes.txt").read_text() == "mine"


@pytest.mark.parametrize("stuck_in", ["out", "new"])
def test_a_file_that_cannot_be_moved_leaves_earlier_results_whole(
    results, tmp_path, monkeypatch, stuck_in
):
    folder, rename = results.save(tmp_path / "out"), Path.rename
    before = {path: path.read_bytes() for path in folder.iterdir()}

    def stuck(path, goal):
        if path.parts[-2:] == (stuck_in, "market.csv") and goal.parent.name != "new":
            raise PermissionError(13, "It is open in a spreadsheet")
        return rename(path, goal)

    monkeypatch.setattr(Path, "rename", stuck)
    with pytest.raises(RunError, match="open in a spreadsheet"):
        flexcosim.run(bare_system(2), out=folder, overwrite=True)
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_every_kept_day_is_checked(tmp_path):
    out, kept = tmp_path / "out", tmp_path / "out.unfinished"
    stop_after(25, tmp_path / "other", seed=2)
    stop_after(1, out, seed=1)
    for stranger, cause in (
        (tmp_path / "other.unfinished/day-2", "has another scenario, seed"),
        (kept / "day-1", "holds day 1"),
    ):
        shutil.copytree(stranger, kept / "day-2")
        with pytest.raises(InputError, match=f"day-2 {cause}.*Delete that day"):
            Simulation(three_days(), seed=1, out=out, resume=True)
        shutil.rmtree(kept / "day-2")
    assert flexcosim.run(three_days(), seed=1, out=out, resume=True).summary["ptus"] == 26


def test_resume_finds_a_stopped_run_behind_a_name_that_is_free_again(cli, tmp_path):
    (tmp_path / "tiny.toml").write_text(tomli_w.dumps(three_days()))
    stop_after(1, "results/tiny-2")
    assert f"Results are in {Path('results/tiny-2')}\n" in cli("run", "--resume").stderr
    assert "no stopped run of tiny" in cli("run", "--resume").stderr
