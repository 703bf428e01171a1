"""Cars behind one line, on which tariffs and instruments can be worked out by hand."""

from datetime import time

import pytest

import flexcosim
from day_cases import hourly, lossless_feeder

EVENING = [90, 70, 20, 30]  # from 18:00


def street(aggregators, price=EVENING, rating_kw=1000, start="2024-01-02T18:00:00", **keys):
    """A lossless line, and a Genco that asks the wholesale price."""
    feeder = lossless_feeder(line_limits=[{"from": 1, "to": 2, "mva": rating_kw / 1000}])
    genco = {"bus": 1, "max_mw": 50, "bid": 0, "bid_follows_price": True}
    under = [{"parent": "dso", "bus": 2} | a if "parent" not in a else a for a in aggregators]
    scenario = hourly(len(price), [genco], start, 5.0, dsos=[feeder], aggregators=under)
    ahead = {"lookahead_hours": 6, "window_ptus": 0}
    return scenario | {"prices": {"energy": price}, "forecasts": ahead} | keys


def cars(name, kwh=10, count=1, arrival=18, departure=22, **keys):
    stay = {"arrival": time(arrival), "departure": time(departure)}
    return {
        "name": name,
        "evs": [{"count": count, "power_kw": 10, "expected_kwh": kwh} | stay],
    } | keys


def run(scenario, scheme="price-following", **overrides):
    keys = {key.replace("__", "."): value for key, value in overrides.items()}
    results = flexcosim.run(scenario, scheme=scheme, overrides=keys)
    assert results.summary["settlement_error_mwh"] < 1e-8
    assert results.summary["balance_error_mw"] < 1e-6
    return results


def drawn_kw(results, name):
    return 1000 * results.tables["aggregators"].query("aggregator == @name").power_mw.to_numpy()


def paid(results, kind):
    return results.tables["ledger"].query("kind == @kind").groupby("payer").amount.sum().to_dict()


def near(expected):
    return pytest.approx(expected, abs=2e-3)
