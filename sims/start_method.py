"""Keeps the user's start method for processes, which two libraries set when they are imported."""

import multiprocessing
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def keeping_start_method() -> Iterator[None]:
    """Put the start method back as it was, also if none was chosen yet.

    Mesa 3.3 forces "spawn". Pyomo fixes the default, after which no other can be chosen.
    """
    chosen = multiprocessing.get_start_method(allow_none=True)
    try:
        yield
    finally:
        multiprocessing.set_start_method(chosen, force=True)
