import json

import pytest
from typer.testing import CliRunner

import flexcosim
from flexcosim.sims.cli.app import app
from support import random_market


def test_each_row_is_the_mean_of_runs_on_the_same_draws(tmp_path):
    scenario, schemes = random_market(2, periods=2), ["hierarchical", "tso-only"]
    found = flexcosim.compare(scenario, schemes=schemes, seeds=[1, 2], workers=1)
    table = found.tables["comparison"].set_index("scheme")
    assert list(table.index) == ["monolithic", *schemes]
    runs = {s: [flexcosim.run(scenario, scheme=s, seed=n) for n in (1, 2)] for s in table.index}
    cost = {scheme: [run.summary["cost"] for run in both] for scheme, both in runs.items()}
    gaps = [(a - b) / abs(b) for a, b in zip(cost["tso-only"], cost["monolithic"], strict=True)]
    assert table.cost.tolist() == pytest.approx([sum(both) / 2 for both in cost.values()])
    assert table.gap["tso-only"] == pytest.approx(sum(gaps) / 2)
    assert table.gap_ci["tso-only"] == pytest.approx(12.706 * abs(gaps[0] - gaps[1]) / 2, rel=1e-3)
    leaked = [flexcosim.audit(run).summary["leakage_costs"] for run in runs["monolithic"]]
    assert table.leakage_costs["monolithic"] == pytest.approx(sum(leaked) / 2)
    assert table.leakage_costs["tso-only"] == 0 < table.leakage_costs["monolithic"]
    assert flexcosim.load_results(found.save(tmp_path / "c")).summary == found.summary


def test_the_command_crosses_methods_and_protections(tmp_path):
    args = ["compare", "street", "--schemes", "admm", "--methods", "inner,exact", "--workers", "1"]
    args += ["--protections", "none,masked_sums+curve_steps=2", "--set", "time.periods=2"]
    done = CliRunner().invoke(app, [*args, "--out", str(tmp_path / "c")], catch_exceptions=False)
    assert len(done.stdout.splitlines()) == 1 + 1 + 4 + 2  # the last two are the yardsticks
    rows = json.loads((tmp_path / "c" / "summary.json").read_text())["comparison"]
    assert (rows[-1]["method"], rows[-1]["protection"]) == ("exact", "masked_sums+curve_steps=2")
    assert rows[-1]["bytes"] > rows[-2]["bytes"]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"schemes": ["adm"]}, 'Did you mean "admm"'),
        ({"schemes": "admm"}, "schemes must be a list"),
        ({"methods": ["sumed"]}, 'Did you mean "summed"'),
        ({"protections": ["masks"]}, "protections.masks"),
        ({"seeds": [-1]}, "seed"),
    ],
)
def test_bad_choices_are_refused_before_any_run(keys, message):
    with pytest.raises(flexcosim.InputError, match=message):
        flexcosim.compare("jiang", **keys)
