"""Checks users' Pyomo models before anything is solved."""

from flexcosim.agents.devices.modelled import modelled_among
from flexcosim.sims.building.pyomo_models import as_input_error
from flexcosim.sims.building.system import System
from flexcosim.sims.building.tree import Tree
from flexcosim.sims.errors import InputError
from flexcosim.sims.scenario.schema import Scenario


def check_pyomo_models(system: System, window: range) -> None:
    """Call the users' functions for the PTUs of the first plan."""
    for node in system.tree.nodes.values():
        for fleet in modelled_among(node.fleets):
            with as_input_error(f"{node.key}.devices"):
                fleet.stages.over(window)
    for extensions in system.extensions.values():
        with as_input_error(extensions.key):
            extensions.over(window)


def refuse_modelled_in_study(tree: Tree) -> None:
    for node in tree.nodes.values():
        for fleet in modelled_among(node.fleets):
            raise InputError(
                f"{node.key}: {fleet.stages.subject} is a Pyomo model, which takes part in `run` "
                "and `study market` alone."
            )


def refuse_extensions_in_study(scenario: Scenario) -> None:
    for number, dso in enumerate(scenario.dsos):
        for entry in dso.extensions:
            raise InputError(
                f'dsos[{number}].extensions: "{entry.name}" holds only in `run` and `study market`.'
            )
