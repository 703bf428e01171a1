"""flexcosim's public API: the names in `__all__`. Everything in its subpackages is internal."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from flexcosim.sims.api import run, study
    from flexcosim.sims.errors import FlexcosimError, InputError, RunError
    from flexcosim.sims.examples import copy_example, list_examples
    from flexcosim.sims.results.folder import Results, load_results

__all__ = [
    "FlexcosimError",
    "InputError",
    "Results",
    "RunError",
    "copy_example",
    "list_examples",
    "load_results",
    "run",
    "study",
]
_HOMES = ("errors", "examples", "results.folder", "api")  # the quickest to import first


def __getattr__(name: str) -> Any:
    """Solvers take seconds to import, so each name is loaded when it is first used."""
    if name == "__version__":
        return import_module("importlib.metadata").version("flexcosim")
    for home in _HOMES if name in __all__ else ():
        module = import_module(f"flexcosim.sims.{home}")
        if hasattr(module, name):
            return getattr(module, name)
    raise AttributeError(f"module 'flexcosim' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__
