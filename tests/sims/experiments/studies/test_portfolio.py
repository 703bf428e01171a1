"""`study portfolio` against hand calculations, an independent model and the paper's figures."""

import re
import tomllib
from datetime import time

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import LinearConstraint, linprog, milp

import flexcosim
from flexcosim.agents.fsp.assessment import purchase_profile
from flexcosim.agents.fsp.minkowski import minkowski_sum
from fsp_cases import one_fsp, random_fsp, study, unserved, zone
from support import ROOT

BATTERY = {"power_mw": 1, "capacity_mwh": 2}
FUEL_CELL = {"max_mw": 1, "fuel_price": 100}
HEATED = {"electric_boilers": [{"max_mw": 0.5}], "buildings": [zone()]}


def ufe(results, case="base"):
    return np.abs(unserved(results, case)).sum(axis=1)


def test_the_three_resource_example_has_the_papers_ramp_times_and_gap():
    found = minkowski_sum(np.ones((3, 1)), np.array([1.5, 2, 8]), 0.25)
    assert found.bound_mw == pytest.approx([3])
    assert found.summed_minutes == pytest.approx([3.91], abs=0.005)
    assert found.true_minutes == pytest.approx([10])
    assert found.gap_mwh == pytest.approx([0.0636], abs=5e-5)


def test_the_gap_is_the_area_between_the_two_profiles():
    rng, share = np.random.default_rng(0), np.linspace(0, 1, 20001)[:, None, None]
    room, ramp = rng.uniform(0, 2, (4, 6)), rng.uniform(0.1, 3, (4, 1))
    summed = np.minimum(ramp.sum() * share[:, 0], room.sum(axis=0))
    area = np.trapezoid(summed - np.minimum(ramp * share, room).sum(axis=1), share.ravel(), axis=0)
    assert minkowski_sum(room, ramp[:, 0], 0.5).gap_mwh == pytest.approx(0.5 * area, abs=1e-6)


def test_the_study_reports_the_gap_of_its_schedule():
    cells = [FUEL_CELL | {"ramp_mw": ramp} for ramp in (1.5, 2, 8)]
    results = study(one_fsp(2, [[2.5, -0.1]], ptu_minutes=15, fuel_cells=cells))
    assert results.summary["flexibility_gap_mwh"] == pytest.approx(0.0636, abs=5e-5)
    assert results.summary["minkowski_efi"] == 0.5
    assert list(results.tables["fsp_plans"].down_bound_mw) == [0, 0]


def test_a_gaussian_request_has_the_papers_energy_and_yearly_cost():
    rigid = {"loads": [{"capacity_mw": 1, "curtailable": 0}], "request_error_mw": 0.1}
    results = study(one_fsp(96, ptu_minutes=15, **rigid), **{"assessment.scenarios": 400})
    found = results.summary
    assert found["eufe_low_mwh"] < 24 * 0.1 * np.sqrt(2 / np.pi) < found["eufe_high_mwh"]
    assert found["request_mwh"] == pytest.approx(1.92, abs=0.02)
    assert found["eufe_mwh"] == pytest.approx(found["request_mwh"])
    assert found["yearly_cost"] == pytest.approx(found["eufe_mwh"] * 57.06 * 365)
    interval = stats.ttest_1samp(ufe(results) / 4, 0).confidence_interval()
    assert (found["eufe_low_mwh"], found["eufe_high_mwh"]) == pytest.approx(tuple(interval))
    median = results.tables["fsp_distribution"].set_index("share").unserved_mw[0.5]
    assert median == pytest.approx(0.06745, rel=0.03)


def test_requests_can_be_correlated_and_more_scenarios_keep_the_first():
    scenario = one_fsp(24, fuel_cells=[FUEL_CELL], request_error_mw=0.1, request_hours=2)
    few, many = (
        study(scenario, **{"assessment.scenarios": count}).tables["edif"].request_mw.to_numpy()
        for count in (3, 300)
    )
    assert list(many[: few.size]) == list(few)
    many = many.reshape(300, 24)
    assert many.std() == pytest.approx(0.1, rel=0.05)
    assert np.mean(many[:, 1:] * many[:, :-1]) / many.var() == pytest.approx(np.exp(-0.5), abs=0.04)


