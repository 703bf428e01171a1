"""The DSO's unit commitment, against brute force, hand calculations and finite differences."""

from dataclasses import replace
from itertools import groupby, product

import numpy as np
import pytest

import flexcosim
from flexcosim.agents.dso.commitment.network import Demand
from flexcosim.agents.dso.commitment.schedule import CommitmentRules, UnitCommitment
from flexcosim.agents.dso.commitment.units import UnitState
from flexcosim.agents.dso.hosting import HostingRules
from flexcosim.agents.solving.milp import Effort
from flexcosim.protocols.local.messages import GridSetpoints
from flexcosim.sims.building.system import make_feeders
from flexcosim.sims.plant.generation import Generation
from flexcosim.sims.scenario.load import load
from support import small_system


def feeder(prices, **keys):
    """Hourly steps on the 16-bus system. A unit at bus 1, a substation, changes no loss."""
    dso = {"name": "dso", "grid": "case16ci", "bus": 7, "min_voltage_pu": 0.9}
    scenario = small_system(len(prices), dsos=[dso | {"max_voltage_pu": 1.1} | keys])
    scenario["time"]["ptu_minutes"] = 60
    return scenario | {"prices": {"energy": list(map(float, prices))}, "milp": {"gap": 0}}


def plan(scenario):
    return flexcosim.study("prosumers", scenario)


def runs(on):
    return [(state, len(list(group))) for state, group in groupby(on)]


@pytest.mark.parametrize("seed", range(8))
def test_the_commitment_is_the_best_of_all_that_keep_the_minimum_times(seed):
    rng = np.random.default_rng(seed)
    prices, (up, down) = rng.uniform(20, 110, 9).round(), rng.integers(1, 5, 2).tolist()
    before = int(rng.choice([-2, -1, 1, 2]))
    unit = {"bus": 1, "min_mw": 1, "max_mw": 2, "bid": 60, "no_load_cost": 4, "start_cost": 15}
    unit |= {"stop_cost": 3, "min_up_hours": up, "min_down_hours": down, "initial_hours": before}

    def cost(on):
        whole = [before > 0] * abs(before) + list(on)
        if any(length < (up if state else down) for state, length in runs(whole)[:-1]):
            return np.inf
        changes = np.diff(np.array(whole, int))
        hourly = np.minimum(60 - prices, 2 * (60 - prices)) + 4
        return hourly @ on + 15 * (changes > 0).sum() + 3 * (changes < 0).sum()

    found = plan(feeder(prices, generators=[unit]))
    best = min(map(cost, product([False, True], repeat=9)))
    assert cost(found.tables["commitment"].on.to_numpy()) == pytest.approx(best)
    without = plan(feeder(prices)).summary["schedule_cost"]
    assert found.summary["schedule_cost"] - without == pytest.approx(best, abs=1e-4)


def test_blocks_and_ramps_by_hand():
    unit = {"bus": 1, "min_mw": 0.5, "max_mw": 3, "bid": 50, "block_premiums": [0, 20, 200]}
    found = plan(feeder([100, 100, 100, 60, 60], generators=[unit | {"ramp_mw": 0.75}]))
    # It starts at its ramp, stops short of the dear block, and ramps down to the cheap one.
    assert found.tables["commitment"].output_mw.tolist() == pytest.approx([0.75, 1.5, 2, 1.25, 1])


def test_a_minimum_time_holds_across_midnight_in_a_run():
    unit = {"name": "g", "bus": 1, "min_mw": 1, "max_mw": 2, "bid": 90, "min_up_hours": 5}
    scenario = feeder([300, 300, 20, 20, 20, 20, 20], generators=[unit])
    scenario["time"]["start"] = "2024-01-02T22:00:00"
    results = flexcosim.run(scenario)
    assert results.tables["commitment"].on.tolist() == [True] * 5 + [False] * 2
    assert (results.tables["units"].query("unit == 'g'").output_mw > 0.99).sum() == 5
    assert results.summary["device_violations"] == 0


def test_storage_buys_low_sells_high_and_ends_as_it_began():
    store = {"name": "s", "bus": 1, "power_mw": 1, "capacity_mwh": 1, "soc": 0, "efficiency": 0.9}
    results = flexcosim.run(feeder([-30, 10, 100, 90], storage=[store]))
    output = results.tables["units"].query("unit == 's'").output_mw
    assert output.tolist() == pytest.approx([-1, -1 / 9, 0.9, 0], abs=1e-5)
    assert results.summary["device_violations"] == 0


