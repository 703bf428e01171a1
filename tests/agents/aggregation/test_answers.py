"""A pool's answers and bounds, and the proven gap, by the kernel and by the general solver."""

import gc
import tracemalloc

import numpy as np
import pytest

import flexcosim
from flexcosim.agents.aggregation import turns
from flexcosim.agents.aggregation.answers import KernelAnswers, SolverAnswers
from flexcosim.agents.aggregation.hulls import GrowingHulls
from flexcosim.agents.aggregation.pool import Pool
from flexcosim.agents.aggregation.strategies import truthful
from flexcosim.agents.aggregation.turns import Answer, Turns
from flexcosim.agents.solving.solver import Solver
from flexcosim.protocols.hierarchy.messages import OfferRequest, Procedure, ProfileRequest
from flexcosim.protocols.local.messages import DeviceForecast
from random_stores import random_envelope
from support import one_aggregator, random_tree

PERIODS = 12


@pytest.fixture
def always_kernel(monkeypatch):
    monkeypatch.setattr(turns, "_LEAST_SIZE", 1)


def random_pool(rng, limit_mw=np.inf, devices=20, profiles=1):
    limit = np.where(rng.random(PERIODS) < 0.8, limit_mw, np.inf)
    envelope = random_envelope(rng, devices, PERIODS)
    pool = Pool("a", DeviceForecast(envelope=envelope, min_mw=-limit, max_mw=limit), truthful, 0.5)
    procedure = Procedure(method="exact", groups=1, grouping="similar", tolerance=1, max_rounds=1)
    terms = {"with_costs": True, "end_price": 1.0, "price_scale": 1.0, "breach_price": 100.0}
    pool.open(OfferRequest(procedure=procedure, profiles=profiles, **terms))
    total = pool.plan_mw.sum(axis=0)
    return pool, Answer(pool.plan_mw, total, pool.breach_cost(total), 0 * total)


def random_query(rng, weight, periods=PERIODS, **more):
    price, target = rng.normal(0.5, 1, (2, periods))
    return ProfileRequest(price=price, target_mw=target, weight=weight, **more)


def optimum(pool, price, target_mw=0.0, weight=0.0):
    problem = pool.alone(pool.aiming_at(target_mw, weight, price))
    return Solver(problem, "the check").solve().objective + (price * target_mw).sum()


@pytest.mark.parametrize("limit_mw", [np.inf, 2.0, 0.0])
@pytest.mark.parametrize("weight", [0.0, 0.05, 2.0])
def test_turns_reach_the_solvers_optimum(weight, limit_mw, monkeypatch):
    monkeypatch.setattr(turns, "_MOST_PASSES", 5000)
    for seed in range(5):
        rng = np.random.default_rng(seed)
        (pool, start), query = random_pool(rng, limit_mw), random_query(rng, weight)
        answer = Turns(pool).answer(query, start, 0.0)
        miss = answer.power_mw - query.target_mw
        found = answer.cost + query.price @ answer.power_mw + weight / 2 * miss @ miss
        best = optimum(pool, query.price, query.target_mw, weight)
        assert found == pytest.approx(best, rel=1e-7), seed


@pytest.mark.parametrize("limit_mw", [np.inf, 2.0])
@pytest.mark.parametrize(
    ("kind", "profiles"), [(KernelAnswers, 1), (SolverAnswers, 1), (SolverAnswers, 2)]
)
def test_a_bound_is_never_above_the_optimum(kind, profiles, limit_mw):
    rng = np.random.default_rng(0)
    pool, start = random_pool(rng, limit_mw, 8, profiles)
    answers = kind(pool, start)
    for number in range(12):
        other = rng.normal(0, 1, pool.periods) if number % 3 == 0 else None
        tight = number % 2 == 0
        query = random_query(rng, 0.2, pool.periods, bound_price=other, tight=tight)
        best = optimum(pool, query.price if other is None else other)
        bound = answers.add(query)[1]
        assert bound <= best + 1e-7 * abs(best)
        if np.isinf(limit_mw) and (tight or kind is KernelAnswers):
            assert bound == pytest.approx(best, rel=1e-7)


@pytest.mark.parametrize("kind", [KernelAnswers, SolverAnswers])
def test_plans_that_were_not_kept_are_found_again(kind, monkeypatch):
    rng = np.random.default_rng(1)
    pool, start = random_pool(rng, 2.0, 8)
    answers = kind(pool, start)
    monkeypatch.setattr(answers, "_most" if kind is KernelAnswers else "_KEPT", 3)
    plans = [start, *(answers.add(random_query(rng, 0.2))[0] for _ in range(9))]
    weights = rng.random(10) * (np.arange(10) % 4 != 0)
    expected = sum(share * plan.devices_mw for share, plan in zip(weights, plans, strict=True))
    assert answers.mean(weights) == pytest.approx(expected, abs=1e-12)


def test_memory_does_not_grow_with_rounds_times_devices():
    rng = np.random.default_rng(2)
    pool, start = random_pool(rng, devices=1500)  # smaller pools keep up to 1.6 MB of plans
    answers = KernelAnswers(pool, start)
    tracemalloc.start()
    held = []
    for rounds in (15, 30):
        for _ in range(rounds):
            answers.add(random_query(rng, 0.01))
        gc.collect()  # what is held must not depend on when the collector last ran
        held.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert held[1] - held[0] < start.devices_mw.nbytes


