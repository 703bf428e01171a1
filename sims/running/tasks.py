"""Maps a function over independent runs, so that no run's failure costs another."""

import os
import threading
import time
import traceback
from collections import deque
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, wait
from dataclasses import dataclass
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import loky

from flexcosim.sims.errors import FlexcosimError, RunError, within_memory
from flexcosim.sims.running.cluster import dask_client
from flexcosim.sims.running.engines import check_engine, count_workers
from flexcosim.sims.running.registered import pack_registered, register_packed

T = TypeVar("T")
R = TypeVar("R")

_TRIES = 2  # of a run whose process dies: the first death may have been none of its doing
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


@dataclass(frozen=True)
class Failure:
    """Stands in for the result of a run that has none."""

    error: str


Outcomes: TypeAlias = Generator[tuple[int, R | Failure], None, None]
_DIED = Failure("its worker process died each time. It may have run out of memory.")


def map_runs(
    function: Callable[[T], R],
    items: Sequence[T],
    *,
    engine: str = "local",
    workers: int | None = None,
    scheduler: str | None = None,
) -> Outcomes[R]:
    """Yield (position in `items`, result or `Failure`) as runs finish. Closing it stops them.

    The engine "local" uses a process for each core, or this very process if `workers` is 1.
    """
    check_engine(engine, workers, scheduler)
    if engine == "local" and workers == 1:
        return ((at, _attempt(function, item)) for at, item in enumerate(items))
    task = partial(_attempt_elsewhere, function, pack_registered(), version("flexcosim"))
    count = min(count_workers(workers), len(items))
    if engine == "local":
        return _in_processes(task, items, count)
    return _on_dask(task, items, scheduler, None if scheduler is not None else count)


def _attempt(function: Callable[[T], R], item: T) -> R | Failure:
    try:
        with within_memory("the run"):
            return function(item)
    except FlexcosimError as error:
        return Failure(str(error))
    except Exception as error:
        last = traceback.extract_tb(error.__traceback__)[-1]
        place = f"{Path(last.filename).name}, line {last.lineno}"
        return Failure(f"{type(error).__name__}: {error} ({place})")


def _attempt_elsewhere(
    function: Callable[[T], R], registered: dict[tuple[str, str], bytes], wanted: str, item: T
) -> R | Failure:
    def prepared(item: T) -> R:
        if (found := version("flexcosim")) != wanted:
            raise RunError(f"its worker has flexcosim {found}, not {wanted}.")
        register_packed(registered)
        return function(item)

    return _attempt(prepared, item)


def _in_processes(task: Callable[[T], R | Failure], items: Sequence[T], count: int) -> Outcomes[R]:
    """Run the items in processes. Each is a pool of its own, since a death breaks a whole pool."""
    waiting = deque((at, 1) for at in range(len(items)))
    idle = [_one_process() for _ in range(count)]
    busy: dict[Future[R | Failure], tuple[Any, int, int]] = {}
    try:
        while waiting or busy:
            while waiting and idle:
                pool, (at, tries) = idle.pop(), waiting.popleft()
                busy[_submit(pool, task, items[at])] = pool, at, tries
            future = wait(busy, return_when=FIRST_COMPLETED).done.pop()
            pool, at, tries = busy.pop(future)
            died = isinstance(future.exception(), loky.BrokenProcessPool)
            if died:
                pool.shutdown()
            idle.append(_one_process() if died else pool)
            if died and tries < _TRIES:
                waiting.append((at, tries + 1))
            else:
                yield at, _DIED if died else future.result()
    finally:
        for pool in (*idle, *(pool for pool, _, _ in busy.values())):
            pool.shutdown(kill_workers=pool not in idle)


def _one_process() -> Any:
    """Start a process of loky's, which unlike Python's own does not run the user's script again."""
    return loky.ProcessPoolExecutor(
        1, initializer=_end_with, initargs=(os.getpid(),), env=_ONE_THREAD
    )


def _submit(pool: Any, task: Callable[[T], R], item: T) -> Future[R]:
    future: Future[R] = Future()
    try:
        future = pool.submit(task, item)
    except loky.BrokenProcessPool as error:  # it died between two runs
        future.set_exception(error)
    return future


def _end_with(parent: int) -> None:
    """End this worker if its parent is killed. Windows keeps no link to the parent."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()


def _on_dask(
    task: Callable[[T], R | Failure], items: Sequence[T], scheduler: str | None, workers: int | None
) -> Outcomes[R]:
    """Run the items as tasks on a Dask cluster.

    Dask itself repeats the runs of a dead worker, but after a few deaths it gives up on all that
    were queued there. Those are tried again one at a time, so that only the culprit fails.
    """
    from distributed import KilledWorker, as_completed

    if not items:
        return
    with dask_client(scheduler, workers) as client:
        batches = deque([list(range(len(items)))])
        while batches:
            batch = batches.popleft()
            # Bound, or Dask would search each item for tasks and keys of its own.
            futures = {client.submit(partial(task, items[at]), pure=False): at for at in batch}
            for future in as_completed(futures, loop=client.loop):  # type: ignore[no-untyped-call]
                at = futures.pop(future)
                try:
                    yield at, future.result()
                except KilledWorker:
                    if len(batch) == 1:
                        yield at, _DIED
                    else:
                        batches.append([at])
                except (CancelledError, OSError) as error:
                    raise RunError(f"the Dask cluster was lost: {error}") from None
                except ImportError as error:
                    raise RunError(f"a Dask worker lacks a package: {error}.") from None
