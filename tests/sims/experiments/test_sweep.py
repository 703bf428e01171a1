import json
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import psutil
import pytest
import typer
from typer.testing import CliRunner

import flexcosim
from flexcosim import InputError, sweep
from flexcosim.extend import register
from flexcosim.sims.cli.options import parse_seeds
from flexcosim.sims.cli.sweep import parse_vary
from flexcosim.sims.cli.sweep import sweep as command
from flexcosim.sims.experiments.sweeps.plan import Run
from support import small_system

BID = "tso.gencos.big.bid"
SCENARIO = small_system(market={"need_mw": {"7": 2}, "scheme": "tso-only"})


def market(vary, scenario=SCENARIO, **options):
    return sweep(scenario, vary, **{"stage": "market", "workers": 1} | options)


@pytest.fixture
def started(monkeypatch):
    """The bid and seed of each run that starts. Set `stop_at` to interrupt one."""

    class Log(list):
        stop_at = None

    log, summary = Log(), Run.summary

    def logged(run):
        if len(log) == log.stop_at:
            raise KeyboardInterrupt
        log.append((run.values.get(BID), run.seed))
        return summary(run)

    monkeypatch.setattr(Run, "summary", logged)
    return log


def test_each_row_is_its_own_point_of_the_grid(tmp_path):
    vary = {BID: np.array([40, 60]), "market.need_mw.7": [1, 2.5]}
    results = market(vary, seeds=range(3, 5), out=tmp_path / "out")
    runs = results.tables["runs"]
    assert list(runs)[:5] == [*vary, "seed", "status", "error"]
    assert list(runs.seed) == [3, 4] * 4
    assert list(runs.cost) == pytest.approx(np.repeat([10, 25, 15, 37.5], 2))  # bid x MW x 0.25 h
    assert results.summary == {"runs": 8, "failed_runs": 0}
    pd.testing.assert_frame_equal(flexcosim.load_results(tmp_path / "out").tables["runs"], runs)
    assert [path.name for path in tmp_path.iterdir()] == ["out"]


def test_a_row_is_the_summary_of_the_same_run_alone():
    noisy = {"dsos.dso.load_error": 0.05}
    runs = sweep(SCENARIO, seeds=[1, 2], overrides=noisy, workers=1).tables["runs"]
    alone = flexcosim.run(SCENARIO, seed=2, overrides=noisy).summary
    assert runs.loc[1, list(alone)].replace({np.nan: None}).to_dict() == alone
    assert runs.cost[0] != runs.cost[1]


@pytest.mark.parametrize(
    ("vary", "options", "message"),
    [
        ({BID: [40, "dear"]}, {}, f"with {BID} = dear"),
        ({"dsos.dso.bus": [7, 99]}, {}, "with dsos.dso.bus = 99"),
        ({"market.scheme": ["admm", "admn"]}, {}, 'Did you mean "admm"'),
        ({"market.roh": [1]}, {}, 'Did you mean "rho"'),
        ({BID: 40}, {}, "must be a list"),
        ({BID: []}, {}, "empty"),
        ({BID: [40, 40.0]}, {}, "twice"),
        ({"seed": [1]}, {}, "give seeds"),
        ({"market.scheme": ["admm"]}, {"scheme": "admm"}, "both varied and set"),
        ({}, {"seeds": 5}, "a list or a range"),
        ({}, {"seeds": [1, -1]}, "holds -1"),
        ({BID: range(1000)}, {"seeds": range(2000)}, "2,000,000 runs"),
        ({}, {"stage": "markt"}, 'Did you mean "market"'),
        ({}, {"engine": "desk"}, 'Did you mean "dask"'),
        ({}, {"workers": 0}, "1 or more"),
        ({}, {"scheduler": "tcp://127.0.0.1:1"}, 'only the engine "dask"'),
        ({}, {"resume": True, "overwrite": True}, "no overwrite"),
    ],
)
def test_bad_input_is_refused_before_any_run(vary, options, message, started, tmp_path):
    with pytest.raises(InputError, match=message):
        market(vary, out=tmp_path / "out", **options)
    assert not started
    assert not list(tmp_path.iterdir())


def test_a_failed_run_has_a_row_and_is_tried_again_on_resuming(tmp_path, started):
    vary, out = {"dsos.dso.load_profile": [1, 20]}, tmp_path
    runs = market(vary, out=out / "out").tables["runs"]
    assert list(runs.status) == ["ok", "failed"]
    assert runs.error[0] == ""
    assert "dso" in runs.error[1]
    assert runs.cost[0] == pytest.approx(25)
    assert np.isnan(runs.cost[1])
    pd.testing.assert_frame_equal(market(vary, out=out / "out", resume=True).tables["runs"], runs)
    assert len(started) == 3


def test_a_stopped_sweep_resumes_and_may_grow(tmp_path, started):
    out, vary = tmp_path / "out", {BID: [40, 50, 60]}
    started.stop_at = 2
    with pytest.raises(KeyboardInterrupt):
        market(vary, out=out)
    with pytest.raises(InputError, match="2 runs of an unfinished sweep"):
        market(vary, out=out)
    started.stop_at = None
    market(vary, out=out, resume=True)
    grown = market(vary, seeds=[0, 1], out=out, resume=True)
    assert started == [(40, 0), (50, 0), (60, 0), (40, 1), (50, 1), (60, 1)]
    pd.testing.assert_frame_equal(grown.tables["runs"], market(vary, seeds=[0, 1]).tables["runs"])


