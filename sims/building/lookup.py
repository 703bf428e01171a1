"""A name in a scenario, as the scheme, method, device type or strategy that it stands for."""

from flexcosim.agents.plugins import Registry, T
from flexcosim.protocols.bus import AgentError
from flexcosim.sims.errors import InputError
from flexcosim.sims.keys import nearest


def look_up(registry: Registry[T], name: str, complaint: str) -> T:
    if name not in registry.names():
        raise InputError(f"{complaint} {nearest(name, registry.names())}")
    try:
        return registry[name]
    except AgentError as error:
        raise InputError(f"{error}.") from None
