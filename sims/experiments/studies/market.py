"""The PTU market alone (Jiang et al.): nothing is traded the day before."""

from flexcosim.sims.running.simulate import Findings, simulate
from flexcosim.sims.scenario.load import Loaded


def study_market(loaded: Loaded, progress: bool) -> Findings:
    summary, tables = simulate(loaded, progress, whole_day=False)
    market = tables["market"]
    del summary["method"]
    for column in ("dso_flexibility_mw", "genco_flexibility_mw", "price"):
        summary[column] = float(market[column].mean())
    summary["rounds"] = int(market["rounds"].sum())
    if loaded.scenario.prices.energy is None:
        market["energy_price"] = float("nan")
    return summary, tables