@pytest.mark.parametrize("foresight", [True, False])
def test_a_battery_serves_soonest_and_the_edif_keeps_the_sign(foresight):
    requests = [[0.8, 0.8, 0.8, -1.5], [-0.5, 0.5, 0, 0]]
    results = study(one_fsp(4, requests, foresight, batteries=[BATTERY]))
    assert unserved(results) == pytest.approx(np.array([[0, 0.6, 0.8, -0.5], [0, 0, 0, 0]]))
    assert results.summary["eufe_mwh"] == pytest.approx(0.95)
    assert results.summary["efi"] == pytest.approx(0.625)
    assert results.summary["worst_ufe_mwh"] == pytest.approx(1.9)


def test_dispatch_without_foresight_does_not_see_the_future():
    scenario = random_fsp(1, periods=12, foresight=False)
    rng = np.random.default_rng(1)
    first, second = rng.normal(0, 0.4, (2, 12))
    second[:6] = first[:6]
    found = unserved(study(scenario, **{"assessment.requests_mw": [[*first], [*second]]}))
    assert list(found[0, :6]) == list(found[1, :6])
    assert np.abs(found[0, :6]).sum() > 0


def test_a_heated_zone_matches_a_model_written_in_temperatures():
    requests = np.random.default_rng(0).normal(0, 0.2, (5, 12))
    boiler = {"max_mw": 0.5, "efficiency": 0.9}
    heated = {"electric_boilers": [boiler], "buildings": [zone()]}
    results = study(one_fsp(12, requests.tolist(), **heated))
    assert list(results.tables["fsp_plans"].scheduled_mw) == pytest.approx([0.2 / 0.9] * 12)
    # The warming is linear in the change of power, which is unserved - request.
    alpha, age = np.exp(-0.1), np.subtract.outer(range(12), range(12))
    warming = np.tril(alpha**age) * (1 - alpha) * 0.9 / 0.01
    rows = np.vstack([warming, -warming, np.eye(12), -np.eye(12)])
    limits = np.repeat([0.5, 0.5, 0.5 - 0.2 / 0.9, 0.2 / 0.9], 12)
    best = [linprog(np.ones(24), np.hstack([rows, -rows]), limits + rows @ r).fun for r in requests]
    assert ufe(results) == pytest.approx(best, rel=2e-5)


def test_a_lossy_battery_burns_nothing_and_brackets_the_true_optimum():
    requests = np.random.default_rng(3).normal(-0.3, 0.5, (4, 8))
    results = study(one_fsp(8, requests.tolist(), batteries=[BATTERY | {"efficiency": 0.8}]))
    power = unserved(results) - requests
    level = 1 + np.where(power > 0, 0.8 * power, power / 0.8).cumsum(axis=1)
    assert level.min() > -1e-7
    assert level.max() < 2 + 1e-7
    # Charge, discharge, short, long, and whether it charges.
    one, none, past = np.eye(8), np.zeros((8, 8)), np.tril(np.ones((8, 8)))
    rules = [
        LinearConstraint(np.hstack([0.8 * past, -past / 0.8, none, none, none]), -1, 1),
        LinearConstraint(np.hstack([one, none, none, none, -one]), ub=0),
        LinearConstraint(np.hstack([none, one, none, none, one]), ub=1),
    ]
    meter, cost = np.hstack([-one, one, one, -one, none]), np.repeat([0, 0, 1, 1, 0], 8)
    best = np.mean(
        [
            milp(
                cost,
                constraints=[*rules, LinearConstraint(meter, r, r)],
                integrality=np.repeat([0, 0, 0, 0, 1], 8),
            ).fun
            for r in requests
        ]
    )
    (case,) = results.tables["fsp_cases"].itertuples()
    assert case.eufe_bound_mwh < best <= case.eufe_mwh + 1e-6


