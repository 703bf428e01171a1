"""flexcosim's public API: the names in `__all__`, and `flexcosim.extend`. The rest is internal."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from flexcosim.sims.errors import FlexcosimError, InputError, RunError
    from flexcosim.sims.examples import copy_example, list_examples
    from flexcosim.sims.experiments.audit.audit import audit
    from flexcosim.sims.experiments.comparison import compare
    from flexcosim.sims.experiments.inspection import Inspection, inspect
    from flexcosim.sims.experiments.run import run
    from flexcosim.sims.experiments.study import study
    from flexcosim.sims.experiments.sweeps.sweep import sweep
    from flexcosim.sims.report.results import Results, load_results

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
_MODULES = {
    "sims.errors": ("FlexcosimError", "InputError", "RunError"),
    "sims.examples": ("copy_example", "list_examples"),
    "sims.report.results": ("Results", "load_results"),
    "sims.experiments.run": ("run",),
    "sims.experiments.study": ("study",),
    "sims.experiments.audit.audit": ("audit",),
    "sims.experiments.comparison": ("compare",),
    "sims.experiments.inspection": ("Inspection", "inspect"),
    "sims.experiments.sweeps.sweep": ("sweep",),
}


def __getattr__(name: str) -> Any:
    """Solvers take seconds to import, so each name is loaded when it is first used."""
    if name == "__version__":
        return import_module("importlib.metadata").version("flexcosim")
    for module, names in _MODULES.items():
        if name in names:
            return getattr(import_module(f"flexcosim.{module}"), name)
    raise AttributeError(f"module 'flexcosim' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__
