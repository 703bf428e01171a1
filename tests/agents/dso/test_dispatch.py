"""The cone relaxation must never invent losses, and a DSO must keep its limits."""

from datetime import time

import numpy as np
import pytest
from scipy.optimize import brentq

import flexcosim
from flexcosim.agents.dso.dispatch import FeederDispatch
from flexcosim.agents.grids.grid import as_feeder, built_in
from flexcosim.agents.grids.power_flow import PowerFlow
from flexcosim.agents.solving.backends import SolveError
from support import small_system

SCHEMES = ["admm", "monolithic"]
GRID = as_feeder(built_in("case33bw"))


def flow_with(bus, output_mw, load=1.0):
    net_load = load * GRID.load_mw - output_mw * (GRID.buses == bus)
    return PowerFlow(GRID, "test").flow(net_load, load * GRID.load_mvar)


def market(scheme, need_mw=0, genco=None, **dso):
    scenario = small_system(market={"need_mw": {7: need_mw}})
    scenario["tso"]["gencos"][0] |= genco or {}
    scenario["dsos"][0] |= dso
    results = flexcosim.study("market", scenario, scheme=scheme)
    assert results.summary["grid_violations"] == results.summary["unconverged_ptus"] == 0
    assert results.summary["balance_error_mw"] < 1e-5
    return results


def output(results):
    return results.tables["units"].query("operator == 'dso'").output_mw.item()


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_feeder_with_nothing_to_turn_down_absorbs_nothing(scheme):
    results = market(scheme, -3, {"ramp_mw": 1})
    assert results.tables["dsos"].sold_mw.item() == pytest.approx(0, abs=1e-6)
    assert results.tables["market"].surplus_mw.item() == pytest.approx(2, abs=1e-5)
    assert results.summary["cost"] == pytest.approx((2 * 3000 - 50) / 4, abs=0.01)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_downward_flexibility_is_what_the_ac_flow_gives(scheme):
    generator = {"bus": 18, "max_mw": 1, "output_mw": 1, "bid": 5}
    results = market(scheme, -3, {"ramp_mw": 1}, generators=[generator])
    absorbed = flow_with(18, 0).import_mw - flow_with(18, 1).import_mw
    assert results.summary["dso_flexibility_mw"] == pytest.approx(-absorbed, abs=1e-5)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_negative_price_buys_no_invented_losses(scheme):
    results = market(scheme, genco={"bid": -80}, pv=[{"bus": 18, "capacity_mw": 1, "profile": 1}])
    assert output(results) == pytest.approx(0, abs=1e-5)
    assert results.tables["dsos"].losses_mw.item() == pytest.approx(0.20268, abs=1e-5)
    assert results.tables["dsos"].sold_mw.item() == pytest.approx(
        results.summary["dso_flexibility_mw"]
    )


@pytest.mark.parametrize("scheme", SCHEMES)
def test_an_upper_voltage_limit_caps_what_is_sold(scheme):
    results = market(scheme, max_voltage_pu=1.03, generators=[{"bus": 18, "max_mw": 9, "bid": 0}])
    most = brentq(lambda mw: flow_with(18, mw).voltage_pu.max() - 1.03, 0, 5)
    assert output(results) == pytest.approx(most, abs=1e-3)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_marginal_losses_set_the_output_as_brute_force_does(scheme):
    results = market(scheme, generators=[{"bus": 30, "max_mw": 3, "bid": 51}])
    outputs = np.linspace(0, 3, 301)
    costs = [51 * mw + 50 * flow_with(30, mw).import_mw for mw in outputs]
    assert 0 < outputs[np.argmin(costs)] < 3
    assert output(results) == pytest.approx(outputs[np.argmin(costs)], abs=0.01)


@pytest.mark.parametrize(
    ("limit", "reading"),
    [
        ({"line_limits": [{"from": 18, "to": 17, "mva": 0.8}]}, lambda f: f.line_mva[16] - 0.8),
        ({"max_export_mw": 0.1}, lambda flow: -flow.import_mw - 0.1),
        ({"max_voltage_pu": 1.04}, lambda flow: flow.voltage_pu.max() - 1.04),
    ],
)
def test_without_a_market_a_dso_curtails_just_enough(limit, reading):
    pv = [{"bus": 18, "capacity_mw": 2, "profile": 1}]
    results = market("tso-only", load_profile=0.3, pv=pv, **limit)
    most = brentq(lambda mw: reading(flow_with(18, mw, 0.3)), 0.2, 2)
    assert output(results) == pytest.approx(most, abs=1e-3)
    assert results.summary["dso_flexibility_mwh"] == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("scheme", [*SCHEMES, "tso-only"])
def test_load_that_the_feeder_cannot_serve_is_shed_and_priced(scheme):
    results = market(scheme, max_import_mw=3.5)
    dso = results.tables["dsos"].iloc[0]
    assert dso.import_mw == pytest.approx(3.5, abs=1e-5)
    assert dso.unserved_mw == pytest.approx(3.715 + dso.losses_mw - 3.5, abs=1e-5)
    assert results.summary["cost_unserved"] == pytest.approx(3000 * dso.unserved_mw / 4)


def test_a_dso_sheds_no_load_for_sale():
    results = market("admm", 5, {"ramp_mw": 1})
    assert results.tables["dsos"].unserved_mw.item() == 0
    assert results.tables["market"].unserved_mw.item() == pytest.approx(4, abs=1e-5)


def test_limits_that_nothing_can_keep_name_the_dso_and_the_time():
    must_run = {"bus": 18, "min_mw": 3, "max_mw": 3, "bid": 0}
    with pytest.raises(flexcosim.RunError, match=r"PTU 1 \(2024-01-02 00:00 CET\): .* of dso"):
        market("admm", max_voltage_pu=1.01, generators=[must_run])


@pytest.mark.parametrize("step", ["propose", "commit"])
def test_a_dso_whose_solver_gives_up_stays_safe_and_the_ptu_is_flagged(step, monkeypatch):
    def give_up(*_):
        raise SolveError("no progress")

    monkeypatch.setattr(FeederDispatch, step, give_up)
    summary = flexcosim.study("market", "jiang").summary
    assert (summary["unconverged_ptus"], summary["grid_violations"]) == (1, 0)
    assert summary["cost"] == pytest.approx(98.5, abs=0.01)


@pytest.mark.parametrize(
    ("bus", "count", "limits"), [(2, 20, {"max_import_mw": 2.3}), (18, 30, {})]
)
def test_the_schedule_mends_an_overload_that_its_fleets_would_cause(bus, count, limits):
    """Left alone, all charge at 08:00: past the limit, or more than the feeder can carry at all."""
    ev = {"arrival": time(8), "departure": time(20), "power_kw": 110, "expected_kwh": 150}
    scenario = small_system(
        time={"start": "2024-01-02T08:00", "periods": 12, "ptu_minutes": 60},
        prices={"energy": [20] + [60] * 11},
        aggregators=[{"name": "agg", "parent": "dso", "bus": bus, "evs": [ev | {"count": count}]}],
    )
    scenario["dsos"][0] |= {"load_profile": 0.5, **limits}
    results = flexcosim.run(scenario)
    assert results.tables["dsos"].scheduled_mw.max() < limits.get("max_import_mw", 2.8)
    assert results.summary["unsafe_baselines"] == 1
    assert results.summary["unserved_mwh"] == results.summary["grid_violations"] == 0
