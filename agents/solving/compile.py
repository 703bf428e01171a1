"""From a Pyomo model to a `Problem`, once. Afterwards only vectors change.

Nothing is dropped: what a `Problem` cannot hold is refused by the name of its component.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.repn.standard_repn import generate_standard_repn

from flexcosim.agents.solving.problem import Problem
from flexcosim.protocols.bus import AgentError

_CONSTANT = "objective.constant"  # no component's name, since an objective has no parts
_ROUNDING = 1e-9
_UNDERSTOOD = (
    *(pyo.Var, pyo.Constraint, pyo.Objective, pyo.Block, pyo.Param, pyo.Expression),
    *(pyo.Set, pyo.RangeSet, pyo.SetOf, pyo.BuildAction, pyo.BuildCheck),
)


class ModelError(AgentError):
    """A Pyomo model holds something that cannot be honoured."""


def compile_model(model: pyo.ConcreteModel) -> Problem:
    """Compile a model. Each variable and constraint keeps its name, and its entries their order.

    The objective may be linear, or have squares of single variables that make it convex. One that
    is maximised is negated. Fixed variables and mutable parameters count at their present values.
    """
    for part in model.component_objects(active=True):
        if part.ctype not in _UNDERSTOOD:
            raise ModelError(
                f'"{part.name}" is of the kind {part.ctype.__name__}, but only continuous '
                "variables, linear constraints and an objective can be honoured"
            )
    constraints = {
        name: [(member, *_linear(member)) for member in members]
        for name, members in _constraints(model)
    }
    objective = _objective(model)
    forms = [form for group in constraints.values() for _, form, _ in group]
    forms += [objective[1]] if objective else []

    problem = Problem()
    columns = _add_variables(problem, model, {id(v) for form in forms for v in _variables(form)})
    for name, group in constraints.items():
        bounds = np.reshape([sides for _, _, sides in group], (-1, 2))
        rows = problem.add_rows(name, len(group), *bounds.T)
        problem.add_terms(
            np.repeat(rows, [len(form.linear_vars) for _, form, _ in group]),
            np.array([columns.of(v, c) for c, form, _ in group for v in form.linear_vars], int),
            np.array([value for _, form, _ in group for value in form.linear_coefs], float),
        )
    if objective:
        _set_objective(problem, columns, *objective)
    return problem


def _constraints(model: pyo.ConcreteModel) -> Iterator[tuple[str, list[Any]]]:
    """Yield each active constraint once, under its own name if it can be reached by that.

    As in Pyomo's own solvers, a `Reference` also brings in those of a deactivated block.
    """
    seen: set[int] = set()
    groups = {id(group): group for group in model.component_objects(pyo.Constraint, active=True)}
    for group in sorted(groups.values(), key=lambda group: group.is_reference()):
        members = {id(m): m for m in group.values() if m.active and id(m) not in seen}
        seen.update(members)
        if members or not group.is_reference():
            yield group.name, list(members.values())


class _Columns(dict[int, int]):
    """Maps the identity of a variable to its column, since Pyomo's `==` builds an expression."""

    def of(self, variable: Any, user: Any) -> int:
        if id(variable) not in self:
            raise ModelError(
                f'"{user.name}" uses "{variable.name}", which is no variable of this model'
            )
        return self[id(variable)]


def _add_variables(problem: Problem, model: pyo.ConcreteModel, used: set[int]) -> _Columns:
    """Add the variables. Those of a deactivated block count only if an active part uses them."""
    columns = _Columns()
    active = {id(group) for group in model.component_objects(pyo.Var, active=True)}
    for group in model.component_objects(pyo.Var):
        members = [v for v in group.values() if id(group) in active or id(v) in used]
        if group.is_reference() or not (members or id(group) in active):
            continue
        bounds = np.reshape([_bounds(member) for member in members], (-1, 2))
        added = problem.add_variables(group.name, len(members), *bounds.T)
        columns.update(zip(map(id, members), added.tolist(), strict=True))
    return columns


