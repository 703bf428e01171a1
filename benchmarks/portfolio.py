"""The portfolio of Gusain et al.: cases C1 to C5, and the speed of the operational simulation."""

import sys
from time import perf_counter

import numpy as np
import pandas as pd

import flexcosim

ONLY_C1 = {"fsps.fsp.policies": [], "fsps.fsp.purchases": []}
ON_C3 = {"fsps.fsp.policies.C2.widen_k": 0}
JANUARY = {"time.start": "2024-01-02", "time.ptu_minutes": 15}  # as in `gusain`
COLUMNS = ["case", "fresh", "eufe_mwh", "eufe_low_mwh", "eufe_high_mwh", "efi", "yearly_cost"]


def cases(overrides: dict[str, object]) -> str:
    table = flexcosim.study("portfolio", "gusain", overrides=overrides).tables["fsp_cases"]
    return table[COLUMNS].round(3).to_string(index=False)


def speed() -> pd.DataFrame:
    rows = []
    for minutes, foresight, scenarios in (
        (15, True, 1000),
        (15, True, 1),
        (15, False, 10),
        (5, True, 100),
        (5, False, 2),
        (1, True, 10),
        (1, False, 1),
    ):
        keys = {"assessment.scenarios": scenarios, "assessment.foresight": foresight}
        keys |= {"time.ptu_minutes": minutes}
        start = perf_counter()
        flexcosim.study("portfolio", "gusain", overrides=ONLY_C1 | keys)
        rows.append([minutes, foresight, scenarios, perf_counter() - start])
    table = pd.DataFrame(rows, columns=["minutes", "foresight", "scenarios", "seconds"])
    each = table["seconds"] / table["scenarios"]
    return table.assign(time_ratio=each / each[0])


if __name__ == "__main__":
    print("The example", cases({}), sep="\n")  # also loads the solvers
    print("\nPurchases on top of C3", cases(ON_C3), sep="\n")
    blind = {"assessment.foresight": False, "fsps.fsp.purchases": []}
    print("\nWithout foresight", cases(blind), sep="\n")
    roomy = {"fsps.fsp.shiftable_loads.F.price": 1000, "fsps.fsp.purchases": []}
    print("\nWith the feeders scheduled on their baselines", cases(roomy), sep="\n")
    noise = np.random.default_rng(0).normal(0, 0.1, (100, 96))
    twice = {"assessment.requests_mw": np.repeat(noise, 2, axis=0).tolist()}
    print("\nPurchases on C3, scored on the scenarios seen", cases(ON_C3 | twice), sep="\n")
    price = flexcosim.run("street", scheme="uncoordinated", overrides=JANUARY).tables["market"]
    flat = price["energy_price"].where(~price["ptu"].between(41, 64), price["energy_price"][39])
    no_dip = {"prices.energy": flat.tolist(), "fsps.fsp.purchases": []}
    print("\nWith the price of 09:45 held until 16:00", cases(no_dip), sep="\n")
    for file in sys.argv[1:]:
        real = {"prices.energy": {"file": file}, "fsps.fsp.purchases": []}
        print(f"\nWith the prices of {file}", cases(real), sep="\n")
    print("\nC1 (target: 1,000 scenarios under 60 s)", speed().round(2).to_string(), sep="\n")
