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


def market_power(prices):
    """Eight like batteries of 0.25 MW lie behind a line of 0.5 MVA. One firm owns some of them."""
    battery = {"power_mw": 0.25, "capacity_mwh": 2, "wear_cost": 5, "return_to_start": True}
    line = {"from": 17, "to": 18, "mva": 0.5}
    profits = {}
    for owned in (1, 4, 6, 7, 8):
        scenario = {
            "format": 1,
            "time": {"start": "2024-01-02", "timezone": "Europe/Amsterdam", "ptu_minutes": 60},
            "prices": {"energy": {"synthetic": "price"}},
            "activation": {"misreport": {"aggregator": "firm", "factors": [1, 1.5, 2, 3, 5]}},
            "dsos": [{"name": "dso", "grid": "case33bw", "load_profile": 0, "line_limits": [line]}],
            "aggregators": [
                {
                    "name": name,
                    "parent": "dso",
                    "bus": 18,
                    "batteries": [battery | {"count": count}],
                }
                for name, count in (("firm", owned), ("rest", 8 - owned))
                if count
            ],
        }
        results = flexcosim.study("activation", scenario, method="summed", overrides=prices)
        profits[owned] = results.tables["misreport"].set_index("factor")["profit"]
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
        ("Profit by batteries owned and factor reported", market_power(given)),
    ):
        print(f"\n{title}", table.round(2).to_string(), sep="\n", flush=True)
