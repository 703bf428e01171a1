"""A user's Pyomo device is planned, dispatched, metered and paid for as its equations say."""

import numpy as np
import pyomo.environ as pyo
import pytest

import flexcosim
from day_cases import hourly, lossless_feeder
from flexcosim.agents.solving.backends import Stalled
from flexcosim.agents.solving.backends.conic import Clarabel
from flexcosim.agents.solving.backends.quadratic import Piqp
from flexcosim.extend import PyomoDevice, register
from flexcosim.sims.plant.site import Site
from support import blocks, one_aggregator, tree_of

PRICES = [30, 90, 20, 110, 75, 65]  # their mean and their last both value what is left
LOAD_MW = 2


class Kiln(PyomoDevice):
    """It fills a silo that is emptied by 1 t an hour, with 2 t a MWh up to 0.6 MW and 1 t above."""

    def __init__(self, wear=0.0, use=1.0):
        self.wear, self.use = wear, use
        self.initial, self.stored_mwh = {"silo_t": 1, "power_mw": 0.5}, {"silo_t": 0.5}

    def baseline_mw(self, ptu):
        return 0.5

    def define(self, model, ptu):
        power, before = model.power_mw, model.before
        power.bounds = 0, 1
        model.ramp = pyo.Constraint(expr=(-0.3, power - before["power_mw"], 0.3))
        model.made, model.silo_t = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, 2))
        model.curve = pyo.ConstraintList()
        model.curve.add(model.made <= 2 * power)
        model.curve.add(model.made <= power + 0.6)
        change = ptu.hours * (model.made - self.use)
        model.balance = pyo.Constraint(expr=model.silo_t == before["silo_t"] + change)
        model.cost = pyo.Objective(expr=4 * power + self.wear * (power - 0.5) ** 2)


@pytest.fixture(autouse=True)
def _kiln():
    register("device", "kiln", Kiln)


def works(start="2024-01-02T06:00:00", device=None, **keys):
    """The only Genco bids the wholesale price, and nobody looks ahead."""
    genco = {"bus": 1, "max_mw": 20, "bid": 0, "bid_follows_price": True}
    own = {
        "name": "works",
        "parent": "dso",
        "bus": 2,
        "devices": [{"type": "kiln", **(device or {})}],
    }
    scenario = hourly(
        6, [genco], start, LOAD_MW, dsos=[lossless_feeder()], aggregators=[own | keys]
    )
    return scenario | {"prices": {"energy": PRICES}, "forecasts": {"lookahead_hours": 0}}


def least_system_cost(end_price):
    """All six hours as one model, written apart from `Kiln` and solved by Pyomo itself."""
    m, hours = pyo.ConcreteModel(), range(6)
    m.power, m.made = pyo.Var(hours, bounds=(0, 1)), pyo.Var(hours, bounds=(0, None))
    m.rules = pyo.ConstraintList()
    for t in hours:
        m.rules.add((-0.3, m.power[t] - (m.power[t - 1] if t else 0.5), 0.3))
        m.rules.add(m.made[t] <= 2 * m.power[t])
        m.rules.add(m.made[t] <= m.power[t] + 0.6)
        m.rules.add((-1, gained := sum(m.made[s] - 1 for s in range(t + 1)), 1))
    spent = sum(PRICES[t] * (LOAD_MW + m.power[t]) + 4 * m.power[t] for t in hours)
    m.cost = pyo.Objective(expr=spent - end_price * 0.5 * gained)
    pyo.SolverFactory("appsi_highs").solve(m)
    return pyo.value(m.cost)


def sound(results):
    summary = results.summary
    assert summary["device_violations"] == summary["grid_violations"] == 0
    assert max(summary["settlement_error_mwh"], summary["delivery_error_mw"]) < 1e-5
    return summary["system_cost"]


@pytest.mark.parametrize("scheme", ["admm", "monolithic", "ideal"])
def test_a_day_reaches_the_optimum_of_a_model_that_is_written_apart(scheme):
    results = flexcosim.run(works(), scheme=scheme)
    assert sound(results) == pytest.approx(least_system_cost(np.mean(PRICES)), abs=1e-3)


def test_left_alone_it_keeps_its_baseline_and_inner_lies_between():
    alone = flexcosim.run(works(), scheme="uncoordinated", method="summed")
    assert sound(alone) == pytest.approx(sum(PRICES) * (LOAD_MW + 0.5) + 6 * 4 * 0.5)
    assert "remuneration" not in set(alone.tables["ledger"].kind)
    inner = sound(flexcosim.run(works(), method="inner"))
    assert least_system_cost(np.mean(PRICES)) - 1e-3 < inner < sound(alone) - 10


def test_it_answers_a_peak_tariff_by_drawing_evenly(tmp_path):
    """With the silo's 1 t, the other 5 t take 2.5 MWh."""
    simulation = flexcosim.Simulation(
        works(), scheme="price-following", overrides={"tariff.peak": 1e4}
    )
    while simulation.running:
        simulation.step()
    sound(results := simulation.results())
    assert results.tables["devices"].power_mw.tolist() == pytest.approx([2.5 / 6] * 6, abs=1e-5)
    simulation.party("works").write_problem(tmp_path / "bill.lp")
    assert "+10000 peak(0)" in (tmp_path / "bill.lp").read_text()


