"""Markups, strategies with memory and the learning environment, against hand calculations."""

import pickle
import sys
from dataclasses import asdict

import numpy as np
import pandas as pd
import pytest
from pettingzoo.test import parallel_api_test

import flexcosim
from day_cases import hourly, lossless_feeder
from flexcosim import InputError, RunError, Simulation
from flexcosim.extend import Markup, Strategy, register
from support import blocks

pytestmark = pytest.mark.filterwarnings("ignore:.*Box.*precision")


def sellers(periods=1, need_mw=2.5, **tables):
    """1 MW each from a battery, a DSO's unit at 60 and a Genco at 70. The rest costs 100."""
    gencos = [
        {"name": "dear", "bus": 1, "max_mw": 50, "bid": 100, "down_bid": 0},
        {"name": "genco", "bus": 1, "max_mw": 1, "output_mw": 0, "bid": 70},
    ]
    unit = {"bus": 2, "max_mw": 1, "output_mw": 0, "bid": 60}
    battery = {"power_mw": 1, "capacity_mwh": 40, "wear_cost": 2}
    store = {"name": "store", "parent": "dso", "bus": 2, "batteries": [battery]}
    tables = {"dsos": [lossless_feeder(generators=[unit])], "aggregators": [store]} | tables
    scenario = hourly(periods, gencos, "2024-01-02T22:00:00", 10, **tables)
    return scenario | {"market": {"need_mw": {"2": need_mw}}, "forecasts": {"lookahead_hours": 0}}


def one_ptu(scenario, scheme="admm", overrides=None, **markups):
    simulation = Simulation(scenario, scheme=scheme, overrides=overrides)
    for name, markup in markups.items():
        simulation.party(name).bid(markup)
    simulation.step()
    return {party.name: party.observation for party in simulation.agents}, simulation.results()


@pytest.mark.parametrize("settlement", ["clearing-price", "bid"])
def test_a_marginal_genco_is_paid_its_markup_and_the_system_spends_no_more(settlement):
    scenario, keys = (
        sellers(need_mw=0.5, dsos=[], aggregators=[]),
        {"market.settlement": settlement},
    )
    _, truthful = one_ptu(scenario, overrides=keys)
    seen, marked = one_ptu(scenario, overrides=keys, genco=20)
    assert (seen["genco"].price, seen["genco"].award_mw) == pytest.approx((90, 0.5))
    assert (seen["genco"].profit, seen["genco"].market_profit) == pytest.approx((10, 10))
    assert marked.summary["system_cost"] == pytest.approx(truthful.summary["system_cost"])
    seen, greedy = one_ptu(scenario, overrides=keys, genco=40)
    assert (seen["genco"].award_mw, seen["genco"].profit) == pytest.approx((0, 0))
    lost = greedy.summary["system_cost"] - truthful.summary["system_cost"]
    assert lost == pytest.approx(0.5 * (100 - 70))


@pytest.mark.parametrize("scheme", ["admm", "monolithic", "hierarchical", "local-first"])
def test_a_dso_sets_the_price_with_its_markup_until_a_genco_is_cheaper(scheme):
    scenario = sellers(need_mw=0.5, aggregators=[])
    seen, results = one_ptu(scenario, scheme, dso=Markup(up=6))
    assert (seen["dso"].price, seen["dso"].award_mw) == pytest.approx((66, 0.5), abs=0.01)
    assert (seen["dso"].profit, seen["dso"].market_profit) == pytest.approx((3, 3), abs=0.01)
    assert results.summary["system_cost"] == pytest.approx(1000 + 30, abs=0.01)
    seen, _ = one_ptu(scenario, scheme, dso=15)
    assert (seen["dso"].award_mw, seen["genco"].award_mw) == pytest.approx((0, 0.5), abs=2e-3)


def test_a_dsos_strategy_does_not_reach_the_substations_of_its_households():
    battery = {"power_mw": 1, "capacity_mwh": 40, "wear_cost": 2}
    markup = {"name": "fixed", "parameters": {"up": 5}}
    dso = lossless_feeder(households=[{"buses": [2], "batteries": [battery]}], strategy=markup)
    scenario = sellers(need_mw=0.5, dsos=[dso], aggregators=[])
    truthful, _ = one_ptu(scenario, overrides={"dsos.dso.strategy": {"name": "truthful"}})
    seen, results = one_ptu(scenario)
    assert "dso-bus2" in seen
    assert results.tables["strategies"].party.tolist() == ["dso"]
    assert seen["dso"].award_mw == pytest.approx(0.5, abs=0.01)
    assert seen["dso"].price == pytest.approx(truthful["dso"].price + 5, abs=0.05)


