"""A progress bar on standard error, so that standard output holds results alone."""

from collections.abc import Iterable, Sequence
from typing import TypeVar

from rich.console import Console
from rich.progress import track

T = TypeVar("T")


def with_progress(items: Sequence[T], label: str, shown: bool) -> Iterable[T]:
    return track(items, label, console=Console(stderr=True)) if shown and items else items
