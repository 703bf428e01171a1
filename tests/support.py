"""Scenarios that several test modules share."""

from pathlib import Path

import numpy as np

ROOT = Path(__file__).parent.parent


def small_system(periods=1, **tables):
    """One Genco at 50 with room both ways, and one feeder without any resource."""
    return {
        "format": 1,
        "time": {"start": "2024-01-02", "timezone": "Europe/Amsterdam", "periods": periods},
        "prices": {"energy": 60},
        "tso": {
            "grid": "case30",
            "use_ratings": False,
            "gencos": [{"name": "big", "bus": 1, "max_mw": 400, "bid": 50}],
        },
        "dsos": [{"name": "dso", "grid": "case33bw", "bus": 7}],
        **tables,
    }


def random_market(seed, periods=1):
    """Up to four feeders with generators, PV and batteries, and a need in either direction."""
    rng = np.random.default_rng(seed)

    def draw(low, high):
        return round(float(rng.uniform(low, high)), 2)

    def bus(last):
        return int(rng.integers(2, last + 1))

    def bids():
        bid = draw(20, 80)
        return {"bid": bid, "down_bid": bid - draw(0, 15)}

    gencos = [{"bus": 1, "max_mw": 200, "ramp_mw": draw(1, 4), **bids()}]
    gencos += [
        {"bus": at, "max_mw": 50, "output_mw": 25, "ramp_mw": draw(1, 4), **bids()}
        for at in (2, 13, 22, 23, 27)
    ]
    dsos, aggregators = [], []
    for number in range(rng.integers(1, 5)):
        grid, last = ("case33bw", 33) if rng.random() < 0.8 else ("case16ci", 16)
        generators = [
            {
                "bus": bus(last),
                "max_mw": 3,
                "output_mw": draw(0, 1),
                "max_mvar": draw(0, 1),
                **bids(),
            }
            for _ in range(rng.integers(1, 4))
        ]
        dsos.append(
            {
                "name": f"dso{number}",
                "grid": grid,
                "bus": bus(30),
                "load_profile": draw(0.4, 0.9),
                "load_error": 0.03,
                "min_voltage_pu": 0.92,
                "max_voltage_pu": draw(1.02, 1.1),
                "line_limits": [{"from": 4, "to": 5, "mva": draw(3.2, 4)}],
                "generators": generators,
                "pv": [{"bus": bus(last), "capacity_mw": draw(0, 3), "profile": 0.8}],
            }
        )
        battery = {"power_mw": draw(0.2, 1), "capacity_mwh": 2, "efficiency": draw(0.85, 1)}
        aggregators.append(
            {
                "name": f"agg{number}",
                "parent": f"dso{number}",
                "bus": bus(last),
                "batteries": [battery],
            }
        )
    need = {bus(30): [draw(-9, 9) for _ in range(periods)]}
    tso = {"grid": "case30", "use_ratings": bool(rng.random() < 0.5), "gencos": gencos}
    return small_system(
        periods, seed=seed, market={"need_mw": need}, tso=tso, dsos=dsos, aggregators=aggregators
    )
