"""A cohort is only a way to compute, and the quick ways of a large feeder find the same optimum."""

from datetime import time

import numpy as np
import pandas as pd
import pytest

import flexcosim
from crossed_cases import lane
from flexcosim.agents.aggregator.cohort import Cohort
from flexcosim.agents.dso import activation, dispatch
from flexcosim.agents.dso.commitment import schedule
from flexcosim.protocols.bus import COHORT
from flexcosim.protocols.currency import counting_in
from flexcosim.protocols.instruments.messages import DimmingOrder, EnvelopeUpdate
from flexcosim.protocols.local.messages import DeviceState, Gate, Stage
from flexcosim.protocols.market.messages import Activation, BidRequest
from flexcosim.sims.building import cohort

BOTH = {"instruments": ["envelopes", "dimming"], "tariff": {"energy": 9, "monthly_peak": 900}}


@pytest.mark.parametrize(
    "keys",
    [
        {"market.scheme": "admm"},
        {"market.scheme": "dimming"},
        {
            "market.scheme": "tso-direct",
            "aggregators.farm.strategy": {"name": "learner", "parameters": {"highest": 2}},
        }
        | BOTH,
        {"market.scheme": "uncoordinated", "envelopes.margin": 0} | BOTH,
        {"faults": {"loss": 0.5, "timeout_s": 20, "measure_cost": False}},
    ],
    ids=str,
)
def test_a_cohort_and_single_agents_give_the_same_messages_and_meters(keys, monkeypatch):
    together = flexcosim.Simulation(lane(), overrides=keys)
    together.step()
    assert (together.bus.cohort is None) == ("faults" in keys)
    together.run_model()
    assert len(together.plant.sites.cohort.parts) == 4
    monkeypatch.setattr(cohort, "_LEAST_MEMBERS", 99)
    singly = flexcosim.run(lane(), overrides=keys).tables
    for name, table in together.results().tables.items():
        both = [table, singly[name]]
        if name == "messages":  # a party's own meters are read in another order
            both = [t.sort_values(["local"], kind="stable") for t in both]
            both = [pd.concat([t[~t.local], t[t.local].sort_values(list(t))]) for t in both]
        pd.testing.assert_frame_equal(*(t.reset_index(drop=True) for t in both), check_exact=True)


def words_of_the_others(keys):
    """Plan a day, and then give the cohort the same mail whatever the house has."""
    simulation = flexcosim.Simulation(lane(), scheme="price-following", overrides=keys)
    simulation.step()
    members = [simulation.actors[name] for name in ("second", "farm", "house")]
    for member in members:
        member._rules = type(member._rules)(**vars(member._rules) | {"bids": True})
    energy = np.concatenate([member.basis().stores.initial_mwh[:, 0] for member in members])
    with counting_in(simulation.system.price_unit):
        homes = Cohort(members)
        homes.handle(DeviceState(slot=0, energy_mwh=energy), "plant")
        mail = BidRequest(steps=2), EnvelopeUpdate(min_mw=-0.002, max_mw=0.006)
        said = [
            homes.answer(dict.fromkeys(range(3), m)) for m in (*mail, DimmingOrder(limit_mw=0.005))
        ]
        homes.answer(dict.fromkeys(range(3), Activation(flexibility_mw=-0.001)))
        (setpoints,) = next(homes.handle(Gate(stage=Stage.DISPATCH), "clock")).values()
    words = [[replies[row].encode() for replies in said] for row in range(3)]
    return words[:2], setpoints.power_mw[:3].tolist(), words[2]


def test_no_row_depends_on_the_data_of_another():
    keys = {"instruments": ["dimming"], "tariff.peak": 30}
    battery = {
        "power_mw": 0.003,
        "capacity_mwh": 0.01,
        "count": 5,
        "wear_cost": {"uniform": [1, 9]},
    }
    other = {"aggregators.house.batteries": [battery], "aggregators.house.evs.0.expected_kwh": 31}
    before, after = words_of_the_others(keys), words_of_the_others(keys | other)
    assert before[:2] == after[:2]
    assert before[2] != after[2]
    assert any(before[1])


def test_a_day_holds_only_its_own_stays_however_long_the_run():
    sizes = []
    for days in (2, 30):
        scenario = lane()
        scenario["time"] = {"start": "2024-01-02T23:00:00", "periods": 24 * days, "ptu_minutes": 60}
        simulation = flexcosim.Simulation(
            scenario, scheme="uncoordinated", overrides={"prices.energy": 50}
        )
        simulation.step()
        states = simulation.plant.sites.cohort._site.states
        sizes.append(
            (sum(map(len, states)), sum(v.size for v in simulation.midnight["plant"].values()))
        )
    assert sizes[0] == sizes[1]
    assert COHORT not in set(simulation.table("messages").sender)


