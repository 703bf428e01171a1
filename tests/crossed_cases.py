"""A small feeder with something of everything, and the choices that a run can make on it."""

from datetime import time

import numpy as np

from day_cases import hourly
from support import two_buses

MARKETS = ["admm", "monolithic", "hierarchical", "local-first", "tso-direct", "shared-balancing"]
SCHEMES = [*MARKETS, "tso-only", "price-following", "uncoordinated", "ideal"]
INSTRUMENTS = [[], ["envelopes"], ["dimming"], ["envelopes", "dimming"]]
ROWS = {
    "market.scheme": SCHEMES,
    "instruments": INSTRUMENTS,
    "aggregation.method": ["exact", "exact", "inner", "summed"],
    "prices.day_ahead": ["given", "cleared"],
    "prices.reserve_up": [None, None, 12],
    "tariff": [
        {},
        {"energy": 15, "peak": 60},
        {"monthly_peak": 900, "contracted_mw": 0.008, "excess_price": 40},
        {"dynamic": 30, "dynamic_rounds": 2},
    ],
    "protections": [
        *[{}] * 4,
        {"epsilon": 30},
        {"masked_sums": True},
        {"least_group": 2},
        {"load_epsilon": 30},
        {"curve_steps": 2},
    ],
    "surprises": [
        {"missed_price": 3000},
        {"late_chance": 0.5, "more_chance": 0.5, "outdoor_error_k": 2, "partial_chance": 0.2},
    ],
    "outages": [[], [], [{"operator": "dso", "line": [2, 3], "start": 3, "ptus": 2}]],
    "faults": [{}, {}, {"loss": 0.6, "timeout_s": 20, "measure_cost": False}],
    "output.detail": ["full", "days"],
}


def lane(seed=0):
    """Six hours across the end of a month. Three connections want twice what the cable bears."""

    def car(kwh):
        stay = {"arrival": time(21), "departure": time(3), "power_kw": 11, "shortfall_price": 400}
        return {"evs": [stay | {"expected_kwh": kwh, "least_kwh": kwh / 2}]}

    grid = two_buses(0.05, 0.004, 0.02)
    grid["buses"].append({"bus": 3})
    grid["lines"].append(grid["lines"][0] | {"from": 2, "to": 3})
    limit = [{"from": 1, "to": 2, "mva": 0.03}]
    feeder = {"name": "dso", "bus": 2, "grid": grid, "line_limits": limit, "load_error": 0.1}
    feeder["pv"] = [{"bus": 3, "capacity_mw": 0.002, "profile": 0.5}]
    gencos = [
        {"name": "base", "bus": 1, "max_mw": 0.5, "ramp_mw": 0.02, "bid": 0, "down_bid": -9},
        {"name": "peaker", "bus": 1, "max_mw": 2, "bid": 40, "down_bid": 20},
    ]
    gencos = [genco | {"bid_follows_price": True} for genco in gencos]
    pump = {"power_kw": 6, "cop": 3, "conductance_kw_per_k": 0.3, "capacitance_kwh_per_k": 8}
    battery = {"power_mw": 0.005, "capacity_mwh": 0.01, "efficiency": 0.95, "wear_cost": 3}
    aggregators = [
        {"name": "flats", "parent": "dso", "bus": 2},
        {"name": "first", "parent": "flats", **car(18)},
        {"name": "second", "parent": "flats", "batteries": [battery], **car(12)},
        {"name": "house", "parent": "dso", "bus": 2, "heat_pumps": [pump], **car(20)},
        {"name": "farm", "parent": "dso", "bus": 3, **car(15)},
    ]
    scenario = hourly(6, gencos, "2024-01-31T21:00:00", 0.3, dsos=[feeder], aggregators=aggregators)
    scenario["tso"]["load_error"] = 0.03
    return scenario | {
        "seed": seed,
        "prices": {"energy": [90, 70, 45, 20, 30, 60]},
        "weather": {"outdoor_c": 2},
        "forecasts": {"lookahead_hours": 3, "window_ptus": 2},
        "aggregation": {"tolerance": 0.01},
    }


def choices(seed):
    """One entry of each row. Schemes and instruments take turns, so every pair of them comes."""
    rng = np.random.default_rng(seed)
    drawn = {key: row[rng.integers(len(row))] for key, row in ROWS.items()}
    drawn["market.scheme"] = SCHEMES[seed % len(SCHEMES)]
    drawn["instruments"] = INSTRUMENTS[seed // len(SCHEMES) % len(INSTRUMENTS)]
    return {key: value for key, value in drawn.items() if value is not None}
