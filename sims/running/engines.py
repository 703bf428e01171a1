"""Where work can run, and the checks of that choice."""

from importlib.util import find_spec

from flexcosim.sims.errors import InputError
from flexcosim.sims.keys import nearest

ENGINES = ("local", "dask")


def check_engine(engine: str, workers: int | None, scheduler: str | None) -> None:
    if engine not in ENGINES:
        raise InputError(f'there is no engine "{engine}". {nearest(engine, list(ENGINES))}')
    if engine == "dask":
        check_cluster(scheduler, workers)
    elif scheduler is not None:
        raise InputError('a scheduler is given, but only the engine "dask" has one.')
    if workers is not None:
        count_workers(workers)


def count_workers(workers: int | None) -> int:
    """Check a number of workers. By default there is one for each core that this job may use."""
    if workers is None:
        import loky  # a single run never asks

        return int(loky.cpu_count())
    if isinstance(workers, bool) or not isinstance(workers, int) or workers < 1:
        raise InputError(f"workers is {workers!r}, but must be a whole number of 1 or more.")
    return workers


def check_cluster(scheduler: str | None, workers: int | None) -> None:
    if find_spec("distributed") is None:
        raise InputError(
            'the engine "dask" needs Dask distributed: install flexcosim with its extra [dask].'
        )
    if scheduler is not None and workers is not None:
        raise InputError("a running cluster has its own workers: give scheduler or workers.")
    count_workers(workers)