def test_a_shiftable_load_keeps_its_energy_and_its_ramp():
    load = {"baseline_mw": 1, "max_mw": 2, "ramp_mw": 0.5}
    found = unserved(study(one_fsp(2, [[1, 1], [1, -1]], shiftable_loads=[load])))
    assert np.abs(found).sum(axis=1) == pytest.approx([2, 1.5])


def test_a_gas_boiler_burns_what_was_bought_within_its_budget():
    gas = {"max_mw": 1, "efficiency": 0.5, "fuel_price": 10, "fuel_budget_mwh": 1}
    heat = {"heat_networks": [{"name": "town", "demand_mw": 1}], "gas_boilers": [gas]}
    requests = [[0.25, 0.25], [-0.25, 0.25]]
    prices = {"energy": [100, 50]}
    results = study(one_fsp(2, requests, prices=prices, electric_boilers=[{"max_mw": 2}], **heat))
    assert list(results.tables["fsp_plans"].scheduled_mw) == pytest.approx([0.5, 1])
    assert ufe(results) == pytest.approx([0.5, 0], abs=1e-9)


@pytest.mark.parametrize("seed", range(3))
def test_a_wider_band_never_raises_eufe_under_foresight(seed):
    policies = [{"name": str(k), "widen_k": k} for k in (0, 0.3, 1, 3)]
    results = study(random_fsp(seed, policies=policies))
    found = np.array([ufe(results, policy["name"]) for policy in policies])
    assert (found[1:] <= found[:-1] * (1 + 2e-5)).all()
    assert found[-1].mean() < 0.95 * found[0].mean()


@pytest.mark.parametrize(("seed", "lossy"), [(0, False), (1, False), (2, False), (3, True)])
def test_dispatch_without_foresight_never_beats_dispatch_with_it(seed, lossy):
    seeing, blind = (study(random_fsp(seed, foresight=f, lossy=lossy)) for f in (True, False))
    assert (ufe(seeing) <= ufe(blind) * (1 + 2e-5)).all()
    assert seeing.summary["eufe_mwh"] < 0.99 * blind.summary["eufe_mwh"]


@pytest.mark.parametrize("foresight", [True, False])
def test_nothing_depends_on_the_order_of_resources(foresight):
    scenario = random_fsp(4, periods=12, foresight=foresight, lossy=True)
    keys = scenario["fsps"][0]
    turned = {key: value[::-1] if isinstance(value, list) else value for key, value in keys.items()}
    first, second = study(scenario), study(scenario | {"fsps": [turned]})
    assert 0 < first.summary["efi"] == second.summary["efi"] < 1
    assert unserved(first) == pytest.approx(unserved(second), abs=1e-9)


def test_under_foresight_the_tie_break_alone_fixes_efi():
    """Two halves of each resource make another problem, with the same room."""
    load = {"baseline_mw": 0.1, "max_mw": 0.15, "ramp_mw": 0.04}
    battery = {"power_mw": 0.08, "capacity_mwh": 0.05}

    def in_parts(count):
        parts = (
            {k: v / count for k, v in keys.items()} | {"count": count} for keys in (load, battery)
        )
        resources = dict(zip(("shiftable_loads", "batteries"), ([p] for p in parts), strict=True))
        return unserved(study(one_fsp(96, ptu_minutes=15, request_error_mw=0.1, **resources)))

    assert in_parts(1) == pytest.approx(in_parts(2), abs=1e-7)


def test_the_schedule_balances_heat_and_keeps_every_need_across_midnight():
    results = study(random_fsp(5, periods=60, lossy=True))
    table = results.tables["fsp_resources"]
    assert results.summary["device_violations"] == 0
    assert table.groupby("ptu").heat_mw.sum().abs().max() < 1e-7
    scheduled = results.tables["fsp_plans"].scheduled_mw
    assert list(table.groupby("ptu").power_mw.sum()) == pytest.approx(list(scheduled), abs=1e-7)
    assert table[table.kind == "greenhouse"].state.between(19.5 - 1e-6, 20.5 + 1e-6).all()


