"""Devices that do otherwise than announced: by hand, and against the ideal planner."""

from dataclasses import replace
from datetime import time

import numpy as np
import pandas as pd
import pytest

import flexcosim
from flexcosim.protocols.bus import Bus
from flexcosim.sims.building.surprises.errors import Errors
from flexcosim.sims.building.surprises.stays import StaySurprises
from flexcosim.sims.building.system import make_system
from flexcosim.sims.running.simulation import SystemModel
from flexcosim.sims.scenario.load import load
from surprise_cases import ALL, CAR, evening, night

PRICES = [90, 40, 45, 80, 70, 60, 75, 90]  # from 16:00, so that the car plans on 17:00 and 18:00
FOLLOWS = {"tso.gencos.big.bid": 0, "tso.gencos.big.bid_follows_price": True}


@pytest.fixture
def first_car(monkeypatch):
    """Fixes the draws of each fleet's first stay. Times are in PTUs."""
    draw = StaySurprises.draw

    def fix(**truth):
        def fixed(evs, *rest):
            found = draw(evs, *rest)
            for name, value in truth.items():
                getattr(found, name)[0] = value
            return found

        monkeypatch.setattr(StaySurprises, "draw", fixed)
        return {"surprises": {"late_chance": 1e-12}}

    return fix


def kw(results, device="ev1"):
    devices = results.tables["devices"]
    return 1000 * devices["power_mw"][devices["device"].str.startswith(device)].to_numpy()


def paid(results, kind):
    ledger = results.tables["ledger"]
    return ledger["amount"][(ledger["kind"] == kind) & (ledger["payer"] == "agg")].sum()


def stays_of(periods, count, **keys):
    cars = CAR | {"count": count, "arrival": time(18), "departure": time(17)}
    loaded = load(evening(periods, evs=[cars]) | {"surprises": keys}, {})
    return make_system(loaded.scenario, loaded.horizon).tree.nodes["agg"].surprises.by_fleet[0]


def test_draws_follow_their_keys_and_no_horizon():
    keys = {"late_chance": 0.3, "late_hours": 2.0, "more_chance": 0.2, "away_chance": 0.1}
    stays = stays_of(8, 1500, early_chance=0.25, **keys)
    told, new = stays.announced, stays.announced.arrival > 0
    comes = new & np.isfinite(stays.arrival)
    delay, more = (stays.arrival - told.arrival)[comes], stays.more_mwh[comes]
    early = stays.departure[comes] < told.departure[comes]
    shares = [1 - comes.sum() / new.sum(), (delay > 0).mean(), (more > 0).mean(), early.mean()]
    assert shares == pytest.approx([0.1, 0.3, 0.2, 0.25], abs=0.035)
    # An exponential delay with a mean of 2, rounded up to whole hours.
    assert delay[delay > 0].mean() == pytest.approx(1 / (1 - np.exp(-0.5)), rel=0.12)
    assert more[more > 0].mean() == pytest.approx(0.005, rel=0.15)
    longer = stays_of(40, 20, **keys)
    arrivals = dict(zip(longer.announced.names, longer.arrival, strict=True))
    pairs = zip(told.names, stays.arrival, strict=True)
    same = [arrivals[name] == arrival for name, arrival in pairs if name in arrivals]
    assert same == [True] * 40


def test_a_late_car_with_a_larger_need_is_planned_again_and_settled(first_car):
    scenario = evening(price=PRICES, evs=[CAR]) | first_car(arrival=3.0, more_mwh=0.005)
    found = flexcosim.run(scenario, scheme="tso-only", overrides=FOLLOWS)
    # From 19:00 it needs 25 kWh, which are cheapest at 60, 70 and 75.
    assert kw(found) == pytest.approx([0, 0, 0, 0, 10, 10, 5, 0], abs=1e-3)
    assert paid(found, "imbalance") == pytest.approx(-0.4 - 0.45 + 0.7 + 0.6 + 0.375, abs=1e-4)
    events = found.tables["surprises"][["ptu", "kind", "size"]].to_numpy().tolist()
    assert events == [[2, "late", 2.0], [4, "more", 5.0]]
    assert found.summary["off_plan_mwh"] == pytest.approx(0.045, abs=1e-5)
    assert found.summary["device_violations"] == 0


