"""The DC optimum of MATPOWER cases, in MATPOWER's convention and in that of PGLib-OPF's table.

python benchmarks/pglib.py CASE.m [CASE.m ...]
"""

import sys
from pathlib import Path

import flexcosim
from flexcosim.sims.scenario.load import load


def one_hour(file):
    """The scenario with the file's grid and Gencos written out."""
    time = {"start": "2024-01-02", "periods": 1, "ptu_minutes": 60}
    given = {"format": 1, "time": time, "prices": {"energy": 0}, "tso": {"grid": file}}
    tso = load(given, {}).scenario.tso
    return given | {"tso": tso.model_dump(by_alias=True, exclude_defaults=True)}


def as_in_pglib(line):
    """Its susceptance is x / (r^2 + x^2), and it has no tap and no phase shift."""
    r, x = line["resistance_pu"], line["reactance_pu"]
    return line | {"reactance_pu": (r**2 + x**2) / x, "ratio": 1.0, "shift_degrees": 0.0}


if __name__ == "__main__":
    print(f"{'cost per hour':30}{'as read':>14}{'converted':>14}")
    for file in sys.argv[1:]:
        scenario = one_hour(file)
        as_read = flexcosim.run(scenario).summary["system_cost"]
        grid = scenario["tso"]["grid"]
        grid["lines"] = [as_in_pglib(line) for line in grid["lines"]]
        converted = flexcosim.run(scenario).summary["system_cost"]
        print(f"{Path(file).stem:30}{as_read:14,.2f}{converted:14,.2f}", flush=True)
