"""Wen et al.: the activation, its prices and payments, and the delivery of its reserve."""

import copy
from datetime import time

import numpy as np
import pytest
from pyomo import environ as pyo

import flexcosim
from flexcosim.agents.aggregation.offers import device_offers
from flexcosim.agents.aggregator.agent import Aggregator
from flexcosim.agents.devices.envelope import Stores
from flexcosim.agents.dso.dispatch import FeederDispatch
from flexcosim.agents.grids.grid import built_in
from support import random_devices, site_of, small_system

METHODS = ["summed", "grouped", "inner", "exact"]
HOUSE = {"power_kw": 50, "cop": 4, "conductance_kw_per_k": 0.4, "capacitance_kwh_per_k": 8}
ALPHA = np.exp(-0.4 / 8)
MWH_PER_K = 0.4e-3 / (4 * (1 - ALPHA))


def feeder(prices, aggregators, voltage_limits=False, up=12, down=14, **dso):
    scenario = small_system(
        time={"start": "2024-01-02", "periods": len(prices), "ptu_minutes": 60},
        prices={"energy": list(prices), "reserve_up": up, "reserve_down": down},
        weather={"outdoor_c": 2},
        activation={"voltage_limits": voltage_limits},
        aggregators=[
            {"name": f"agg{i}", "parent": "dso", **keys} for i, keys in enumerate(aggregators)
        ],
    )
    scenario["dsos"][0] |= dso
    return scenario


def mixed(seed, voltage_limits=False, periods=12, **dso):
    rng = np.random.default_rng(seed)
    aggregators = [
        {"bus": bus, "power_factor": 0.95, **random_devices(rng, size=2)} for bus in (18, 16, 33)
    ]
    prices = rng.normal(50, 50, periods).tolist()
    dso = {"load_profile": 0.9, "min_voltage_pu": 0.914, **dso}
    return feeder(prices, aggregators, voltage_limits, **dso) | {"seed": seed}


def battery(bus=18, **keys):
    return {"bus": bus, "batteries": [{"power_mw": 1, "capacity_mwh": 3, **keys}]}


def study(scenario, method="summed", **options):
    return flexcosim.study("activation", scenario, method=method, **options)


def papers_lp(prices, up, down, batteries, min_voltage_pu):
    """Eq. 14 and 16-30 as printed, with ordered profiles. Batteries are (bus, MW, MWh, cost)."""
    grid, m = built_in("case33bw"), pyo.ConcreteModel()
    times, owners, ways, lines = range(len(prices)), range(len(batteries)), ("ru", "rd"), range(32)
    m.p, m.v = pyo.Var(ways, owners, times), pyo.Var(ways, range(33), times)
    m.flow, m.q = pyo.Var(ways, lines, times), pyo.Var(lines)
    m.ranges = pyo.Var(owners, times, ("power", "energy"), (1, -1), domain=pyo.NonNegativeReals)
    m.reference, m.reserve = pyo.Var(times), pyo.Var(ways, times, domain=pyo.NonNegativeReals)
    m.rows = pyo.ConstraintList()
    for line, start, end in zip(lines, grid.line_from, grid.line_to, strict=True):
        onward = np.flatnonzero(grid.line_from == end)
        m.rows.add(m.q[line] == grid.load_mvar[end] + sum(m.q[k] for k in onward))
        for w, t in np.ndindex(2, len(prices)):
            w = ways[w]
            flexible = sum(m.p[w, h, t] for h in owners if batteries[h][0] == end + 1)
            below = sum(m.flow[w, k, t] for k in onward)
            m.rows.add(m.flow[w, line, t] == grid.load_mw[end] + flexible + below)
            drop = (
                grid.resistance_pu[line] * m.flow[w, line, t] + grid.reactance_pu[line] * m.q[line]
            )
            m.rows.add(m.v[w, start, t] - m.v[w, end, t] == 2 * drop)
            m.v[w, end, t].bounds = (min_voltage_pu**2, 1.1**2)
            m.v[w, 0, t].bounds = (1, 1)
    for t in times:
        m.rows.add(m.flow["ru", 0, t] == m.reference[t] - m.reserve["ru", t])
        m.rows.add(m.flow["rd", 0, t] == m.reference[t] + m.reserve["rd", t])
        for h, (_, power, capacity, _) in enumerate(batteries):
            m.rows.add(m.p["ru", h, t] <= m.p["rd", h, t])
            for w, sign in [(w, sign) for w in ways for sign in (1, -1)]:
                taken = sum(m.p[w, h, s] for s in range(t + 1))
                m.rows.add(sign * m.p[w, h, t] <= m.ranges[h, t, "power", sign])
                m.rows.add(sign * taken <= m.ranges[h, t, "energy", sign])
                m.ranges[h, t, "power", sign].setub(power)
                m.ranges[h, t, "energy", sign].setub(capacity / 2)
    m.net_cost = pyo.Objective(
        expr=sum(
            prices[t] * m.reference[t] - up * m.reserve["ru", t] - down * m.reserve["rd", t]
            for t in times
        )
        + sum(
            batteries[h][3] * size for (h, _, kind, _), size in m.ranges.items() if kind == "power"
        )
    )
    pyo.SolverFactory("appsi_highs").solve(m)
    return pyo.value(m.net_cost)