def test_other_cars_give_way_where_the_connection_is_full(first_car):
    cars = [CAR | {"departure": time(21)}, CAR | {"departure": time(0)}]
    scenario = evening(price=[90, 40, 41, 42, 43, 80, 70, 90], evs=cars, max_import_mw=0.01)
    scenario["aggregators"][0]["evs"][1] = cars[1] | {"arrival": time(19)}
    found = flexcosim.run(scenario | first_car(arrival=3.0), scheme="tso-only", overrides=FOLLOWS)
    assert kw(found, "ev1") == pytest.approx([0, 0, 0, 10, 10, 0, 0, 0], abs=1e-3)
    assert kw(found, "ev2") == pytest.approx([0, 0, 0, 0, 0, 10, 10, 0], abs=1e-3)
    assert found.summary["device_violations"] == found.summary["grid_violations"] == 0


def test_energy_that_an_early_car_misses_is_priced(first_car):
    scenario = evening(price=[90, 80, 70, 65, 62, 40, 45, 90], evs=[CAR]) | first_car(departure=6.0)
    found, ideal = (
        flexcosim.run(scenario, scheme=name, overrides=FOLLOWS) for name in ("tso-only", "ideal")
    )
    assert kw(found).sum() == pytest.approx(10, abs=1e-3)
    assert kw(ideal) == pytest.approx([0, 0, 0, 0, 10, 10, 0, 0], abs=1e-2)
    assert found.summary["household_missed_mwh"] == pytest.approx(0.01, abs=1e-6)
    assert paid(found, "missed") == pytest.approx(30, abs=1e-2)
    extra = found.summary["system_cost"] - ideal.summary["system_cost"]
    assert extra == pytest.approx(0.01 * (3000 - 62), abs=1e-2)
    # It was to move 10 kW out of two hours and into two others, and missed one of the four.
    assert found.summary["aggregation_error"] == pytest.approx(0.25, abs=1e-4)


def test_a_need_out_of_all_reach_is_in_the_bound(first_car):
    scenario = evening(price=PRICES, evs=[CAR]) | first_car(arrival=6.0)
    for scheme in ("admm", "ideal"):
        summary = flexcosim.run(scenario, scheme=scheme, overrides=FOLLOWS).summary
        assert summary["cost_missed"] == pytest.approx(30, abs=1e-2)
        assert summary["system_cost"] == pytest.approx(10 * sum(PRICES) + 0.75 + 30, abs=1e-2)
    assert summary["system_cost_bound"] == pytest.approx(summary["system_cost"], abs=1e-2)


def test_half_of_an_order_is_delivered_and_the_tso_follows_the_meters():
    pv = {"capacity_mw": 0.1, "price": 10}
    scenario = evening(2, price=[-50, 60], pv=[pv]) | {"surprises": {"partial_chance": 1.0}}
    found = flexcosim.run(scenario, scheme="tso-only", overrides=FOLLOWS)
    assert kw(found, "pv") == pytest.approx([-50, -100], abs=1e-3)
    assert found.tables["market"]["unforeseen_mw"].tolist() == pytest.approx([-0.05, 0], abs=1e-6)
    assert paid(found, "imbalance") == pytest.approx(-0.05 * -50, abs=1e-3)
    assert found.summary["aggregation_error"] == pytest.approx(0.25, abs=1e-4)
    assert found.summary["balance_error_mw"] < 1e-7


