"""`Results`: what a run found, with its figures. Plotly is imported only once one is drawn."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from flexcosim.sims.results.folder import ResultSet, make_result_set, read_folder
from flexcosim.sims.scenario.load import Loaded

if TYPE_CHECKING:
    from plotly.graph_objects import Figure


class Results(ResultSet):
    """What a run or a study found."""

    @property
    def figures(self) -> dict[str, str]:
        """The name and the title of each figure that these results have."""
        from flexcosim.sims.report.catalogue import titles

        return titles(self)

    def figure(self, name: str, *, of: str | None = None, ptu: int | None = None) -> "Figure":
        """One of `figures`, as a Plotly figure.

        `of` picks the party or case where the report has a list, by default the first. `ptu` picks
        the PTU where the report has its slider, by default that of the largest need.
        """
        from flexcosim.sims.report.catalogue import figure

        return figure(self, name, of, ptu)

    def report(self, path: str | os.PathLike[str]) -> Path:
        """Write the report, one HTML file that opens offline. It replaces the file at `path`."""
        from flexcosim.sims.report.page import write_report

        write_report(self, Path(path))
        return Path(path)


def make_results(
    loaded: Loaded, command: str, summary: dict[str, Any], tables: dict[str, pd.DataFrame]
) -> Results:
    return Results(**vars(make_result_set(loaded, command, summary, tables)))


def load_results(folder: str | os.PathLike[str]) -> Results:
    """Open a results folder."""
    return Results(**vars(read_folder(folder)))
