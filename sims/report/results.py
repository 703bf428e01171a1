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
    """What `run`, `study`, `compare`, `sweep` or `audit` found, with its figures and its report.

    Attributes:
        summary: The headline figures, as a dict. It is what a command prints with `--json`.
        tables: A pandas DataFrame for each table's name.
        scenario: The scenario with all its defaults and the values of its files, as a dict that
            can be run again.
        manifest: The command, the seed, the packages' versions and the input files.

    Example:
        >>> results = flexcosim.study("market", "jiang")
        >>> cost = results.summary["cost"]
        >>> sold = results.tables["dsos"].set_index("dso")["sold_mw"]
    """

    @property
    def figures(self) -> dict[str, str]:
        """The figures that these results have, as a dict from each name to its title.

        Example:
            >>> "prices" in flexcosim.study("market", "jiang").figures
            True
        """
        from flexcosim.sims.report.catalogue import titles

        return titles(self)

    def figure(
        self,
        name: str,
        *,
        of: str | None = None,
        ptu: int | None = None,
        width: str | float | None = None,
        worst_day: bool = False,
    ) -> "Figure":
        """Draw one of the `figures`.

        Args:
            name: The figure's name.
            of: The party, case or summary key, where the report has a list. By default the first.
            ptu: The PTU, counted from 1, where the report has its slider. By default that of the
                largest need, or with `worst_day` that of the highest loading.
            width: Lays the figure out for a paper, with text of 8 points and no title. It is
                "single" for one column (88.9 mm), "double" for two (181.9 mm), or a number of
                millimetres. By default the figure is laid out for a screen.
            worst_day: Draws only the day with the highest loading, as the report of a long run
                does. Under `output.detail = "days"`, that day has more figures than `figures`
                lists.

        Returns:
            A Plotly figure, which you may change further. Its `write_image` needs the extra
            `figures`.

        Raises:
            InputError: These results have no such figure, or an argument does not fit it.

        Example:
            >>> results = flexcosim.study("market", "jiang")
            >>> figure = results.figure("grid", of="adn2", ptu=1, width="double")
        """
        from flexcosim.sims.report.catalogue import figure

        return figure(self, name, of, ptu, width, worst_day)

    def save_figure(
        self,
        name: str,
        path: str | os.PathLike[str],
        *,
        of: str | None = None,
        ptu: int | None = None,
        width: str | float | None = None,
        worst_day: bool = False,
    ) -> Path:
        """Write one of the `figures` to a file for a paper.

        This needs the extra `figures`, and Chrome, Chromium or Edge on the machine.

        Args:
            name: The figure's name.
            path: The file, which is replaced if it exists. Its ending picks the format: `.pdf`,
                `.svg`, or `.png` at 600 dots per inch.
            of: The party, case or summary key, as in `figure`.
            ptu: The PTU, as in `figure`.
            width: "single" for one column (88.9 mm), "double" for two (181.9 mm), or a number of
                millimetres. The text is 8 points at any width. By default, maps, diagrams and
                matrices take two columns and all other figures one.
            worst_day: Draws only a long run's worst day, as in `figure`.

        Returns:
            The path of the file.

        Raises:
            InputError: An argument is wrong, or the extra or the browser is missing.

        Example:
            >>> results = flexcosim.study("market", "jiang")
            >>> path = results.save_figure("convergence", "admm.pdf", width="double")
        """
        from flexcosim.sims.report.catalogue import CROWDED
        from flexcosim.sims.report.paper import write_figure

        if width is None:
            width = "double" if name in CROWDED else "single"
        write_figure(
            self.figure(name, of=of, ptu=ptu, width=width, worst_day=worst_day), Path(path)
        )
        return Path(path)

    def report(self, path: str | os.PathLike[str]) -> Path:
        """Write the report, which is one HTML file that opens offline.

        Args:
            path: The file, which must end in `.html`. It is replaced if it exists.

        Returns:
            The path of the file.

        Raises:
            InputError: The file has another ending, or cannot be written.

        Example:
            >>> path = flexcosim.study("market", "jiang").report("jiang.html")
        """
        from flexcosim.sims.report.page import write_report

        write_report(self, Path(path))
        return Path(path)


def make_results(
    loaded: Loaded, command: str, summary: dict[str, Any], tables: dict[str, pd.DataFrame]
) -> Results:
    return Results(**vars(make_result_set(loaded, command, summary, tables)))


def load_results(folder: str | os.PathLike[str]) -> Results:
    """Open the folder that a command or `Results.save` wrote, in this or any earlier version.

    Args:
        folder: The results folder, which holds a `manifest.json`.

    Returns:
        The results, with all their tables.

    Raises:
        InputError: The folder is no results folder, is damaged, or is of a later format.

    Example:
        >>> folder = flexcosim.study("market", "jiang").save("jiang-results", overwrite=True)
        >>> flexcosim.load_results(folder).summary["ptus"]
        1
    """
    return Results(**vars(read_folder(folder)))
