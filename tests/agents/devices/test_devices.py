"""Each type's true dynamics by hand, and that its envelope describes those dynamics."""

from datetime import datetime, time

import numpy as np
import pytest

from flexcosim.agents.aggregation.offers import device_offers, group_offers, sum_offers
from flexcosim.agents.devices.envelope import Stores
from flexcosim.agents.devices.model import DeviceModel
from flexcosim.agents.solving.modes import solve_exclusive
from flexcosim.agents.solving.solver import Solver
from flexcosim.sims.plant.site import Site
from support import one_aggregator, random_devices, site_of, tree_of

EV = {"arrival": time(1, 30), "departure": time(5), "power_kw": 10, "expected_kwh": 20}
HOUSE = {"power_kw": 3, "cop": 4, "conductance_kw_per_k": 0.4, "capacitance_kwh_per_k": 8}


def opened(periods=6, outdoor_c=0, **devices):
    site = site_of(periods, outdoor_c, **devices)
    return site, Stores.of(site.open_day(range(periods)).envelope, 1.0, periods)


def replay(site, power_mw):
    return [
        site.step(ptu, np.atleast_1d(power)) for ptu, power in enumerate(np.transpose(power_mw))
    ]


def test_a_battery_loses_both_ways_and_stops_at_its_limits():
    battery = {"power_mw": 1, "capacity_mwh": 2, "efficiency": 0.8, "discharge_efficiency": 0.5}
    readings = replay(opened(batteries=[battery])[0], [5, 1, 0, -0.5, -1])
    assert [r.power_mw.item() for r in readings] == pytest.approx([1, 0.25, 0, -0.5, -0.5])
    assert [r.state.item() for r in readings] == pytest.approx([0.9, 1, 1, 0.5, 0])
    assert [r.shortfall_mw.item() for r in readings] == pytest.approx([4, 0.75, 0, 0, 0.5])


def test_balancing_times_compensate_a_changed_level():
    balancing = {"times": [time(2), time(4)], "surplus_price": 10, "deficit_price": 20}
    site, _ = opened(batteries=[{"power_mw": 1, "capacity_mwh": 4, "balancing": balancing}])
    readings = replay(site, [1, 0.5, -1, -1, 0])
    assert [r.owner_cost.item() for r in readings] == pytest.approx([0, 15, 0, 10, 0])


def test_an_ev_charges_at_once_and_is_paid_for_what_it_lacks():
    site, stores = opened(evs=[EV | {"least_kwh": 12, "shortfall_price": 100}])
    assert 1000 * stores.baseline_mw[0] == pytest.approx([0, 5, 10, 5, 0, 0])
    assert 1000 * stores.extremes()[0][0] == pytest.approx([0, 0, 0, 2, 12, 12])
    readings = replay(site, [0.01, 0.01, 0, 0, 0.006, 0.01])
    assert [1000 * r.power_mw.item() for r in readings] == pytest.approx([0, 5, 0, 0, 6, 0])
    assert [r.need_unmet.item() for r in readings] == [False] * 4 + [True, False]
    assert readings[4].owner_cost.item() == pytest.approx(100 * 0.009)


@pytest.mark.parametrize(("least_kwh", "by_midnight"), [(0, 20 - 15), (18, 18 * 3 / 4.5)])
def test_a_stay_across_midnight_keeps_its_energy_in_reach(least_kwh, by_midnight):
    stay = {"arrival": datetime(2024, 1, 2, 21), "departure": datetime(2024, 1, 3, 1, 30)}
    site = site_of(48, evs=[EV | stay | {"least_kwh": least_kwh}])
    stores = Stores.of(site.open_day(range(24)).envelope, 1.0, 24)
    assert 1000 * stores.min_mwh[0, -1] == pytest.approx(by_midnight)


def test_a_stay_that_began_before_the_run_has_followed_its_baseline():
    _, stores = opened(evs=[EV | {"arrival": time(22, 30)}])
    assert 1000 * stores.baseline_mw[0] == pytest.approx([5, 0, 0, 0, 0, 0])


def test_a_building_cools_exponentially_and_its_thermostat_holds():
    site, stores = opened(heat_pumps=[HOUSE | {"cold_price": 2}])
    assert 1000 * stores.baseline_mw[0] == pytest.approx([0.4 * 20 / 4] * 6)
    readings = replay(site, np.zeros(2))
    cooled = 20 * np.exp(-np.array([1, 2]) * 0.4 / 8)
    assert [r.state.item() for r in readings] == pytest.approx(cooled)
    assert [r.need_unmet.item() for r in readings] == [False, True]
    assert [r.owner_cost.item() for r in readings] == pytest.approx(2 * (20 - cooled))


