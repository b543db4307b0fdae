"""The fits of many regions, as a table, a figure and an index page."""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from epibayes.data.counts import label
from epibayes.data.notes import counted
from epibayes.errors import check_choice
from epibayes.fitting.verdict import Verdict
from epibayes.report import panels, region_figures
from epibayes.report.page import Link, Section, Table, fragment, number_text, write_page
from epibayes.text import terminal_text


@dataclass(frozen=True, eq=False, repr=False)
class RegionFits:
    """What `fit_regions` found. Each whole fit is in its region's folder, for `load`.

    Attributes
    ----------
    curves : dict
        For each region, frames of quantiles by date: "counts" (with ``observed``), and "R" and
        "forecast" where there are such.
    table : pandas.DataFrame
        A row a region. ``R`` on the last date, the ``growth`` of the expected counts in percent a
        week and the ``forecast`` total are medians; ``_lower`` and ``_upper`` bound 95%.
    verdicts, failures : dict
        The `Verdict` on each region's fit, or why it has none.
    resumed : list
        The regions that an earlier call had finished.
    folders : dict
        Each region's folder, if `out` was given.
    index : pathlib.Path or None
        The index page.
    """

    curves: dict[str, dict[str, pd.DataFrame]]
    table: pd.DataFrame
    verdicts: dict[str, Verdict]
    failures: dict[str, str]
    resumed: list[str]
    folders: dict[str, Path]
    index: Path | None

    def plot(self, kind: str = "ranking") -> Any:
        """Draw the regions.

        Parameters
        ----------
        kind : {"ranking", "R", "counts"}
            The latest R, or else growth, of every region; or a panel for each of the first twelve,
            with R over time or with the counts and their forecast.

        Returns
        -------
        matplotlib.figure.Figure
        """
        check_choice("kind of plot", kind, ("ranking", "counts", *["R"] * ("R" in self.table)))
        if kind == "ranking":
            return region_figures.ranking(self.table, shown=True)
        first: list[Any] = [region_figures.panel(*item, kind) for item in self.curves.items()][:12]
        return panels.grid([picture.content for picture in first], columns=3)

    def _in_words(self) -> pd.DataFrame:
        table = self.table
        words = pd.DataFrame({"last date": table["date"].map(label)})
        for name, title, write in (
            ("R", "R", "{:.2f}".format),
            ("growth", "growth a week", lambda percent: f"{percent:+,.0f}%"),
            ("forecast", "forecast total", lambda count: number_text(round(count))),
        ):
            if name in table:
                words[title] = [
                    "{} ({} to {})".format(*map(write, row)) if np.isfinite(row).all() else ""
                    for row in table[[name, f"{name}_lower", f"{name}_upper"]].to_numpy()
                ]
        return words.assign(verdict=table["verdict"])

    def _headline(self) -> str:
        levels = Counter(self.table["verdict"])
        said = (
            (levels["ok"], "passed every check"),
            (levels["caution"], "to use with care"),
            (levels["fail"], "not to be trusted"),
            (len(self.failures), "not fitted"),
        )
        regions = counted(len(self.table) + len(self.failures), "region")
        return f"{regions}: {', '.join(f'{count} {text}' for count, text in said if count)}."

    def _troubles(self) -> list[str]:
        doubted = {name: v.problems[0] for name, v in self.verdicts.items() if not v.ok}
        return [
            *(f"{name} is not fitted. {why}" for name, why in self.failures.items()),
            *(f"{name}: {found.text} {found.remedy}" for name, found in doubted.items()),
        ]

    def _write_index(self, path: Path, model: str) -> None:
        """Write the page that leads to each region's report, beside the regions' folders."""
        words = self._in_words().reset_index()
        links = [Link(name, f"{self.folders[name].name}/report.html") for name in words["region"]]
        words["region"] = pd.Series(links, dtype=object)
        pictures = [
            region_figures.panel(name, own, kind)
            for name, own in list(self.curves.items())[: region_figures.MOST_PANELS]
            for kind in ("counts", "R")
            if kind in own
        ]
        legend = "Medians, with 95% intervals. Each region's name leads to its report."
        sections = [
            Section("Regions", [self._headline(), legend, Table(words)]),
            Section("Doubts and failures", [self._troubles()]),
            Section("Ranking", region_figures.ranking_pictures(self.table)),
            Section("Each region", ["The bands hold 50% and 95%.", *pictures]),
        ]
        write_page(path, f"{model} by region", sections)

    def __repr__(self) -> str:
        table = self._in_words().rename_axis(None).to_string()
        return terminal_text("\n".join([table, self._headline(), *self._troubles()[:10]]))

    def _repr_html_(self) -> str:
        return fragment([self._headline(), Table(self._in_words()), self._troubles()])
