import pytest

import flexcosim
from support import small_system


def two_gencos(periods, need_mw, **tso):
    gencos = [
        {"name": "cheap", "bus": 1, "max_mw": 400, "ramp_mw": 2, "bid": 20, "down_bid": 15},
        {"name": "dear", "bus": 13, "max_mw": 100, "bid": 70},
    ]
    scenario = small_system(periods, dsos=[], market={"need_mw": {7: need_mw}})
    scenario["tso"] |= {"gencos": gencos, **tso}
    return scenario


def outputs(results, unit, column="output_mw"):
    return results.tables["units"].query("unit == @unit")[column].tolist()


def test_the_papers_case_by_hand():
    results = flexcosim.study("market", "jiang", scheme="tso-only")
    assert results.summary["cost"] == pytest.approx((6 * 35 + 4 * 46) / 4)
    assert results.summary["price"] == pytest.approx(46)


@pytest.mark.parametrize("scheme", ["admm", "monolithic", "tso-only"])
def test_ramps_count_from_the_last_output(scheme):
    results = flexcosim.study("market", two_gencos(4, [5, 5, 5, -1]), scheme=scheme)
    assert outputs(results, "cheap") == pytest.approx([191.2, 193.2, 194.2, 192.2], abs=1e-6)
    assert outputs(results, "dear") == pytest.approx([3, 1, 0, 0], abs=1e-6)
    market = results.tables["market"]
    assert market.surplus_mw.tolist() == pytest.approx([0, 0, 0, 4], abs=1e-6)
    assert market.price.tolist() == pytest.approx([70, 70, 20, -3000], abs=1e-3)


def test_going_down_pays_back_the_down_bid():
    assert flexcosim.study("market", two_gencos(1, -2)).summary["cost"] == pytest.approx(
        -2 * 15 / 4
    )


def test_the_baseline_keeps_its_ramps():
    results = flexcosim.study("market", two_gencos(2, 0, load_profile=[0.5, 1]))
    assert outputs(results, "cheap", "scheduled_mw") == pytest.approx([94.6, 96.6])
    assert results.summary["cost"] == pytest.approx(0, abs=1e-6)


def test_a_line_limit_splits_the_prices():
    scenario = two_gencos(1, 1, line_limits=[{"from": 3, "to": 1, "mw": 50}])
    tables = flexcosim.study("market", scenario).tables
    line = tables["lines"].query("from_bus == 1 and to_bus == 3")
    assert (line.flow_mw.item(), line.loading.item()) == pytest.approx((50, 1))
    prices = tables["buses"].set_index("bus").price
    assert prices[13] == pytest.approx(70)
    assert 15 - 1e-6 <= prices[1] <= 20 + 1e-6


def test_need_that_nobody_can_meet_has_the_stated_price():
    scenario = two_gencos(1, 110)
    summary = flexcosim.study("market", scenario, overrides={"market.unserved_price": 500}).summary
    assert summary["unserved_mwh"] == pytest.approx(8 / 4)
    assert summary["cost"] == pytest.approx((2 * 20 + 100 * 70 + 8 * 500) / 4)
    assert summary["balance_error_mw"] < 1e-9