def nested():
    """Across midnight: two kinds of kiln and a battery behind a limit, with reserve for sale."""
    scenario = works("2024-01-02T21:00:00", {"count": 2})
    battery = {"power_mw": 0.3, "capacity_mwh": 0.6, "wear_cost": 1}
    below = scenario["aggregators"][0] | {"parent": "top", "batteries": [battery]}
    top = {"name": "top", "parent": "dso", "bus": 2, "max_import_mw": 1.8}
    top["devices"] = [{"type": "kiln", "parameters": {"wear": 60}}]
    scenario["prices"] |= {"reserve_up": 6, "reserve_down": 6}
    scenario["aggregation"] = {"tolerance": 1e-5}
    return scenario | {"aggregators": [top, below], "forecasts": {"lookahead_hours": 3}}


def test_in_a_tree_exact_matches_monolithic_and_the_state_crosses_midnight():
    exact, central = (flexcosim.run(nested(), scheme=scheme) for scheme in ("admm", "monolithic"))
    assert sound(exact) == pytest.approx(sound(central), abs=0.05)
    assert exact.summary["reserve_up_mwh"] + exact.summary["reserve_down_mwh"] > 0.1
    devices = exact.tables["devices"].query("kind == 'kiln'")
    assert devices.groupby(["aggregator", "device"]).ngroups == 3
    for _, own in devices.groupby(["aggregator", "device"]):
        power, made = own.power_mw.to_numpy(), np.diff(own.state, prepend=1) + 1
        assert 0.05 < np.abs(np.diff(power, prepend=0.5)).max() <= 0.3 + 1e-6
        assert made == pytest.approx(np.minimum(2 * power, power + 0.6), abs=1e-4)
        assert own.energy_mwh.to_numpy() == pytest.approx(own.state / 2)


def test_it_keeps_its_plan_while_a_battery_beside_it_sells():
    scenario = works(batteries=[{"power_mw": 0.3, "capacity_mwh": 5}])
    scenario["tso"]["gencos"][0] |= {"bid": 200, "down_bid": -200}
    calm = flexcosim.run(scenario)
    busy = flexcosim.run(scenario | {"market": {"need_mw": {2: [1, -1] * 3}}})
    kiln, again = (r.tables["devices"].query("kind == 'kiln'").power_mw for r in (calm, busy))
    assert again.to_numpy() == pytest.approx(kiln.to_numpy())
    assert busy.summary["aggregator_flexibility_mwh"] > calm.summary["aggregator_flexibility_mwh"]
    sound(busy)


def test_the_plant_follows_the_model_and_not_the_setpoints():
    node = tree_of(one_aggregator(4, devices=[{"type": "kiln"}])).nodes["agg"]
    site = Site(node, 1.0, None, np.zeros(4))
    site.open_day(range(4))

    def step(ptu, power_mw, silo_t):
        site.models.wanted_state = np.array([silo_t, power_mw])
        reading = site.step(ptu, np.array([power_mw]))
        fields = "power_mw", "shortfall_mw", "state", "true_cost", "need_unmet"
        return pytest.approx([float(getattr(reading, name)[0]) for name in fields])

    assert step(0, 0.0, 2.0) == [0.2, 0.2, 0.4, 0.8, False]  # the ramp, and what 0.2 MW makes
    assert step(1, 0.0, 2.0) == [0.3, 0.3, 0.0, 1.2, False]  # the least that the silo allows
    site.take_over({**site.hand_over(), "modelled": np.zeros(2)})
    assert site.step(2, np.array([0.3])).need_unmet[0]  # from rest, it cannot make 1 t


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        ({"aggregators.works.devices": [{"type": "kiln", "parameters": {"size": 1}}]}, "'size'"),
        ({"aggregators.works.devices": [{"type": "kiln", "parameters": {"wear": -1}}]}, "convex"),
        (
            {"aggregators.works.devices": [{"type": "kiln", "parameters": {"use": "a"}}]},
            "TypeError",
        ),
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name(changes, complaint):
    with pytest.raises(flexcosim.InputError, match=f'device type "kiln" of works.*{complaint}'):
        flexcosim.run(works(), overrides=changes)


@pytest.mark.parametrize(
    ("changes", "other"),
    [
        ({"aggregation.method": "summed"}, "a method other than"),
        ({"aggregation.method": "grouped"}, "a method other than"),
        ({"protections.epsilon": 1}, "protections.epsilon"),
        (
            {
                "aggregators": [],
                "fsps": [{"name": "w", "parent": "dso", "bus": 2, "devices": [{"type": "kiln"}]}],
            },
            "an FSP",
        ),
        (
            {"aggregators.works.strategy": {"name": "markup", "parameters": {"factor": 2}}},
            "a strat",
        ),
    ],
)
def test_a_pair_without_meaning_is_refused_at_its_key(changes, other):
    with pytest.raises(flexcosim.InputError, match=rf"s\[0\]: a Pyomo device .* {other}"):
        flexcosim.run(works(), overrides=changes)