@pytest.mark.parametrize("stop_at", [1, None])
def test_a_changed_input_file_bars_resuming(tmp_path, started, stop_at):
    need, out = tmp_path / "need.csv", tmp_path / "out"
    options = {"out": out, "overrides": {"market.need_mw.7": {"file": need}}}
    rows = "time,mw\n2024-01-02 00:00,{0}\n2024-01-02 00:15,{0}\n"
    need.write_text(rows.format(2))
    started.stop_at = stop_at
    try:
        market({BID: [40, 60]}, **options)
    except KeyboardInterrupt:
        started.stop_at = None
    need.write_text(rows.format(3))
    with pytest.raises(InputError, match="cannot resume"):
        market({BID: [40, 60]}, resume=True, **options)
    need.write_text(rows.format(2))
    assert market({BID: [40, 60]}, resume=True, **options).summary["failed_runs"] == 0
    assert len(started) == 2
    need.write_text(rows.format(3))
    again = market({BID: [40, 60]}, overwrite=True, **options)
    assert list(again.tables["runs"].cost) == pytest.approx([30, 45])


def test_what_is_in_the_way_is_left_alone(tmp_path):
    flexcosim.study("market", SCENARIO).save(tmp_path / "study")
    with pytest.raises(InputError, match="not of a sweep"):
        market({}, out=tmp_path / "study", resume=True)
    busy = flexcosim.Simulation(SCENARIO, out=tmp_path / "busy")
    with busy, pytest.raises(InputError, match="another run is writing"):
        market({}, out=tmp_path / "busy")
    (tmp_path / "notes.checkpoint").write_text("my notes")
    with pytest.raises(InputError, match="cannot be used as a checkpoint"):
        market({}, out=tmp_path / "notes")
    assert (tmp_path / "notes.checkpoint").read_text() == "my notes"


SCRIPT = """
import os, pathlib, time
import flexcosim
from flexcosim import sweep
from flexcosim.extend import register

def stalls(costs, at):
    if at == 2:
        pathlib.Path("pid").write_text(str(os.getpid()))
        pathlib.Path("pid").rename("stalled")
        time.sleep(60)
    return costs

register("strategy", "stalls", stalls)
print("started", flush=True)
sweep({scenario}, {vary}, stage="market", workers=2, out="out")
"""


@pytest.mark.slow
def test_a_killed_script_without_a_main_guard_resumes(tmp_path, monkeypatch):
    battery = {"power_mw": 0.1, "capacity_mwh": 0.2}
    aggregator = {"name": "agg", "parent": "dso", "bus": 5, "batteries": [battery]}
    scenario = SCENARIO | {"aggregators": [aggregator]}
    vary = {
        "aggregators.agg.strategy": [
            {"name": "stalls", "parameters": {"at": at}} for at in (0, 1, 2)
        ]
    }
    (tmp_path / "script.py").write_text(SCRIPT.format(scenario=scenario, vary=vary))
    with subprocess.Popen(
        [sys.executable, "script.py"], cwd=tmp_path, stdout=subprocess.PIPE, text=True
    ) as script:
        while not (tmp_path / "stalled").exists() and script.poll() is None:
            time.sleep(0.05)
        worker = psutil.Process(int((tmp_path / "stalled").read_text()))
        script.kill()
        assert script.stdout.read() == "started\n"  # it ends once the workers have, too
    assert not worker.is_running() or worker.status() == psutil.STATUS_ZOMBIE

    seen = set()
    register("strategy", "stalls", lambda costs, at: seen.add(at) or costs)
    results = market(vary, scenario, out=tmp_path / "out", resume=True)
    assert results.summary == {"runs": 3, "failed_runs": 0}
    assert 2 in seen
    assert len(seen) < 3


def test_values_and_seeds_are_parsed():
    texts = ["a=1, 2.5,x-y,true", 'b=[1,2],{file="p,q.csv",scale=2},"3"']
    assert parse_vary(texts) == {
        "a": [1, 2.5, "x-y", True],
        "b": [[1, 2], {"file": "p,q.csv", "scale": 2}, "3"],
    }
    assert parse_seeds("1-3, 7") == [1, 2, 3, 7]
    for wrong in (["a"], ["a=1,,2"], ["a={file=p.csv}"], ["a=1", "a=2"]):
        with pytest.raises(InputError, match="--vary"):
            parse_vary(wrong)
    for wrong in ("3-1", "1.5", "", "0-99999999999"):
        with pytest.raises(InputError, match="--seeds"):
            parse_seeds(wrong)


def test_the_command_saves_all_rows_and_exits_with_1_if_a_run_failed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    app = typer.Typer()
    app.command()(command)
    given = ["jiang", "--stage", "market", "--workers", "1", "--scheme", "tso-only"]
    good = CliRunner().invoke(app, [*given, "--seeds", "1-2", "--json"])
    assert (good.exit_code, json.loads(good.stdout)) == (0, {"runs": 2, "failed_runs": 0})
    bad = CliRunner().invoke(app, [*given, "--vary", "dsos.adn1.load_profile=1,20"])
    assert bad.exit_code == 1
    assert "98.5" in bad.stdout
    assert "with dsos.adn1.load_profile = 20, seed = 0" in bad.stderr
    assert list(pd.read_csv("results/jiang-2/runs.csv").status) == ["ok", "failed"]
    assert CliRunner().invoke(app, [*given, "--resume"]).exit_code == 2
