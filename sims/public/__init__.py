"""flexcosim's public API: the names in `__all__`, and `flexcosim.extend`. The rest is internal.

Solvers take seconds to import, so each name in `__init__.pyi` is loaded when it is first used.
"""

from importlib.metadata import version as _version

import lazy_loader as _lazy

from flexcosim.sims.start_method import keeping_start_method as _keeping_start_method

_load, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)
__getattr__ = _keeping_start_method()(_load)
__version__ = _version("flexcosim")
