"""Tariffs, envelopes and dimming beside a market, on the example `neighbourhood`.

    python benchmarks/instruments.py seeds     (the manual's table, in about a quarter of an hour)
    python benchmarks/instruments.py doubts    (other settings, on three seeds)

Without an argument it does nothing.
"""

import sys
from datetime import time

import flexcosim

KEYS = [
    *("system_cost", "peak_loading", "overload_hours", "momentary_peak_loading"),
    *("momentary_overload_hours", "grid_violations", "household_missed_mwh"),
    *("household_missed_max_mwh", "household_missed_gini", "household_paid_mean"),
    *("household_paid_max", "tariff_revenue", "solver_slack", "leakage_method"),
    *("leakage_baselines", "leakage_ev_stays", "leakage_ev_arrivals", "leakage_ev_needs"),
]


def scheme(name, **keys):
    return {"market.scheme": name, **keys}


def tariff(name="price-following", **keys):
    return scheme(name, tariff=keys)


def band(start, end, price):
    return [{"start": time(start), "end": time(end), "price": price}]


CASES = {
    "uncoordinated": scheme("uncoordinated"),
    "price-following": scheme("price-following"),
    "no tariff": tariff(energy=0),
    "time of use": tariff(time_of_use=band(17, 21, 80)),
    "peak": tariff(peak=150),
    "dynamic": tariff(dynamic=30),
    "envelopes": scheme("envelopes"),
    "dimming": scheme("dimming"),
    "admm": scheme("admm"),
    "admm within envelopes": scheme("admm", instruments=["envelopes"]),
    "admm, then dimming": scheme("admm", instruments=["dimming"]),
    "ideal": scheme("ideal"),
}
LARGER = {"dsos.dso.line_limits": [{"from": 1, "to": 2, "mva": 0.16}]}
SMALLER = {"dsos.dso.line_limits": [{"from": 1, "to": 2, "mva": 0.06}]}
DOUBTS = {
    **{name: CASES[name] for name in ("ideal", "no tariff", "peak", "envelopes", "dimming")},
    "a band at night": tariff(time_of_use=band(1, 5, 30)),
    "peak, four times as dear": tariff(peak=600),
    "dynamic, 30 small steps": tariff(dynamic=5, dynamic_rounds=30),
    "envelopes by rating": scheme("envelopes", envelopes={"sharing": "by-rating"}),
    "envelopes without a margin": scheme("envelopes", envelopes={"margin": 0}),
    "dimming without a delay": scheme("dimming", dimming={"delay_minutes": 0}),
    "dimming to 2 kW": scheme("dimming", dimming={"least_kw": 2}),
    **{f"{name} at 160 kVA": CASES[name] | LARGER for name in ("peak", "envelopes", "dimming")},
    "admm": CASES["admm"],
    "admm within envelopes by rating": CASES["admm within envelopes"]
    | {"envelopes.sharing": "by-rating"},
    **{f"{name} at 60 kVA": CASES[name] | SMALLER for name in ("admm", "admm, then dimming")},
}


def show(cases, **choices):
    found = flexcosim.compare("neighbourhood", cases=cases, yardsticks=False, workers=1, **choices)
    table = found.tables["intervals"].set_index(["key", "case"])
    for key in (key for key in KEYS if key in table.index):
        columns = ["mean", "ci", "difference", "difference_ci"]
        print(key, table.loc[key, columns].dropna(subset="mean").round(4).to_string(), sep="\n")
    return found


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["seeds"]:
            show(CASES, seeds=range(1, 11), baseline="ideal")
        case ["doubts"]:
            show(DOUBTS, seeds=range(1, 4), audit=False)
