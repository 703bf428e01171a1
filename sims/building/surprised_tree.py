"""Gives each aggregator its true devices, and the surprises and outages that await it."""

from collections.abc import Collection, Mapping
from dataclasses import replace

from flexcosim.sims.building.draws import Draws
from flexcosim.sims.building.networks import Network
from flexcosim.sims.building.surprises.devices import SurpriseDraws, surprises_by_itself
from flexcosim.sims.building.surprises.outages import make_spell
from flexcosim.sims.building.surprises.spells import Spell
from flexcosim.sims.building.tree import Tree, position
from flexcosim.sims.errors import InputError
from flexcosim.sims.keys import nearest
from flexcosim.sims.scenario.schema import Scenario

# Each key, and the kind of device that it needs.
_NEEDS = {
    **dict.fromkeys(("late_chance", "early_chance", "more_chance", "away_chance"), "ev"),
    "outdoor_error_k": "heat_pump",
    "pv_error": "pv",
    "load_error": "load",
}


def with_surprises(
    tree: Tree,
    scenario: Scenario,
    draws: Draws,
    networks: Mapping[str, Network],
    fsps: Collection[str],
    with_orders: bool,
) -> Tree:
    """`networks` are the DSOs'. Under `ideal` nobody gets orders, so none is delivered in part."""
    _check_keys(scenario, tree, networks, fsps)
    fleets = (fleet for node in tree.nodes.values() for fleet in node.fleets)
    if not scenario.uncertain and not any(map(surprises_by_itself, fleets)):
        return tree
    outages, cuts = _outages(scenario, tree, draws), _cuts(tree, networks)
    drawn, nodes = SurpriseDraws(scenario.surprises, draws), dict(tree.nodes)
    for name, node in tree.nodes.items():
        spells = tuple(outages.get(name, ())), tuple(cuts.get(name, ()))
        if name in fsps or node.appliances:  # only an outage surprises them
            if any(spells):
                nodes[name] = replace(node, surprises=drawn.none(node.fleets).during(*spells))
        else:
            surprises = drawn.of(name, node.fleets, with_orders).during(*spells)
            nodes[name] = replace(node, fleets=surprises.truth, surprises=surprises)
    return Tree(nodes)


def _check_keys(
    scenario: Scenario, tree: Tree, networks: Mapping[str, Network], fsps: Collection[str]
) -> None:
    keys, operators = scenario.surprises, ["tso", *networks]
    for number, outage in enumerate(scenario.outages):
        if outage.operator not in (None, *operators):
            raise InputError(
                f'outages[{number}].operator is "{outage.operator}", which is no operator. '
                + nearest(str(outage.operator), operators)
            )
    kinds = {f.kind for name, node in tree.nodes.items() if name not in fsps for f in node.fleets}
    for key, kind in _NEEDS.items():
        if getattr(keys, key) and kind not in kinds:
            raise InputError(
                f'surprises.{key} is set, but no aggregator has a device of the kind "{kind}".'
            )
    if keys.partial_chance and not kinds:
        raise InputError("surprises.partial_chance is set, but no aggregator has a device.")
    if keys.reliability is None:
        return
    if scenario.prices.reserve_up is None and scenario.prices.reserve_down is None:
        raise InputError(
            "surprises.reliability is set, but no reserve is bought. Set prices.reserve_up or "
            "prices.reserve_down."
        )


def _outages(scenario: Scenario, tree: Tree, draws: Draws) -> dict[str, list[Spell]]:
    spells: dict[str, list[Spell]] = {}
    for number, outage in enumerate(scenario.outages):
        if (name := outage.aggregator) is None:
            continue
        key = f"outages[{number}]"
        if name not in tree.nodes:
            hint = nearest(name, list(tree.nodes))
            raise InputError(f'{key}.aggregator is "{name}", which is no aggregator. {hint}')
        spell = make_spell(outage, key, name, "control", draws.horizon)
        for member in (name, *tree.below(name)):
            spells.setdefault(member, []).append(spell)
    return spells


def _cuts(tree: Tree, networks: Mapping[str, Network]) -> dict[str, list[Spell]]:
    spells: dict[str, list[Spell]] = {}
    for dso, network in networks.items():
        for name in tree.children(dso):
            bus = position(tree.nodes[name], network.grid)
            for member in (name, *tree.below(name)):
                spells[member] = [s for s in network.outages.spells if bus in s.buses]
    return spells
