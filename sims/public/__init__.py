"""flexcosim's public API: the names in `__all__`, and `flexcosim.extend`. The rest is internal."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from flexcosim.sims.api import run, study
    from flexcosim.sims.audit.audit import audit
    from flexcosim.sims.comparison import compare
    from flexcosim.sims.errors import FlexcosimError, InputError, RunError
    from flexcosim.sims.examples import copy_example, list_examples
    from flexcosim.sims.inspection import Inspection, inspect
    from flexcosim.sims.results.folder import Results, load_results
    from flexcosim.sims.sweeps.sweep import sweep

__all__ = [
    "FlexcosimError",
    "InputError",
    "Inspection",
    "Results",
    "RunError",
    "audit",
    "compare",
    "copy_example",
    "inspect",
    "list_examples",
    "load_results",
    "run",
    "study",
    "sweep",
]
_HOMES = {
    "sims.errors": ("FlexcosimError", "InputError", "RunError"),
    "sims.examples": ("copy_example", "list_examples"),
    "sims.results.folder": ("Results", "load_results"),
    "sims.api": ("run", "study"),
    "sims.audit.audit": ("audit",),
    "sims.comparison": ("compare",),
    "sims.inspection": ("Inspection", "inspect"),
    "sims.sweeps.sweep": ("sweep",),
}


def __getattr__(name: str) -> Any:
    """Solvers take seconds to import, so each name is loaded when it is first used."""
    if name == "__version__":
        return import_module("importlib.metadata").version("flexcosim")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"flexcosim.{home}"), name)
    raise AttributeError(f"module 'flexcosim' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__