@pytest.mark.parametrize(
    ("keys", "output", "gain"),
    [
        # It sells 0.5 at 100 - 7 and 0.3 at 60 - 7, and buys 0.8 at 10 + 2. At 18 it would lose 1.
        ({"charge_mw": 0.8, "discharge_mw": 0.5}, [-0.8, 0.5, 0.3, 0], 46.5 + 15.9 - 9.6),
        ({"discharge_mw": 0.25}, [-0.5, 0.25, 0.25, 0], 23.25 + 13.25 - 6),
        ({"discharge_mw": 0}, [0, 0, 0, 0], 0),
    ],
)
def test_storage_has_a_limit_and_a_wear_cost_for_each_direction(keys, output, gain):
    store = {"name": "s", "bus": 1, "power_mw": 1, "capacity_mwh": 4, "soc": 0, "wear_cost": 2}
    prices = [10, 100, 60, 18]
    scenario = feeder(prices, storage=[store | {"discharge_wear_cost": 7} | keys])
    without = plan(feeder(prices)).summary["schedule_cost"]
    assert without - plan(scenario).summary["schedule_cost"] == pytest.approx(gain, abs=1e-4)
    units = flexcosim.run(scenario).tables["units"].query("unit == 's'")
    assert units.output_mw.tolist() == pytest.approx(output, abs=1e-5)


def test_the_plant_holds_storage_to_each_directions_limit_and_charges_its_wear():
    store = {"bus": 1, "power_mw": 1, "capacity_mwh": 4, "charge_mw": 0.8, "discharge_mw": 0.5}
    store |= {"charge_wear_cost": 2, "discharge_wear_cost": 7}
    loaded = load(feeder([10, 100], storage=[store]), {})
    plant = Generation(make_feeders(loaded.scenario, loaded.horizon).dsos["dso"].network, 1.0)
    for ptu, (wanted, output, wear) in enumerate([(-1.0, -0.8, 1.6), (1.0, 0.5, 3.5)]):
        mw, zero = np.array([wanted]), np.zeros(1)
        setpoints = dict.fromkeys(GridSetpoints.model_fields, zero)
        setpoints |= {"on": np.ones(1), "output_mw": mw, "scheduled_mw": mw}
        reading = plant.step(ptu, GridSetpoints.model_construct(**setpoints))
        assert (reading.output_mw.item(), reading.running_cost) == pytest.approx((output, wear))


def test_load_is_shed_only_beyond_a_substations_limit():
    limits = [{"bus": 3, "max_import_mw": 4}]  # its feeder has 5.1 MW of load
    found = plan(feeder([50], exchange_limits=limits))
    assert 1.1 < found.tables["dso_plans"].unserved_mw.item() < 1.2
    prices = found.tables["nodal_prices"].set_index("bus").price
    assert prices[16] > 2900
    assert prices[7] < 55


def test_nodal_prices_are_finite_differences_and_split_into_their_parts():
    unit = {"bus": 12, "min_mw": 0.5, "max_mw": 6, "bid": 140, "no_load_cost": 5}
    limit = [{"from": 2, "to": 8, "mva": 13}]
    scenario = feeder([50, 70], generators=[unit], line_limits=limit, load_profile=[1, 0.5])
    loaded = load(scenario, {})
    feeders = make_feeders(loaded.scenario, loaded.horizon)
    dso, day = feeders.dsos["dso"], feeders.dsos["dso"].network.forecast(range(2), feeders.prices)
    rules = CommitmentRules(6, Effort(0, 100)), HostingRules(True, False)
    commitment, none = UnitCommitment("dso", dso.feeder, *rules, 1.0, 3000), 0 * day.load_mw
    nothing, state = Demand(none, none, none, none), UnitState.initial(dso.feeder.units)
    base = commitment.solve(day, nothing, state)
    for ptu, bus in product(range(2), (0, 4, 7, 11, 15)):
        more = none.copy()
        more[ptu, bus] = 1e-4
        raised = commitment.solve(day, replace(nothing, power_mw=more), state)
        assert (raised.cost - base.cost) / 1e-4 == pytest.approx(base.price[ptu, bus], abs=1e-2)

    table = plan(scenario).tables["nodal_prices"].set_index(["ptu", "bus"])
    assert table.price[1, 12] == pytest.approx(140)
    assert table.congestion[1, 12] > 80
    assert table.congestion[2].abs().max() < 1e-6
    assert table.congestion[1, 5] == pytest.approx(0, abs=1e-6)
    assert table.loss[2, 1] == pytest.approx(0, abs=1e-6)
    assert 0 < table.loss[2, 4] < table.loss[2, 7] < 5


def test_negative_prices_invent_no_losses():
    scenario = feeder([50, -50, 0, -500])
    planned = plan(scenario).tables["dso_plans"].losses_mw
    assert planned.tolist() == pytest.approx([planned[0]] * 4, rel=1e-6)
    metered = flexcosim.run(scenario).tables["dsos"].losses_mw
    assert planned.tolist() == pytest.approx(metered.tolist(), rel=0.08)
