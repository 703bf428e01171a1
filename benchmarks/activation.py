"""The `wen` example: its time and memory, and the paper's findings.

    python benchmarks/activation.py [PRICES.csv]

With the Dutch day-ahead prices of 2 January 2024, the findings are for the paper's own day.
"""

import resource
import sys
from time import perf_counter

import pandas as pd

import flexcosim

KEYS = [
    "gain",
    "revenue",
    "payments",
    "payments_power",
    "surplus",
    "reserve_up_mwh",
    "reserve_down_mwh",
]


def timed(prices):
    rows = {}
    for minutes in (60, 15):
        start = perf_counter()
        results = flexcosim.study(
            "activation", "wen", overrides=prices | {"time.ptu_minutes": minutes}
        )
        kilobytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss  # as Linux counts it
        rows[results.summary["ptus"]] = {
            "seconds": perf_counter() - start,
            "peak_gb": kilobytes / 2**20,
        }
        if minutes == 60:
            hourly = results
    table = pd.DataFrame(rows).T
    return table.assign(ratio=table["seconds"] / table["seconds"].iloc[0]), hourly


def by_method(prices):
    cases = [(method, False) for method in ("summed", "grouped", "inner", "exact")] + [
        ("exact", True)
    ]
    rows = []
    for method, limits in cases:
        overrides = prices | {"activation": {"voltage_limits": limits}}
        summary = flexcosim.study("activation", "wen", method=method, overrides=overrides).summary
        rows.append(
            {"method": method, "voltage_limits": limits} | {key: summary[key] for key in KEYS}
        )
    return pd.DataFrame(rows)


def market_power(prices, total=8):
    """`total` of the example's aggregators share one bus; one firm owns more and more of them."""
    small = {"activation": {}, "aggregators.node.buses": [2], "time.periods": 1}
    scenario = flexcosim.study("activation", "wen", overrides=small).scenario
    scenario["time"]["periods"] = 24
    (template,) = scenario["aggregators"]
    del template["buses"]

    def firm(name, size):
        fleets = {
            kind: [entry | {"count": size * entry["count"]} for entry in template[kind]]
            for kind in ("batteries", "evs", "heat_pumps")
        }
        return template | fleets | {"name": name, "bus": 18}

    profits = {}
    for size in (1, 2, 4, total):
        scenario["aggregators"] = [
            firm("firm", size),
            *([firm("rest", total - size)] * (size < total)),
        ]
        scenario["activation"] = {
            "misreport": {"aggregator": "firm", "factors": [1, 1.25, 1.5, 2, 3]}
        }
        table = flexcosim.study(
            "activation", scenario, scheme="monolithic", overrides=prices
        ).tables["misreport"]
        profits[f"{size}/{total}"] = table.set_index("factor")["profit"]
    return pd.DataFrame(profits).T


if __name__ == "__main__":
    given = {"prices.energy": {"file": sys.argv[1]}} if sys.argv[1:] else {}
    times, example = timed(given)
    print("With its sweeps (targets: 30 s, 180 s and 4 GB)", times.round(2).to_string(), sep="\n")
    for title, table in (
        (
            "All costs scaled",
            example.tables["cost_sweep"][["factor", "net_cost", "flexibility_cost"]],
        ),
        ("One aggregator misreports", example.tables["misreport"]),
        ("By method", by_method(given)),
        ("Profit by share of a congested bus and reported factor", market_power(given)),
    ):
        print(f"\n{title}", table.round(2).to_string(), sep="\n", flush=True)
