"""Stepping a simulation, looking into it, and changing it on the way."""

import gc
import re
import subprocess
import sys
import weakref

import mesa
import numpy as np
import pandas as pd
import pytest

import flexcosim
from flexcosim import InputError, Simulation
from support import bare_system, every_stage


def assert_same_tables(found, wanted, but=()):
    assert set(found.tables) - set(but) == set(wanted.tables) - set(but)
    for name in set(wanted.tables) - set(but):
        pd.testing.assert_frame_equal(found.tables[name], wanted.tables[name], check_exact=True)


@pytest.fixture(scope="module")
def stepped():
    """Over a midnight, with a look at everything after each step."""
    scenario = every_stage(5) | {"forecasts": {"lookahead_hours": 1}}
    simulation, partial = Simulation(scenario), []
    while simulation.running:
        simulation.step()
        partial.append(simulation.results().summary)
        assert simulation.table("market").ptu.tolist() == list(range(1, simulation.ptu))
    return scenario, simulation, partial


def test_stepping_and_looking_gives_the_results_of_run(stepped):
    scenario, simulation, partial = stepped
    whole = flexcosim.run(scenario)
    assert simulation.results().summary == whole.summary
    assert_same_tables(simulation.results(), whole)
    so_far = whole.tables["system_costs"].groupby("ptu").cost.sum().cumsum()
    assert [summary["system_cost"] for summary in partial] == pytest.approx(so_far.tolist())
    assert ["unfinished" in summary for summary in partial] == [True] * 4 + [False]


def test_the_parties_are_mesa_agents_by_name_and_role(stepped):
    _, simulation, _ = stepped
    assert isinstance(simulation, mesa.Model)
    assert simulation.steps == 5
    by_role = {role: group.get("name") for role, group in simulation.agents.groupby("role")}
    assert by_role == {
        "tso": ["tso"],
        "market operator": ["market"],
        "dso": ["north", "south"],
        "aggregator": ["top", "left", "right", "lone"],
        "prosumers": ["homes"],
        "genco": ["big"],
    }
    with pytest.raises(InputError, match='mean "north"'):
        simulation.party("nort")


def test_the_collector_agrees_with_the_tables(stepped):
    _, simulation, _ = stepped
    tables, collected = simulation.results().tables, simulation.datacollector
    model = collected.get_model_vars_dataframe()[1:]
    assert model.market_price.tolist() == tables["market"].clearing_price.tolist()
    assert model.time.tolist() == tables["market"].time.tolist()
    assert model.system_cost.sum() == pytest.approx(simulation.results().summary["system_cost"])
    agents = collected.get_agent_vars_dataframe()
    north = tables["dsos"].query("dso == 'north'")
    assert agents.query("name == 'north'").power_mw.tolist()[1:] == north.import_mw.tolist()


def test_profits_add_up_to_what_the_system_spends(stepped):
    """Payments cancel, so only true costs and the accounts of non-parties are left."""
    _, simulation, _ = stepped
    tables = simulation.results().tables
    profit = simulation.datacollector.get_agent_vars_dataframe().profit.sum()
    accounts = tables["accounts"]
    others = accounts[~accounts.account.isin(simulation.agents.get("name"))].balance.sum()
    costs = tables["system_costs"]
    spent = costs.query("part not in ['owners', 'stored_energy']").cost.sum()
    # An aggregator values what it stores at the day's mean price, and the system at a later one.
    stored = costs.query("part == 'stored_energy'").set_index("ptu").cost
    day = tables["market"].time.dt.tz_convert(simulation.system.horizon.zone).dt.date
    known = tables["market"].set_index("ptu").energy_price.groupby(day.to_numpy()).transform("mean")
    spent += (stored * known).sum() / simulation.system.end_price
    assert profit + others == pytest.approx(-spent, abs=1e-5)


def two_evenings(**tables):
    scenario = bare_system(6, **tables)
    scenario["time"] |= {"start": "2024-01-02T21:00:00", "ptu_minutes": 60}
    return scenario


