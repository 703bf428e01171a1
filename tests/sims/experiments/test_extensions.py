"""A user's constraints and costs hold wherever the TSO or a DSO decides. Values are by hand."""

import pyomo.environ as pyo
import pytest

import flexcosim
from day_cases import hourly, lossless_feeder, two_hours
from flexcosim.extend import register
from support import blocks, two_buses


def extended(scenario, party, function, **parameters):
    register("extension", "mine", function)
    own = scenario["tso"] if party == "tso" else scenario["dsos"][0]
    own["extensions"] = [{"name": "mine", "parameters": parameters}]
    return scenario | {"forecasts": {"lookahead_hours": 0}} | scenario


def outputs(results, unit, column="output_mw"):
    return pytest.approx(results.tables["units"].query("unit == @unit")[column].tolist(), abs=2e-4)


def sound(results):
    assert results.summary["grid_violations"] == results.summary["device_violations"] == 0
    assert results.summary["unserved_mwh"] < 1e-4
    return results


def town(**keys):
    """A load of 1 MW. The DSO's unit bids 30, the wholesale price is 50, and a Genco bids 60."""
    unit = {"name": "gas", "bus": 2, "max_mw": 2, "bid": 30, **keys}
    feeder = lossless_feeder(generators=[unit]) | {"grid": two_buses(1e-9, 1.0, 1e-6)}
    return hourly(2, [{"name": "big", "bus": 1, "max_mw": 50, "bid": 60}], load_mw=5, dsos=[feeder])


def cap_gas(model, ptu):
    model.output_mw["gas"].setub([0.5, 1.2][ptu.index % 2])


def cap_export(model, ptu):
    model.limit = pyo.Constraint(expr=model.import_mw >= [0.5, -0.2][ptu.index % 2])


def cap_backflow(model, ptu):
    model.limit = pyo.Constraint(expr=model.flow_mw[2, 1] <= [-0.5, 0.2][ptu.index % 2])


@pytest.mark.parametrize(
    ("function", "scheme"),
    [
        *((cap_gas, scheme) for scheme in ("admm", "uncoordinated", "local-first")),
        *((cap_export, scheme) for scheme in ("monolithic", "hierarchical", "ideal")),
        *((cap_backflow, scheme) for scheme in ("admm", "shared-balancing")),
    ],
)
def test_a_dso_keeps_its_constraint_in_its_schedule_and_in_the_market(function, scheme):
    results = sound(flexcosim.run(extended(town(), "dso", function), scheme=scheme))
    assert outputs(results, "gas") == [0.5, 1.2]
    assert outputs(results, "gas", "scheduled_mw") == [0.5, 1.2]


def test_a_position_keeps_what_the_schedule_could_not():
    results = sound(flexcosim.run(extended(town(output_mw=2), "dso", cap_gas), scheme="tso-only"))
    assert outputs(results, "gas") == [0.5, 1.2]
    assert results.tables["dsos"].position_mw.tolist() == pytest.approx([0.5, -0.2], abs=1e-4)


@pytest.mark.parametrize("scheme", ["tso-direct", "price-following"])
def test_the_meters_report_a_constraint_that_the_scheme_ignores(scheme):
    results = flexcosim.run(extended(town(), "dso", cap_export), scheme=scheme)
    broken = results.tables["violations"]
    assert (
        broken[["party", "element", "limit"]].values.tolist() == [["dso", "mine", "import_mw"]] * 2
    )
    assert broken.excess.tolist() == pytest.approx([1.5, 0.8], abs=1e-4)


def test_a_constraint_that_nobody_can_keep_gives_as_little_as_it_can():
    def too_much(model, ptu):
        model.tonnes = pyo.Var(bounds=(2700, None))
        model.burnt = pyo.Constraint(expr=model.tonnes == 900 * model.output_mw["gas"])

    broken = flexcosim.run(extended(town(), "dso", too_much)).tables["violations"]
    assert broken.limit.tolist() == ["output_mw[gas]"] * 2
    assert broken.excess.tolist() == pytest.approx([1, 1], abs=1e-4)


