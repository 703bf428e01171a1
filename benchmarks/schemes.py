"""What each scheme saves against doing nothing: on the demo, on real weeks, and without spreads.

    python benchmarks/schemes.py demo
    python benchmarks/schemes.py spread
    python benchmarks/schemes.py 2024-01-15 PRICES.csv    (a week from that day, in hours)

Without an argument it does nothing, since each of these takes from five minutes to forty.
"""

import sys
import tomllib
from importlib.resources import files

import pandas as pd

import flexcosim
from flexcosim.sims.report.cautions import cautions

DEMO = tomllib.loads((files("flexcosim.sims.examples") / "demo.toml").read_text("utf-8"))
GENCOS = {genco["name"]: genco for genco in DEMO["tso"]["gencos"]}
MAIN = ["price-following", "tso-only", "hierarchical", "admm"]
HOURLY = {"time.ptu_minutes": 60, "forecasts.window_ptus": 3}
HOURLY |= {f"tso.gencos.{name}.ramp_mw": 4 * genco["ramp_mw"] for name, genco in GENCOS.items()}
NO_SPREAD = {f"tso.gencos.{name}.down_bid": genco["bid"] for name, genco in GENCOS.items()}
NO_ERROR = dict.fromkeys(
    [
        *("tso.load_error", "tso.wind.wind.forecast_error", "dsos.town.pv.0.forecast_error"),
        *(f"dsos.{name}.load_error" for name in ("town", "country")),
        *(f"dsos.country.pv.{number}.forecast_error" for number in (0, 1)),
        "fsps.growers.request_mw",
    ],
    0.0,
)


def show(title, **choices):
    found = flexcosim.compare("demo", **choices)
    table = pd.concat([found.tables[n] for n in ("comparison", "yardsticks") if n in found.tables])
    print(title, table.set_index("scheme").T.to_string(), *cautions(found), sep="\n", flush=True)


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["demo"]:
            show("The demo", schemes=MAIN, seeds=range(1, 11))
            show("Every scheme, on the first seed")
        case ["spread"]:
            few = {"schemes": ["tso-only", "admm"], "seeds": range(1, 4)}
            show("In hours", overrides=HOURLY, **few)
            show("Each Genco pays back its whole bid", overrides=HOURLY | NO_SPREAD, **few)
            show("No forecast error", overrides=HOURLY | NO_ERROR, **few)
        case [start, prices]:
            week = {"time.start": start, "time.days": 7, "prices.energy": {"file": prices}}
            show(f"The week from {start}", schemes=MAIN, overrides=HOURLY | week)