def test_a_row_of_mesas_batch_run_describes_one_ptu():
    scenario = two_evenings(market={"need_mw": {"2": [1, 2, 3, 4, 5, 6]}})
    rows = mesa.batch_run(
        Simulation, {"scenario": [scenario]}, data_collection_period=1, display_progress=False
    )
    own = pd.DataFrame(rows).query("name == 'big' and ptu > 0")
    assert len(own) >= 5
    assert own.award_mw.tolist() == pytest.approx(own.ptu.tolist())


def drawn(**choices):
    """The seed and the cost of each run of `batch_run`."""
    scenario = two_evenings()
    scenario["tso"]["load_error"] = 0.1
    parameters = {"scenario": [scenario], **choices.pop("parameters", {})}
    rows = pd.DataFrame(mesa.batch_run(Simulation, parameters, display_progress=False, **choices))
    return rows.query("name == 'big'").set_index("seed").system_cost


def test_batch_run_gives_each_seed_its_own_run():
    costs = drawn(parameters={"seed": [1, 2]})
    assert (list(costs.index), costs.nunique()) == ([1, 2], 2)
    given = {"rng": [1, 2, None, None]}
    again = drawn(**given) if hasattr(mesa.Model, "run_until") else drawn(parameters=given)
    pd.testing.assert_series_equal(again.iloc[:2], costs)
    assert again.index.nunique() == 4


def test_only_rng_draws_a_seed():
    def seed(**given):
        return Simulation(two_evenings(seed=9), **given).system.scenario.seed

    assert seed() == seed(seed=None) == 9
    assert seed(rng=None, overrides={"seed": 3}) == seed(rng=np.int64(3)) == 3
    assert seed(rng=np.random.default_rng(1)) == seed(rng=np.random.default_rng(1)) != 9
    with pytest.raises(InputError, match="both a seed and rng"):
        seed(seed=1, rng=2)
    with pytest.raises(TypeError, match="sead"):
        seed(sead=1)


def clock(simulation):
    """Mesa 3.3 has no `time`."""
    return {simulation.steps, getattr(simulation, "time", simulation.steps)}


def test_mesas_clock_counts_ptus_after_a_resume_and_stops_at_the_end(tmp_path):
    class Noting(Simulation):
        def step(self):
            seen.append((self.ptu, *clock(self)))
            super().step()

    seen = []
    with Simulation(two_evenings(), out=tmp_path / "run") as cut:
        for _ in range(4):
            cut.step()
    resumed = Noting(two_evenings(), out=tmp_path / "run", resume=True)
    assert clock(resumed) == {3}
    resumed.run_model()
    with pytest.raises(InputError, match="has ended"):
        resumed.step()
    assert (seen, clock(resumed)) == ([(4, 4), (5, 5), (6, 6)], {6})


@pytest.mark.skipif(not hasattr(mesa.Model, "run_until"), reason="it came with Mesa 3.5")
def test_run_until_and_run_for_stop_at_the_last_ptu():
    for method in ("run_until", "run_for"):
        simulation = Simulation(two_evenings())
        getattr(simulation, method)(2)
        assert simulation.ptu == 3
        getattr(simulation, method)(100)
        assert (clock(simulation), simulation.results().summary["ptus"]) == ({6}, 6)
        with pytest.raises(InputError, match="has ended"):
            getattr(simulation, method)(100)


def test_a_step_after_an_error_is_refused():
    simulation = Simulation("jiang", overrides={"dsos.adn1.load_profile": 20})
    with pytest.raises(flexcosim.RunError):
        simulation.step()
    with pytest.raises(InputError, match="has ended"):
        simulation.step()


IMPORTING = """
import multiprocessing, flexcosim
flexcosim.run, flexcosim.sweep
import flexcosim.extend
from pyomo.common.dependencies.scipy.stats import norm
print(multiprocessing.get_start_method(allow_none=True), norm.cdf(0))
"""


def test_importing_leaves_the_start_method_and_scipy_as_they_were():
    assert subprocess.check_output([sys.executable, "-c", IMPORTING], text=True) == "None 0.5\n"


def test_results_before_the_end_have_a_report(tmp_path):
    simulation = Simulation(two_evenings())
    for _ in range(4):
        simulation.step()
    assert "4 time steps" in re.sub(
        "<.*?>", "", simulation.results().report(tmp_path / "r.html").read_text("utf-8")[:200_000]
    )


