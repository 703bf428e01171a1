"""The demo day under each scheme, and ADMM's rounds on the case of Jiang et al."""

from time import perf_counter

import pandas as pd

import flexcosim


def demo_day() -> pd.DataFrame:
    rows = {}
    for scheme in ("tso-only", "monolithic", "admm"):
        start = perf_counter()
        summary = flexcosim.run("demo", scheme=scheme).summary
        keys = ("cost", "dso_flexibility_mwh", "rounds_median", "messages")
        rows[scheme] = {key: summary[key] for key in keys} | {"seconds": perf_counter() - start}
    table = pd.DataFrame(rows).T
    return table.assign(time_ratio=table["seconds"] / table["seconds"]["tso-only"])


def rounds() -> pd.DataFrame:
    optimum = flexcosim.study("market", "jiang", scheme="monolithic").summary["cost"]
    rows = []
    for adaptive in (True, False):
        for rho in (0.1, 1, 10, 100):
            keys = {"market.rho": rho, "market.adaptive_rho": adaptive, "market.max_rounds": 1000}
            found = flexcosim.study("market", "jiang", overrides=keys).summary
            gap = f"{found['cost'] / optimum - 1:.0e}"
            rows.append({"adaptive": adaptive, "rho": rho, "rounds": found["rounds"], "gap": gap})
    return pd.DataFrame(rows)


if __name__ == "__main__":
    print("ADMM on jiang", rounds().to_string(index=False), sep="\n")  # also loads the solvers
    print("\nThe demo day (target: under 60 s)", demo_day().round(1).to_string(), sep="\n")