@pytest.mark.parametrize("scheme", ["admm", "monolithic", "ideal"])
def test_a_cost_moves_the_dispatch_and_is_counted(scheme):
    def fouling(model, ptu, factor):
        model.cost = pyo.Objective(expr=factor * model.output_mw["gas"] ** 2 + 7)

    scenario = extended(town(), "dso", fouling, factor=10)
    scenario["dsos"][0]["generators"][0]["output_mw"] = 1  # so that no binary commits it
    results = sound(flexcosim.run(scenario, scheme=scheme))
    # 30 + 20 x output meets the Genco's 60 at 1.5 MW.
    assert results.tables["units"].query("unit == 'gas'").output_mw.tolist() == pytest.approx(
        [1.5] * 2, abs=2e-3
    )
    assert results.summary["cost_extensions"] == pytest.approx(2 * 29.5, abs=0.1)
    assert results.summary["system_cost"] == pytest.approx(2 * (45 + 29.5 + 60 * 4.5), abs=0.01)
    assert results.summary.get("system_cost_bound", 689) == pytest.approx(689, abs=0.01)


@pytest.mark.parametrize(
    ("scheme", "day_ahead"), [("admm", "given"), ("monolithic", "cleared"), ("admm", "cleared")]
)
def test_a_dso_orders_within_its_constraint_and_pays_for_it(scheme, day_ahead):
    def slow(model, ptu):
        model.consumption_mw["store"].bounds = (0.4, 0.4) if ptu.index == 0 else (None, None)

    scenario = extended(two_hours(day_ahead=day_ahead), "dso", slow)
    results = sound(flexcosim.run(scenario, scheme=scheme))
    store = results.tables["aggregators"]
    assert store.scheduled_mw.tolist() == pytest.approx([0.4, -0.4], abs=1e-3)
    assert store.power_mw.tolist() == pytest.approx([0.4, -0.4], abs=1e-3)
    # The constraint sets the first hour's price so that the battery just recovers its wear.
    assert results.tables["payments"].payment.sum() == pytest.approx(2 * 2 * 0.4, abs=0.02)


def test_a_bid_curve_reaches_as_far_as_the_cost_has_moved_the_price():
    """The unit bids 30 and costs 25 more, which is still below the Genco's 60."""
    scenario = extended(
        town(output_mw=1), "dso", _adding(lambda m: pyo.Objective(expr=25 * m.output_mw["gas"]))
    )
    assert outputs(sound(flexcosim.run(scenario, scheme="hierarchical")), "gas") == [2, 2]


def test_orders_allow_for_marginal_losses_and_a_reserve_band():
    def cap(model, ptu):
        model.flow_mw[1, 2].setub(1.3)

    scenario = two_hours(energy=[20, 80], reserve_down=30)
    scenario["dsos"][0]["grid"] = two_buses(0.02, 1.0, 0.01)
    results = sound(flexcosim.run(extended(scenario, "dso", cap), scheme="tso-only"))
    orders = results.tables["orders"]
    highest = results.tables["aggregators"].scheduled_mw + orders.reserve_down_mw.to_numpy()
    # A flow of 1.3 MW loses 0.02 x 1.3^2 of it, of which the tangent misses about 0.02 x 0.3^2.
    assert highest.max() == pytest.approx(1.3 - 0.02 * 1.3**2 - 1, abs=3e-3)
    assert results.tables["lines"].query("operator == 'dso'").flow_mw.max() < 1.3001


def two_gencos(**ramp):
    gencos = [
        {"name": "coal", "bus": 1, "max_mw": 20, "bid": 20, **ramp},
        {"name": "gas", "bus": 2, "max_mw": 20, "bid": 50},
    ]
    return hourly(3, gencos, load_mw=10)