def test_it_plans_within_an_envelope():
    keys = {"dsos.dso.line_limits": [{"from": 1, "to": 2, "mva": 0.55}]}
    free, limited = (
        flexcosim.run(works(), scheme=s, overrides=keys) for s in ("price-following", "envelopes")
    )
    assert free.summary["peak_loading"] > 1.08
    assert limited.summary["peak_loading"] == pytest.approx(1, abs=1e-3)
    assert limited.summary["device_violations"] == 0


def test_in_an_outage_it_draws_nothing_and_misses_what_its_silo_lacks():
    """Its plan is flat. The silo holds a tonne, which is worth half a MWh and lasts for an hour."""
    outage = {"operator": "dso", "line": [1, 2], "start": 2, "ptus": 3}
    keys = {"outages": [outage], "surprises.missed_price": 1000}
    results = flexcosim.run(works(), scheme="uncoordinated", overrides=keys)
    assert list(results.tables["devices"].power_mw[:4]) == pytest.approx([0.5, 0, 0, 0], abs=1e-6)
    assert results.summary["household_missed_mwh"] == pytest.approx(1, abs=1e-5)
    assert results.summary["cost_missed"] == pytest.approx(1000, abs=0.01)
    assert results.summary["balance_error_mw"] < 1e-6


@pytest.mark.parametrize(
    ("spoil", "complaint"),
    [
        (lambda m: m.power_mw.setub(None), "needs both bounds"),
        (lambda m: m.del_component("silo_t"), '"silo_t", which is no variable'),
        (lambda m: m.add_component("on", pyo.Var(domain=pyo.Binary)), '"on" takes whole values'),
        (lambda m: setattr(m, "cap", m.power_mw <= 0.5), '"cap" is a bare comparison'),
        (lambda m: m.curve.add(m.made >= 3) and None, "contradict each other"),
        (lambda m: m.power_mw <= 0.5, "return nothing"),
    ],
)
def test_a_faulty_model_is_refused_with_its_ptu(spoil, complaint):
    class Faulty(Kiln):
        def define(self, model, ptu):
            super().define(model, ptu)
            return spoil(model) if ptu.index == 2 else None

    register("device", "kiln", Faulty)
    with pytest.raises(flexcosim.InputError, match=f"of works fails for .* 08:00: .*{complaint}"):
        flexcosim.run(works())


def _joules(model, per_mwh):
    model.heat = pyo.Var(bounds=(0, 2 * 3.6e9))
    model.heating = pyo.Constraint(expr=per_mwh / 3.6e9 * model.heat == per_mwh * model.power_mw)


def _spare(model, most, cost):
    model.spare = pyo.Var(bounds=(0, most))
    model.cost.expr += cost * model.spare


@pytest.mark.parametrize(
    ("spoil", "complaint"),
    [
        (lambda m: _spare(m, None, -1), "its cost can fall without end"),
        (lambda m: _spare(m, 1e12, -1), r'be solved: .*bound of ".*spare" is as large as 1e\+12'),
        (lambda m: _joules(m, 3.6e9), r'be solved: .*bound of ".*heat" is as large as 7.2e\+09'),
        (lambda m: _joules(m, 1), 'multiplies "heat" by 2.7.*e-10, which a solver takes for 0'),
    ],
)
def test_a_badly_scaled_model_is_told_from_an_unbounded_one(spoil, complaint, monkeypatch):
    class Faulty(Kiln):
        def define(self, model, ptu):
            super().define(model, ptu)
            spoil(model)

    def stall(_):  # whether they really do depends on their versions
        raise Stalled("it stalled")

    for backend in (Piqp, Clarabel):
        monkeypatch.setattr(backend, "solve", stall)
    register("device", "kiln", Faulty)
    with pytest.raises(flexcosim.InputError, match=f"of works fails for .*{complaint}"):
        flexcosim.run(works(device={"parameters": {"wear": 1}}))


def test_a_need_out_of_reach_stops_the_run_and_a_study_refuses_the_device():
    with pytest.raises(flexcosim.RunError, match=r'"kiln" of works has no plan .* of kiln1 is'):
        flexcosim.run(works(device={"parameters": {"use": 1.8}}))
    with pytest.raises(flexcosim.InputError, match='"kiln" of works is a Pyomo model'):
        flexcosim.study("activation", works())


def test_the_electrolyser_of_the_manual_costs_the_same_under_exact_and_monolithic(capsys):
    code = blocks("docs/pyomo.md", "python")[0]
    exec(code, names := {})
    exact, central = map(float, capsys.readouterr().out.split())
    assert exact == pytest.approx(central, abs=0.01)
    power = names["results"].tables["devices"].power_mw
    assert power.diff().abs().max() == pytest.approx(0.1)
    assert power.max() > 0.25 > power.min()
    assert max(len(block.splitlines()) for block in blocks("docs/pyomo.md", "python")) < 40
