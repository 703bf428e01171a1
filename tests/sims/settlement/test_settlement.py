import pytest

import flexcosim
from support import small_system


def received(results, kind):
    ledger = results.tables["ledger"]
    return ledger[ledger.kind == kind].groupby("payee").amount.sum()


def test_the_papers_settlement_pays_each_seller_its_bid():
    results = flexcosim.study("market", "jiang")
    paid = received(results, "activation")
    assert paid["genco1"] == pytest.approx(6 * 35 / 4)
    assert 4 * (paid["adn1"] / 40 + paid["adn2"] / 45) == pytest.approx(10 - 6, abs=1e-4)


@pytest.mark.parametrize("scheme", ["admm", "monolithic"])
def test_at_the_clearing_price_the_tso_keeps_nothing(scheme):
    overrides = {"market.settlement": "clearing-price"}
    results = flexcosim.study("market", "jiang", scheme=scheme, overrides=overrides)
    price, paid = results.summary["price"], received(results, "activation")
    assert 40 < price < 45  # adn1's bid plus marginal losses, and below adn2's bid
    assert paid["genco1"] == pytest.approx(6 * price / 4)
    assert paid["adn1"] + paid["adn2"] == pytest.approx(4 * price / 4, abs=1e-3)
    balance = results.tables["accounts"].groupby("account").balance.sum()
    assert balance["transmission loads"] == pytest.approx(-10 * price / 4)
    assert balance["tso"] == pytest.approx(0, abs=1e-4)


def test_an_imbalance_price_replaces_the_nodal_one():
    results = flexcosim.study("market", "jiang", overrides={"prices.imbalance": 100})
    assert received(results, "imbalance")["tso"] == pytest.approx(10 * 100 / 4, abs=1e-3)


def test_the_cost_of_a_day_by_hand():
    """At the substation's bus nothing changes the feeder's 3.91768 MW of load and losses."""
    battery = {"power_mw": 1, "capacity_mwh": 4, "efficiency": 0.9, "wear_cost": 2}
    scenario = small_system(
        3,
        prices={"energy": [0, 10, 140]},
        market={"need_mw": {7: [0, 2, 0]}},
        aggregators=[{"name": "agg", "parent": "dso", "bus": 1, "batteries": [battery]}],
    )
    scenario["dsos"][0]["generators"] = [{"bus": 1, "max_mw": 1, "output_mw": 0.5, "bid": 30}]
    results = flexcosim.run(scenario, scheme="tso-only", overrides={"forecasts.lookahead_hours": 0})
    assert results.tables["devices"].power_mw.tolist() == pytest.approx([1, 1, -1], abs=1e-4)
    expected = {
        "cost_energy": (3.41768 * 150 + 10 - 140) / 4,
        "cost_generators": 3 * 0.5 * 30 / 4,
        "cost_flexibility": 3 * 2 / 4,
        "cost_redispatch": 2 * 50 / 4,
        "cost_unserved": 0,
        "cost_stored_energy": -50 * (2 * 0.9 - 1 / 0.9) / 4,
    }
    assert {key: results.summary[key] for key in expected} == pytest.approx(expected, abs=0.01)
    balance = results.tables["accounts"].groupby("account").balance.sum()
    assert balance["agg"] == pytest.approx((140 - 10 - 6) / 4, abs=0.01)
    # The Genco bids 50, and the battery shifts its schedule by 1 MW in each PTU, at a loss.
    loss = ((50 - 0) + (50 - 10) + (140 - 50)) / 4
    assert results.summary["make_whole"] == pytest.approx(loss, abs=1e-4)
    assert balance["wholesale market"] == pytest.approx(-loss, abs=1e-4)
    assert results.summary["settlement_residual"] == pytest.approx(0, abs=1e-8)
