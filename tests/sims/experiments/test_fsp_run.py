"""FSPs in a whole run: beside every other stage, and whatever the scheme or the wire."""

import numpy as np
import pandas as pd
import pytest

import flexcosim
from flexcosim.sims.running.simulation import SystemModel
from fsp_cases import random_portfolio, study, unserved
from support import every_stage, small_system

SCHEMES = ["monolithic", "hierarchical", "local-first", "tso-direct", "shared-balancing"]
CHOICES = {
    "policies": [{"name": "own"}, {"name": "wide", "widen_k": 1, "daily_cost": 0.6}],
    "purchases": [{"name": "cover", "risk": "averse", "option": True, "fee": 0.1}],
}


def with_fsp(periods=6, **keys):
    """Over midnight, since it starts at 20:00."""
    fsp = {"name": "fsp", "parent": "north", "bus": 7, **random_portfolio(0, lossy=True), **CHOICES}
    fsp |= {"request_error_mw": 0.3, **keys}
    return every_stage(periods) | {"fsps": [fsp], "assessment": {"scenarios": 4}}


def alone(periods, prices, market=None, **fsp):
    """The only resource of a feeder, in hours."""
    scenario = small_system(periods, prices=prices, market=market or {})
    scenario["time"]["ptu_minutes"] = 60
    return scenario | {"fsps": [{"name": "fsp", "parent": "dso", "bus": 2, **fsp}]}


def assert_sound(results):
    summary, tables = results.summary, results.tables
    assert summary["balance_error_mw"] < 1e-5
    assert abs(summary["settlement_residual"]) < 1e-6
    assert summary["device_violations"] == 0
    resources = tables["fsp_resources"].groupby("ptu")[["power_mw", "heat_mw"]].sum()
    own = tables["aggregators"].query("aggregator == 'fsp'")
    assert resources.heat_mw.abs().max() < 1e-6
    assert list(resources.power_mw) == pytest.approx(list(own.power_mw))
    assert list(own.activated_mw) == pytest.approx(list(tables["fsps"].sold_mw), abs=1e-5)
    # It pays for just the energy that its meter shows. A day-ahead move is booked without MWh.
    moved = own.scheduled_mw.sum() - tables["orders"].query("aggregator == 'fsp'").baseline_mw.sum()
    energy = tables["ledger"].query("kind in ['energy', 'imbalance', 'intraday', 'activation']")
    bought = energy.mwh[energy.payer == "fsp"].sum() - energy.mwh[energy.payee == "fsp"].sum()
    assert bought + moved == pytest.approx(own.power_mw.sum(), abs=1e-6)


def assert_imbalance_is_the_unserved(results):
    ledger = results.tables["ledger"].query("kind == 'imbalance'")
    signed = ledger.mwh * ((ledger.payer == "fsp") * 1 - (ledger.payee == "fsp"))
    left = results.tables["fsps"].unserved_mw
    assert list(signed.groupby(ledger.ptu).sum()) == pytest.approx(list(left), abs=1e-5)


@pytest.fixture(scope="module")
def unbroken():
    return flexcosim.run(with_fsp())


def test_it_serves_sells_and_is_settled_beside_every_stage(unbroken):
    assert_sound(unbroken)
    assert_imbalance_is_the_unserved(unbroken)
    summary, cases = unbroken.summary, unbroken.tables["fsp_cases"]
    assert 0 < summary["fsp_unserved_mwh"] < summary["fsp_request_mwh"]
    assert summary["fsp_sold_mwh"] > 0
    assert list(cases.ptu[cases.chosen]) == [1, 5]
    assert set(unbroken.tables["edif"].case) == set(cases.case[cases.chosen])


@pytest.mark.parametrize(
    "choice",
    [{"scheme": scheme, "method": "inner"} for scheme in [*SCHEMES, "tso-only"]]
    + [{"method": "summed"}, {"method": "grouped"}],
    ids=lambda choice: "-".join(choice.values()),
)
def test_it_works_under_every_scheme_and_method(choice, unbroken):
    results = flexcosim.run(with_fsp(3), **choice)
    assert_sound(results)
    assert_imbalance_is_the_unserved(results)
    assert list(results.tables["fsps"].request_mw) == list(unbroken.tables["fsps"].request_mw[:3])
    order = results.tables["orders"].query("aggregator == 'fsp'")
    assert list(order.ordered_mw) == pytest.approx(list(order.baseline_mw), abs=1e-6)


def test_its_books_match_a_hand_calculation():
    """A fuel cell of 1 MW at 40 idles at a price of 30. The Genco bids 50."""
    keys = {"fuel_cells": [{"max_mw": 1, "fuel_price": 40}], "request_mw": [1.5, 0.25, -0.5]}
    scenario = alone(3, {"energy": 30, "imbalance": 200}, **keys)
    results = flexcosim.run(scenario)
    served = results.tables["fsps"]
    assert list(served.unserved_mw) == pytest.approx([0.5, 0, -0.5], abs=1e-6)
    assert list(served.sold_mw) == pytest.approx([0, 0.75, 1], abs=1e-5)
    assert results.summary["cost_fuel"] == pytest.approx(120, abs=1e-3)
    ledger = results.tables["ledger"]
    paid = ledger.query("kind == 'imbalance' and payer == 'fsp' and abs(amount) > 0.01")
    assert list(paid.amount) == pytest.approx([100, -100], abs=1e-3)
    books = results.tables["accounts"].query("account == 'fsp'").set_index("kind").balance
    assert [books["activation"], books["fuel"]] == pytest.approx([70, -120], abs=1e-3)


