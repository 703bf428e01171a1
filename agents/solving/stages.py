"""A user's Pyomo model of one PTU: compiled for each PTU, joined over many, and held to the meters.

Since the user writes one PTU, the same equations serve a plan of any length and the plant.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime
from typing import Generic, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from pyomo.core import ConcreteModel, Var
from pyomo.core.expr.relational_expr import RelationalExpression

from flexcosim.agents.solving.compile import ModelError, compile_model
from flexcosim.agents.solving.diagnosis import name_of
from flexcosim.agents.solving.problem import Problem, Solution
from flexcosim.agents.solving.solver import Solver
from flexcosim.protocols.currency import price_unit
from flexcosim.protocols.wire import Floats, Ints

T = TypeVar("T")

_KEPT_PTUS = 3000  # a day of minutes, and as long a look-ahead
_DROPPED = 1e-9  # HiGHS takes a coefficient up to this for 0
_RESIDUE = 1e-14  # one below this is what rounding has left of a 0


@dataclass(frozen=True)
class Ptu:
    """The PTU for which a user's function is called."""

    index: int  # from 0 at the run's start. Plans look past the run's end, and so does this
    start: datetime  # in local time
    hours: float


class Stages(Generic[T]):
    """Calls `make` once for each PTU that is asked for. `subject` names the user's code."""

    def __init__(self, subject: str, ptu_at: Callable[[int], Ptu], make: Callable[[Ptu], T]):
        self.subject, self.ptu_at, self._make = subject, ptu_at, make
        self._made: dict[int, T] = {}

    def __getitem__(self, index: int) -> T:
        if index not in self._made:
            ptu = self.ptu_at(index)
            with naming(f"{self.subject} fails for {ptu.start:%Y-%m-%d %H:%M}"):
                self._made[index] = self._make(ptu)
            if len(self._made) > _KEPT_PTUS:
                del self._made[next(iter(self._made))]
        return self._made[index]

    def over(self, ptus: range) -> list[T]:
        return [self[index] for index in ptus]


@contextmanager
def naming(place: str) -> Iterator[None]:
    """Whatever a user's code raises, the error says whose code it was."""
    try:
        yield
    except MemoryError:
        raise  # it is the whole run's, whoever asked last
    except Exception as error:
        kind = "" if isinstance(error, ModelError) else f"{type(error).__name__}: "
        raise ModelError(f"{place}: {kind}{str(error).rstrip('.')}") from error


def compile_with(model: ConcreteModel, extend: Callable[[], object]) -> Problem:
    """Let a user's function add to a model. What it might mean and not achieve is refused."""
    given = {part.name: (part, len(part)) for part in model.component_objects(Var)}
    before = set(vars(model))
    attributes = {name: set(vars(part)) for name, (part, _) in given.items()}
    returned = extend()
    if returned is not None and returned is not model:
        raise ModelError("it must add to the model that it is given, and return nothing")
    for name, (part, size) in given.items():
        if model.component(name) is not part or len(part) != size:
            raise ModelError(f'it has replaced "{name}", which it may only bound, fix and use')
        for attribute in vars(part).keys() - attributes[name]:
            raise ModelError(f'"{name}.{attribute}" means nothing: set it for each index')
        for member in part.values():
            if member.value is not None and not member.fixed:
                raise ModelError(f'"{member.name}" is given a value, which binds nothing: use fix')
    for name in vars(model).keys() - before:
        if isinstance(getattr(model, name), RelationalExpression):
            raise ModelError(f'"{name}" is a bare comparison: write Constraint(expr=...)')
    problem = compile_model(model)
    _check_coefficients(problem, given)
    return problem


def _check_coefficients(problem: Problem, given: Iterable[str]) -> None:
    """Refuse a coefficient that a solver would drop, if its variable can be large."""
    reach = np.maximum(-problem.lower, problem.upper)
    for name in given:
        reach[problem[name]] = 0  # it is in MW, or it repeats a variable of the user's
    sizes = np.abs(problem.entries)
    tiny = np.flatnonzero((sizes > _RESIDUE) & (sizes <= _DROPPED))
    for entry in tiny[sizes[tiny] * reach[problem.entry_columns[tiny]] > 1e-6]:
        raise ModelError(
            f'"{name_of(problem.rows, problem.entry_rows[entry])}" multiplies '
            f'"{name_of(problem.variables, problem.entry_columns[entry])}" by {sizes[entry]:g}, '
            "which a solver takes for 0. Choose units in which numbers are near 1, such as MWh"
        )


def over_ptus(stages: Sequence[Problem], weights: ArrayLike) -> tuple[Problem, Ints]:
    """Set the stages side by side, with their costs weighted, and give the PTU of each column.

    A name gains a first axis for the PTU. If its size is not always the same, it gains a number.
    """
    whole = Problem()
    columns = np.cumsum([0, *(stage.cost.size for stage in stages)])
    rows = np.cumsum([0, *(stage.row_lower.size for stage in stages)])
    for field in ("cost", "curvature", "lower", "upper", "row_lower", "row_upper", "entries"):
        setattr(whole, field, np.concatenate([getattr(stage, field) for stage in stages]))
    for field, firsts in (("entry_rows", rows), ("entry_columns", columns)):
        parts = [getattr(stage, field) + at for stage, at in zip(stages, firsts, strict=False)]
        setattr(whole, field, np.concatenate(parts))
    whole.variables = _by_name([stage.variables for stage in stages], columns)
    whole.rows = _by_name([stage.rows for stage in stages], rows)
    slots = np.repeat(np.arange(len(stages)), np.diff(columns))
    weight = np.broadcast_to(weights, len(stages))[slots]
    whole.cost, whole.curvature = weight * whole.cost, weight * whole.curvature
    return whole, slots


def _by_name(names: list[dict[str, Ints]], firsts: Ints) -> dict[str, Ints]:
    joined = {}
    for name in dict.fromkeys(name for own in names for name in own):
        found = {slot: own[name] + firsts[slot] for slot, own in enumerate(names) if name in own}
        if len(found) == len(names) and len({index.shape for index in found.values()}) == 1:
            joined[name] = np.array(list(found.values()))
        else:
            joined |= {f"{name}/{slot}": index for slot, index in found.items()}
    return joined


def column_costs(problem: Problem, values: Floats) -> Floats:
    return (problem.cost + problem.curvature * values / 2) * values


def nearest(
    problem: Problem, aims: Sequence[tuple[Ints, ArrayLike, ArrayLike]], subject: str
) -> Solution:
    """Find the cheapest solution among those that come nearest to each aim in turn.

    An aim is some columns, their wanted values, and the weights of their absolute misses.
    """
    trial, held = problem.copy(), problem.copy()
    trial.cost[:] = trial.curvature[:] = 0
    for number, (columns, wanted, _) in enumerate(aims):
        rows = trial.add_rows(f"aim {number}", columns.shape, wanted)
        trial.add_terms(rows, columns)
        for way, sign in zip(
            trial.add_variables(f"miss {number}", (2, *rows.shape), 0), (1, -1), strict=True
        ):
            trial.add_terms(rows, way, sign)
    solver = Solver(trial, subject)
    for number, (columns, _, weight) in enumerate(aims):
        trial.cost[:], trial.cost[trial[f"miss {number}"]] = 0, price_unit() * np.asarray(weight)
        reached = solver.solve().values[columns]
        for each in (trial, held):
            each.lower[columns] = each.upper[columns] = reached
    held.curvature[held.lower == held.upper] = 0  # what is left may be linear
    found = Solver(held, subject).solve()
    return Solution(problem, found.values, found.duals)
