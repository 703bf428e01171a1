"""What a figure is: a title, what it applies to, and a function that draws it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from html import escape
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from flexcosim.sims.report.stored import Stored

Spec: TypeAlias = dict[str, Any]  # a Plotly figure or trace as plain data, which is quick to build
Frames: TypeAlias = Callable[[int], Spec]  # from a PTU to its figure
Subjects: TypeAlias = Callable[[Stored], list[str]]
Draw: TypeAlias = Callable[[Stored, str], Spec | Frames]

_DECIMALS, _DIGITS = 6, 7
_FORMATS = ("hovertemplate", "tickformat")  # no user's text may go into these


@dataclass(frozen=True)
class Chart:
    name: str
    title: str
    caption: str
    subjects: Subjects  # what it can be drawn of. None: it does not apply. [""]: of the whole
    draw: Draw
    by_ptu: bool = False
    wide: bool = False


def chart(
    title: str, caption: str, subjects: Subjects, *, by_ptu: bool = False, wide: bool = False
) -> Callable[[Draw], Chart]:
    """The function's name becomes the figure's, which is public."""
    return lambda draw: Chart(draw.__name__, title, caption, subjects, draw, by_ptu, wide)


def given(*tables: str) -> Subjects:
    return lambda stored: [""] if all(table in stored.tables for table in tables) else []


def each(table: str, column: str, **equal: Any) -> Subjects:
    return lambda stored: stored.names(table, column, **equal)


def finish(part: Any) -> Any:
    """Plain JSON data. Plotly reads tags and TeX in text, so all but our formats is escaped."""
    if isinstance(part, str):
        return escape(part, quote=False).replace("$", "&#36;").replace("\n", "<br>")
    if isinstance(part, Mapping):
        return {k: v if k in _FORMATS else finish(v) for k, v in part.items()}
    if isinstance(part, list | tuple):
        return [finish(item) for item in part]
    if isinstance(part, pd.Series | pd.Index | pd.DataFrame | np.ndarray):
        array = np.asarray(part)
        return _rounded(array) if array.dtype.kind == "f" else finish(array.tolist())
    if isinstance(part, float):
        return round(float(part), _DECIMALS) if np.isfinite(part) else None
    return part.item() if isinstance(part, np.generic) else part


def _rounded(array: np.ndarray) -> Any:
    """Otherwise an axis would zoom in on a solver's noise."""
    finite = np.isfinite(array)
    whole_digits = len(str(int(np.abs(array).max(where=finite, initial=0))))
    rounded = array.round(min(_DECIMALS, max(_DIGITS - whole_digits, 2))) + 0.0
    return (rounded if finite.all() else np.where(finite, rounded, np.array(None))).tolist()
