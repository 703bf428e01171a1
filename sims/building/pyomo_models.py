"""Users' Pyomo models in a scenario: devices, and extensions of the operators' problems."""

import inspect
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial

import numpy as np

from flexcosim.agents.devices.modelled import Modelled
from flexcosim.agents.devices.pyomo_device import (
    DeviceStage,
    PyomoDevice,
    declared_states,
    device_stage,
)
from flexcosim.agents.grids.extensions import (
    BREACH,
    CONSUMPTION,
    EXTENSIONS,
    FLOW,
    IMPORT,
    OUTPUT,
    Extensions,
    ExtensionStage,
    Function,
    Quantities,
    extension_stage,
)
from flexcosim.agents.solving.backends import Infeasible, SolveError, Unbounded
from flexcosim.agents.solving.compile import ModelError
from flexcosim.agents.solving.problem import Problem
from flexcosim.agents.solving.solver import Solver
from flexcosim.agents.solving.stages import Ptu, Stages, naming, nearest
from flexcosim.sims.building.lookup import look_up
from flexcosim.sims.building.networks import Network
from flexcosim.sims.errors import InputError
from flexcosim.sims.horizon import Horizon
from flexcosim.sims.scenario.devices import OwnDevices
from flexcosim.sims.scenario.operators import DsoSpec, TsoSpec


def ptu_at(horizon: Horizon, index: int) -> Ptu:
    start = (horizon.starts[0] + index * horizon.step).tz_convert(horizon.zone)
    return Ptu(index, start.to_pydatetime(), horizon.hours)


@contextmanager
def as_input_error(key: str) -> Iterator[None]:
    try:
        yield
    except ModelError as error:
        raise InputError(f"{key}: {error}.") from error.__cause__


def make_modelled(
    kind: type[PyomoDevice],
    entry: OwnDevices,
    names: list[str],
    owner: str,
    key: str,
    horizon: Horizon,
) -> Modelled:
    subject = f'the device type "{entry.type}" of {owner}'
    with as_input_error(key), naming(f"{subject} cannot be built"):
        device = kind(**entry.parameters)
        first, stored = declared_states(device)
    stages = Stages(subject, partial(ptu_at, horizon), partial(_device_stage, device))
    return Modelled(
        hours=horizon.hours,
        names=names,
        initial_state=np.zeros(len(names)),
        kind=entry.type,
        stages=stages,
        state_names=tuple(device.initial),
        first_state=first,
        stored_mwh=stored,
    )


def _device_stage(device: PyomoDevice, ptu: Ptu) -> DeviceStage:
    stage = device_stage(device, ptu)
    problem = stage.problem
    with _needing_optimum(""):
        nearest(problem, [(problem["before"], list(device.initial.values()), 1.0)], "it")
    return stage


@dataclass(frozen=True)
class OperatorExtensions:
    """Over the whole run."""

    key: str
    stages: dict[str, Stages[ExtensionStage]]
    aggregators: tuple[str, ...]
    breach_price: float

    def over(self, ptus: range) -> Extensions:
        stages = tuple((name, own.over(ptus)) for name, own in self.stages.items())
        return Extensions(stages, self.aggregators, self.breach_price)


@dataclass(frozen=True)
class Operator:
    key: str
    spec: TsoSpec | DsoSpec
    network: Network
    below: tuple[str, ...]  # its DSOs, or its aggregators


def make_extensions(
    operator: Operator, horizon: Horizon, unserved_price: float
) -> OperatorExtensions:
    spec, terms = operator.spec, operator.network.units.operation
    is_dso = isinstance(spec, DsoSpec)
    commits = is_dso and bool((terms.switched | (terms.capacity_mwh > 0)).any())
    quantities = _quantities(operator, is_dso) if spec.extensions else {}
    price = BREACH * unserved_price
    stages: dict[str, Stages[ExtensionStage]] = {}
    for number, entry in enumerate(spec.extensions):
        at, name = f"{operator.key}.extensions[{number}]", entry.name
        function = look_up(EXTENSIONS, name, f'{at}.name is "{name}", which is no extension.')
        try:
            inspect.signature(function).bind(None, None, **entry.parameters)
        except TypeError as error:
            raise InputError(f'{at}.parameters do not fit "{name}": {error}.') from None
        make = partial(
            _extension_stage, partial(function, **entry.parameters), quantities, price, commits
        )
        label = f"{name} {number + 1}" if name in stages else name
        subject = f'the extension "{label}" of {operator.network.operator}'
        stages[label] = Stages(subject, partial(ptu_at, horizon), make)
    return OperatorExtensions(f"{operator.key}.extensions", stages, operator.below, price)


def _quantities(operator: Operator, is_dso: bool) -> Quantities:
    def each(names: Sequence[str]) -> dict[Hashable, dict[int, float]]:
        return {name: {number: 1.0} for number, name in enumerate(names)}

    grid, flows = operator.network.grid, dict[Hashable, dict[int, float]]()
    for line, (start, end) in enumerate(grid.buses[[grid.line_from, grid.line_to]].T.tolist()):
        flows.setdefault((start, end), {})[line] = 1.0
        flows.setdefault((end, start), {})[line] = -1.0
    common = {OUTPUT: each(operator.network.table.names), FLOW: flows}
    if is_dso:
        return common | {CONSUMPTION: each(operator.below), IMPORT: {None: {0: 1.0}}}
    return common | {IMPORT: each(operator.below)}


def _extension_stage(
    function: Function, quantities: Quantities, breach_price: float, commits: bool, ptu: Ptu
) -> ExtensionStage:
    stage = extension_stage(function, quantities, ptu)
    if commits and stage.problem.curvature.any():
        raise ModelError(
            "its cost is quadratic, but this DSO's unit commitment is a mixed-integer linear "
            "problem. Write the cost as piecewise linear"
        )
    if stage.problem.cost.size:
        at_rest = Problem()
        Extensions((("", [stage]),), (), breach_price).attach(at_rest, [0], 1.0)
        with _needing_optimum(f", or changes by more than {breach_price:g} for a MWh"):
            Solver(at_rest, "it").solve()
    return stage


@contextmanager
def _needing_optimum(otherwise: str) -> Iterator[None]:
    try:
        yield
    except Infeasible:
        raise ModelError("its constraints contradict each other") from None
    except Unbounded:
        raise ModelError(f"its cost can fall without end{otherwise}") from None
    except SolveError as error:
        raise ModelError(str(error)) from None