@pytest.mark.parametrize("minutes", [15, 5, 1])
def test_a_finer_step_sees_the_ramp_within_a_quarter_hour(minutes):
    cell = FUEL_CELL | {"ramp_mw_per_minute": 0.1}
    steps = 15 // minutes
    request = [[0.0] * steps + [1.0] * steps]
    results = study(
        one_fsp(2 * steps, request, False, minutes, fuel_cells=[cell], request_hours=100)
    )
    by_hand = {15: 0, 5: 0.5 * 5 / 60, 1: 4.5 / 60}[minutes]
    assert results.summary["eufe_mwh"] == pytest.approx(by_hand, abs=1e-9)


def test_a_policy_is_chosen_only_if_it_pays():
    def chosen(cost):
        policies = [{"name": "own"}, {"name": "wide", "widen_k": 2, "daily_cost": cost}]
        return study(one_fsp(24, request_error_mw=0.2, policies=policies, **HEATED)).summary

    gain = 57.06 * (chosen(0)["eufe_mwh/own"] - chosen(0)["eufe_mwh/wide"])
    assert [chosen(share * gain)["chosen"] for share in (0.9, 1.1)] == ["wide", "own"]


def test_a_band_holds_at_its_own_hours():
    band = {"start": time(23), "end": time(2), "min_c": 15, "max_c": 20.5}
    keys = HEATED | {"buildings": [zone(bands=[band], initial_c=20)]}
    table = study(one_fsp(24, [0], prices={"energy": 50}, **keys)).tables["fsp_resources"]
    cool = table[(table.kind == "building") & (table.state < 19.499)]
    assert {1} <= set(cool.ptu) <= {1, 2, 23, 24}


def test_purchases_follow_the_papers_rules():
    left = np.array([[0.4, 0, -0.2, 0], [0.2, 0, 0, 0], [0, 0.1, 0, 0]])
    assert purchase_profile(left, averse=False) == pytest.approx([0.15, 0, -0.15, 0])
    assert purchase_profile(left, averse=True) == pytest.approx([0.3, 0, -0.3, 0])
    assert not purchase_profile(0 * left, averse=False).any()


@pytest.mark.parametrize("foresight", [True, False])
def test_purchases_are_scored_on_scenarios_that_they_have_not_seen(foresight):
    purchases = [
        {"name": "firm", "risk": "neutral"},
        {"name": "option", "risk": "neutral", "option": True},
    ]
    rigid = [{"capacity_mw": 1, "curtailable": 0}]
    requests = [[1, 0], [0.4, 0], [1, 0], [-0.2, 0]]
    results = study(one_fsp(2, requests, foresight, loads=rigid, purchases=purchases))
    assert unserved(results, "base", True)[:, 0] == pytest.approx([0.4, -0.2])
    assert unserved(results, "firm", True)[:, 0] == pytest.approx([-0.6, -1.2])
    assert unserved(results, "option", True)[:, 0] == pytest.approx([0, -0.2])
    assert results.summary["chosen"] == "option"
    edif = results.tables["edif"]
    assert set(edif.scenario[edif.fresh]) == {2, 4}


def test_a_file_of_requests_is_stored_with_the_results(tmp_path):
    file = tmp_path / "requests.csv"
    file.write_text("time,s1,s10\n2024-01-02T00:00Z,800,-100\n2024-01-02T01:00Z,800,0\n")
    scenario = one_fsp(2, {"file": str(file), "scale": 0.001}, batteries=[BATTERY])
    results = study(scenario)
    assert results.summary["eufe_mwh"] == pytest.approx(0.3)
    assert [entry["column"] for entry in results.manifest["inputs"]] == ["s1", "s10"]
    folder = results.save(tmp_path / "out")
    file.unlink()
    assert study(folder).summary == flexcosim.load_results(folder).summary


def test_the_example_has_the_five_cases():
    results = study("gusain", **{"assessment.scenarios": 8})
    cases = results.tables["fsp_cases"].set_index(["case", "fresh"]).eufe_mwh
    assert cases["C2", False] < cases["C1", False]
    assert cases["C5 option", True] <= min(cases["C5", True], cases["C2", True]) + 1e-6
    assert {"C3", "C4", "C4 option"} < set(results.tables["edif"].case)
    assert results.summary["device_violations"] == 0