def test_a_resumed_party_observes_the_last_ptu_before_midnight(tmp_path):
    with Simulation(two_evenings(), out=tmp_path / "run") as cut:
        for _ in range(3):
            cut.step()
    resumed = Simulation(two_evenings(), out=tmp_path / "run", resume=True)
    assert resumed.party("big").observation == cut.party("big").observation
    assert (resumed.steps, resumed.party("big").observation.profit) == (3, pytest.approx(100))


def test_a_need_that_is_set_on_the_way_acts_as_one_in_the_scenario():
    simulation = Simulation(two_evenings())
    simulation.step()
    simulation.change({"market.need_mw": {"2": 4}})
    simulation.run_model()
    planned = flexcosim.run(two_evenings(market={"need_mw": {"2": [0, 4, 4, 4, 4, 4]}}))
    assert_same_tables(simulation.results(), planned, but=["changes"])
    assert simulation.table("changes")[["ptu", "key"]].values.tolist() == [[2, "market.need_mw"]]
    with pytest.raises(InputError, match="not changed on the way"):
        flexcosim.audit(simulation.results())


def test_what_was_traded_today_stands_until_midnight():
    simulation = Simulation(two_evenings())
    simulation.step()
    simulation.change({"tso.load_profile": 1.5, "prices.energy": 90, "tso.gencos.0.bid": 70})
    simulation.run_model()
    market = simulation.table("market")
    assert market.need_mw.tolist() == pytest.approx([0, 5, 5, 0, 0, 0])  # half of 10 MW
    assert market.energy_price.tolist() == [60] * 3 + [90] * 3
    assert market.price[1:3].tolist() == pytest.approx([50, 50])
    by_ptu = simulation.table("system_costs").groupby("ptu").cost.sum()
    assert by_ptu.tolist() == pytest.approx([500, 750, 750, 1050, 1050, 1050])


def test_a_change_that_is_refused_leaves_the_run_as_it_was():
    simulation = Simulation(two_evenings())
    for _ in range(4):
        simulation.step()
    for keys, message in [
        ({"market.need_mw": {"2": 4}, "seed": 2}, "seed cannot change"),
        ({"prices.energy": 90}, "last day"),
        ({"market.need_mw": {"9": 4}}, "buses 1 to 2"),
        ({"tso.load_profile": [1, 2]}, "2 values, but the horizon has 6"),
        ({"prices.imbalance": 80}, "not come or go"),
    ]:
        with pytest.raises(InputError, match=message):
            simulation.change(keys)
    simulation.run_model()
    assert_same_tables(simulation.results(), flexcosim.run(two_evenings()))
    with pytest.raises(InputError, match="has ended"):
        simulation.step()


def test_the_twin_without_faults_meets_the_same_changes():
    simulation = Simulation(
        two_evenings(faults={"silences": [{"party": "market", "start": 3, "ptus": 1}]})
    )
    simulation.step()
    simulation.change({"market.need_mw": {"2": 4}})
    simulation.run_model()
    assert simulation.results().summary["fallbacks"] > 0
    assert simulation.results().summary["fault_cost"] == pytest.approx(0, abs=1e-6)


def test_results_are_saved_by_the_last_step_and_a_changed_run_does_not_resume(tmp_path):
    with Simulation(two_evenings(), out=tmp_path / "cut") as cut:
        with pytest.raises(InputError, match="taken no step"):
            cut.results()
        cut.change({"tso.load_profile": 2})
        for _ in range(4):
            cut.step()
    with pytest.raises(InputError, match="stopped before its end"):
        cut.results()
    with pytest.raises(InputError, match="changed by hand"):
        Simulation(two_evenings(), out=tmp_path / "cut", resume=True)
    whole = Simulation(two_evenings(), out=tmp_path / "whole")
    whole.run_model()
    assert flexcosim.load_results(tmp_path / "whole").summary == whole.results().summary
    watched = weakref.ref(whole)
    del whole
    gc.collect()
    assert watched() is None
