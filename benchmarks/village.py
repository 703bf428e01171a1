"""A village of 100 electrified homes on a SimBench grid. It needs the extra `simbench`.

    python benchmarks/village.py [schemes] [homes] [year] [--days N] [--against COMMIT]
                                 [--scenario FILE]

`schemes` times a day under three schemes and in a central script, as the mean of `--days` (28).
`--against` adds an earlier commit of this checkout. `homes` times ten times the homes, and `year`
runs 365 days to disk. `--scenario` takes a village of your own for `schemes` and `year`.
"""

import argparse
import tempfile
from datetime import time
from pathlib import Path

import pandas as pd
from harness.measure import measure
from runs import on_commit

import flexcosim

SCHEMES = ("price-following", "envelopes", "admm")
KEYS = ("system_cost", "peak_loading", "grid_violations", "device_violations", "unconverged_plans")
BY_DAY = {"output.detail": "days"}


def village(grid=None, buses=None):
    """Three homes in five have a car. The others have a heat pump, PV and a battery."""

    def between(low, high):
        return {"uniform": [low, high]}

    buses = buses or [bus for bus in range(95) if bus not in (22, 62, 75)] + list(range(8))
    ev = {"arrival": between(time(16), time(21)), "departure": between(time(6), time(9))}
    ev |= {"power_kw": 11, "expected_kwh": between(5, 20), "shortfall_price": 1000}
    pump = {"power_kw": between(3, 5), "cop": between(3, 3.5), "cold_price": 0.015}
    pump |= {"conductance_kw_per_k": between(0.15, 0.25), "capacitance_kwh_per_k": between(6, 14)}
    battery = {"power_mw": 0.005, "capacity_mwh": between(0.005, 0.012)}
    battery |= {"efficiency": 0.95, "wear_cost": 20}
    pv = {"capacity_mw": between(0.004, 0.008), "profile": {"synthetic": "pv"}}
    house, cars = {"heat_pumps": [pump], "pv": [pv], "batteries": [battery]}, 3 * len(buses) // 5
    line = {"from": 1, "to": 2, "resistance_pu": 0, "reactance_pu": 0.001}
    above = {"buses": [{"bus": 1}, {"bus": 2}], "substations": [{"bus": 1}], "lines": [line]}
    supply = {"bus": 1, "max_mw": 100, "bid": 0, "bid_follows_price": True}
    return {
        "format": 1,
        "time": {"start": "2024-01-01"},
        "prices": {"energy": {"synthetic": "price"}},
        "weather": {"outdoor_c": {"synthetic": "temperature"}},
        "forecasts": {"window_ptus": 0},
        "tso": {"grid": above | {"loads": [{"bus": 2, "mw": 1}]}, "gencos": [supply]},
        "dsos": [{"name": "dso", "bus": 2, "grid": grid or {"simbench": "1-LV-rural2--0-sw"}}],
        "aggregators": [
            {"name": "car", "parent": "dso", "buses": buses[:cars], "evs": [ev]},
            {"name": "house", "parent": "dso", "buses": buses[cars:], **house},
        ],
    }


def streets(count):
    """Streets of 20 homes behind one transformer, which grows with them and always binds."""
    cable = {"resistance_pu": 0.02, "reactance_pu": 0.008, "rating_mva": 0.19}
    head = {"from": 0, "to": 1, "resistance_pu": 0.25 / count, "reactance_pu": 0.75 / count}
    homes = list(range(2, 2 + 20 * count))
    lines = [{"from": 1 if (bus - 2) % 20 == 0 else bus - 1, "to": bus} | cable for bus in homes]
    grid = {"buses": [{"bus": bus} for bus in (0, 1, *homes)], "substations": [{"bus": 0}]}
    grid["lines"] = [head | {"rating_mva": 0.05 * count}, *lines]
    grid["loads"] = [{"bus": bus, "mw": 0.0004} for bus in homes]
    scenario = village(grid, sorted(homes, key=lambda bus: bus % 5))
    scenario["tso"]["grid"]["loads"][0]["mw"] = 0.2 * count  # which takes all that they feed in
    return scenario


def some_days(scenario, scheme, keys):
    """Reading the grid is left out, and so is loading the solvers and the compiled kernel."""
    flexcosim.run(streets(2), scheme=scheme, overrides={"time.periods": 2})
    simulation = flexcosim.Simulation(scenario, scheme=scheme, overrides=keys)

    def work():
        simulation.run_model()
        summary = simulation.results().summary
        return {key: summary[key] for key in KEYS if key in summary}

    return work


def by_script(scenario, keys):
    from harness import village_peer

    from flexcosim.sims.running.simulate import checked_system
    from flexcosim.sims.scenario.load import load

    system = checked_system(load(scenario, overrides=keys))
    return lambda: village_peer.run(system)


def to_disk(scenario, scheme):
    def work():
        with tempfile.TemporaryDirectory() as folder:
            keys, out = BY_DAY | {"time.days": 365}, Path(folder, "out")
            summary = flexcosim.run(scenario, scheme=scheme, overrides=keys, out=out).summary
            size = sum(file.stat().st_size for file in out.rglob("*"))
        return {"disk_mb": size / 1e6} | {key: summary[key] for key in KEYS}

    return work


def schemes(given):
    scenario, days = given.scenario or village(), {"time.days": given.days}
    rows = {"central script": measure(by_script, scenario, days)}
    for scheme in SCHEMES:
        rows[scheme] = measure(some_days, scenario, scheme, days | BY_DAY)
        if given.against:
            found = on_commit(given.against, some_days, scenario, scheme, days)
            rows[f"{scheme} on {given.against}"] = found
    return {name: {"a_day": row["seconds"] / given.days} | row for name, row in rows.items()}


def homes(given):
    keys = BY_DAY | {"time.days": 2}
    return {
        f"{scheme}, {20 * count} homes": measure(some_days, streets(count), scheme, keys)
        for scheme in SCHEMES
        for count in (5, 50)
    }


def year(given):
    return {name: measure(to_disk, given.scenario or village(), name) for name in SCHEMES[1:]}


if __name__ == "__main__":
    parts = {part.__name__: part for part in (schemes, homes, year)}
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("parts", nargs="*")
    parser.add_argument("--days", type=int, default=28)
    parser.add_argument("--against")
    parser.add_argument("--scenario")
    given = parser.parse_args()
    for name in given.parts or parts:
        rows = pd.DataFrame(parts[name](given)).T
        print(rows.to_string(float_format="{:.6g}".format), flush=True)
