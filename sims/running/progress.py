"""Progress and the time left, on standard error, so that standard output holds results alone."""

from collections.abc import Iterable, Iterator, Sequence
from datetime import timedelta
from time import monotonic
from typing import TypeVar

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn

T = TypeVar("T")
_LOG_SECONDS = 60.0


def with_progress(items: Sequence[T], label: str, shown: bool, done: int = 0) -> Iterable[T]:
    """Yield the items that are left to do, after `done` others that an earlier run has done."""
    return _tracked(items, label, done) if shown and items else items


def _tracked(items: Sequence[T], label: str, done: int) -> Iterator[T]:
    """Show a bar. A log file cannot redraw one, so it also gets a line now and then.

    The time left follows from the mean of all steps, since a day's first takes far the longest.
    """
    console, total = Console(stderr=True, highlight=False), done + len(items)
    columns = ("{task.description}", BarColumn(), TaskProgressColumn(), "{task.fields[clock]}")
    with Progress(*columns, console=console, refresh_per_second=4) as bar:
        task = bar.add_task(label, total=total, completed=done, clock="")
        start = logged = monotonic()
        for count, item in enumerate(items, 1):
            yield item
            spent, left = (now := monotonic()) - start, len(items) - count
            seconds = spent * left / count if left else spent
            clock = f"{timedelta(seconds=round(seconds))}" + " left" * bool(left)
            bar.update(task, advance=1, clock=clock)
            if left and not console.is_interactive and now - logged >= _LOG_SECONDS:
                console.print(f"{label}: {done + count:,} of {total:,}, {clock}")
                logged = now