def _bounds(variable: Any) -> tuple[float, float]:
    lower, upper = _sides(variable)
    if variable.fixed:
        value = variable.value
        if value is None or not lower - _ROUNDING <= value <= upper + _ROUNDING:
            raise ModelError(f'"{variable.name}" is fixed at {value}, outside its bounds')
        return value, value
    if not variable.is_continuous():
        raise ModelError(
            f'"{variable.name}" takes whole values, but the problem must be convex. Fix it, or '
            "let it be continuous"
        )
    return lower, upper


def _sides(part: Any) -> tuple[float, float]:
    try:
        lower, upper = part.lb, part.ub
    except (ValueError, TypeError) as error:
        raise ModelError(f'the bounds of "{part.name}" are not numbers: {error}') from None
    lower, upper = -np.inf if lower is None else lower, np.inf if upper is None else upper
    if not lower <= upper + _ROUNDING:
        raise ModelError(f'"{part.name}" must lie between {lower:g} and {upper:g}, and cannot')
    return lower, upper


def _linear(constraint: Any) -> tuple[Any, tuple[float, float]]:
    """Return a constraint's terms, and the bounds on their sum."""
    lower, upper = _sides(constraint)
    form = _form(constraint, constraint.body, quadratic=False)
    if not form.is_linear():
        raise ModelError(f'the constraint "{constraint.name}" is not linear')
    lower, upper = lower - form.constant, upper - form.constant
    if not form.linear_vars:
        if lower > _ROUNDING or upper < -_ROUNDING:
            raise ModelError(f'"{constraint.name}" has no free variable, and does not hold')
        lower, upper = -np.inf, np.inf
    return form, (lower, upper)


def _objective(model: pyo.ConcreteModel) -> tuple[Any, Any] | None:
    found = list(model.component_data_objects(pyo.Objective, active=True))
    if len(found) > 1:
        names = " and ".join(f'"{objective.name}"' for objective in found[:2])
        raise ModelError(f"{names} are both active objectives: add them up in one")
    if not found:
        return None
    form = _form(found[0], found[0].expr, quadratic=True)
    if form.nonlinear_expr is not None:
        raise ModelError(f'the objective "{found[0].name}" is neither linear nor quadratic')
    return found[0], form


def _set_objective(problem: Problem, columns: _Columns, objective: Any, form: Any) -> None:
    sign = 1 if objective.is_minimizing() else -1
    for variable, value in zip(form.linear_vars, form.linear_coefs, strict=True):
        problem.cost[columns.of(variable, objective)] += sign * value
    for (first, second), value in zip(form.quadratic_vars, form.quadratic_coefs, strict=True):
        if first is not second and value:
            raise ModelError(
                f'the objective "{objective.name}" multiplies "{first.name}" by "{second.name}". '
                "To square a sum, give the sum a variable of its own"
            )
        if sign * value < 0:
            raise ModelError(f'the objective "{objective.name}" is not convex in "{first.name}"')
        problem.curvature[columns.of(first, objective)] += 2 * sign * value
    if form.constant:
        problem.add_variables(_CONSTANT, 1, 1, 1, sign * form.constant)


def _form(part: Any, expression: Any, quadratic: bool) -> Any:
    try:
        form = generate_standard_repn(expression, quadratic=quadratic)
        finite = np.isfinite([form.constant, *form.linear_coefs, *form.quadratic_coefs]).all()
    except (ValueError, TypeError, ArithmeticError) as error:
        raise ModelError(f'"{part.name}" cannot be evaluated: {error}') from None
    if not finite:
        raise ModelError(f'"{part.name}" has a coefficient that is no finite number')
    return form


def _variables(form: Any) -> Iterator[Any]:
    yield from form.linear_vars
    for pair in form.quadratic_vars:
        yield from pair
