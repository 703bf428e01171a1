"""The aggregation methods: their time at the size of Offergeld et al., and their value by fleet."""

from datetime import time
from time import perf_counter

import pandas as pd

import flexcosim
from flexcosim.sims.building.rules import make_procedure
from flexcosim.sims.experiments.studies.aggregation_setups import main_setup
from flexcosim.sims.experiments.studies.aggregation_stage import flatten
from flexcosim.sims.scenario.load import load

METHODS = ("summed", "grouped", "inner", "exact")
SEEDS = range(5)


def between(low, high):
    return {"uniform": [low, high]}


BATTERY = {
    "power_mw": between(0.003, 0.03),
    "capacity_mwh": between(0.005, 0.04),
    "soc": between(0.2, 0.8),
}
LOSSY = BATTERY | {"efficiency": between(0.9, 0.97)}
EV = {
    "arrival": between(time(7), time(20)),
    "departure": between(time(1), time(6)),
    "power_kw": between(6, 11),
    "expected_kwh": between(8, 28),
}
HEAT_PUMP = {
    "power_kw": between(4, 6),
    "cop": between(2.8, 4),
    "conductance_kw_per_k": between(0.15, 0.35),
    "capacitance_kwh_per_k": between(4, 15),
    "band_k": between(0.5, 2),
}
FLEETS = {
    "batteries": {"batteries": [BATTERY | {"count": 7}]},
    "lossy batteries": {"batteries": [LOSSY | {"count": 7}]},
    "EVs": {"evs": [EV | {"count": 7}]},
    "heat pumps": {"heat_pumps": [HEAT_PUMP | {"count": 7}]},
    "mixed": {
        "batteries": [LOSSY],
        "evs": [EV | {"count": 3}],
        "heat_pumps": [HEAT_PUMP | {"count": 3}],
    },
}


def scenario(fleet, days=1, seed=0):
    """A root over four aggregators of seven devices each, and a noisy daily flow."""
    flow = {"synthetic": "load", "scale": 0.8, "offset": -0.45}
    return {
        "format": 1,
        "seed": seed,
        "time": {"start": "2024-01-02", "days": days},
        "weather": {"outdoor_c": {"synthetic": "temperature"}},
        "forecasts": {"error_hours": 0.5},
        "aggregation": {"base_flow_mw": flow, "noise_mw": 0.15},
        "aggregators": [
            {"name": "root"},
            *({"name": f"group{i}", "parent": "root", **fleet} for i in range(4)),
        ],
    }


def times():
    """Each method alone, with the replay on the plant; a study also solves the monolithic plan."""
    loaded = load(scenario(FLEETS["batteries"], days=2), {})
    setup, seconds = main_setup(loaded.scenario, loaded.horizon), {}
    for method in ("monolithic", *METHODS):
        procedure = make_procedure(loaded.scenario).model_copy(update={"method": method})
        start = perf_counter()
        flatten(setup.tree, setup.root, setup.base_flow_mw, procedure, setup.horizon)
        seconds[method] = perf_counter() - start
    table = pd.DataFrame({"seconds": seconds})
    return table.assign(ratio=table["seconds"] / seconds["monolithic"])


def values():
    runs = pd.DataFrame(
        {"fleet": name}
        | flexcosim.study("aggregation", scenario(fleet, seed=seed), method=method).summary
        for name, fleet in FLEETS.items()
        for method in METHODS
        for seed in SEEDS
    )
    share = runs.pivot_table("value_share", "fleet", "method", sort=False)
    keys = ["aggregation_error", "rounds", "bytes", "device_violations", "unconverged_plans"]
    return 100 * share, runs.groupby("method", sort=False)[keys].mean()


if __name__ == "__main__":
    print("28 batteries, 5 aggregators, 192 PTUs", times().round(2).to_string(), sep="\n")
    shares, means = values()
    print("\nShare of the monolithic value, in percent", shares.round(2).to_string(), sep="\n")
    print("\nMeans over all fleets", means.round(3).to_string(), sep="\n")
