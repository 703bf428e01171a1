"""What a released version stored still opens, whole, and its scenario still runs."""

import json

import pytest

import flexcosim
from support import ROOT

FOLDERS = sorted((ROOT / "tests" / "stored").glob("format-*/*"))


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda f: f"{f.parent.name}/{f.name}")
def test_stored_results_open_and_run_again(folder, tmp_path):
    stored = flexcosim.load_results(folder)
    index = json.loads((folder / "manifest.json").read_text("utf-8"))["tables"]
    assert {name: list(table) for name, table in stored.tables.items()} == {
        name: list(table["columns"]) for name, table in index.items()
    }
    assert all(stored.figure(name).data for name in list(stored.figures)[:2])
    copy = stored.save(tmp_path / "copy")
    for table in index.values():
        if table["file"].endswith(".csv"):
            lines = [(f / table["file"]).read_text("utf-8") for f in (copy, folder)]
            assert lines[0] == lines[1]

    scenario = folder / "scenario.toml"
    match stored.manifest["command"].split():
        case ["run"]:
            assert stored.tables["costs"].cost.sum() == pytest.approx(stored.summary["cost"])
            assert 0 < flexcosim.audit(stored).summary["leakage"] < 1
            again = flexcosim.run(scenario)
        case ["study", stage]:
            again = flexcosim.study(stage, scenario)
        case ["audit"]:
            again = flexcosim.audit(folder.with_name("run"))
        case ["compare"]:
            again = flexcosim.compare(scenario, schemes=["admm"], workers=1)
        case ["sweep"]:
            again = flexcosim.sweep(scenario, {"market.rho": [1]}, workers=1)
    assert set(stored.summary) <= set(again.summary)
    for name, table in stored.tables.items():
        assert set(table) <= set(again.tables[name])
