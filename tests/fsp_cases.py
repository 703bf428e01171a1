"""Portfolios that the FSP's tests share."""

from datetime import time

import numpy as np

import flexcosim


def one_fsp(periods, requests=None, foresight=True, ptu_minutes=60, prices=None, **fsp):
    """From midnight, at 0 C outside."""
    given = {"scenarios": 4} if requests is None else {"requests_mw": requests}
    return {
        "format": 1,
        "time": {"start": "2024-01-02", "periods": periods, "ptu_minutes": ptu_minutes},
        "prices": {"imbalance": 57.06} if prices is None else prices,
        "weather": {"outdoor_c": 0},
        "assessment": {"foresight": foresight, **given},
        "fsps": [{"name": "fsp", **fsp}],
    }


def zone(**keys):
    """It takes 0.2 MW to hold it at 20 C."""
    sizes = {"conductance_mw_per_k": 0.01, "capacitance_mwh_per_k": 0.1}
    return {**sizes, "min_c": 19.5, "max_c": 20.5, **keys}


def random_portfolio(seed, lossy=False):
    """The keys of an FSP with every kind of resource, and too small for its requests."""
    rng = np.random.default_rng(seed)

    def draw(low, high):
        return round(float(rng.uniform(low, high)), 3)

    def two(make):
        return [make(), make()]

    efficiency = 0.9 if lossy else 1.0
    night = {"start": time(22), "end": time(5), "min_c": 18.5, "max_c": 21.0}
    ev = {"arrival": time(17), "departure": time(7), "power_kw": 11, "expected_kwh": 30}
    home = {"power_kw": 6, "cop": 3, "conductance_kw_per_k": 0.3, "capacitance_kwh_per_k": 9}
    return {
        "request_error_mw": 0.4,
        "heat_networks": [{"name": "a", "loss_share": 0.05, "demand_mw": 0.05}, {"name": "b"}],
        "batteries": two(
            lambda: {"power_mw": draw(0.03, 0.1), "capacity_mwh": 0.2, "efficiency": efficiency}
        ),
        "evs": [ev],
        "heat_pumps": [home],
        "pv": [{"capacity_mw": 0.05, "profile": {"synthetic": "pv"}}],
        "shiftable_loads": two(
            lambda: {"baseline_mw": draw(0.05, 0.1), "max_mw": 0.15, "ramp_mw": draw(0.02, 0.06)}
        ),
        "fuel_cells": [{"max_mw": 0.1, "ramp_mw": 0.04, "fuel_price": draw(70, 120)}],
        "electric_boilers": two(lambda: {"network": "a", "max_mw": draw(0.25, 0.35)}),
        "gas_boilers": [
            {
                "network": "a",
                "max_mw": 0.2,
                "efficiency": 0.9,
                "fuel_price": 60,
                "fuel_budget_mwh": 1,
            }
        ],
        "thermal_stores": [
            {"network": "a", "power_mw": 0.1, "capacity_mwh": draw(0.1, 0.3), "loss_per_hour": 0.02}
        ],
        "greenhouses": two(lambda: zone(network="a", capacitance_mwh_per_k=draw(0.03, 0.1))),
        "network_heat_pumps": [{"network": "b", "max_mw": 0.2, "cop": 3, "ramp_mw": 0.08}],
        "buildings": [zone(network="b", bands=[night])],
    }


def random_fsp(seed, periods=24, foresight=True, lossy=False, **keys):
    prices = {"energy": {"synthetic": "price"}, "imbalance": 100}
    resources = random_portfolio(seed, lossy) | keys
    return one_fsp(periods, None, foresight, prices=prices, **resources) | {"seed": seed}


def study(scenario, **overrides):
    return flexcosim.study("portfolio", scenario, overrides=overrides)


def unserved(results, case="base", fresh=False):
    """Scenario by PTU."""
    edif = results.tables["edif"]
    rows = edif[(edif.case == case) & (edif.fresh == fresh)]
    return rows.pivot(index="scenario", columns="ptu", values="unserved_mw").to_numpy()
