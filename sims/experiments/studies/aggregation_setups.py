"""The trees and flows that the aggregation study scores: the scenario's own, and its variations."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

from flexcosim.protocols.wire import Floats
from flexcosim.sims.building.draws import Draws
from flexcosim.sims.building.tree import Tree, make_tree, with_feeders
from flexcosim.sims.errors import InputError
from flexcosim.sims.horizon import Horizon
from flexcosim.sims.keys import nearest
from flexcosim.sims.scenario.aggregation import Split
from flexcosim.sims.scenario.devices import AggregatorSpec, Battery
from flexcosim.sims.scenario.load import blaming
from flexcosim.sims.scenario.schema import Scenario


@dataclass(frozen=True)
class Setup:
    horizon: Horizon
    tree: Tree  # the root and all below it
    root: str
    base_flow_mw: Floats


Variation = tuple[str, dict[str, Any], Setup]  # its table, its labels there, and itself


def main_setup(scenario: Scenario, horizon: Horizon) -> Setup:
    draws = Draws(horizon, scenario.seed, scenario.forecasts.error_hours)
    tree = make_tree(scenario, draws)
    root = _root(scenario, tree)
    for number, dso in enumerate(scenario.dsos):
        if dso.name == root:
            tree = with_feeders(tree, dso, f"dsos[{number}]", draws)
    nodes = {root: replace(tree.nodes[root], parent=None)} | {
        n: tree.nodes[n] for n in tree.below(root)
    }
    Tree(nodes).refuse_prosumers()
    return Setup(horizon, Tree(nodes), root, _base_flow(scenario, draws, 0))


def variations(scenario: Scenario, horizon: Horizon, setup: Setup) -> list[Variation]:
    keys, draws = (
        scenario.aggregation,
        Draws(horizon, scenario.seed, scenario.forecasts.error_hours),
    )
    found: list[Variation] = []
    for name, batteries in keys.cases.items():
        with blaming(f"aggregation.cases.{name}"):
            found.append(("cases", {"case": name}, _with_batteries(scenario, horizon, batteries)))
    if keys.split is not None:
        found += _splits(scenario, keys.split, draws)
    if keys.samples is not None:
        if not keys.noise_mw:
            raise InputError(
                "aggregation.samples needs noise_mw above 0, or all samples are alike."
            )
        for sample in range(1, keys.samples + 1):
            flow = _base_flow(scenario, draws, sample)
            found.append(("samples", {"sample": sample}, replace(setup, base_flow_mw=flow)))
    return found


def _root(scenario: Scenario, tree: Tree) -> str:
    tops, root = sorted({tree.top(name) for name in tree.nodes}), scenario.aggregation.root
    if not tops:
        raise InputError("there are no aggregators to study.")
    if root is None and len(tops) > 1:
        raise InputError(f"aggregation.root is missing, and could be any of: {', '.join(tops)}.")
    if root is not None and root not in (known := [*tops, *tree.nodes]):
        raise InputError(
            f'aggregation.root is "{root}", which is no aggregator, nor a DSO that has any. '
            + nearest(root, known)
        )
    return root or tops[0]


def _base_flow(scenario: Scenario, draws: Draws, sample: int) -> Floats:
    keys = scenario.aggregation
    if keys.base_flow_mw is None:
        raise InputError(
            "aggregation.base_flow_mw is missing: it is the flow that the root flattens."
        )
    noise = draws.errors(keys.noise_mw, "base flow", str(sample))
    return draws.series(keys.base_flow_mw, "aggregation.base_flow_mw") + noise


def _with_batteries(
    scenario: Scenario, horizon: Horizon, batteries: dict[str, list[Battery]]
) -> Setup:
    for name in batteries:
        _aggregator(scenario, name)
    aggregators = [
        spec.model_copy(update={"batteries": batteries.get(spec.name, spec.batteries)})
        for spec in scenario.aggregators
    ]
    return main_setup(scenario.model_copy(update={"aggregators": aggregators}), horizon)


def _splits(scenario: Scenario, split: Split, draws: Draws) -> Iterator[Variation]:
    """The paper's Fig. 9 and, over the base flows, its Fig. 10."""
    noise = draws.errors(scenario.aggregation.noise_mw, "base flow", "0")
    flows = {"base_flow_mw": _base_flow(scenario, draws, 0)} | {
        name: draws.series(spec, f"aggregation.split.base_flows_mw.{name}") + noise
        for name, spec in split.base_flows_mw.items()
    }
    for power, capacity in product(split.power_mw, split.capacity_mwh):
        sizes = {"power_mw": power, "capacity_mwh": capacity}
        with blaming("aggregation.split"):
            batteries = {
                name: _resized(_aggregator(scenario, name), sizes) for name in split.aggregators
            }
        setup = _with_batteries(scenario, draws.horizon, batteries)
        for name, flow in flows.items():
            yield "split", {"base_flow": name, **sizes}, replace(setup, base_flow_mw=flow)


def _resized(spec: AggregatorSpec, sizes: dict[str, float]) -> list[Battery]:
    """The first battery gets `sizes`, and the second what is left (eq. 14-15)."""
    given = [[getattr(battery, key) for battery in spec.batteries] for key in sizes]
    plain = all(isinstance(value, float) for values in given for value in values)
    if [battery.count for battery in spec.batteries] != [1, 1] or not plain:
        raise InputError(
            f"{spec.name} must list exactly two batteries, with sizes that are not drawn."
        )
    rest = {key: sum(values) - sizes[key] for key, values in zip(sizes, given, strict=True)}
    for key, left in rest.items():
        if left <= 1e-12:
            raise InputError(
                f"{key} {sizes[key]:g} leaves nothing for {spec.name}'s second battery."
            )
    first, second = spec.batteries
    return [first.model_copy(update=sizes), second.model_copy(update=rest)]


def _aggregator(scenario: Scenario, name: str) -> AggregatorSpec:
    specs = {spec.name: spec for spec in scenario.aggregators}
    if name not in specs:
        raise InputError(f'"{name}" is no aggregator. {nearest(name, list(specs))}')
    return specs[name]