@pytest.mark.parametrize("method", ["summed", "exact"])
def test_the_optimum_is_that_of_the_papers_lp(method):
    prices, batteries = [40, -20, 90, 5, 70, 10], [(18, 0.6, 1.5, 3), (31, 0.8, 3.0, 6)]
    aggregators = [
        battery(bus, power_mw=p, capacity_mwh=c, wear_cost=w) for bus, p, c, w in batteries
    ]
    summary = study(feeder(prices, aggregators, True, up=30), method).summary
    assert min(summary["reserve_up_mwh"], summary["reserve_down_mwh"], summary["surplus"]) > 0.1
    assert summary["net_cost"] == pytest.approx(papers_lp(prices, 30, 14, batteries, 0.9), abs=0.05)


def test_one_hour_by_hand():
    """It sells 1 MW at 50 and holds 2 MW of down-reserve at 14, for a wear of 3 each way."""
    results = study(feeder([50], [battery(wear_cost=3)]))
    expected = {"revenue_energy": 50, "revenue_reserve": 28, "flexibility_cost": 6, "gain": 72}
    assert {key: results.summary[key] for key in expected} == pytest.approx(expected, abs=1e-4)
    balance = results.tables["accounts"].groupby("account").balance.sum()
    owed = {"agg0": 72, "device owners": 6, "tso": -28, "dso": -50 * 3.715}
    assert balance[list(owed)].to_dict() == pytest.approx(owed, abs=1e-4)


@pytest.mark.parametrize("method", METHODS)
def test_payments_equal_revenue_when_no_limit_binds(method):
    summary = study(mixed(0), method).summary
    assert summary["revenue"] > 5
    assert summary["payments"] == pytest.approx(summary["revenue"], abs=1e-6)
    assert summary["device_violations"] == 0


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("method", METHODS)
def test_payments_never_exceed_revenue_when_one_does(method, seed):
    summary = study(mixed(seed, voltage_limits=True), method).summary
    assert summary["unsafe_baselines"] == 0
    assert summary["surplus"] > 0.01


def test_a_baseline_beyond_the_limits_is_flagged():
    assert (
        study(feeder([50], [battery()], True, min_voltage_pu=0.95)).summary["unsafe_baselines"] == 1
    )


@pytest.mark.parametrize("method", ["summed", "exact"])
def test_a_payment_is_prices_times_activated_ranges(method):
    aggregators = [battery(wear_cost=2), battery(30, capacity_mwh=1, wear_cost=5)]
    tables = study(feeder([40, -20, 90, 5, 70, 10], aggregators, True), method).tables
    ranges, payments = tables["flexibility_prices"], tables["payments"].set_index("aggregator")
    paid = (
        (ranges.activated * ranges.price)
        .groupby([ranges.range.str.split("_").str[0], ranges.aggregator])
        .sum()
    )
    for part in ("power", "energy"):
        assert paid[part].to_dict() == pytest.approx(payments[f"{part}_part"].to_dict(), abs=0.1)
    assert payments.energy_part.sum() > 1


@pytest.mark.parametrize("method", ["summed", "exact"])
@pytest.mark.parametrize(
    ("key", "kind", "share"), [("power_mw", "power", 1), ("capacity_mwh", "energy", 0.5)]
)
def test_prices_against_finite_differences(method, key, kind, share):
    """Without costs, a wider range is worth the sum of its prices."""
    scenario = feeder([43, -21, 94, 6, 77, 12, 35], [battery(power_mw=0.83, capacity_mwh=1.37)])
    ranges = study(scenario, method).tables["flexibility_prices"]
    gains = []
    for step in (-1e-3, 1e-3):
        changed = copy.deepcopy(scenario)
        changed["aggregators"][0]["batteries"][0][key] += step
        gains.append(study(changed, method).summary["gain"])
    total = ranges.price[ranges.range.str.startswith(kind)].sum()
    assert total > 1
    assert share * total == pytest.approx((gains[1] - gains[0]) / 2e-3, rel=1e-3)