@pytest.mark.parametrize("kernel", [False, True])
@pytest.mark.parametrize(("seed", "rounds"), [(0, 2), (1, 6), (3, 6), (3, 100), (5, 100)])
def test_the_gap_is_proven_in_a_tree_with_limits(seed, rounds, kernel, monkeypatch, request):
    if kernel:
        request.getfixturevalue("always_kernel")
    costs, procure = [], GrowingHulls.procure

    def spy(self, goal):
        solution, prognoses = yield from procure(self, goal)
        costs.append((solution.objective, goal.curvature / 2, self.gap))
        return solution, prognoses

    monkeypatch.setattr(GrowingHulls, "procure", spy)
    keys = {"aggregation.max_rounds": rounds}
    results = flexcosim.study("aggregation", random_tree(seed), overrides=keys)
    [(cost, per_square, gap)], summary = costs, results.summary
    assert cost - gap <= per_square * summary["monolithic_objective"] * (1 + 1e-7)
    assert results.tables["aggregation"].gap[1:].tolist() == pytest.approx(
        [gap] * (len(results.tables["aggregation"]) - 1)
    )
    assert summary["device_violations"] == 0
    if rounds == 100:
        assert summary["unconverged_plans"] == 0
        assert summary["objective_gap"] < 1e-4
        assert results.tables["aggregation"].aggregation_error.max() < 1e-8
        assert results.tables["violations"].empty


@pytest.mark.parametrize("seed", range(3))
def test_inner_is_as_good_by_the_kernel(seed, request):
    by_solver = flexcosim.study("aggregation", random_tree(seed), method="inner")
    request.getfixturevalue("always_kernel")
    by_kernel = flexcosim.study("aggregation", random_tree(seed), method="inner")
    assert by_kernel.summary["value_share"] > by_solver.summary["value_share"] - 0.01
    assert by_kernel.tables["violations"].empty
    assert by_kernel.tables["aggregation"].gap.isna().all()


def test_one_pass_for_each_rung_is_enough_for_many_devices(monkeypatch):
    scenario = one_aggregator(48)
    scenario["aggregation"] = {"base_flow_mw": np.random.default_rng(0).normal(0, 9, 48).tolist()}
    sizes = {"power_mw": {"uniform": [0.03, 0.3]}, "capacity_mwh": {"uniform": [0.2, 1.6]}}
    scenario["aggregators"] += [
        {"name": "a", "parent": "agg", "batteries": [sizes | {"count": 50}]}
    ]
    by_kernel = flexcosim.study("aggregation", scenario, method="inner").summary
    monkeypatch.setattr(turns, "_LEAST_SIZE", np.inf)
    by_solver = flexcosim.study("aggregation", scenario, method="inner").summary
    assert by_kernel["value_share"] > by_solver["value_share"] - 0.005


@pytest.mark.usefixtures("always_kernel")
def test_a_parents_own_devices_answer_like_a_child_but_not_over_the_bus():
    batteries = [{"power_mw": 1, "capacity_mwh": 4}]
    scenario = one_aggregator(2)
    scenario["aggregation"] = {"base_flow_mw": [4, -4]}
    scenario["aggregators"] += [
        {"name": "middle", "parent": "agg", "batteries": batteries, "max_export_mw": 1.5},
        {"name": "leaf", "parent": "middle", "batteries": batteries},
    ]
    tables = flexcosim.study("aggregation", scenario).tables
    assert tables["flow"].delivered_mw.tolist() == pytest.approx([2.5, -2], abs=1e-3)
    assert "" not in set(tables["messages"].recipient)


@pytest.mark.usefixtures("always_kernel")
def test_by_the_kernel_too_a_plan_that_burns_is_flagged_and_can_be_followed():
    scenario = one_aggregator(24)
    scenario["aggregation"] = {"base_flow_mw": (np.sin(np.arange(24) / 2) - 1).tolist()}
    for size in (1, 2):
        battery = {"power_mw": 1, "capacity_mwh": size, "efficiency": 0.9}
        scenario["aggregators"] += [{"name": f"a{size}", "parent": "agg", "batteries": [battery]}]
    summary = flexcosim.study("aggregation", scenario).summary
    assert summary["unconverged_plans"] == 1
    assert summary["aggregation_error"] < 1e-8
    assert summary["objective"] < 1.05 * summary["monolithic_objective"]


def test_a_small_battery_that_burns_is_flagged_beside_a_large_one_that_does_not():
    """Its miss is under 1% of the child's range, but the plan is still not the optimum."""
    scenario = one_aggregator(24)
    scenario["aggregation"] = {"base_flow_mw": (np.sin(np.arange(24) / 2) - 1).tolist()}
    scenario["aggregation"]["tolerance"] = 1e-5
    small = {"power_mw": 0.01, "capacity_mwh": 0.01, "efficiency": 0.8}
    large = {"power_mw": 2, "capacity_mwh": 1, "efficiency": 1}
    scenario["aggregators"] += [{"name": "a", "parent": "agg", "batteries": [small, large]}]
    summary = flexcosim.study("aggregation", scenario).summary
    assert summary["objective"] > (1 + 2e-5) * summary["monolithic_bound"]
    assert summary["unconverged_plans"] == 1
