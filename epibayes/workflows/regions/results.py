"""The fits of many regions, as a table, a figure and an index page."""

import os
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from epibayes.data.gridding import label
from epibayes.data.notes import counted
from epibayes.errors import check_choice
from epibayes.files import StrPath, expanded, write_table
from epibayes.report import Finding, Result, Section, Table, Verdict, panels, region_figures
from epibayes.report.page import Link, number_text, write_page


@dataclass(frozen=True, eq=False, repr=False)
class RegionFits(Result):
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
    model : str
    notes : list of str
        How the tables of policies and covariates were read.
    """

    curves: dict[str, dict[str, pd.DataFrame]]
    table: pd.DataFrame
    verdicts: dict[str, Verdict]
    failures: dict[str, str]
    resumed: list[str]
    folders: dict[str, Path]
    index: Path | None
    model: str
    notes: list[str] = field(default_factory=list)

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
        worst = {name: Verdict(tuple(v.problems[:1])) for name, v in self.verdicts.items()}
        return self._unfitted() + [f"{f.text} {f.remedy}" for f in Verdict.gathered(worst).findings]

    def _unfitted(self) -> list[str]:
        return [f"{name} is not fitted. {why}" for name, why in self.failures.items()]

    def diagnose(self) -> Verdict:
        """Gather the regions' problems. One that has no fit counts as a failure."""
        unfitted = [Finding("fitted", "fail", "model", text) for text in self._unfitted()]
        return Verdict.gathered(self.verdicts, self._headline(), unfitted)

    def save(self, path: StrPath) -> Path:
        """Write regions.csv and index.html into a folder, and return the page's path."""
        write_table(Path(path, "regions.csv"), self.table)
        return self.report(Path(path, "index.html"))

    def report(
        self, path: StrPath = "report.html", *, title: str | None = None, sections: Any = ()
    ) -> Path:
        """Write the page that leads to each region's report, if it has one; return its path."""
        words, here = self._in_words().reset_index(), expanded(path).parent
        legend = "Medians, with 95% intervals."
        if self.folders:
            pages = {n: os.path.relpath(f / "report.html", here) for n, f in self.folders.items()}
            links = [Link(name, Path(pages[name]).as_posix()) for name in words["region"]]
            words["region"] = pd.Series(links, dtype=object)
            legend += " Each region's name leads to its report."
        pictures = [
            region_figures.panel(name, curves, kind)
            for name, curves in list(self.curves.items())[: region_figures.MOST_PANELS]
            for kind in ("counts", "R")
            if kind in curves
        ]
        own = [
            self._assumed(),
            Section("Regions", [self._headline(), legend, Table(words), self.notes]),
            Section("Doubts and failures", [self._troubles()]),
            Section("Ranking", region_figures.ranking_pictures(self.table)),
            Section("Each region", ["The bands hold 50% and 95%.", *pictures]),
        ]
        return write_page(path, title or f"{self.model} by region", [*own, *sections])

    def _lines(self) -> list[object]:
        table = self._in_words().rename_axis(None).to_string()
        return [table, self._headline(), *self._troubles()[:10], *self.notes]

    def _cell(self) -> list[Any]:
        return [self._headline(), Table(self._in_words()), self._troubles(), self.notes]
