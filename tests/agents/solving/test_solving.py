import numpy as np
import pytest
from pyomo.environ import ConcreteModel, Constraint, Var

from flexcosim.agents.solving.backends import Infeasible
from flexcosim.agents.solving.backends.conic import Clarabel
from flexcosim.agents.solving.backends.linear import Highs
from flexcosim.agents.solving.backends.quadratic import Piqp
from flexcosim.agents.solving.compile import compile_model
from flexcosim.agents.solving.problem import Problem, stack
from flexcosim.agents.solving.solver import Solver
from flexcosim.protocols.market.sparse import SparseProblem


def merit_order():
    """Three plants at 10, 20 and 30 meet a demand of 9, with x1 <= x0 - 1 and x2 >= 1."""
    model = ConcreteModel()
    model.x = Var(range(3), bounds=(0, 4))
    model.demand = Constraint(expr=sum(model.x.values()) - 9 == 0)
    model.tie = Constraint(expr=(-9, model.x[1] - model.x[0] + 3, 2))
    model.floor = Constraint(expr=model.x[2] + 1 >= 2)
    problem = compile_model(model)
    problem.cost[:] = [10, 20, 30]
    return problem


@pytest.mark.parametrize("backend", [Highs, Piqp, Clarabel])
def test_every_backend_finds_values_and_duals_again_after_updates(backend):
    problem = merit_order()
    solver = backend(problem)
    first = solver.solve()
    assert first["x"] == pytest.approx([4, 3, 2], abs=1e-6)
    assert [first.dual(row)[0] for row in ("demand", "tie")] == pytest.approx([30, -10], abs=1e-5)

    problem.equate("demand", 7)
    second = solver.solve()
    assert second["x"] == pytest.approx([4, 2, 1], abs=1e-6)
    assert [second.dual(row)[0] for row in ("demand", "floor")] == pytest.approx([20, 10], abs=1e-5)

    problem.lower[2] = problem.upper[2] = 3.5
    assert solver.solve()["x"] == pytest.approx([3.5, 0, 3.5], abs=1e-6)


@pytest.mark.parametrize("curvature", [0, 1])
def test_an_infeasible_problem_is_named(curvature):
    problem = merit_order()
    problem.curvature[:] = curvature
    problem.equate("demand", 13)
    with pytest.raises(Infeasible, match="my plan has no solution"):
        Solver(problem, "my plan").solve()


def test_bounds_that_cross_by_rounding_are_not_infeasible():
    problem = merit_order()
    problem.lower[2], problem.upper[2] = 2 + 1e-12, 2
    assert Solver(problem, "plan").solve()["x"] == pytest.approx([4, 3, 2])


def test_a_cone_and_its_dual():
    problem = Problem()
    a, b, c, d = problem.add_variables("x", 4, [0, 2, 3, 4], [99, 2, 3, 4], cost=[7, 0, 0, 0])[
        :, None
    ]
    problem.add_cones(a, b, c, d)
    solution = Solver(problem, "cone").solve()
    assert solution["x"][0] == pytest.approx((9 + 16) / 2)
    assert solution.cone_duals == pytest.approx([7], rel=1e-3)


def test_stacked_and_repeated_problems_keep_their_names():
    days = merit_order().repeated(2)
    days.equate("demand", [[9], [7]])
    whole, blocks = stack([("one", merit_order()), ("two", days)])
    shipped = Problem.unpack(SparseProblem.model_validate_json(whole.pack().model_dump_json()))
    solution = Solver(shipped, "stack").solve()
    assert solution["two/x"] == pytest.approx(np.array([[4, 3, 2], [4, 2, 1]]))
    assert solution.values[blocks["one"].columns] == pytest.approx([4, 3, 2])


@pytest.mark.parametrize(("crossing", "solvable"), [(1e-12, True), (1e-3, False)])
def test_a_row_whose_bounds_cross_is_not_dropped(crossing, solvable):
    problem = Problem()
    x = problem.add_variables("x", 4, [1, 1, 0, 0], [1, 1, 1, 0], cost=[0, 0, -1, 0])
    problem.add_cones(*x[:, None])
    problem.add_terms(problem.add_rows("half", 1, 0.5 + crossing, 0.5), x[2])
    if solvable:
        assert Solver(problem, "it").solve()["x"][2] == pytest.approx(0.5, abs=1e-6)
    else:
        with pytest.raises(Infeasible):
            Solver(problem, "it").solve()


def test_a_lazy_row_holds_and_has_its_dual():
    problem = Problem()
    x = problem.add_variables("x", 2, 0, 5, cost=[-3, -1])
    problem.lazy = problem.add_rows("most", 2, -np.inf, [2, 9])
    problem.add_terms(problem.lazy, x)
    found = Solver(problem, "it").solve()
    assert (found["x"].tolist(), found.dual("most").tolist()) == ([2, 5], [-3, 0])
