"""The command `inspect`."""

import json

import pytest
import typer
from typer.testing import CliRunner

from flexcosim.sims.cli.inspect import inspect

LONG = "area;time;low;high\n" + "".join(
    f"{area};01/02/2024 0{hour}:00;1;{value}\n"
    for area in ("NL", "BE")
    for hour, value in ((0, "1,5"), (1, "-"), (2, "3"), (4, "6"))
)


def call(*arguments):
    app = typer.Typer()
    app.command()(inspect)
    return CliRunner().invoke(app, list(map(str, arguments)))


def test_a_series_has_utc_times_and_null_for_gaps(tmp_path):
    (tmp_path / "in.csv").write_text(LONG)
    options = "--column high --where area=BE --timezone Europe/Brussels --set date_order=day-first"
    found = json.loads(call(tmp_path / "in.csv", *options.split(), "--json").stdout)
    assert found["times"][:2] == ["2024-01-31T23:00:00Z", "2024-02-01T00:00:00Z"]
    assert (found["values"], found["gaps"], found["mean"]) == ([1.5, None, 3, None, 6], 2, 3.5)
    assert (
        "first_gap     2024-02-01T00:00:00Z" in call(tmp_path / "in.csv", *options.split()).stdout
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("", "Set `date_order`"),
        ("--set date_order=day-first", 'has the columns "low", "high": set `column`'),
        ("--where area=FR", 'It has "NL", "BE"'),
        ("--where area", "--where takes KEY=VALUE"),
        ("--set dateorder=x", 'Did you mean "date_order"'),
    ],
)
def test_bad_input_exits_with_2(tmp_path, options, message):
    (tmp_path / "in.csv").write_text(LONG)
    result = call(tmp_path / "in.csv", *options.split())
    assert result.exit_code == 2
    assert message in result.stderr


def test_where_may_repeat_a_key(tmp_path):
    (tmp_path / "in.csv").write_text(
        "t,meter,v\n2024-01-02 06:00,night,1\n2024-01-02 06:00,out,9\n2024-01-02 07:00,day,2\n"
    )
    found = call(tmp_path / "in.csv", "--where", "meter=day", "--where", "meter=night", "--json")
    assert json.loads(found.stdout)["values"] == [1, 2]


def test_each_kind_of_input_is_told_apart(tmp_path):
    (tmp_path / "b.csv").write_text("power_mw,capacity_mwh,count\n1,2,30\n")
    for source, expected in (
        (tmp_path / "b.csv", {"kind": "fleet", "list": "batteries", "devices": 30}),
        ("case33bw", {"kind": "grid", "losses_mw": pytest.approx(0.20268, abs=1e-5)}),
        ("demo", {"kind": "scenario", "ptus": 96, "aggregators": 5, "fsps": 1}),
        ("gusain", {"kind": "scenario", "aggregators": 0, "fsps": 1}),
    ):
        found = json.loads(call(source, "--json").stdout)
        assert {key: found[key] for key in expected} == expected
        assert call(source).stdout.split()[:2] == ["kind", expected["kind"]]


def test_a_scenario_is_checked_as_a_run_checks_it():
    result = call("demo", "--set", "aggregators.farms.bus=41")
    assert result.exit_code == 2
    assert "aggregators[3].bus is 41" in result.stderr


def test_a_files_text_never_steers_the_terminal(tmp_path):
    (tmp_path / "in.csv").write_text("t,\x1b]0;x\x1b[2J[bold]v\n2024-01-02 00:00,1\n")
    for options in ([], ["--json"], ["--column", "other"]):
        output = call(tmp_path / "in.csv", *options).output
        assert "[2J[bold]v" in output
        assert "\x1b" not in output
