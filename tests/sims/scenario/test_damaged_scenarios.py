"""Whatever is wrong with a scenario, the user gets a message."""

import copy
import random
import re
from datetime import date, datetime, time

import pytest
import tomli_w

import flexcosim
from flexcosim.sims.running.simulate import prepare
from flexcosim.sims.scenario.load import load
from fsp_cases import random_portfolio
from support import every_stage

JUNK = [-1, 0, 1e300, 1e-300, 10**30, "", "x/y", "\0", "a.m", [], [1], {}, {"a": 1}, True, [[]]]
JUNK += [float("inf"), float("nan"), {"file": "."}, datetime.max, date.min, time(1)]
SIZE = re.compile(r"(.*_([km]wh?|mva|per_k|ptus|s)|count|homes|periods|cop|soc|.*efficiency)")
SIGNED = {"mw", "shunt_mw", "need_mw", "request_mw", "requests_mw"}


def make_whole(folder):
    """A small scenario with every kind of table, a series, a log of sessions and its own grid."""
    whole = every_stage(2)
    del whole["dsos"][1], whole["aggregators"][2:4]
    grid = {
        "buses": [{"bus": 1, "joined": [2]}, {"bus": 9, "shunt_mvar": -0.1}],
        "substations": [{"bus": 1, "voltage_pu": 1.02}],
        "lines": [{"from": 2, "to": 9, "resistance_pu": 0.01, "reactance_pu": 0.01}],
        "loads": [{"bus": 9, "mw": 1, "profile": "day"}],
        "renewables": [{"name": "roof", "bus": 9, "capacity_mw": 1, "profile": "day"}],
        "storage": [{"bus": 9, "power_mw": 1, "capacity_mwh": 1}],
        "profiles": {"day": [0.5, 0.6]},
    }
    whole["dsos"].append({"name": "south", "bus": 8, "grid": grid, "max_import_mw": 9})
    whole["aggregators"][0]["max_import_mw"] = whole["aggregators"][0]["max_export_mw"] = 5
    whole["aggregators"][-1] |= {
        "appliances": [{"profile_kw": [1], "start": 21, "earliest": 21, "latest": 22}],
        "adjustable_loads": [{"start": 21, "baseline_kw": [1], "min_kw": [0], "max_kw": [2]}],
    }
    whole["prosumers"] = {"request_mw": 0.001}
    whole["protections"] = {"least_group": 2, "curve_steps": 3, "epsilon": 1}
    whole["faults"] = {"loss": 0.1, "silences": [{"party": "north", "start": 1, "ptus": 1}]}
    choices = {"policies": [{"name": "p"}], "purchases": [{"name": "q", "risk": "averse"}]}
    whole["fsps"] = [{"name": "fsp", "parent": "north", "bus": 9} | random_portfolio(0) | choices]
    whole["assessment"] = {"scenarios": 2}
    whole = load(whole, {}).scenario.model_dump(by_alias=True, exclude_none=True)

    (folder / "p.csv").write_text("t,v\n2024-01-02 20:00,1\n2024-01-02 21:00,2\n")
    (folder / "ev.csv").write_text("a,d,e\n2024-01-02 20:00,2024-01-02 23:00,8\n")
    columns = {"arrival": "a", "departure": "d", "expected_kwh": "e"}
    whole["prices"]["energy"] = {"file": str(folder / "p.csv"), "fill": 0, "unit": "", "scale": 2}
    whole["aggregators"][0]["evs"] = [
        {"file": str(folder / "ev.csv"), "columns": columns, "power_kw": 11, "efficiency": 0.9}
    ]
    return whole


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    return make_whole(tmp_path_factory.mktemp("inputs"))


def places(node):
    for key in list(node) if isinstance(node, dict) else range(len(node)):
        yield node, key
        if isinstance(node[key], dict | list):
            yield from places(node[key])


def refusal(source):
    try:
        prepare(load(source, {}))
    except flexcosim.InputError as error:
        return str(error)
    return ""


def damage_value(whole, rng):
    """Each top-level key gets its share, however small it is."""
    scenario = copy.deepcopy(whole)
    top = rng.choice([*scenario, *["dsos", "aggregators", "fsps"] * 3])
    inner = places(scenario[top]) if isinstance(scenario[top], dict | list) else ()
    node, key = rng.choice([(scenario, top), *inner])
    node[key] = rng.choice(JUNK)
    if rng.random() < 0.2:
        del node[key]
    return scenario


def damage_text(text, rng):
    at = rng.randrange(len(text))
    junk = rng.choice([b"", b"9", b"-", b"e9", b'"', b"[", b"}", b"\n", b".", b"\xff", b"9" * 5000])
    return text[:at] + junk + text[at + rng.choice([0, 1, 40]) :]


def test_a_damaged_scenario_never_ends_in_a_traceback(whole):
    assert not refusal(whole)
    refused = sum(bool(refusal(damage_value(whole, random.Random(seed)))) for seed in range(150))
    assert 75 < refused < 150


def test_a_damaged_scenario_file_never_ends_in_a_traceback(whole, tmp_path):
    text, refused = tomli_w.dumps(whole).encode(), 0
    for seed in range(60):
        (tmp_path / "s.toml").write_bytes(damage_text(text, random.Random(seed)))
        refused += bool(refusal(tmp_path / "s.toml"))
    assert 30 < refused < 60


def test_nan_infinity_and_negative_sizes_are_refused_by_key(whole):
    scenario, seen = copy.deepcopy(whole), set()
    for node, key in places(scenario):
        if isinstance(node, dict) and type(good := node[key]) in (int, float):
            can_consume = key == "min_mw" and any(node is g for g in scenario["tso"]["gencos"])
            size = SIZE.fullmatch(str(key)) and key not in SIGNED and not can_consume
            for bad in [float("nan"), float("inf"), *[-1] * bool(size)]:
                node[key] = bad
                assert (key, *node) in seen or str(key) in refusal(scenario), (key, bad)
            node[key] = good
            seen.add((key, *node))
    assert len(seen) > 150
