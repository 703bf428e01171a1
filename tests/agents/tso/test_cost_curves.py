"""Gencos whose bid is not their whole marginal cost, or who can consume."""

import numpy as np
import pytest

import flexcosim
from flexcosim.protocols.currency import TYPICAL_PRICE
from flexcosim.sims.building.prices import find_price_unit
from flexcosim.sims.scenario.load import load
from support import small_system, two_buses

CURVED = {"name": "curved", "bus": 1, "max_mw": 200, "bid": 0, "quadratic_cost": 0.2}


def system(periods, gencos, need_mw, **tables):
    tso = {"grid": two_buses(0, 100), "gencos": gencos}
    return small_system(periods, dsos=[], tso=tso, market={"need_mw": {2: need_mw}}) | tables


@pytest.mark.parametrize("scheme", ["admm", "monolithic", "ideal"])
def test_a_dso_and_quadratic_gencos_meet_at_one_marginal_cost(scheme):
    """The DSO's unit bids 42, and the Gencos give 145 MW at that price."""
    other = {"bus": 2, "max_mw": 60, "bid": 24, "quadratic_cost": 0.1, "no_load_cost": 8}
    other |= {"ramp_mw": 30, "kinks": [{"above_mw": 20, "premium": 10}]}
    unit = {"bus": 2, "max_mw": 10, "output_mw": 0, "bid": 42}
    dso = {"name": "dso", "bus": 2, "grid": two_buses(1e-7, 45), "generators": [unit]}
    need = np.array([2.0, 7, 4, 0.5])
    results = flexcosim.run(system(4, [CURVED, other], need.tolist(), dsos=[dso]), scheme=scheme)
    outputs = results.tables["units"].groupby("unit").output_mw.agg(list)
    assert outputs["curved"] == pytest.approx([105] * 4, abs=0.05)
    assert outputs["generator1"] == pytest.approx(need, abs=0.05)
    hourly = 0.2 * 105**2 + (8 + 24 * 40 + 0.1 * 40**2 + 10 * 20) + 42 * need.mean()
    assert results.summary["system_cost"] == pytest.approx(hourly, rel=1e-5)
    assert results.summary["grid_violations"] == results.summary["device_violations"] == 0


@pytest.mark.parametrize("need", [10, -10])
def test_paid_as_bid_a_genco_gets_the_change_in_its_cost(need):
    scenario = system(1, [CURVED], need)
    ledger = flexcosim.run(scenario, overrides={"market.settlement": "bid"}).tables["ledger"]
    paid = ledger.query("payer == 'tso' and payee == 'curved'").amount.sum()
    assert paid == pytest.approx(0.2 * ((100 + need) ** 2 - 100**2) / 4, rel=1e-6)


@pytest.mark.parametrize(("energy", "typical"), [(80, 80), (0, 3000 / 60)])
def test_the_price_unit_follows_public_figures_and_no_bid(energy, typical):
    loaded = load(system(1, [CURVED | {"bid": 900}], 0, prices={"energy": energy}), {})
    assert find_price_unit(loaded.scenario, loaded.horizon) == typical / TYPICAL_PRICE


def test_a_pump_that_cannot_stop_in_time_is_unserved():
    pump = {"bus": 1, "min_mw": -50, "max_mw": 0, "ramp_mw": 5, "bid": 90}
    scenario = system(1, [pump, {"bus": 2, "max_mw": 150, "bid": 20}], 200)
    scenario["tso"]["line_limits"] = [{"from": 1, "to": 2, "mw": 50}]
    market = flexcosim.run(scenario).tables["market"]
    assert market.unserved_mw.item() == pytest.approx(195)


def test_a_pump_does_not_hide_what_its_neighbour_must_dump():
    pump = {"bus": 1, "min_mw": -50, "max_mw": 0, "bid": 10}
    scenario = system(1, [pump, {"bus": 1, "min_mw": 100, "max_mw": 100, "bid": 20}], -100)
    assert flexcosim.run(scenario).tables["market"].surplus_mw.item() == pytest.approx(50)
