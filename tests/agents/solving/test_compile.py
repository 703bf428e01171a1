"""A Pyomo model keeps its meaning when it is compiled, or is refused by name."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunct

from flexcosim.agents.solving.compile import ModelError, compile_model
from flexcosim.agents.solving.solver import Solver


def solved(model):
    return Solver(compile_model(model), "the model").solve()


def square():
    model = pyo.ConcreteModel()
    model.x, model.y = pyo.Var(bounds=(0, 4)), pyo.Var(bounds=(0, 4))
    return model


@pytest.mark.parametrize("seed", range(4))
def test_the_optimum_is_that_of_pyomos_own_interface_to_highs(seed):
    rng, model = np.random.default_rng(seed), pyo.ConcreteModel()
    model.x = pyo.Var(range(5), bounds=(-1, 2))
    model.size = pyo.Param(initialize=9.0, mutable=True)
    model.part, model.off = pyo.Block(range(2)), pyo.Block()

    def mix():
        return sum(float(rng.normal()) * x for x in model.x.values())

    for block in model.part.values():
        block.y = pyo.Var(domain=pyo.NonNegativeReals, bounds=(None, model.size))
        block.rows = pyo.Constraint(range(3), rule=lambda b, _: (-1, mix() + b.y + 0.5, model.size))
    model.off.z, model.off.whole = pyo.Var(bounds=(0, 1)), pyo.Var(domain=pyo.Binary)
    model.off.never = pyo.Constraint(expr=model.x[0] >= 7)
    model.off.deactivate()
    model.part[0].rows[1].deactivate()
    model.x[2].fix(0.05)
    model.size = 1.5
    model.worth = pyo.Expression(expr=mix() + model.part[1].y + model.off.z + 3)
    sign = (-1) ** seed
    model.aim = pyo.Objective(expr=sign * -model.worth, sense=sign)

    found = solved(model)
    pyo.SolverFactory("appsi_highs").solve(model)
    assert found.objective == pytest.approx(-pyo.value(model.worth))
    assert found["x"][2] == 0.05
    assert found["part[1].y"] == pytest.approx(model.part[1].y.value)


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_squares_are_honoured(sense):
    model = square()
    model.sum = pyo.Constraint(expr=model.x + model.y == 2)
    model.aim = pyo.Objective(expr=sense * ((model.x - 3) ** 2 + 3 * model.y**2 - 4 * model.y))
    model.aim.sense = sense
    found = solved(model)
    assert [*found["x"], *found["y"]] == pytest.approx([1.75, 0.25], abs=1e-6)
    assert found.objective == pytest.approx(0.75)


def test_a_convex_piecewise_function_and_a_fixed_switch_are_linear():
    model = square()
    model.on = pyo.Var(domain=pyo.Binary)
    model.on.fix(1)
    points = {"pw_pts": [0, 1, 4], "f_rule": [0, 2, 3.5], "pw_constr_type": "UB"}
    model.curve = pyo.Piecewise(model.y, model.x, **points)
    model.cap = pyo.Constraint(expr=model.on * model.x <= 2)
    model.aim = pyo.Objective(expr=model.y, sense=pyo.maximize)
    assert solved(model)["y"] == pytest.approx(2.5)


@pytest.mark.parametrize("active", [False, True])
def test_a_referenced_constraint_counts_once_as_it_does_in_pyomo(active):
    model = square()
    model.part = pyo.Block()
    model.part.caps = pyo.Constraint([1, 2], rule=lambda _, cap: model.x <= cap)
    model.part.caps[1].deactivate()
    model.alias, model.again = pyo.Reference(model.part.caps), pyo.Reference(model.part.caps)
    model.aim = pyo.Objective(expr=-model.x)
    if not active:
        model.part.deactivate()
    found = solved(model)
    pyo.SolverFactory("appsi_highs").solve(model)
    assert found["x"] == pytest.approx(2) == model.x.value
    assert found.duals.tolist() == pytest.approx([-1])


def _sos(model):
    model.z = pyo.Var([1, 2], bounds=(0, 1))
    return pyo.SOSConstraint(var=model.z, sos=1)


def _second_objective(model):
    model.first = pyo.Objective(expr=model.x)
    return pyo.Objective(expr=model.y)


def _unset(model):
    model.p = pyo.Param(mutable=True)
    return pyo.Constraint(expr=model.p * model.x <= 1)


def _fixed_and_broken(model):
    model.x.fix(3)
    return pyo.Constraint(expr=model.x <= 1)


@pytest.mark.parametrize(
    ("make", "complaint"),
    [
        (lambda m: pyo.Var(domain=pyo.Binary), "whole values"),
        (lambda m: pyo.Var([1], domain=pyo.Integers), "whole values"),
        (lambda m: pyo.Var(bounds=(2, 1)), "between 2 and 1"),
        (lambda m: pyo.Constraint(expr=m.x * m.y <= 1), "not linear"),
        (lambda m: pyo.Constraint(expr=abs(m.x) <= 1), "not linear"),
        (lambda m: pyo.Constraint(expr=float("nan") * m.x <= 1), "no finite number"),
        (lambda m: pyo.Constraint(expr=square().x + m.x <= 1), "no variable of this model"),
        (lambda m: pyo.Constraint(expr=pyo.inequality(m.y, m.x, 3)), "not numbers"),
        (lambda m: pyo.Objective(expr=pyo.exp(m.x)), "neither linear nor quadratic"),
        (lambda m: pyo.Objective(expr=(m.x + m.y) ** 2), 'multiplies "x" by "y"'),
        (lambda m: pyo.Objective(expr=-(m.x**2)), 'not convex in "x"'),
        (lambda m: pyo.Objective(expr=m.x**2, sense=pyo.maximize), 'not convex in "x"'),
        (lambda m: pyo.BooleanVar(), "BooleanVar"),
        (lambda m: Disjunct(), "Disjunct"),
        (lambda m: pyo.Suffix(direction=pyo.Suffix.EXPORT), "Suffix"),
        (_sos, "SOSConstraint"),
        (_second_objective, "both active objectives"),
        (_unset, "cannot be evaluated"),
        (_fixed_and_broken, "does not hold"),
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name(make, complaint):
    model = square()
    model.culprit = make(model)
    with pytest.raises(ModelError, match=complaint) as refusal:
        compile_model(model)
    assert '"culprit' in str(refusal.value)
