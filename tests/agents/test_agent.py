"""What an agent can know is declared on its class, and nowhere else."""

import ast
import inspect

import pytest

import flexcosim
from flexcosim.agents.agent import Agent

flexcosim.study  # noqa: B018 - imports every agent


def descendants(kind):
    return [below for child in kind.__subclasses__() for below in (child, *descendants(child))]


@pytest.mark.parametrize("kind", descendants(Agent), ids=lambda kind: kind.__name__)
def test_no_state_springs_up_in_a_handler(kind):
    stored = {
        node.attr
        for node in ast.walk(ast.parse(inspect.getsource(kind)))
        if isinstance(node, ast.Attribute)
        and isinstance(node.ctx, ast.Store)
        and getattr(node.value, "id", None) == "self"
    }
    assert stored - {"name"} == set(kind.__annotations__)