def test_wens_compensation_grows_with_the_energy_that_a_kelvin_takes():
    prices = {"cold_energy_price": 6, "warm_energy_price": 2}
    houses = [HOUSE | prices, HOUSE | prices | {"cop": 3, "capacitance_kwh_per_k": 20}]
    _, stores = opened(heat_pumps=houses)
    assert stores.deficit_cost == pytest.approx(np.full((2, 6), 6))
    assert stores.surplus_cost == pytest.approx(np.full((2, 6), 2))
    alpha = np.exp(-0.4 / np.array([8, 20]))
    per_k = 0.006 * 0.4 / (np.array([4, 3]) * (1 - alpha))
    assert tree_of(one_aggregator(6, heat_pumps=houses)).nodes["agg"].fleets[
        0
    ].cold_price == pytest.approx(per_k)


def test_summer_heat_is_not_the_heat_pumps_fault():
    site, stores = opened(outdoor_c=35, heat_pumps=[HOUSE])
    readings = replay(site, stores.baseline_mw)
    assert readings[-1].state.item() > 23
    assert not any(r.need_unmet.item() for r in readings)


def test_curtailment_stays_within_its_share():
    pv = {"capacity_mw": 2, "profile": 0.5, "price": 7}
    site, _ = opened(pv=[pv], loads=[{"capacity_mw": 1, "curtailable": 0.3, "price": 50}])
    reading = site.step(0, np.array([1.0, 0]))
    assert reading.power_mw == pytest.approx([0, 0.7])
    assert reading.owner_cost == pytest.approx([7, 15])


@pytest.mark.parametrize("seed", range(5))
def test_a_plan_on_the_envelope_replays_exactly_and_costs_what_it_said(seed):
    rng = np.random.default_rng(seed)
    site, stores = opened(24, rng.uniform(-5, 25, 24).tolist(), **random_devices(rng))
    problem, price = DeviceModel(stores, 1, 0.0).problem, rng.uniform(-100, 200, 24)
    problem.cost[problem["power"]] = price
    plan = solve_exclusive(Solver(problem, "test"))
    readings = replay(site, plan["device_power"])
    assert np.transpose([r.energy_mwh for r in readings]) == pytest.approx(plan["energy"], abs=1e-7)
    assert not any(r.need_unmet.any() or r.shortfall_mw.max() > 1e-7 for r in readings)
    owners = sum(r.owner_cost.sum() for r in readings)
    assert owners == pytest.approx(plan.objective - price @ plan["power"], abs=1e-6)


def test_cost_coefficients_are_weighted_by_range():
    """Wen et al., eq. 12-13: the ranges are 1 and 3 MW, and the wear costs 8 and 4."""
    batteries = [
        {"power_mw": 1, "capacity_mwh": 2, "wear_cost": 8},
        {"power_mw": 3, "capacity_mwh": 1, "wear_cost": 4},
    ]
    offer = sum_offers(device_offers(opened(2, batteries=batteries)[1], 0.0), 1.0)
    assert offer.upper == pytest.approx([4, 4, 1.5, 1.5])
    assert offer.raise_cost == pytest.approx([5, 5, 0, 0])


@pytest.mark.parametrize(
    ("similar", "powers"), [(True, [[1, 1.2], [8, 9]]), (False, [[1, 8], [1.2, 9]])]
)
def test_groups_follow_the_power_to_energy_ratio(similar, powers):
    batteries = [{"power_mw": power, "capacity_mwh": 2} for power in (8, 1, 9, 1.2)]
    groups = group_offers(device_offers(opened(batteries=batteries)[1], 0.0), 2, similar)
    assert [sorted(offer.upper[0] for offer in group) for group in groups] == powers


def test_a_day_replayed_at_once_reads_as_it_does_step_by_step():
    lossy = {"count": 3, "power_mw": 1, "capacity_mwh": {"uniform": [0.5, 3]}, "efficiency": 0.9}
    plain = {"power_mw": 2, "capacity_mwh": 1, "wear_cost": 3, "return_to_start": True}
    site = opened(batteries=[lossy, plain])[0]
    setpoints = np.random.default_rng(0).normal(0, 1.5, site.stores.shape)
    at_once = Site(site._node, site.stores.hours).replay(setpoints)
    for ptu, found in enumerate(at_once):
        for name, expected in vars(site.step(ptu, setpoints[:, ptu])).items():
            assert getattr(found, name) == pytest.approx(expected, abs=1e-12), name
    assert max(reading.shortfall_mw.max() for reading in at_once) > 0.5
