"""The manual's code runs, and its list of keys is the schema's."""

import runpy
import tomllib

import pytest

import flexcosim
from support import ROOT, blocks


def test_the_list_of_keys_is_current():
    script = runpy.run_path(str(ROOT / "docs" / "make_keys.py"))
    assert script["TARGET"].read_text("utf-8") == script["render"]()


@pytest.mark.parametrize("page", ["README.md", "docs/activation.md"])
def test_the_python_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (code,) = blocks(page, "python")
    exec(code, {})
    assert float(capsys.readouterr().out.split()[0]) > 0


def test_the_example_scenario_runs_with_households():
    scenario, _, households = blocks("docs/scenarios.md", "toml")
    results = flexcosim.run(tomllib.loads(scenario + households))
    assert "town-bus14-home2" in set(results.tables["aggregators"].aggregator)
    assert results.summary["aggregator_flexibility_mwh"] > 0
