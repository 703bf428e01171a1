"""A problem without a solution names the agent, the limit and the time."""

from datetime import time

import pytest

import flexcosim
from support import small_system

CHP = {"bus": 18, "max_mw": 1, "output_mw": 1, "min_mw": 1, "bid": 30}
QUIET_AT_TWO = {"load_profile": [1, 1, 0], "generators": [CHP]}


def three_hours(**changes):
    scenario = small_system(3, aggregators=changes.pop("aggregators", []))
    scenario["time"]["ptu_minutes"] = 60
    scenario["dsos"][0] |= changes
    return scenario


def failure(**changes):
    with pytest.raises(flexcosim.RunError, match="the feeder dispatch of dso has no") as caught:
        flexcosim.run(three_hours(**changes))
    return str(caught.value)


@pytest.mark.parametrize(
    ("limit", "said"),
    [
        ({"max_voltage_pu": 1.05}, ("bus 18 is at 1.06", "above its limit of 1.05")),
        ({"max_export_mw": 0.5}, ("the feeder exports 0.93", "above its limit of 0.5")),
        ({"exchange_limits": [{"bus": 1, "max_export_mw": 0.5}]}, ("at bus 1 exports 0.93",)),
        ({"line_limits": [{"from": 3, "to": 4, "mva": 0.9}]}, ("line 3-4 carries 0.94",)),
    ],
)
def test_a_unit_that_must_run(limit, said):
    message = failure(**QUIET_AT_TWO, **limit)
    assert message.startswith("PTU 3 (2024-01-02 02:00 CET)")
    assert all(part in message for part in said), message


def test_the_limit_named_is_the_one_that_cannot_be_mended():
    ev = {"arrival": time(0), "departure": time(3), "power_kw": 400, "expected_kwh": 1200}
    depot = {"name": "depot", "parent": "dso", "bus": 22, "evs": [ev | {"least_kwh": 1200}]}
    lines = [{"from": 3, "to": 4, "mva": 0.5}, {"from": 21, "to": 22, "mva": 0.3}]
    results = flexcosim.run(three_hours(aggregators=[depot], line_limits=lines))
    assert "line 21-22 carries 0.4" in results.tables["concessions"].cause.item()
    broken = results.tables["violations"]
    assert list(broken.element) == ["line 21-22"] * 3  # shedding load mends the other
