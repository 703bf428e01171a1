"""The portfolio of Gusain et al.: cases C1 to C5, and the speed of the operational simulation."""

from time import perf_counter

import pandas as pd

import flexcosim

ONLY_C1 = {"fsps.fsp.policies": [], "fsps.fsp.purchases": []}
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
    print("\nPurchases on top of C3", cases({"fsps.fsp.policies.C2.widen_k": 0}), sep="\n")
    blind = {"assessment.foresight": False, "fsps.fsp.purchases": []}
    print("\nWithout foresight", cases(blind), sep="\n")
    roomy = {"fsps.fsp.shiftable_loads.F.price": 1000, "fsps.fsp.purchases": []}
    print("\nWith the feeders scheduled on their baselines", cases(roomy), sep="\n")
    print("\nC1 (target: 1,000 scenarios under 60 s)", speed().round(2).to_string(), sep="\n")
