"""A Dask cluster: one of our own that only this machine can reach, or one that already runs."""

import asyncio
import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import psutil

from flexcosim.sims.errors import InputError
from flexcosim.sims.running.engines import check_cluster, count_workers

_HOST = "127.0.0.1"
_CONNECT_SECONDS = 10
_LOCAL_SETTINGS = {
    # loky's processes do not run the user's script again, so it needs no main guard.
    "distributed.worker.multiprocessing-method": "loky",
    # Dask always opens an HTTP port. Without routes it serves nothing.
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    # The sampling profiler takes the interpreter from the solvers a hundred times a second.
    "distributed.worker.profile.enabled": False,
    # A long solve holds the interpreter, which must not pass for a dead worker.
    "distributed.scheduler.worker-ttl": None,
}


@contextmanager
def dask_client(scheduler: str | None = None, workers: int | None = None) -> Iterator[Any]:
    """Give a `distributed.Client` of the cluster at `scheduler`, which is left running afterwards.

    Without an address, a local cluster lives as long as the context. It has `workers` processes of
    one thread each, by default one for each core.
    """
    check_cluster(scheduler, workers)
    with _join(scheduler) if scheduler is not None else _start(workers) as client:
        yield client


@contextmanager
def _start(workers: int | None) -> Iterator[Any]:
    import dask.config
    from distributed import Client, LocalCluster

    with (
        dask.config.set(_LOCAL_SETTINGS),
        LocalCluster(  # type: ignore[no-untyped-call]
            n_workers=count_workers(workers),
            worker_class=_killing_nanny(),
            threads_per_worker=1,
            host=_HOST,
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": f"{_HOST}:0"},  # or it takes port 8787
            memory_limit=0,  # an even share would end a large run while memory is still free
            silence_logs=logging.CRITICAL,  # failures are raised or reported by the caller
        ) as cluster,
        Client(cluster, set_as_default=False) as client,  # type: ignore[no-untyped-call]
    ):
        yield client


def _killing_nanny() -> type:
    """Make a nanny that kills a hanging worker itself, since loky's processes lack `kill`."""
    from distributed import Nanny

    def end(pid: int | None) -> None:
        if pid is not None:
            with suppress(psutil.NoSuchProcess):
                psutil.Process(pid).kill()

    class KillingNanny(Nanny):
        async def kill(self, timeout: float = 5, reason: str = "nanny-kill") -> None:
            timer = asyncio.get_running_loop().call_later(0.8 * timeout, end, self.pid)
            try:
                await super().kill(2 * timeout, reason)  # so that Dask's own kill is never due
            finally:
                timer.cancel()

    return KillingNanny


def _join(scheduler: str) -> Any:
    from distributed import Client

    host, _, port = scheduler.rpartition("://")[2].rpartition(":")
    if not (host and port.isdecimal() and int(port) < 2**16):
        raise InputError(f'scheduler is "{scheduler}", but must look like tcp://HOST:8786.')
    try:
        return Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)  # type: ignore[no-untyped-call]
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {scheduler}: {error}.") from None