def test_a_thermostat_answers_the_true_weather():
    pump = {"power_kw": 9, "cop": 3, "conductance_kw_per_k": 0.3, "capacitance_kwh_per_k": 6}
    keys = {"outdoor_error_k": 3.0, "load_error": 0.2}
    scenario = evening(4, heat_pumps=[pump], loads=[{"capacity_mw": 0.01}]) | {"surprises": keys}
    found = flexcosim.run(scenario, scheme="uncoordinated")
    size = found.tables["surprises"].groupby("kind")["size"].apply(np.array)
    assert kw(found, "heat") == pytest.approx(0.3 * (20 - size["outdoor"]) / 3)
    assert kw(found, "load") == pytest.approx(10 + size["load"])
    assert size["outdoor"].std() > 0.5


@pytest.mark.parametrize(("seed", "method"), [(1, "summed"), (2, "inner")])
def test_all_surprises_at_once_keep_the_books_and_the_bound(seed, method):
    scenario = night(9, seed) | {"surprises": ALL}
    found, ideal = (flexcosim.run(scenario, scheme=s, method=method) for s in ("admm", "ideal"))
    assert found.summary["grid_violations"] == 0
    assert ideal.summary["system_cost_bound"] <= found.summary["system_cost"]
    assert 0 <= ideal.summary["system_cost"] - ideal.summary["system_cost_bound"] < 0.2
    for run in (found, ideal):
        assert "setpoint_mw" not in set(run.tables["violations"]["limit"])
        assert max(run.summary[k] for k in ("balance_error_mw", "settlement_error_mwh")) < 1e-5
    met = found.tables["surprises"].query("kind != 'partial'").reset_index(drop=True)
    pd.testing.assert_frame_equal(met, ideal.tables["surprises"])


def test_a_world_in_which_nothing_happens_gives_the_plain_results():
    plain, ready = (
        flexcosim.run(night(7) | keys, scheme="hierarchical", method="inner")
        for keys in ({}, {"surprises": {"late_chance": 1e-12, "partial_chance": 1e-12}})
    )
    for name in ("devices", "ledger", "orders", "market"):
        pd.testing.assert_frame_equal(ready.tables[name], plain.tables[name])
    # A cohort's own meters are read in another order.
    logs = (run.tables["messages"] for run in (ready, plain))
    logs = (pd.concat([t[~t.local], t[t.local].sort_values(list(t))]) for t in logs)
    pd.testing.assert_frame_equal(*(log.reset_index(drop=True) for log in logs))
    assert ready.summary["system_cost"] == pytest.approx(plain.summary["system_cost"], rel=1e-14)


def overheard(monkeypatch, scenario, scheme):
    """By PTU: every message, those of a party's own meters included."""
    heard, transmit, step = [], Bus._transmit, SystemModel.step

    def listen(bus, sender, recipient, message, now):
        heard[-1].append((sender, recipient, message.encode()))
        return transmit(bus, sender, recipient, message, now)

    with monkeypatch.context() as patch:
        patch.setattr(Bus, "_transmit", listen)
        patch.setattr(SystemModel, "step", lambda model: (heard.append([]), step(model)))
        flexcosim.run(scenario, scheme=scheme, method="inner")
    return heard


@pytest.mark.parametrize(("scheme", "ptu"), [("hierarchical", 6), ("envelopes", 2)])
def test_no_agent_learns_of_a_surprise_before_it_happens(monkeypatch, scheme, ptu):
    """The second world parts from the first as `ptu` starts. PTU 6 is a day's first."""
    scenario = night(8, seed=3) | {"surprises": ALL | {"early_chance": 0.9, "reliability": 0.9}}
    scenario["prices"] |= {"reserve_down": 30}
    first = overheard(monkeypatch, scenario, scheme)
    draw, known = StaySurprises.draw, Errors.known

    def other_stays(*given):
        stays = draw(*given)
        absent, present = stays.arrival >= ptu, stays.departure >= ptu
        arrival = np.where(absent, np.maximum(stays.announced.arrival, ptu), stays.arrival)
        departure = np.where(present, np.maximum(np.floor(arrival) + 1, ptu), stays.departure)
        more = stays.more_mwh + 0.003 * absent
        return replace(stays, arrival=arrival, departure=departure, more_mwh=more)

    def other_errors(errors, now):
        later = np.arange(errors.values.shape[-1]) >= ptu
        return known(replace(errors, values=errors.values + 0.5 * later), now)

    monkeypatch.setattr(StaySurprises, "draw", other_stays)
    monkeypatch.setattr(Errors, "known", other_errors)
    outages = [{"operator": "dso", "line": [2, 3]}, {"aggregator": "near"}]
    outages += [{"operator": "tso", "unit": "big"}]
    scenario["outages"] = [outage | {"start": ptu + 1} for outage in outages]
    second = overheard(monkeypatch, scenario, scheme)
    assert first[:ptu] == second[:ptu]
    day_ahead = next(
        i
        for i, said in enumerate(first[ptu])
        if said[2].startswith(b'{"slot"') and said[0] == "plant"
    )
    assert (day_ahead > 20) == (ptu == 6)
    assert first[ptu][:day_ahead] == second[ptu][:day_ahead]
    assert first[ptu][day_ahead] != second[ptu][day_ahead]


