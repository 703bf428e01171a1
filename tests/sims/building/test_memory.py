"""What cannot fit in memory is refused beforehand, and running out of it is said in a sentence."""

import tracemalloc

import pytest
from typer.testing import CliRunner

import flexcosim
from day_cases import hourly, lossless_feeder
from flexcosim import InputError, RunError, Simulation
from flexcosim.extend import Strategy, register
from flexcosim.sims.building import memory
from flexcosim.sims.cli.app import app
from flexcosim.sims.scenario.load import load

DEVICES = {
    "batteries": {"power_mw": 1e-6, "capacity_mwh": 2e-6},
    "pv": {"capacity_mw": 1e-6, "profile": 0.5},
}


def fleet(count, ptus, kind="batteries"):
    owner = {"name": "many", "parent": "dso", "bus": 2, kind: [DEVICES[kind] | {"count": count}]}
    tables = {"dsos": [lossless_feeder()], "aggregators": [owner]}
    scenario = hourly(ptus, [{"bus": 1, "max_mw": 20, "bid": 50}], "2024-01-02", 2, **tables)
    return scenario | {"forecasts": {"lookahead_hours": 0}}


@pytest.fixture
def _one_gigabyte(tmp_path, monkeypatch):
    (limit := tmp_path / "memory.max").write_text("1000000000\n")
    monkeypatch.setattr(memory, "_CONTAINER_LIMIT", limit)
    monkeypatch.setattr("psutil.swap_memory", lambda: type("Swap", (), {"total": 0}))


@pytest.mark.usefixtures("_one_gigabyte")
@pytest.mark.parametrize(
    "start",
    [
        flexcosim.run,
        flexcosim.compare,
        flexcosim.sweep,
        lambda scenario: flexcosim.study("market", scenario),
        lambda scenario: flexcosim.study("activation", scenario),
    ],
)
def test_a_fleet_that_cannot_fit_is_refused_before_it_is_built(start, monkeypatch):
    monkeypatch.setattr("flexcosim.sims.building.tree.make_fleets", None)
    with pytest.raises(InputError, match=r"900,000 devices over .* but there are only 1\.0 GB"):
        start(fleet(900_000, 960))


@pytest.mark.usefixtures("_one_gigabyte")
def test_days_that_go_to_disk_do_not_count(tmp_path):
    scenario = fleet(2000, 4800, "pv")  # 1.2 GB of rows, and 0.08 GB of series
    with pytest.raises(InputError, match=r"at least 1\.3 GB.*with `out` needs less"):
        Simulation(scenario)
    with Simulation(scenario, out=tmp_path / "out") as simulation:
        assert simulation.running


@pytest.mark.parametrize("kind", DEVICES)
def test_the_foreseen_need_is_below_the_measured_one(kind):
    scenario, peaks = fleet(20_000, 4, kind), []
    tracemalloc.start()
    try:
        for count in (1, 20_000):
            tracemalloc.reset_peak()
            flexcosim.study("market", fleet(count, 4, kind), scheme="uncoordinated")
            peaks.append(tracemalloc.get_traced_memory()[1])
    finally:
        tracemalloc.stop()
    loaded = load(scenario, {})
    assert 0 < memory.least_bytes(loaded.scenario, loaded.horizon, 4) < peaks[1] - peaks[0]


def test_running_out_of_memory_is_a_sentence(monkeypatch, tmp_path):
    def hungry(*_):
        raise MemoryError("Unable to allocate 75 GiB")

    register("strategy", "hungry", type("Hungry", (Strategy,), {"bid": hungry}))
    keys = {"dsos.dso.strategy": {"name": "hungry"}}
    with pytest.raises(RunError, match=r"PTU 1 .*: the memory ran out \(Unable .* 75 GiB\)"):
        flexcosim.run(fleet(1, 1), overrides=keys)
    monkeypatch.setattr("flexcosim.sims.experiments.study.load_with", hungry)
    done = CliRunner().invoke(app, ["study", "market", "jiang", f"--out={tmp_path}"])
    assert (done.exit_code, done.stderr.count("\n")) == (1, 1)
    assert "the memory ran out" in done.stderr