def hamlet(seed):
    """Twelve homes on two cables in a row, of which the first binds at night."""
    scenario, size = lane(seed), {"uniform": [6, 16]}
    car = {"arrival": time(21), "departure": time(3), "power_kw": 11, "expected_kwh": size}
    pump = {"power_kw": 4, "cop": 3, "conductance_kw_per_k": {"uniform": [0.1, 0.2]}}
    pump |= {"capacitance_kwh_per_k": 8, "cold_price": 0.02}
    battery = {"power_mw": 0.003, "capacity_mwh": 0.006, "efficiency": 0.95, "wear_cost": 4}
    homes = [{"count": 8, "evs": [car]}, {"count": 4, "heat_pumps": [pump], "batteries": [battery]}]
    scenario["dsos"][0] |= {"households": [h | {"buses": [2, 3]} for h in homes], "load_error": 0}
    scenario["dsos"][0]["line_limits"] = [
        {"from": 1, "to": 2, "mva": 0.04},
        {"from": 2, "to": 3, "mva": 0.016},
    ]
    scenario["tso"]["load_error"] = 0
    scenario["time"]["start"] = "2024-01-30T18:00:00"
    car |= {"arrival": time(18), "departure": time(0)}
    keys = {"aggregators": [], "tariff": {"energy": 0}, "aggregation": {"tolerance": 1e-4}}
    return scenario | keys | {"forecasts": {"lookahead_hours": 0, "window_ptus": 0}}


@pytest.mark.parametrize("seed", range(3))
def test_prices_on_the_binding_limits_reach_the_monolithic_plan(seed, monkeypatch):
    whole = flexcosim.run(hamlet(seed), scheme="monolithic")
    monkeypatch.setattr(activation, "_MANY", 2)
    found = flexcosim.run(hamlet(seed), scheme="admm")
    assert '"brief":true' in "".join(found.tables["messages"].body)
    assert found.summary["unconverged_plans"] == found.summary["grid_violations"] == 0
    assert found.summary["peak_loading"] > 0.95
    plans = [r.tables["orders"].groupby("ptu").delivered_mw.sum() for r in (found, whole)]
    assert plans[0].to_numpy() == pytest.approx(plans[1].to_numpy(), abs=3e-4)
    assert found.summary["system_cost"] == pytest.approx(whole.summary["system_cost"], abs=0.01)
    paid = [r.tables["payments"].payment.sum() for r in (found, whole)]
    assert paid[0] == pytest.approx(paid[1], rel=0.03)


def test_the_merit_order_sells_what_the_branch_flow_model_would(monkeypatch):
    scenario = hamlet(0) | {"market": {"need_mw": {"2": [0.004, 0, 0.003, -0.004, 0, 0]}}}
    scenario["tso"]["gencos"][0]["ramp_mw"] = 0.001
    scenario["dsos"][0]["line_limits"] = []
    with monkeypatch.context() as patch:
        patch.setattr(dispatch.FeederDispatch, "_merit_order", lambda _: None)
        by_cones = flexcosim.run(scenario).summary
    monkeypatch.setattr(dispatch.MeritDispatch, "is_small", lambda *_: True)
    monkeypatch.delattr(dispatch, "branch_flow_problem")
    found = flexcosim.run(scenario).summary
    assert found["dso_flexibility_mwh"] > 0.005
    for key in ("dso_flexibility_mwh", "system_cost"):
        assert found[key] == pytest.approx(by_cones[key], abs=1e-3)


@pytest.mark.parametrize("rating_mva", [1.0, 0.02])
def test_a_feeder_with_pv_alone_gets_the_schedule_of_the_unit_commitment(rating_mva, monkeypatch):
    scenario = lane() | {"aggregators": [], "milp": {"loss_segments": 40}}
    scenario["prices"]["energy"] = [90, -20, 45, 20, -5, 60]
    scenario["dsos"][0]["pv"] = [{"bus": 3, "capacity_mw": 0.04, "profile": [0.2, 1, 1, 0.5, 0, 1]}]
    scenario["dsos"][0]["line_limits"][0]["mva"] = rating_mva
    found = flexcosim.run(scenario).tables
    monkeypatch.setattr(schedule, "plain_schedule", lambda *_: None)
    solved = flexcosim.run(scenario).tables
    for name, column, near in (
        ("commitment", "output_mw", 1e-5),
        ("nodal_prices", "price", 0.05),
        ("dso_schedules", "cost", 2e-3),
    ):
        assert list(found[name][column]) == pytest.approx(list(solved[name][column]), abs=near)
    assert (found["nodal_prices"].congestion.abs().max() > 1) == (rating_mva < 1)
