"""The few lines in which a command says what it found."""

import textwrap
from typing import Any

import pandas as pd

from flexcosim.sims.report.answer import sentences
from flexcosim.sims.report.day_story import beside_nothing, verdict
from flexcosim.sims.report.listings import compared, compared_briefly
from flexcosim.sims.report.results import Results
from flexcosim.sims.report.stored import Stored

_MOST_LINES, _WIDTH = 16, 80  # two progress bars and two paths make it twenty


def in_words(results: Results) -> str:
    """The last sentences give way if there are too many. A comparison keeps all its cases."""
    stored, below = Stored(results).by_day, []
    if stored.command == "compare":
        below = ["", *_aligned(compared_briefly(results.tables))]
    elif stored.command == "run":
        table = beside_nothing(stored).rename_axis("").reset_index()
        below = ["", *_aligned(table)]
        if "doing nothing" in table:
            # The table has the limits already.
            below += textwrap.wrap(verdict(stored)[0].partition(" Broken")[0], _WIDTH)
    told = [textwrap.wrap(text, _WIDTH, subsequent_indent="  ") for text in sentences(stored)]
    while len(told) > 1 and sum(map(len, told)) + len(below) > _MOST_LINES:
        told.pop()
    whole = "\n".join([*(line for lines in told for line in lines), *below])
    return whole.replace("“", '"').replace("”", '"')  # not every terminal has them


def all_keys(results: Results) -> str:
    def shown(value: Any) -> str:
        if not isinstance(value, float):
            return str(value)
        return f"{value:.2f}" if abs(value) >= 100 else f"{value + 0:.4g}"

    if "comparison" in results.tables:
        return str(compared(results.tables).to_string(index=False))
    summary, width = results.summary, max(map(len, results.summary))
    return "\n".join(f"{key:<{width}} {shown(value):>12}" for key, value in summary.items())


def _aligned(table: pd.DataFrame) -> list[str]:
    """A heading may have several lines. The first column is flush left."""
    heads = [heading.split("\n") for heading in table]
    depth, columns = max(map(len, heads)), []
    for at, (head, (_, cells)) in enumerate(zip(heads, table.items(), strict=True)):
        texts = [*head, *[""] * (depth - len(head)), *cells]
        width = max(map(len, texts))
        columns.append([text.rjust(width) if at else text.ljust(width) for text in texts])
    return ["  ".join(row).rstrip() for row in zip(*columns, strict=True)]