def test_an_aggregator_is_paid_as_it_bids():
    (truthful, before), (seen, after) = one_ptu(sellers()), one_ptu(sellers(), store=5)
    assert seen["store"].award_mw == pytest.approx(1, abs=1e-3)
    for name, gain in (("store", 5), ("dso", -5)):
        for profit in ("profit", "market_profit"):
            change = getattr(seen[name], profit) - getattr(truthful[name], profit)
            assert change == pytest.approx(gain, abs=0.05)
    assert after.summary["system_cost"] == pytest.approx(before.summary["system_cost"], abs=0.05)
    assert one_ptu(sellers(), store=200)[0]["store"].award_mw == pytest.approx(0, abs=1e-3)


class DayAhead(Strategy):
    def __init__(self, markup):
        self.markup = markup

    def bid_day_ahead(self, seen, energy_price):
        return np.full(energy_price.size, self.markup)


def test_a_day_ahead_markup_sets_the_cleared_price_and_is_no_cost():
    register("strategy", "day", DayAhead)
    gencos = [{"name": "cheap", "bus": 1, "max_mw": 20, "bid": 20}]
    gencos += [{"bus": 1, "max_mw": 20, "bid": 80}]
    scenario = hourly(2, gencos, load_mw=5) | {"prices": {"energy": 50, "day_ahead": "cleared"}}
    for markup, profit, cost in ((30, 150, 200), (70, 0, 800)):
        keys = {"tso.gencos.cheap.strategy": {"name": "day", "parameters": {"markup": markup}}}
        results = flexcosim.run(scenario, overrides=keys)
        assert results.tables["strategies"].profit.tolist() == pytest.approx([profit] * 2)
        assert results.summary["system_cost"] == pytest.approx(cost)


@pytest.mark.parametrize("floor", ["output_mw", "min_mw"])
def test_what_a_genco_must_produce_earns_no_markup(floor):
    register("strategy", "day", DayAhead)
    greedy = {"name": "day", "parameters": {"markup": 1000}}
    gencos = [{"bus": 1, "max_mw": 9, floor: 5, "bid": 30, "strategy": greedy}]
    results = flexcosim.run(hourly(1, [*gencos, {"bus": 1, "max_mw": 20, "bid": 50}], load_mw=8))
    assert results.tables["strategies"].profit.tolist() == pytest.approx([5 * (50 - 30)])


def test_a_day_ahead_markup_keeps_a_battery_out_of_a_small_spread():
    register("strategy", "day", DayAhead)
    scenario = sellers(2, 0) | {"prices": {"energy": [40, 60]}}
    scenario["aggregators"][0]["batteries"][0]["return_to_start"] = True
    for markup, moved in ((5, 1), (10, 0)):  # the spread of 20 pays wear and markup twice
        keys = {"aggregators.store.strategy": {"name": "day", "parameters": {"markup": markup}}}
        planned = flexcosim.run(scenario, overrides=keys).tables["aggregators"].scheduled_mw
        assert planned.tolist() == pytest.approx([moved, -moved], abs=1e-3)
    with pytest.raises(RunError, match="dso gave a day-ahead markup"):
        flexcosim.run(scenario, overrides={"dsos.dso.strategy": keys["aggregators.store.strategy"]})


def learning(rivals, periods):
    """15 MW are needed. Each seller has 10, and the learner's are the cheapest."""
    learner = {"name": "learner", "parameters": {"highest": 80, "levels": 5, "patience": 10}}
    gencos = [{"bus": 1, "max_mw": 10, "output_mw": 0, "bid": 50 + n} for n in range(1 + rivals)]
    gencos[0] |= {"name": "me", "strategy": learner}
    scenario = hourly(periods, [*gencos, {"bus": 1, "max_mw": 99, "bid": 150}])
    return scenario | {"market": {"scheme": "tso-only", "need_mw": {"2": 15}}}


@pytest.mark.parametrize("seed", range(3))
def test_a_pivotal_seller_learns_to_mark_up_and_one_among_many_does_not(seed):
    pivotal, small = (
        flexcosim.run(learning(rivals, 48), seed=seed).tables["strategies"][-15:]
        for rivals in (1, 7)
    )
    assert (pivotal.markup_up.median(), pivotal.profit.median()) == pytest.approx((80, 5 * 80))
    assert (small.markup_up.median(), small.profit.median()) == pytest.approx((0, 10 * 1))


def test_a_resumed_strategy_remembers_and_one_that_cannot_is_refused(tmp_path):
    def interrupted(scenario, out):
        with Simulation(scenario, out=out) as simulation:
            for _ in range(25):
                simulation.step()
        return flexcosim.run(scenario, out=out, resume=True)

    scenario = learning(1, 32)
    resumed, whole = interrupted(scenario, tmp_path / "a"), flexcosim.run(scenario)
    pd.testing.assert_frame_equal(resumed.tables["strategies"], whole.tables["strategies"])

    class Unseeded(Strategy):
        calls = iter(range(999))

        def bid(self, seen):
            return next(self.calls)

    register("strategy", "learner", Unseeded)  # a user's own keeps a name that we took later
    scenario["tso"]["gencos"][0]["strategy"] = {"name": "learner"}
    with pytest.raises(InputError, match="now bids otherwise"):
        interrupted(scenario, tmp_path / "b")


