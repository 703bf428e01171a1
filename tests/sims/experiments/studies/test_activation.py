"""Strategies, and the sweeps over costs and misreports."""

import numpy as np
import pandas as pd
import pytest

import flexcosim
from flexcosim.extend import register

SMALL = {"aggregators.node.buses": [2, 18], "aggregators.node.heat_pumps.0.count": 5}
NO_SWEEPS = SMALL | {"activation": {"voltage_limits": False}}


def study(**overrides):
    return flexcosim.study("activation", "wen", overrides=NO_SWEEPS | overrides)


def with_strategy(name, **parameters):
    return study(**{"aggregators.node.strategy": {"name": name, "parameters": parameters}}).summary


@pytest.fixture(scope="module")
def paper():
    return flexcosim.study("activation", "wen", overrides=SMALL)


def test_higher_costs_raise_the_net_cost_and_shrink_the_activation(paper):
    sweep = paper.tables["cost_sweep"]
    assert (sweep.net_cost.diff()[1:] > 0).all()
    assert ((sweep.flexibility_cost / sweep.factor).diff()[1:] < 0).all()


def test_honesty_pays_best_for_a_price_taker(paper):
    sweep = paper.tables["misreport"].set_index("factor")
    assert sweep.profit.idxmax() == 1
    payments = paper.tables["payments"].set_index("aggregator").payment
    assert sweep.payment[1] == pytest.approx(payments["node2"], rel=1e-6)


def test_an_aggregator_that_fills_a_line_alone_gains_by_a_markup():
    """The line caps it at 0.5 MW, so its price falls to the cost that it reports."""
    scenario = {
        "format": 1,
        "time": {"start": "2024-01-02", "periods": 1, "ptu_minutes": 60},
        "prices": {"energy": 100},
        "activation": {"misreport": {"aggregator": "big", "factors": [1, 4]}},
        "aggregation": {"method": "summed"},
        "dsos": [{"name": "dso", "grid": "case33bw", "load_profile": 0, "max_export_mw": 0.5}],
        "aggregators": [
            {
                "name": "big",
                "parent": "dso",
                "bus": 2,
                "batteries": [{"power_mw": 1, "capacity_mwh": 4, "wear_cost": 20}],
            }
        ],
    }
    profit = flexcosim.study("activation", scenario).tables["misreport"].profit
    assert profit.tolist() == pytest.approx([0, 0.5 * (80 - 20)], abs=1e-4)


def test_the_study_is_stored_whole(paper, tmp_path):
    opened = flexcosim.load_results(paper.save(tmp_path / "out"))
    for name, table in paper.tables.items():
        pd.testing.assert_frame_equal(opened.tables[name], table, check_exact=True)


def test_an_own_strategy_equals_the_mark_up_that_it_copies():
    expected = with_strategy("markup", factor=2)
    assert expected["gain"] < study().summary["gain"]
    register("strategy", "mine", lambda costs, by: costs.scaled(by))
    assert with_strategy("mine", by=2) == expected


def test_a_strategy_that_reports_nonsense_is_named():
    register("strategy", "bad", lambda costs: costs.scaled(np.nan))
    with pytest.raises(flexcosim.RunError, match="the strategy of node2 must give raise_cost"):
        with_strategy("bad")


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("aggregators.node.strategy.name", "markop", 'Did you mean "markup"'),
        ("aggregators.node.strategy.name", "markup", "missing a required argument: 'factor'"),
        (
            "aggregators.node.strategy",
            {"name": "markup", "parameters": {"factor": -1}},
            "0 or more",
        ),
        ("aggregators.node.bus", 3, "has both bus and buses"),
        ("activation.misreport", {"aggregator": "node", "factors": [1]}, 'Did you mean "node2"'),
        ("prices", {}, "prices.energy is missing"),
        ("prices.reserve_up", -1, "prices.reserve_up is -1 in PTU 1"),
        ("market.scheme", "tso-only", "DSOs sell nothing"),
    ],
)
def test_a_bad_study_is_refused(key, value, message):
    with pytest.raises(flexcosim.InputError, match=message):
        study(**{key: value})