def house_offer(periods, **keys):
    envelope = site_of(periods, -10, heat_pumps=[HOUSE | keys]).open_day(range(periods)).envelope
    stores = Stores.of(envelope, 1.0, periods)  # so cold that no power limit narrows the band
    return stores, device_offers(stores, 0.0)[0]


def test_proposition_1_gives_the_energy_bounds_but_runs_one_way_only():
    stores, offer = house_offer(24)
    d = MWH_PER_K * (np.eye(24) + (1 - ALPHA) * np.tri(24, k=-1))
    baseline = offer.baseline_mw.cumsum()
    assert offer.upper[24:] - baseline == pytest.approx(d @ np.ones(24))
    assert baseline - offer.lower[24:] == pytest.approx(d @ np.ones(24))

    def temperatures(energy):
        power = np.diff(energy, prepend=0)
        return stores.trajectory(power[None])[0] / MWH_PER_K

    in_band = np.random.default_rng(0).uniform(-1, 1, 24)
    assert temperatures(baseline + d @ in_band) == pytest.approx(in_band)
    warm_then_cold = np.append(offer.upper[24:-1], offer.lower[-1])
    assert temperatures(warm_then_cold)[-1] < -2


def test_the_closed_form_of_a_heat_pumps_cost_coefficients():
    _, offer = house_offer(8, cold_price=0.015, warm_price=0.005)
    powers_of_alpha = ALPHA ** np.arange(7, -1, -1)
    assert offer.lower_cost[8:] == pytest.approx(0.015 / MWH_PER_K * powers_of_alpha)
    assert offer.raise_cost[8:] == pytest.approx(0.005 / MWH_PER_K * powers_of_alpha)
    assert not offer.lower_cost[:8].any()


@pytest.mark.parametrize(
    ("method", "seed", "ahead"),
    [("exact", 0, 12), ("exact", 1, 12), ("inner", 2, 12), ("summed", 3, 0)],
)
def test_random_reserve_calls_are_delivered_without_foresight(method, seed, ahead, monkeypatch):
    """Each call is drawn as its PTU starts: none of the band, all of it, or anything between."""
    scenario, rng = mixed(seed, True, periods=24, min_voltage_pu=0.9), np.random.default_rng(seed)
    scenario["prices"] = {
        "energy": rng.normal(40, 10, 24).tolist(),
        "reserve_up": [150, 150, 0, 0, 0, 0] * 4,
        "reserve_down": [0, 0, 0, 100, 100, 0] * 4,
    }
    scenario["aggregators"][1] |= {"max_import_mw": 0.06}
    called, hold, open_ptu = {}, Aggregator._hold_reserve, FeederDispatch.open
    held = {}

    def note_the_band(self, order):
        held[self.name] = yield from hold(self, order)
        return held[self.name]

    def call_the_band(self, day, now, bids, *rest):
        position = open_ptu(self, day, now, bids, *rest)
        if not any(p.reserve_mw[:, now.slot].any() for p in held.values()):
            return position  # no reserve is held, and the market is free
        share = np.clip(rng.uniform(-0.5, 1.5), 0, 1)
        levels = [
            (p.power_mw + share * np.diff(p.reserve_mw, axis=0)[0])[now.slot] for p in held.values()
        ]
        called[now.slot + 1] = levels
        for level, bid in zip(levels, bids, strict=True):
            assert -bid.up_mw.sum() - 1e-6 <= level - bid.reference_mw <= bid.down_mw.sum() + 1e-6
        self._solver.problem.bound("consumption", levels, levels)
        self._solver.problem.bound("bid_up", 0, self.problem.upper[self.problem["bid_up"]] + 1e-6)
        self._solver.problem.bound(
            "bid_down", 0, self.problem.upper[self.problem["bid_down"]] + 1e-6
        )
        return position

    monkeypatch.setattr(Aggregator, "_hold_reserve", note_the_band)
    monkeypatch.setattr(FeederDispatch, "open", call_the_band)
    monkeypatch.setattr(FeederDispatch, "_merit_order", lambda _: None)  # calls bound the cone
    results = flexcosim.run(scenario, method=method, overrides={"forecasts.lookahead_hours": ahead})
    assert min(results.summary["reserve_up_mwh"], results.summary["reserve_down_mwh"]) > 0.01
    metered = results.tables["aggregators"].groupby("ptu").power_mw.agg(list)
    assert len(called) > 3
    for ptu, levels in called.items():
        assert metered[ptu] == pytest.approx(levels, abs=1e-5)
    assert results.summary["unconverged_ptus"] == 0
    assert results.tables["violations"].empty
    assert results.summary["balance_error_mw"] < 1e-4


