"""Carries what a user's script has registered to processes that have never heard of it."""

import cloudpickle

from flexcosim.agents.plugins import REGISTERED
from flexcosim.sims.errors import InputError


def pack_registered() -> dict[tuple[str, str], bytes]:
    packed = {}
    for (kinds, name), plugin in REGISTERED.items():
        try:
            packed[kinds, name] = cloudpickle.dumps(plugin)
        except Exception as error:
            raise InputError(
                f'"{name}", one of the registered {kinds}, cannot be sent to another process '
                f"({error}). Use one worker."
            ) from None
    return packed


def register_packed(packed: dict[tuple[str, str], bytes]) -> None:
    REGISTERED.update({key: cloudpickle.loads(plugin) for key, plugin in packed.items()})