def test_an_observation_holds_nothing_of_another_party():
    """Rivals' secrets change, but not the price or the player's award. So nothing may show."""
    secrets = {
        "dsos.dso.generators.0.bid": 55,
        "aggregators.store.batteries.0.wear_cost": 1,
        "aggregators.store.batteries.0.capacity_mwh": 30,
        "tso.gencos.dear.max_mw": 70,
    }
    (plain, _), (other, _) = (one_ptu(sellers(), "monolithic", keys) for keys in ({}, secrets))
    assert plain["genco"].award_mw == pytest.approx(0.5, abs=1e-3)
    mine, again = (asdict(seen["genco"]) | {"time": 0} for seen in (plain, other))
    assert mine == pytest.approx(again, abs=1e-3)
    assert other["dso"].profit > plain["dso"].profit + 4


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"dsos.dso.strategy": {"name": "markup", "parameters": {"factor": 2}}}, "of Strategy"),
        ({"tso.gencos.genco.strategy": {"name": "learner"}}, r"gencos\[1\].*'highest'"),
        (
            {
                "dsos.dso.strategy": {
                    "name": "learner",
                    "parameters": {"highest": 1, "levels": 10**10},
                }
            },
            r"dsos\[0\].strategy.parameters .* from 2 to 1,000,000",
        ),
        ({"dsos.dso.strategy": {"name": "fixed", "parameters": {"up": -1}}}, "less than 0"),
        ({"dsos.dso.strategy": {"name": "fixed", "parameters": {"up": "1"}}}, "one number"),
        (
            {"aggregators.store.strategy": {"name": "fixed"}, "protections.epsilon": 1},
            "privacy budget",
        ),
    ],
)
def test_a_strategy_that_cannot_be_honoured_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        Simulation(sellers(), overrides=keys)


def test_only_a_seller_in_a_run_can_bid():
    with pytest.raises(InputError, match="only a Genco"):
        Simulation(sellers()).party("tso").bid(1)
    with pytest.raises(InputError, match="finite"):
        Simulation(sellers()).party("dso").bid(np.nan)
    with pytest.raises(InputError, match="one planner"):
        Simulation(sellers(), scheme="ideal").party("dso").bid(1)
    with pytest.raises(InputError, match="only `run` settles"):
        flexcosim.study("market", learning(1, 1))


def test_the_environment_passes_pettingzoos_test_and_rewards_profit():
    env = flexcosim.parallel_env(sellers(3), ["genco", "dso", "store"], highest_markup=25)
    parallel_api_test(pickle.loads(pickle.dumps(env)))
    env.reset(seed=4)
    actions = {"genco": [20, 0], "dso": [0, 0], "store": [0, 0]}
    seen, rewards, _, truncated, _ = env.step(actions)
    assert rewards["genco"] == pytest.approx(10, abs=0.05)
    assert seen["genco"][env.observation_names.index("price")] == pytest.approx(90, abs=0.05)
    assert env.observation_space("genco").contains(seen["genco"])
    assert not any(truncated.values())
    assert env.simulation.results().manifest["seed"] == 4
    for wrong, message in (({"genco": [30, 0]}, "from 0 to 25"), ({"dear": [0, 0]}, "players are")):
        with pytest.raises(InputError, match=message):
            env.step(actions | wrong)


def test_copies_of_an_environment_share_no_episode_and_each_repeats_its_own():
    env = flexcosim.parallel_env(sellers(dsos=[], aggregators=[]), ["genco"], seed=1)

    def episodes(*seeds):
        return [env.reset(seed) and env.simulation.system.scenario.seed for seed in seeds]

    first, second = episodes(None, None, None), episodes(2, None, None)
    assert (first[0], second[0], env.np_random_seed) == (1, 2, 2)
    assert len({*first, *second}) == 6
    assert episodes(1, None, None) == first
    env.np_random = np.random.default_rng(2)
    assert episodes(None) == [second[1]]


def test_the_environment_names_its_extra(monkeypatch):
    monkeypatch.delitem(sys.modules, "flexcosim.sims.experiments.environment", raising=False)
    monkeypatch.setitem(sys.modules, "pettingzoo", None)
    with pytest.raises(InputError, match='extra "learning"'):
        flexcosim.parallel_env(sellers(), ["genco"])


def test_the_manuals_examples_run():
    *_, stepping = blocks("docs/extending.md", "python")
    for code in (*blocks("docs/strategies.md", "python"), stepping):
        assert len(code.splitlines()) < 40
        exec(code, {"print": (printed := []).append})
        assert printed
