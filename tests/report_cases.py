"""Small results of each kind, made once in a process, for the tests of reports."""

from functools import cache

import flexcosim
from long_cases import DAYS, many_days
from support import BRIEF, small_system, two_buses

MARKUP = '<img src=x onerror="alert(1)"><b>%{y}&lt;$x'
DESCRIPTION = "</title></script><script>alert(2)</script>"


@cache
def demo():
    keys = {"time.start": "2025-05-14T12:00:00", "time.periods": 4, **BRIEF}
    return flexcosim.run("demo", overrides=keys, twin=True)


def battery_system(periods, dso="dso", aggregator="store", **tables):
    scenario = small_system(periods, market={"need_mw": {"7": 1}}, **tables)
    generator = {"name": aggregator + "gen", "bus": 6, "max_mw": 2, "bid": 70}
    scenario["dsos"][0] |= {"name": dso, "generators": [generator]}
    battery = {"power_mw": 0.5, "capacity_mwh": 1}
    scenario["aggregators"] = [
        {"name": aggregator, "parent": dso, "bus": 3, "batteries": [battery]}
    ]
    return scenario


@cache
def marked_up():
    """Every text that a user chooses looks like HTML."""
    return flexcosim.run(battery_system(2, MARKUP, MARKUP + "2", description=DESCRIPTION))


@cache
def aggregation():
    split = {"aggregators": ["group1"], "power_mw": [1], "capacity_mwh": [0.1, 1]}
    keys = {"time.ptu_minutes": 60, "aggregation.samples": 2, "aggregation.split": split}
    return flexcosim.study("aggregation", "offergeld", overrides=keys)


@cache
def activation():
    keys = {
        "aggregators.node.buses": [2],
        "activation.cost_factors": [1, 2],
        "activation.misreport.factors": [2, 1],
    }
    return flexcosim.study("activation", "wen", overrides=keys)


@cache
def prosumers():
    keys = {"time.ptu_minutes": 60, "prosumers.max_rounds": 1}
    keys["aggregators"] = [{"name": "street", "parent": "dso", "buses": [4, 6], "homes": 5}]
    return flexcosim.study("prosumers", "lopez", overrides=keys)


@cache
def portfolio():
    keys = {"time.ptu_minutes": 60, "assessment.scenarios": 5}
    return flexcosim.study("portfolio", "gusain", overrides=keys)


@cache
def market():
    return flexcosim.study("market", "jiang")


@cache
def audit():
    return flexcosim.audit(demo())


@cache
def comparison():
    schemes, scenario = ["hierarchical", "tso-only"], battery_system(2)
    scenario["dsos"][0]["generators"][0]["bid"] = 45
    scenario["dsos"][0]["generators"][0]["output_mw"] = 1
    scenario["dsos"][0]["load_error"] = 0.1
    return flexcosim.compare(scenario, schemes=schemes, seeds=[1, 2], workers=1)


def rated_street():
    """A line of 1 MVA with almost no loss, and a load of 0.8 MW that is off its forecast."""
    scenario = small_system(2)
    scenario["dsos"][0] |= {"grid": two_buses(1e-6, 0.8), "load_error": 0.05}
    scenario["dsos"][0]["line_limits"] = [{"from": 1, "to": 2, "mva": 1}]
    return scenario | {"market": {"scheme": "uncoordinated"}}


CASES = {"today": {}, "growth": {"dsos.dso.load_profile": 1.5}, "again": {"market.rho": 1.0}}


@cache
def named_cases():
    keys = {"seeds": [1, 2, 3], "workers": 1, "audit": False, "yardsticks": False}
    return flexcosim.compare(rated_street(), cases=CASES, **keys)


@cache
def sweep():
    """No feeder carries fifty times its load, so those runs fail."""
    vary = {"tso.gencos.big.bid": [50, 40], "dsos.dso.load_profile": [0.5, 1, 50]}
    return flexcosim.sweep(battery_system(1), vary, stage="market", workers=1)


@cache
def enveloped():
    """An evening in the neighbourhood. Doing nothing could not bill its dynamic tariff."""
    keys = {"time.start": "2025-01-15T19:00:00", "time.periods": 3, "forecasts.lookahead_hours": 1}
    keys |= {f"aggregators.{name}.buses": [3, 10] for name in ("car", "pump", "both")}
    keys |= {"tariff": {"energy": 40, "dynamic": 10}}
    keys |= {"dsos.dso.line_limits": [{"from": 1, "to": 2, "mva": 0.07}]}
    return flexcosim.run("neighbourhood", scheme="envelopes", overrides=keys, twin=True)


@cache
def long_run():
    return flexcosim.run(many_days(), overrides=DAYS)


KINDS = (enveloped, demo, market, aggregation, activation, prosumers, portfolio, audit)
KINDS += (comparison, named_cases, sweep, long_run)
