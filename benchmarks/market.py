"""ADMM's rounds on the case of Jiang et al."""

import pandas as pd

import flexcosim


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
    print("ADMM on jiang", rounds().to_string(index=False), sep="\n")
