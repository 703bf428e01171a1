"""No seller ends a day below its bids, and the checks of the books can fail."""

from datetime import time

import pytest

import flexcosim
from day_cases import hourly, lossless_feeder, random_day, two_hours
from flexcosim.agents.aggregator.agent import Aggregator
from flexcosim.protocols.market.messages import Activation
from flexcosim.sims.report.cautions import cautions
from flexcosim.sims.settlement import ledger


def test_a_unit_scheduled_above_the_wholesale_price_is_paid_its_bid():
    results = flexcosim.run(two_hours(), scheme="uncoordinated")
    paid = results.tables["ledger"].query("kind == 'make-whole'")
    assert paid[["ptu", "payee"]].to_numpy().tolist() == [[2, "genco2"]]
    assert results.summary["make_whole"] == pytest.approx(5 * (80 - 50))


@pytest.mark.parametrize("seed", range(3))
def test_every_genco_ends_each_day_with_its_bids_at_least(seed):
    scenario = random_day(seed)
    scenario["tso"]["load_error"] = 0.15
    tables = flexcosim.run(scenario, scheme="hierarchical").tables
    for number, genco in enumerate(scenario["tso"]["gencos"], 1):
        for day in ("ptu <= 5", "ptu > 5"):
            unit = tables["units"].query(f"unit == 'genco{number}' and {day}")
            moved = unit.output_mw - unit.scheduled_mw
            asked = (unit.scheduled_mw + moved.clip(lower=0)).sum() * genco["bid"]
            asked += moved.clip(upper=0).sum() * genco["down_bid"]
            assert (
                tables["ledger"].query(f"payee == 'genco{number}' and {day}").amount.sum()
                >= asked - 1e-6
            )


def test_a_payment_that_is_left_out_trips_the_check_of_the_books(monkeypatch):
    booked = ledger.imbalance_payments
    monkeypatch.setattr(
        ledger, "imbalance_payments", lambda d: (p for p in booked(d) if p.payer != "dso")
    )
    scenario = two_hours()
    scenario["dsos"][0] |= {"load_error": 0.2}
    scenario["dsos"][0]["grid"]["loads"][0]["mw"] = 1.0
    results = flexcosim.run(scenario)
    assert abs(results.summary["settlement_residual"]) < 1e-9
    assert results.summary["settlement_error_mwh"] > 0.01
    assert any("off its meter" in line for line in cautions(results))


def test_an_order_that_is_not_followed_trips_the_check_of_delivery(monkeypatch):
    assert flexcosim.run(two_hours()).summary["delivery_error_mw"] < 1e-5
    honest = Aggregator._activate
    monkeypatch.setattr(
        Aggregator, "_activate", lambda self, _: honest(self, Activation(flexibility_mw=0.25))
    )
    summary = flexcosim.run(two_hours(), scheme="tso-only").summary
    assert summary["delivery_error_mw"] == pytest.approx(0.25, abs=1e-5)


def needy(**limits):
    van = {
        "name": "van",
        "arrival": time(0),
        "departure": time(3),
        "power_kw": 9,
        "expected_kwh": 12,
    }
    depot = {"name": "depot", "parent": "dso", "bus": 2, "evs": [van], **limits}
    genco = {"bus": 1, "max_mw": 9, "bid": 50}
    return hourly(3, [genco], load_mw=1.0, dsos=[lossless_feeder()], aggregators=[depot])


def test_a_connection_that_is_too_small_is_named_with_the_need_behind_it():
    said = " ".join(cautions(flexcosim.run(needy(max_import_mw=0.003))))
    assert "needs 12 kWh in the 3 hours from 00:00, and the connection lets 9 kWh" in said
    assert "concessions" not in flexcosim.run(needy(max_import_mw=0.004)).tables


def test_a_day_ahead_plan_that_cannot_keep_a_line_names_it():
    scenario = needy()
    scenario["dsos"][0]["line_limits"] = [{"from": 1, "to": 2, "mva": 0.003}]
    scenario["dsos"][0]["generators"] = [{"bus": 2, "max_mw": 0.02, "output_mw": 0, "bid": 90}]
    results = flexcosim.run(scenario)
    assert "line 1-2 carries" in results.tables["concessions"].cause.item()
    assert results.tables["violations"].empty  # the generator mends it in each PTU


@pytest.mark.parametrize("scheme", ["admm", "monolithic", "hierarchical"])
def test_needs_that_nothing_can_mend_break_the_line_by_the_least_and_the_run_ends(scheme):
    scenario = needy()
    scenario["dsos"][0]["line_limits"] = [{"from": 1, "to": 2, "mva": 0.003}]
    results = flexcosim.run(scenario, scheme=scheme)
    assert "line 1-2 carries" in results.tables["concessions"].cause.item()
    assert results.summary["grid_violations"] > 0
    assert results.summary["device_violations"] == 0
    over = (results.tables["devices"].power_mw - 0.003).clip(lower=0).sum()
    assert 0.012 - 3 * 0.003 <= over <= 0.012 - 3 * 0.97 * 0.003  # a plan keeps 3% spare


def test_a_baseline_far_beyond_a_rating_still_leaves_the_room_of_its_ptu():
    """1 MWh fits in twelve hours at 97% of 89 kVA, and not in eleven."""
    fleet = {"arrival": time(0), "departure": time(12), "power_kw": 1000, "expected_kwh": 1000}
    feeder = {"name": "dso", "grid": "case33bw", "bus": 1, "load_profile": 0}
    feeder["line_limits"] = [{"from": 1, "to": 2, "mva": 0.089}]
    depot = {"name": "depot", "parent": "dso", "bus": 18, "evs": [fleet]}
    genco = {"bus": 1, "max_mw": 9, "bid": 50}
    results = flexcosim.run(hourly(12, [genco], load_mw=1.0, dsos=[feeder], aggregators=[depot]))
    assert "concessions" not in results.tables
    assert results.summary["grid_violations"] == results.summary["device_violations"] == 0