@pytest.mark.parametrize("seed", range(2))
def test_the_market_may_take_more_but_the_band_stays_held(seed):
    scenario = mixed(seed, True, periods=24, min_voltage_pu=0.9)
    scenario["prices"]["reserve_up"] = 45
    scenario["forecasts"] = {"lookahead_hours": 2}
    scenario["market"] = {"need_mw": {7: np.random.default_rng(seed).normal(0, 4, 24).tolist()}}
    scenario["tso"]["gencos"][0]["ramp_mw"] = 2
    tables = flexcosim.run(scenario, method="inner").tables
    both = tables["aggregators"].merge(tables["orders"], on=["ptu", "aggregator"])
    up, down = both[both.reserve_up_mw > 1e-6], both[both.reserve_down_mw > 1e-6]
    assert (up.reference_mw - up.offered_up_mw <= up.scheduled_mw - up.reserve_up_mw + 1e-6).all()
    assert (
        down.reference_mw + down.offered_down_mw >= down.scheduled_mw + down.reserve_down_mw - 1e-6
    ).all()
    moved = both.power_mw - both.scheduled_mw
    assert min(len(up), len(down), (moved > both.reserve_down_mw + 1e-3).sum()) > 0
    assert tables["violations"].empty


def test_in_a_run_the_reference_is_the_position_and_reserve_is_paid():
    scenario = feeder([50], [battery(1, wear_cost=3)], up=0)
    scenario["tso"]["gencos"][0]["down_bid"] = 49
    results = flexcosim.run(scenario)
    ledger = results.tables["ledger"].set_index(["kind", "payer", "payee"]).amount
    assert results.tables["dsos"].scheduled_mw.item() == pytest.approx(3.91768 - 1, abs=1e-4)
    assert ledger["reserve", "tso", "dso"] == pytest.approx(28)
    assert ledger["flexibility", "dso", "agg0"] == pytest.approx(78)
    assert ledger["remuneration", "agg0", "device owners"] == pytest.approx(6)
    assert results.summary["cost_flexibility"] == pytest.approx(3, abs=1e-3)  # it was not called
    assert flexcosim.run(scenario, scheme="tso-only").summary["reserve_down_mwh"] == 0


def test_a_power_factor_makes_a_line_limit_bind_sooner():
    limit = {"line_limits": [{"from": 2, "to": 19, "mva": 0.5}]}
    scenario = feeder(
        [-50], [battery(19) | {"power_factor": 0.8}], up=0, down=0, load_profile=0, **limit
    )
    assert study(scenario).tables["schedule"].reference_mw.item() == pytest.approx(0.4, abs=1e-6)
    scenario["tso"]["gencos"][0] |= {"bid": -500}
    assert flexcosim.run(scenario).tables["lines"].loading.max() == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("bus", [3, 22])
def test_a_line_holds_whatever_the_power_factors_on_and_off_its_branch(bus):
    evs = {
        "count": 20,
        "arrival": time(0),
        "departure": time(4),
        "power_kw": 22,
        "expected_kwh": 20,
    }
    battery = {"power_mw": 0.01, "capacity_mwh": 0.02}
    scenario = {
        "format": 1,
        "time": {"start": "2024-01-02", "periods": 4, "ptu_minutes": 60},
        "prices": {"energy": [10, 20, 30, 40]},
        "dsos": [{"name": "dso", "grid": "case33bw", "load_profile": 0.2}],
        "aggregators": [
            {"name": "depot", "parent": "dso", "bus": 22, "power_factor": 0.85, "evs": [evs]},
            {"name": "other", "parent": "dso", "bus": bus, "batteries": [battery]},
        ],
    }
    scenario["dsos"][0]["line_limits"] = [{"from": 21, "to": 22, "mva": 0.18}]
    results = flexcosim.study("activation", scenario)
    assert results.tables["violations"].empty
    taken = results.tables["orders"].query("aggregator == 'depot'").delivered_mw
    assert taken.iloc[0] == pytest.approx(0.85 * (0.18 - 0.02), rel=0.08)
