"""Whole days for the tests of look-ahead, cleared days and the yardsticks."""

import copy
from datetime import time

import numpy as np

from fsp_cases import zone
from support import random_devices, two_buses

MONEY = {
    *("energy", "bid", "down_bid", "wear_cost", "unserved_price", "mismatch_price", "start_cost"),
    *("shortfall_price", "cold_price", "warm_price", "fuel_price", "daily_cost", "price"),
    *("reserve_up", "reserve_down"),
}


def hourly(periods, gencos, start="2024-01-02", load_mw=0.0, **tables):
    """A TSO of two buses, with its load at the second."""
    tso = {"grid": two_buses(0, 1.0, 1e-3), "load_profile": load_mw, "gencos": gencos}
    clock = {"start": start, "periods": periods, "ptu_minutes": 60}
    return {"format": 1, "time": clock, "prices": {"energy": 50}, "tso": tso, **tables}


def lossless_feeder(name="dso", **keys):
    return {"name": name, "bus": 2, "grid": two_buses(1e-9, 0.0, 1e-6), **keys}


def two_hours(**prices):
    """Power costs 20 and then 80. A battery that moves 1 MWh saves 60, less 2 x 2 of wear."""
    gencos = [{"bus": 1, "max_mw": 10, "bid": 20}, {"bus": 1, "max_mw": 50, "bid": 80}]
    battery = {"power_mw": 1, "capacity_mwh": 4, "wear_cost": 2, "return_to_start": True}
    store = {"name": "store", "parent": "dso", "bus": 2, "batteries": [battery]}
    scenario = hourly(2, gencos, load_mw=[5, 15], dsos=[lossless_feeder()], aggregators=[store])
    return scenario | {"prices": {"energy": 50, **prices}}


def random_day(seed, errors=True, everybody=False):
    """Eight hours across midnight, on a small feeder with every kind of device."""
    rng = np.random.default_rng(seed)

    def draw(low, high, size=None):
        return np.round(rng.uniform(low, high, size), 3).tolist()

    def genco(low, high, **keys):
        bid = draw(low, high)
        return {"bus": 1, "bid": bid, "down_bid": bid - draw(0, 10), **keys}

    gencos = [
        genco(15, 30, max_mw=0.5, ramp_mw=draw(0.03, 0.1)),
        genco(40, 60, max_mw=0.3, ramp_mw=draw(0.05, 0.2)),
        genco(90, 140, max_mw=9),
    ]
    unit = {"bus": 2, "min_mw": 0.02, "max_mw": 0.1, "bid": draw(40, 90), "start_cost": 1}
    feeder = {"name": "dso", "bus": 2, "grid": two_buses(0.03, 0.1, 0.02), "generators": [unit]}
    feeder |= {"line_limits": [{"from": 1, "to": 2, "mva": 0.6}], "load_error": 0.05 * errors}
    scenario = hourly(8, gencos, "2024-01-02T19:00:00", draw(0.4, 0.9, 8), dsos=[feeder], seed=seed)
    scenario["tso"] |= {"load_error": 0.03 * errors}
    scenario["prices"] = {"energy": draw(20, 90, 8), "day_ahead": ["given", "cleared"][seed % 2]}
    scenario |= {"weather": {"outdoor_c": 6}, "forecasts": {"lookahead_hours": 5}}
    scenario |= {"market": {"unserved_price": 3000}, "prosumers": {"mismatch_price": 200}}
    scenario["aggregators"] = [
        {"name": "top", "parent": "dso", "bus": 2, **random_devices(rng, ["batteries"])},
        {"name": "below", "parent": "top", "max_import_mw": 0.04, **random_devices(rng)},
    ]
    if everybody:
        scenario["aggregators"].append({"name": "village", "parent": "dso", "bus": 2, "homes": 6})
        wide = {"name": "wide", "widen_k": 1, "daily_cost": 0.5}
        night = {
            "name": "night",
            "bands": [{"start": time(21), "end": time(22), "min_c": 20.4, "max_c": 22}],
        }
        fsp = {"name": "fsp", "parent": "dso", "bus": 2, "request_error_mw": 0.01}
        fsp |= {"greenhouses": [zone()], "electric_boilers": [{"max_mw": 0.25, "ramp_mw": 0.1}]}
        fsp |= {"gas_boilers": [{"max_mw": 0.1, "fuel_price": 45, "fuel_budget_mwh": 0.2}]}
        fsp |= {"policies": [{"name": "usual"}, wide, night]}
        scenario |= {"fsps": [fsp], "assessment": {"scenarios": 2}}
    return scenario


def in_currency(node, factor, key=""):
    """The same scenario with every price times `factor`."""
    if isinstance(node, dict):
        return {name: in_currency(value, factor, name) for name, value in node.items()}
    if isinstance(node, list):
        return [in_currency(item, factor, key) for item in node]
    return node * factor if key in MONEY else copy.copy(node)
