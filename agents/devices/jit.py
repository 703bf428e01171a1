"""Compiles functions with numba, and runs a store's recursion over its PTUs."""

import warnings
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar, cast

import numba
import numpy as np
from numpy.typing import ArrayLike

from flexcosim.protocols.wire import Floats

P = ParamSpec("P")
R = TypeVar("R")


def compiled(function: Callable[P, R]) -> Callable[P, R]:
    """numba caches beside this file, or in the user's cache folder if that is read-only."""
    try:
        found = numba.njit(cache=True, nogil=True, error_model="numpy")(function)
    except RuntimeError:
        warnings.warn(
            "the device kernel is compiled anew in each process, since no cache folder can be "
            "written. Set NUMBA_CACHE_DIR to one.",
            stacklevel=1,
        )
        found = numba.njit(nogil=True, error_model="numpy")(function)
    return cast(Callable[P, R], found)


def inlined(function: Callable[P, R]) -> Callable[P, R]:
    """Compile a part of a function. It allocates nothing, and so needs no reference counts."""
    options: dict[str, Any] = {"_nrt": False, "forceinline": True, "no_cpython_wrapper": True}
    return cast(Callable[P, R], numba.jit(nopython=True, error_model="numpy", **options)(function))


def scan(
    start: ArrayLike,
    factor: ArrayLike,
    added: Floats,
    lowest: ArrayLike = -np.inf,
    highest: ArrayLike = np.inf,
) -> Floats:
    """Return x[t] = clip(factor[t] x[t - 1] + added[t], lowest[t], highest[t]) for each row.

    `start` is a column, and the others fit the table `added`.
    """
    tables = np.empty((4, *added.shape))
    tables[0], tables[1], tables[2], tables[3] = added, factor, lowest, highest
    level = np.empty((len(added), 1))
    level[:] = start
    return _scan(level, tables)


@compiled
def _scan(start: Floats, tables: Floats) -> Floats:
    found: Floats = np.empty_like(tables[0])
    for row in range(found.shape[0]):
        level = start[row, 0]
        for t in range(found.shape[1]):
            level = tables[1, row, t] * level + tables[0, row, t]
            level = found[row, t] = min(max(level, tables[2, row, t]), tables[3, row, t])
    return found