def test_the_manuals_scenario_runs():
    (text,) = re.findall(
        r"```toml\n(.*?)```", (ROOT / "docs/portfolio.md").read_text("utf-8"), re.S
    )
    found = study(tomllib.loads(text)).summary
    assert found["eufe_mwh/cover/fresh"] < found["eufe_mwh/wide/fresh"]


COLD_SNAP = [0] * 30 + [-40] * 18
LATE_BAND = {"start": time(5), "end": time(6), "min_c": 45, "max_c": 46}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"fsps.0.electric_boilers.0.max_mw": 0.19},
            r"building1 falls .* K below its band by the end of PTU 7 \(2024-01-02 06:00",
        ),
        (
            {"time.periods": 48, "weather.outdoor_c": COLD_SNAP},
            r"building1 falls .* PTU 32 \(2024-01-03 07:00",
        ),
        (
            {
                "fsps.0.heat_networks": [{"name": "town", "demand_mw": [0] * 5 + [0.7] * 19}],
                "fsps.0.buildings": [],
            },
            r"town lacks 0.2 MW of heat in PTU 6",
        ),
        (
            {
                "fsps.0.electric_boilers": [],
                "fsps.0.gas_boilers": [{"max_mw": 1, "fuel_price": 1, "fuel_budget_mwh": 1}],
            },
            r"building1 falls .* PTU 6 ",
        ),
        (
            {"fsps.0.policies": [{"name": "hot", "bands": [LATE_BAND]}]},
            r"policies\[0\]: the heat demand .* cannot be met",
        ),
        ({"fsps.0.buildings.0.network": "heet"}, 'no heat network. Did you mean "heat"'),
        ({"fsps.0.heat_networks": [{"name": "a"}, {"name": "b"}]}, "network is missing"),
        ({"fsps.0.buildings": []}, "nothing takes the heat of electric_boiler1"),
        ({"fsps.0.buildings": [], "fsps.0.electric_boilers": []}, "has no resources"),
        ({"fsps.0.buildings.0.min_c": 30}, "min_c = 30 above max_c"),
        ({"fsps.0.buildings.0.name": "electric_boiler1"}, "2 resources named"),
        ({"fsps.0.policies": [{"name": "p"}, {"name": "p"}]}, 'purchases named "p"'),
        (
            {"fsps.0.policies": [{"name": "p", "bands": [LATE_BAND | {"zone": "building"}]}]},
            'Did you mean "building1"',
        ),
        (
            {"fsps.0.buildings.0.bands": [LATE_BAND | {"start": time(5, 10), "end": time(5, 50)}]},
            "where no PTU ends",
        ),
        (
            {"fsps.0.shiftable_loads": [{"baseline_mw": 2, "max_mw": 1}]},
            "baseline_mw is 2 in PTU 1",
        ),
        ({"fsps.0.request_error_mw": 0}, "has no request to serve"),
        ({"assessment.requests_mw": [[1, 2]]}, r"requests_mw\[0\] has 2 values"),
        ({"assessment.requests_mw": {"file": "none.csv"}}, "requests_mw cannot be read"),
        ({"weather": {}}, "needs the outdoor temperature"),
        ({"fsps": []}, "fsps is missing"),
    ],
)
def test_bad_input_is_refused_by_its_place(changes, message):
    with pytest.raises(flexcosim.InputError, match=message):
        study(one_fsp(24, request_error_mw=0.1, **HEATED), **changes)


def test_without_a_request_no_policy_leaves_anything_unserved():
    """At these prices it pays to have the building warm at 08:00, where C3 wants just 24 C."""
    keys = {"assessment.requests_mw": [0], "fsps.fsp.purchases": []}
    keys |= {"prices.energy": [10.0] * 32 + [200.0] * 64}
    found = flexcosim.study("portfolio", "gusain", overrides=keys)
    assert found.tables["fsp_cases"].eufe_mwh.tolist() == pytest.approx([0, 0, 0], abs=1e-7)
