"""Users' own schemes, methods, devices, strategies and inferences."""

from typing import Any

import cloudpickle

from flexcosim.agents.aggregation.methods import METHODS
from flexcosim.agents.aggregation.strategies import STRATEGIES
from flexcosim.agents.devices.fleet import DEVICES
from flexcosim.agents.plugins import Registry
from flexcosim.agents.schemes import SCHEMES
from flexcosim.sims.audit.inferences import INFERENCES
from flexcosim.sims.errors import InputError

REGISTRIES: dict[str, Registry[Any]] = {
    "scheme": SCHEMES,
    "method": METHODS,
    "device": DEVICES,
    "strategy": STRATEGIES,
    "inference": INFERENCES,
}


def register(kind: str, name: str, plugin: Any) -> None:
    """Let scenarios and commands use `plugin` by `name`.

    `kind` is "scheme", "method", "device", "strategy" or "inference".
    """
    if kind not in REGISTRIES:
        raise ValueError(f'"{kind}" is not one of {", ".join(REGISTRIES)}')
    REGISTRIES[kind].register(name, plugin)


def pack_registered() -> dict[tuple[str, str], bytes]:
    """What the user's script registered, of which a fresh process has never heard."""
    packed = {}
    for kind, registry in REGISTRIES.items():
        for name, plugin in registry.registered.items():
            try:
                packed[kind, name] = cloudpickle.dumps(plugin)
            except Exception as error:
                raise InputError(
                    f'the {kind} "{name}" cannot be sent to another process ({error}). '
                    "Use one worker."
                ) from None
    return packed


def register_packed(packed: dict[tuple[str, str], bytes]) -> None:
    for (kind, name), plugin in packed.items():
        register(kind, name, cloudpickle.loads(plugin))
