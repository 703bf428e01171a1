"""flexcosim's public API: the names in `__all__`. Everything in its subpackages is internal."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from flexcosim.agents.aggregation.strategies import FlexibilityCosts, register_strategy
    from flexcosim.sims.api import run, study
    from flexcosim.sims.errors import FlexcosimError, InputError, RunError
    from flexcosim.sims.examples import copy_example, list_examples
    from flexcosim.sims.inspection import Inspection, inspect
    from flexcosim.sims.results.folder import Results, load_results

__all__ = [
    "FlexcosimError",
    "FlexibilityCosts",
    "InputError",
    "Inspection",
    "Results",
    "RunError",
    "copy_example",
    "inspect",
    "list_examples",
    "load_results",
    "register_strategy",
    "run",
    "study",
]
_HOMES = (  # the quickest to import first
    "sims.errors",
    "sims.examples",
    "agents.aggregation.strategies",
    "sims.results.folder",
    "sims.inspection",
    "sims.api",
)


def __getattr__(name: str) -> Any:
    """Solvers take seconds to import, so each name is loaded when it is first used."""
    if name == "__version__":
        return import_module("importlib.metadata").version("flexcosim")
    for home in _HOMES if name in __all__ else ():
        module = import_module(f"flexcosim.{home}")
        if hasattr(module, name):
            return getattr(module, name)
    raise AttributeError(f"module 'flexcosim' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__
