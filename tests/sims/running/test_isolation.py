"""Privacy is structure: what an agent can reach, and that it needs nothing but messages."""

import gc
import types

import numpy as np
import pytest

from crossed_cases import SCHEMES, lane
from flexcosim.agents.agent import Agent
from flexcosim.agents.devices.fleet import Fleet
from flexcosim.agents.grids.grid import Grid
from flexcosim.protocols.bus import Bus
from flexcosim.protocols.wire import Message
from flexcosim.sims.building.system import make_system
from flexcosim.sims.running.simulation import SystemModel
from flexcosim.sims.scenario.load import load
from support import SMALL_DEMO

SHORT = {"time.start": "2025-05-14T23:30", "time.periods": 3, **SMALL_DEMO}
CODE = (type, types.ModuleType, types.CodeType)


def demo_system(**overrides):
    loaded = load("demo", SHORT | overrides)
    return make_system(loaded.scenario, loaded.horizon)


def simulate(system):
    simulation = SystemModel(system)
    simulation.run_model()
    return simulation


def reachable(root):
    found, todo = {}, [root]
    while todo:
        item = todo.pop()
        if id(item) not in found and not isinstance(item, CODE):
            found[id(item)] = item
            if isinstance(item, types.FunctionType):  # what it has captured, and not its module
                todo += [item.__closure__, item.__defaults__]
            elif isinstance(item, types.BuiltinFunctionType):
                todo.append(item.__self__)
            else:
                todo += [item.base] if isinstance(item, np.ndarray) else gc.get_referents(item)
    return found


@pytest.fixture(scope="module")
def finished():
    simulation = simulate(demo_system())
    return simulation, {name: reachable(agent) for name, agent in simulation.actors.items()}


def test_no_agent_can_reach_another_or_the_world(finished):
    for name, objects in finished[1].items():
        assert [item.name for item in objects.values() if isinstance(item, Agent)] == [name]
        for item in objects.values():
            assert not type(item).__module__.startswith(("flexcosim.sims", "mesa"))
            assert not isinstance(item, Bus | Fleet)
    grids = {n: {g.name for g in o.values() if isinstance(g, Grid)} for n, o in finished[1].items()}
    assert (grids["tso"], grids["town"], grids["market"]) == ({"case30"}, {"case33bw"}, set())


@pytest.mark.parametrize("scheme", SCHEMES[:-1])
def test_that_holds_under_every_scheme_and_instrument(scheme):
    keys = {"market.scheme": scheme, "instruments": ["envelopes", "dimming"], "tariff.peak": 50}
    loaded = load(lane(), keys)
    simulation = simulate(make_system(loaded.scenario, loaded.horizon))
    for name, agent in simulation.actors.items():
        objects = reachable(agent).values()
        assert [item.name for item in objects if isinstance(item, Agent)] == [name]
        assert not any(type(item).__module__.startswith("flexcosim.sims") for item in objects)
        assert not any(isinstance(item, Bus | Fleet) for item in objects)


def test_no_writable_memory_is_shared(finished):
    simulation, agents = finished
    owners = {}
    for name, objects in {**agents, "plant": reachable(simulation.plant)}.items():
        for key, item in objects.items():
            if isinstance(item, np.ndarray) and item.flags.writeable:
                assert owners.setdefault(key, name) == name
    assert set(owners.values()) >= {"tso", "town", "plant"}


def test_a_private_figure_never_leaves_its_owner():
    secrets = {"town": 0.4321987, "tso": 79.87654321, "farms": 0.9612345}
    overrides = {
        "dsos.town.generators.chp.max_mvar": secrets["town"],
        "tso.gencos.base.max_mw": secrets["tso"],
        "aggregators.farms.batteries.0.efficiency": secrets["farms"],
    }
    for agent in simulate(demo_system(**overrides)).actors.values():
        arrays = [a for a in reachable(agent).values() if isinstance(a, np.ndarray)]
        for owner, secret in secrets.items():
            known = any((array == secret).any() for array in arrays if array.dtype == float)
            assert known == (agent.name == owner)


def test_every_message_can_be_read_back_from_its_bytes(finished):
    kinds = {
        k.__name__: k for kind in Message.__subclasses__() for k in (kind, *kind.__subclasses__())
    }
    mail = finished[0].tables.frames()["messages"].query("not local")
    assert mail.type.nunique() > 20
    for kind, body in zip(mail.type, mail.body, strict=True):
        assert kinds[kind].model_validate_json(body).encode().decode() == body
