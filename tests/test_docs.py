"""The manual's commands and code run, its links hold, and its list of keys is the schema's."""

import json
import re
import runpy
import shlex
import tomllib

import pytest
from typer.testing import CliRunner

import flexcosim
from flexcosim.sims.cli.app import app
from support import BRIEF, ROOT, SMALL_DEMO, blocks

PAGES = sorted(
    p.relative_to(ROOT).as_posix() for p in [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]
)
HOURS = [f"2024-01-02 {hour:02}:00" for hour in range(24)]
USERS_FILES = {
    "prices.csv": "time,Belgien\n" + "".join(f"{hour},60\n" for hour in HOURS),
    "lmp.csv": "time,LMP_TYPE,MW\n"
    + "".join(f"1/2/2024 {hour[-5:]},{kind},30\n" for hour in HOURS for kind in ("LMP", "MCC")),
    "case69.m": "function mpc = case69\nmpc.version = '2';\nmpc.baseMVA = 10;\n"
    "mpc.bus = [1 3 0 0 0 0 1 1 0 12 1 1 1; 2 1 0.1 0 0 0 1 1 0 12 1 1.1 0.9];\n"
    "mpc.gen = [1 0 0 9 -9 1 100 1 9 0];\nmpc.branch = [1 2 0.01 0.01 0 0 0 0 0 0 1];\n",
}
# Each command runs as it is written, on fewer PTUs and on less of its example.
SMALLER = {
    "demo": SMALL_DEMO,
    "mine/scenario.toml": SMALL_DEMO,
    "street": {"dsos.dso.households.0.count": 3, "aggregators.flat.buses": [10]},
    "offergeld": {"aggregation.samples": 2, "aggregation.split.capacity_mwh": [0.5, 1.5]},
    "wen": {"aggregators.node.buses": [2, 18]},
    "lopez": {"aggregators.aggregator.homes": 15, "aggregators.building.homes": 6},
}


def commands(page):
    lines = re.findall(r"^flexcosim .*", "".join(blocks(page, "sh")), re.MULTILINE)
    cells = re.findall(r"\| `(flexcosim study .*?)` \|", (ROOT / page).read_text("utf-8"))
    return [shlex.split(line, comments=True)[1:] for line in lines + cells]


def with_commands():
    """A page that compares or sweeps makes many runs. The tutorial has a test of its own."""
    for page in PAGES:
        if (used := {words[0] for words in commands(page)}) and page != "docs/tutorial.md":
            yield pytest.param(
                page, marks=[pytest.mark.slow] if used & {"compare", "sweep"} else []
            )


@pytest.mark.parametrize("page", list(with_commands()))
def test_the_commands_run_on_a_short_horizon(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, text in USERS_FILES.items():
        (tmp_path / name).write_text(text)
    for words in commands(page):
        if words[0] in ("run", "study", "compare", "sweep"):
            smaller = next((SMALLER[word] for word in words if word in SMALLER), {})
            for key, value in {"time.periods": 3, **BRIEF, **smaller}.items():
                words += ["--set", f"{key}={json.dumps(value)}"]
        if words[0] in ("compare", "sweep"):
            words += ["--workers", "1", "--seeds", "1"]
        result = CliRunner().invoke(app, words)
        assert result.exit_code == 0, (words, result.output)
        assert "there is no report" not in result.output


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(
        r"\]\((?!http)([^)#]*)#?([^)]*)\)", (ROOT / page).read_text("utf-8")
    ):
        target = (ROOT / page).parent / path if path else ROOT / page
        assert target.exists(), path
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles]


@pytest.mark.parametrize("name", ["make_keys.py", "make_refusals.py"])
def test_the_lists_of_keys_and_of_refusals_are_current(name):
    script = runpy.run_path(str(ROOT / "docs" / name))
    assert script["TARGET"].read_text("utf-8") == script["render"]()


@pytest.mark.parametrize("page", ["README.md"])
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


@pytest.mark.parametrize("page", PAGES)
def test_the_source_files_that_a_page_names_exist(page):
    named = re.findall(r"`((?:agents|protocols|sims)/[\w/.]*)`", (ROOT / page).read_text("utf-8"))
    assert [path for path in named if not (ROOT / path).exists()] == []
