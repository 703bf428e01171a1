"""Keeps a results folder for one writer, from before its work until its last file is written.

The lock is a hidden file beside the folder. The operating system frees it if its process dies.
"""

import gc
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path

from filelock import FileLock, Timeout

from flexcosim.sims.errors import InputError


class InUse(InputError):
    """Somebody else holds the folder."""


@dataclass(frozen=True)
class Held:
    """A folder that the caller holds. It can be passed on wherever a folder is asked for."""

    given: Path  # as the user wrote it, for messages
    path: Path  # absolute, so that it does not move with the working folder

    def __fspath__(self) -> str:
        return str(self.path)

    def __str__(self) -> str:
        return str(self.given)

    def beside(self, suffix: str) -> Path:
        return self.path.parent / f"{self.path.name}{suffix}"


@contextmanager
def holding(folder: str | os.PathLike[str]) -> Iterator[Held]:
    """Lock a folder, which need not exist. One that the caller holds already is passed through."""
    if isinstance(folder, Held):
        yield folder
        return
    with ExitStack() as stack:
        try:
            held = Held(Path(folder), Path(os.path.realpath(folder)))
            _lock(held, stack)
        except Timeout:
            raise InUse(
                f"another run is writing to {folder}. Choose another folder, or wait for its end. "
                "A Simulation holds its folder until it ends or is closed."
            ) from None
        except OSError as error:
            raise InputError(
                f"results cannot go in {folder}: {error.strerror}. Choose another folder."
            ) from None
        yield held


def check_writable(path: Path, folder: Held) -> None:
    """Refuse a `path` that exists, but cannot take the files that are written for `folder`."""
    if os.path.lexists(path) and not (path.is_dir() and os.access(path, os.W_OK | os.X_OK)):
        cause = "not writable" if path.is_dir() else "a file"
        raise InputError(
            f"results cannot go in {folder}, since {path} is {cause}. Choose another folder."
        )


def _lock(held: Held, stack: ExitStack) -> None:
    """Take the lock, and have `stack` remove all that was made for it."""
    missing = list(takewhile(lambda parent: not os.path.lexists(parent), held.path.parents))
    check_writable(held.path.parents[len(missing)] if held.path.name else held.path, held)
    for parent in reversed(missing):
        stack.callback(_remove, parent)
    # A draft's name is shorter, so a name that is too long fails here and not after the work.
    path = held.path.parent / f".{held.path.name}.flexcosim.lock"
    lock = FileLock(path, timeout=0, thread_local=False)
    try:
        stack.enter_context(lock)
    except (Timeout, FileNotFoundError):
        # A dropped Simulation may still hold it, or another run has just removed an empty parent.
        gc.collect()
        stack.enter_context(lock)
    stack.callback(_remove, path)  # while it is held, so that nobody else's lock is removed


def _remove(path: Path) -> None:
    """Remove a file, or a folder if it is empty."""
    with suppress(OSError):
        path.rmdir() if path.is_dir() else path.unlink()