@pytest.mark.parametrize(("option", "unserved_mw"), [(False, -0.6), (True, 0)])
def test_an_intraday_purchase_is_paid_once(option, unserved_mw):
    purchase = {"name": "cover", "risk": "neutral", "option": option, "fee": 2}
    keys = {"loads": [{"capacity_mw": 0.5, "curtailable": 0}], "request_mw": 0.4}
    scenario = alone(1, {"energy": 30, "imbalance": 200}, purchases=[purchase], **keys)
    results = flexcosim.run(scenario | {"assessment": {"requests_mw": [1, 1]}})
    assert results.tables["fsps"].unserved_mw[0] == pytest.approx(unserved_mw, abs=1e-9)
    books = results.tables["accounts"].query("account == 'fsp'").balance
    assert -books.sum() == pytest.approx(30 * (0.9 - unserved_mw) + 200 * unserved_mw + 2)


def test_unheard_it_serves_as_its_assessment_foretold():
    request = np.random.default_rng(0).normal(0, 0.4, 4).tolist()
    scenario = with_fsp(4, request_mw=request, purchases=[], policies=[])
    scenario["forecasts"] = {"lookahead_hours": 0}  # as in the study
    silence = {"party": "fsp", "start": 1, "ptus": 4}
    results = flexcosim.run(scenario | {"faults": {"silences": [silence], "measure_cost": False}})
    assert_sound(results)
    foretold = study(scenario | {"assessment": {"requests_mw": [request], "foresight": False}})
    assert list(results.tables["fsps"].unserved_mw) == pytest.approx(unserved(foretold)[0])
    assert list(results.tables["fallbacks"].query("party == 'fsp'").ptu) == [1, 2, 3, 4]


@pytest.mark.parametrize(
    "protections",
    [{"epsilon": 50.0}, {"masked_sums": True, "curve_steps": 1}, {"least_group": 50}],
    ids=["noise", "masks", "withheld"],
)
def test_it_survives_a_bad_wire_under_protections(protections):
    deadlines = {"market_deadline_s": 80, "dispatch_deadline_s": 10}
    faults = {"loss": 0.5, "duplicates": 0.1, "measure_cost": False, **deadlines}
    results = flexcosim.run(with_fsp(5) | {"faults": faults, "protections": protections})
    assert_sound(results)
    assert results.summary["fallbacks"] > 0
    mail = results.tables["messages"].query("not local and sender == 'fsp'")
    assert mail.empty == ("least_group" in protections)
    if "epsilon" in protections:
        assert "fsp" in set(results.tables["privacy_budget"].aggregator)


def test_the_audit_shows_what_its_dso_heard(unbroken):
    tables = flexcosim.audit(unbroken).tables
    guesses = tables["inferences"].query("subject == 'fsp' and secret == 'battery_sizes'")
    assert set(guesses.observer) == {"north"}
    heard = tables["received"].query("sender == 'fsp'")
    assert set(heard.party) == {"north"}
    assert set(heard.type) == {"Prognosis", "ProfileOffer", "Valuation", "BidCurve"}


def test_it_resumes_at_midnight(unbroken, tmp_path, monkeypatch):
    real_time = SystemModel._real_time

    def interrupt(self, ptu):
        if ptu == 5:
            raise KeyboardInterrupt
        return real_time(self, ptu)

    with monkeypatch.context() as patch:
        patch.setattr(SystemModel, "_real_time", interrupt)
        with pytest.raises(KeyboardInterrupt):
            flexcosim.run(with_fsp(), out=tmp_path / "out")
    resumed = flexcosim.run(with_fsp(), out=tmp_path / "out", resume=True)
    for name, table in unbroken.tables.items():
        pd.testing.assert_frame_equal(resumed.tables[name], table, check_exact=True)


def test_the_market_study_has_it_too():
    results = flexcosim.study("market", with_fsp(2))
    assert results.summary["balance_error_mw"] < 1e-5
    assert_imbalance_is_the_unserved(results)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"parent": None}, r"fsps\[0\].parent is missing"),
        ({"parent": "top"}, r'fsps\[0\].parent is "top", which is no DSO'),
        ({"bus": None}, r"fsps\[0\].bus is missing"),
        ({"bus": 99}, r"fsps\[0\].bus is 99"),
        ({"name": "top"}, r'fsps\[0\] is named "top"'),
        ({"name": "south"}, r'fsps\[0\] is named "south"'),
        ({"request_error_mw": 0, "request_mw": 1}, "has no requests to score its policies"),
        ({"network_heat_pumps": []}, r"building1 falls .* by the end of PTU 1"),
    ],
)
def test_a_run_refuses_a_misplaced_or_cold_fsp(keys, message):
    with pytest.raises(flexcosim.InputError, match=message):
        flexcosim.run(with_fsp(**keys))


def test_given_scenarios_do_not_stand_for_the_request_that_comes():
    with pytest.raises(flexcosim.InputError, match=r"fsps\[0\].request_mw is missing"):
        flexcosim.run(with_fsp(request_error_mw=0) | {"assessment": {"requests_mw": [1, -1]}})
