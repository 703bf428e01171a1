"""What a released version stored still opens, whole, and its scenario still runs."""

import json

import pytest

import flexcosim
from support import ROOT


@pytest.mark.parametrize(
    "folder", sorted((ROOT / "tests" / "stored").iterdir()), ids=lambda f: f.name
)
def test_stored_results_open_and_run_again(folder):
    stored = flexcosim.load_results(folder)
    index = json.loads((folder / "manifest.json").read_text("utf-8"))["tables"]
    assert {name: list(table) for name, table in stored.tables.items()} == {
        name: list(table["columns"]) for name, table in index.items()
    }
    assert stored.tables["costs"].cost.sum() == pytest.approx(stored.summary["cost"])

    again = flexcosim.run(folder / "scenario.toml")
    assert set(stored.summary) <= set(again.summary)
    for name, table in stored.tables.items():
        assert set(table) <= set(again.tables[name])