@pytest.mark.parametrize("scheme", ["admm", "ideal"])
@pytest.mark.parametrize("quantity", [("output_mw", "coal"), ("flow_mw", (1, 2))])
def test_the_tso_ramps_down_in_time_for_its_constraint(scheme, quantity):
    def cap(model, ptu):
        if ptu.index == 2:
            model.component(quantity[0])[quantity[1]].setub(3)

    scenario = extended(two_gencos(ramp_mw=2), "tso", cap) | {"forecasts": {"lookahead_hours": 3}}
    results = sound(flexcosim.run(scenario, scheme=scheme))
    assert outputs(results, "coal") == [7, 5, 3]
    assert outputs(results, "coal", "scheduled_mw") == [7, 5, 3]


@pytest.mark.parametrize("scheme", ["admm", "monolithic", "hierarchical"])
def test_the_tso_buys_what_its_limit_on_a_dso_needs(scheme):
    def cap(model, ptu):
        model.import_mw["dso"].setub(0.25)

    scenario = extended(town(output_mw=0, bid=70), "tso", cap)
    assert outputs(sound(flexcosim.run(scenario, scheme=scheme)), "gas") == [0.75, 0.75]


def test_a_function_that_adds_nothing_changes_nothing():
    plain = flexcosim.run(two_hours()).summary
    for party in ("tso", "dso"):
        idle = flexcosim.run(
            extended(two_hours(), party, lambda model, ptu: None),
            overrides={"forecasts.lookahead_hours": 12},
        ).summary
        assert idle["system_cost"] == pytest.approx(plain["system_cost"], abs=1e-3)


def _adding(make):
    return lambda model, ptu: model.add_component("part", make(model))


@pytest.mark.parametrize(
    ("function", "complaint"),
    [
        (lambda m, ptu: m.output_mw["coal"].setub(1), "KeyError.*coal"),
        (lambda m, ptu: 1 / (ptu.index - 1) and None, "01:00: ZeroDivisionError"),
        (lambda m, ptu: setattr(m, "import_mw", 0.5), "binds nothing: use fix"),
        (lambda m, ptu: setattr(m.output_mw, "bounds", (0, 1)), "set it for each index"),
        (lambda m, ptu: m.del_component("import_mw"), 'replaced "import_mw"'),
        (_adding(lambda m: pyo.Var(domain=pyo.Integers)), '"part" takes whole values'),
        (_adding(lambda m: pyo.Objective(expr=m.import_mw**2)), "mixed-integer linear"),
        (_adding(lambda m: pyo.Objective(expr=1e9 * m.import_mw)), "changes by more than"),
    ],
)
def test_a_faulty_function_is_refused_with_its_name_and_party(function, complaint):
    with pytest.raises(flexcosim.InputError, match=f'extension "mine" of dso fails .*{complaint}'):
        flexcosim.run(extended(town(start_cost=1), "dso", function))


def test_a_wrong_entry_and_a_setting_that_cannot_keep_it_are_refused():
    with pytest.raises(flexcosim.InputError, match=r"dsos\[0\].extensions\[0\].parameters do not"):
        flexcosim.run(extended(town(), "dso", cap_gas, size=1))
    scenario = extended(town(), "dso", cap_gas)
    with pytest.raises(flexcosim.InputError, match=r'"mien", which is no extension.*mine'):
        flexcosim.run(scenario, overrides={"tso.extensions": [{"name": "mien"}]})
    with pytest.raises(
        flexcosim.InputError, match=r"extensions cannot be combined with .*load_epsilon"
    ):
        flexcosim.run(scenario, overrides={"protections.load_epsilon": 1})
    with pytest.raises(flexcosim.InputError, match='"mine" holds only in'):
        flexcosim.study("activation", extended(two_hours(), "dso", cap_export))


def test_the_permit_of_the_manual_gives_the_dispatch_that_it_works_out(capsys):
    exec(blocks("docs/pyomo.md", "python")[1], {})
    assert capsys.readouterr().out == "[0.8, 0.8, 0.8, 0.2]\n"
