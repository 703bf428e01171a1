"""The compiled kernel, held to the general solver on random envelopes."""

import os
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import flexcosim
from flexcosim.agents.devices.compiled import CompiledStores, TotalCost
from flexcosim.agents.devices.envelope import Stores, make_envelope
from flexcosim.agents.devices.marginals import marginal_gains
from flexcosim.agents.devices.model import DeviceModel
from flexcosim.agents.solving.backends import Infeasible
from flexcosim.agents.solving.solver import Solver
from random_stores import random_envelope


def model_of(envelope, end_price=0.0):
    return DeviceModel(Stores.of(envelope, 0.5, envelope.baseline_mw.shape[1]), 1, end_price)


def by_solver(model, price, weight=0.0, target=0.0):
    problem = model.problem.copy()
    problem.cost[problem["power"]] = price - weight * target
    problem.curvature[problem["power"]] = weight
    solution = Solver(problem, "the check").solve()
    return solution["power"], solution.objective


def by_kernel(model, price, weight=0.0, target=0.0):
    plan = model.baseline_mw.copy()
    stores = CompiledStores(model, "the plan")
    total, cost = stores.take_turns(TotalCost(price, target, weight), plan, plan.sum(axis=0))
    return plan, cost + (price - weight * target + weight / 2 * total) @ total


@pytest.mark.parametrize("weight", [0.0, 1e-9, 0.3, 20.0])
def test_one_device_answers_as_the_solver_does(weight):
    for seed in range(120):
        rng = np.random.default_rng(seed)
        periods = rng.choice([1, 2, 7, 24])
        model = model_of(random_envelope(rng, 1, periods), rng.choice([0, 1.5, -1]))
        # Rounded prices make ties, and negative ones make lossy batteries burn.
        price = rng.normal(rng.choice([-1, 1]), 2, periods).round(rng.choice([0, 6]))
        if seed % 3 == 0:
            model = model.with_directions(model.baseline_mw, price)
        target = rng.normal(0, 1, periods)
        plan, found = by_kernel(model, price, weight, target)
        power, optimum = by_solver(model, price, weight if weight > 1e-6 else 0.0, target)
        assert found == pytest.approx(optimum, rel=1e-7, abs=1e-7), seed
        if weight > 1:
            assert plan[0] == pytest.approx(power, abs=1e-4), seed
        if not (model.directed or model.stores).has_modes.any():
            assert model.can_follow(plan), seed
            rest = (price - weight * target + weight / 2 * plan[0]) @ plan[0]
            assert model.cost(plan) + rest == pytest.approx(found, abs=1e-9), seed


@pytest.mark.parametrize("seed", range(5))
def test_one_linear_pass_finds_a_fleets_least_cost(seed):
    rng = np.random.default_rng(seed)
    model, price = model_of(random_envelope(rng, 30, 24), 1.0), rng.normal(0.5, 2, 24)
    least = CompiledStores(model, "the plan").least_cost(price)
    assert least == pytest.approx(by_solver(model, price)[1], rel=1e-9)


@pytest.mark.parametrize(
    "fields",
    [
        pytest.param({"min_mwh": 0.0, "max_mwh": 0.0}, id="no room"),
        pytest.param({"min_mwh": 0.0, "max_mwh": 0.0, "charge_efficiency": 0.8}, id="only burns"),
        pytest.param({"min_mw": 0.4, "max_mw": 0.4, "baseline_mw": 0.4}, id="fixed power"),
        pytest.param({"min_mw": 0.0, "max_mw": 0.0, "min_mwh": 0.0, "max_mwh": 5.0}, id="away"),
        pytest.param({"min_mwh": -1e3, "max_mwh": 1e3}, id="never full"),
        pytest.param({"min_mw": 0.0, "max_mwh": 0.4, "retention": 0.01}, id="leaks fast"),
    ],
)
def test_edge_cases(fields):
    model = model_of(make_envelope(1, 200, **{"min_mw": -1.0, "max_mw": 1.0} | fields))
    price = np.random.default_rng(0).normal(0, 1, 200)
    for weight in (0.0, 1.0):
        found, optimum = (by(model, price, weight)[1] for by in (by_kernel, by_solver))
        assert found == pytest.approx(optimum, rel=1e-7, abs=1e-7)


def test_a_need_out_of_reach_is_an_error():
    model = model_of(make_envelope(2, 3, min_mw=0.0, max_mw=1.0, min_mwh=np.array([0, 0, 1.6])))
    with pytest.raises(Infeasible, match="the plan has no solution"):
        by_kernel(model, np.ones(3))


def test_reserve_is_refused():
    model = model_of(make_envelope(1, 3, min_mw=0.0, max_mw=1.0))
    with pytest.raises(ValueError, match="no reserve"):
        CompiledStores(replace(model, profiles=2), "the plan")


def test_results_do_not_depend_on_the_threads(monkeypatch):
    rng = np.random.default_rng(0)
    model, price = model_of(random_envelope(rng, 1100, 12)), rng.normal(0, 1, 12)
    found = []
    for threads in ("1", "2", "3"):
        monkeypatch.setenv("OMP_NUM_THREADS", threads)
        plan, cost = by_kernel(model, price, 0.01)
        found.append((plan.tobytes(), cost))
    assert len(set(found)) == 1


def test_the_kernel_is_not_compiled_for_a_small_pool():
    keys = {"time.periods": 4, "aggregation.samples": 2, "aggregation.split.capacity_mwh": [1]}
    code = f"import flexcosim, sys; flexcosim.study('aggregation', 'offergeld', overrides={keys})"
    code += "; from flexcosim.agents.devices import kernel"
    code += "; assert {len(f.overloads) for f in vars(kernel).values()"
    code += " if hasattr(f, 'overloads')} == {0}"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("has_home", [True, False])
def test_a_read_only_install_caches_elsewhere_or_says_so(tmp_path, has_home):
    """A file in the place of each folder bars writing, even to root."""
    shutil.copy(Path(flexcosim.agents.devices.__file__).with_name("kernel.py"), tmp_path)
    (tmp_path / "__pycache__").touch()
    home = tmp_path / "home"
    home.mkdir() if has_home else home.touch()
    env = os.environ | {"HOME": str(home), "XDG_CACHE_HOME": str(home), "NUMBA_CACHE_DIR": ""}
    code = "import kernel; print(kernel.take_turns.stats.cache_path)"
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, env=env, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.startswith(str(home)) == has_home
    assert ("NUMBA_CACHE_DIR" in done.stderr) != has_home


def test_marginal_gains_make_the_plan_best_for_both_owner_and_buyer():
    """That is what makes them dual prices. The other plans are the solver's, at other prices."""
    for seed in range(210, 250):
        rng = np.random.default_rng(seed)
        model, prices = model_of(random_envelope(rng, 1, 8), 1.0), rng.uniform(0.5, 6, (8, 8))
        stores, price = model.stores, prices[0]
        plans = [by_kernel(model, price)[0], *(by_solver(model, p)[0][None] for p in prices)]
        if not all(model.can_follow(plan) for plan in plans):
            continue
        of_power, of_energy = marginal_gains(stores, plans[0], price, 1.0)
        paid = np.array([(of_power * x + of_energy * stores.trajectory(x)).sum() for x in plans])
        for cost in ([model.cost(x) for x in plans] - paid, [price @ x[0] for x in plans] + paid):
            assert cost[0] <= cost.min() + 1e-5, seed