def test_a_run_resumes_at_midnight_to_the_same_results(tmp_path, monkeypatch):
    outages = [{"operator": "dso", "unit": "chp", "start": 5, "ptus": 2}]
    scenario = night(8, seed=4) | {"surprises": ALL, "outages": outages}
    choices = {"scheme": "hierarchical", "method": "inner"}
    step = SystemModel.step

    def interrupt(model):
        if model.done == 6:
            raise KeyboardInterrupt
        step(model)

    with monkeypatch.context() as patch:
        patch.setattr(SystemModel, "step", interrupt)
        with pytest.raises(KeyboardInterrupt):
            flexcosim.run(scenario, out=tmp_path / "out", **choices)
    resumed = flexcosim.run(scenario, out=tmp_path / "out", resume=True, **choices)
    unbroken = flexcosim.run(scenario, **choices)
    assert resumed.summary == unbroken.summary
    for name in ("devices", "shortfalls", "surprises"):
        tables = (run.tables[name] for run in (resumed, unbroken))
        pd.testing.assert_frame_equal(*tables, check_exact=True, check_dtype=False)


def test_reserve_is_held_as_often_as_stated():
    """Each of twelve aggregators has draws of its own, and so is one sample."""
    cars = CAR | {"count": 12, "departure": time(20), "expected_kwh": 5, "max_kwh": 40}
    scenario = evening(4, evs=[cars])
    scenario["aggregators"] = [scenario["aggregators"][0] | {"name": f"a{i}"} for i in range(12)]
    scenario["prices"] |= {"reserve_down": 20}
    keys = {"late_chance": 0.1, "away_chance": 0.05, "early_chance": 0.1}
    whole, firm = (
        flexcosim.run(scenario | {"surprises": keys | stated}, scheme="hierarchical")
        for stated in ({}, {"reliability": 0.9})
    )
    assert whole.summary["reserve_reliability"] < 0.5
    assert firm.summary["reserve_reliability"] >= 0.9
    assert 0.3 < firm.summary["reserve_down_mwh"] / whole.summary["reserve_down_mwh"] < 0.8
    for run in (whole, firm):
        accounts = run.tables["accounts"].set_index(["account", "kind"])["balance"]
        held = run.tables["shortfalls"]["reserve_held_mw"].sum()
        assert accounts["tso", "reserve"] == pytest.approx(-20 * held)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"pv_error": 0.1}, 'no aggregator has a device of the kind "pv"'),
        ({"late_chance": 0.1, "reliability": 0.9}, "no reserve is bought"),
        ({"late_chance": 2}, "surprises.late_chance"),
    ],
)
def test_keys_that_could_do_nothing_are_refused(keys, message):
    with pytest.raises(flexcosim.InputError, match=message):
        flexcosim.run(evening(evs=[CAR]) | {"surprises": keys})


def test_a_study_refuses_surprises():
    with pytest.raises(flexcosim.InputError, match="simulates no surprises"):
        flexcosim.study("market", evening(evs=[CAR]) | {"surprises": {"late_chance": 0.1}})
