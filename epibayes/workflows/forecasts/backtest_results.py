"""What a backtest found, as tables, figures and a page."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar

import pandas as pd

from epibayes.data.gridding import label
from epibayes.data.notes import counted, quoted
from epibayes.errors import check_choice, renamed
from epibayes.files import StrPath
from epibayes.report import Finding, Picture, Result, Section, Table, Verdict, panels
from epibayes.report.forecast_figures import calibration, over_truth, scores
from epibayes.report.verdict import assumed_in
from epibayes.workflows.forecasts.scoring import LEVELS, QUANTILES, TASK, mean_scores

MOST_PANELS = 60
# 95% intervals that hold a smaller proportion of the counts are called too narrow.
LEAST_COVERAGE = 0.85
LEGEND = (
    "WIS is the weighted interval score, in counts; lower is better. It is the sum of the "
    "intervals' dispersion and of penalties for being too high or too low. Bias runs from "
    "-1 (too low) to 1 (too high)."
)
_HEADERS = {
    "relative_wis": "relative WIS",
    "wis": "WIS",
    "overprediction": "too high",
    "underprediction": "too low",
    "crps": "CRPS",
    "coverage_50": "in 50%",
    "coverage_95": "in 95%",
}


@dataclass(frozen=True, eq=False, repr=False)
class Backtest(Result):
    """The forecasts of a backtest and their scores.

    Attributes
    ----------
    forecasts : pandas.DataFrame
        A row for each model, reference date, location and horizon, with the quantiles and the
        count that was ``observed``. The model under test comes first.
    scores : pandas.DataFrame
        The scores of each of those rows that has a count.
    truth : pandas.DataFrame
        The counts that were scored against, a column a region.
    verdicts, failures : dict
        By origin and region: the `Verdict` on each fit, or why there is no fit.
    resumed : list
        The fits that were read from disk.
    baseline : str
        The model that relative WIS refers to.
    total : str or None
        The region that is the sum of the others. Means leave it out, as it would swamp them.
    notes : list of str
        How the tables of policies and covariates were read.
    """

    forecasts: pd.DataFrame
    scores: pd.DataFrame
    truth: pd.DataFrame
    verdicts: dict[tuple[Any, str], Verdict]
    failures: dict[tuple[Any, str], str]
    resumed: list[tuple[Any, str]]
    baseline: str
    total: str | None
    notes: list[str] = field(default_factory=list)

    # The columns that name a series, that means may be grouped by, and that tell tasks apart
    _PLACE: ClassVar[str] = "location"
    _GROUPS: ClassVar[Sequence[str]] = ("horizon", "location", "reference_date")
    _TASK: ClassVar[Sequence[str]] = TASK
    _PLOTS: ClassVar[Sequence[str]] = ("forecasts", "calibration", "scores")

    @property
    def model(self) -> str:
        """The name of the model under test."""
        return self.forecasts["model"].iloc[0]

    def _without_total(self, rows: pd.DataFrame) -> pd.DataFrame:
        is_part = rows[self._PLACE] != self.total
        return rows[is_part] if is_part.any() else rows

    def summary(self, by: str | Sequence[str] = (), *, baseline: str | None = None) -> pd.DataFrame:
        """Average the scores of each model.

        Parameters
        ----------
        by : str or list of str, optional
            Any of "horizon", "location" and "reference_date".
        baseline : str, optional
            Another model for relative WIS to refer to.

        Returns
        -------
        pandas.DataFrame
            The number of ``forecasts``; ``relative_wis`` (below 1 beats the baseline); ``wis``, its
            parts and ``crps``, in counts; the shares of counts within the 50% and 95% intervals;
            and ``bias``, from -1 (too low) to 1 (too high).
        """
        groups = [by] if isinstance(by, str) else list(by)
        for name in groups:
            check_choice("grouping", name, self._GROUPS)
        if baseline is not None:
            check_choice("baseline", baseline, self.scores["model"].unique())
        rows = self.scores if self._PLACE in groups else self._without_total(self.scores)
        return mean_scores(rows, baseline or self.baseline, groups, self._TASK)

    def doubts(self) -> list[str]:
        """Say which fits failed, and which gave forecasts that should not be trusted."""
        tried, said = len(self.verdicts) + len(self.failures), []
        for (origin, region), why in list(self.failures.items())[:1]:
            said.append(
                f"{len(self.failures)} of {tried} fits failed, and no model is scored on their "
                f"tasks. For {quoted(region)} at {label(origin)}: {why}"
            )
        if bad := [key for key, verdict in self.verdicts.items() if verdict.level == "fail"]:
            said.append(
                f"{len(bad)} of {tried} fits should not be trusted, and are scored all the same. "
                f"For {quoted(bad[0][1])} at {label(bad[0][0])}: "
                f"{self.verdicts[bad[0]].problems[0].text}"
            )
        return said

    def _headline(self) -> str:
        row = self.summary().loc[self.model]
        return (
            f"Over {counted(int(row['forecasts']), 'forecast')}, the WIS of {self.model} is "
            f"{row['relative_wis']:.2f} times that of {self.baseline}. Its 50% and 95% intervals "
            f"hold {row['coverage_50']:.0%} and {row['coverage_95']:.0%} of the counts. "
            + self._about_fits()
        )

    def _about_fits(self) -> str:
        passed = sum(verdict.ok for verdict in self.verdicts.values())
        total = f" The means leave out {quoted(self.total)}, the total." if self.total else ""
        return f"{passed} of {counted(len(self.verdicts), 'fit')} passed every check.{total}"

    def _pictures(self, kind: str, locations: Sequence[str]) -> list[Picture]:
        if kind == "forecasts":
            ours = self.forecasts[self.forecasts["model"] == self.model]
            return [over_truth(ours, self.truth, name) for name in locations]
        if kind == "calibration":
            rows = self._without_total(self.forecasts.dropna(subset="observed"))
            return calibration(rows, dict(zip(QUANTILES, LEVELS, strict=True)))
        return scores(self.summary("horizon"), self.summary("reference_date"))

    def _largest(self) -> list[str]:
        sizes = self.forecasts.groupby(self._PLACE)["observed"].sum()
        return [name for name in sizes.sort_values(ascending=False).index if name in self.truth]

    def plot(self, kind: str = "forecasts", *, locations: str | Sequence[str] = ()) -> Any:
        """Draw the backtest.

        Parameters
        ----------
        kind : {"forecasts", "calibration", "scores"}
            Forecasts over the truth, the coverage of intervals and quantiles, or WIS by horizon
            and over time.
        locations : str or list of str, optional
            For "forecasts"; by default the six largest.

        Returns
        -------
        matplotlib.figure.Figure
        """
        check_choice("kind of plot", kind, self._PLOTS)
        names = [locations] if isinstance(locations, str) else list(locations)
        for name in names:
            check_choice(self._PLACE, name, self._largest())
        pictures: list[Any] = self._pictures(kind, names or self._largest()[:6])
        return panels.grid([picture.content for picture in pictures])

    def _headings(self) -> tuple[str, str]:
        first, last = map(label, self.forecasts["reference_date"].agg(["min", "max"]))
        return f"Backtest of {self.model}", f"Reference dates from {first} to {last}"

    def _troubled(self, fitted: str) -> Section:
        troubled = [
            (label(origin), region, verdict.level, verdict.problems[0].text)
            for (origin, region), verdict in self.verdicts.items()
            if not verdict.ok
        ]
        troubled += [(label(o), name, "no fit", why) for (o, name), why in self.failures.items()]
        fits = pd.DataFrame(troubled, columns=["origin", fitted, "verdict", "first finding"])
        return Section("Fits with doubts", [Table(fits)] if troubled else [])

    def _sections(self) -> list[Section]:
        legend = f"{LEGEND} Horizon 0 is the first interval after the origin."
        by_horizon = score_table(self.summary("horizon"))
        bands = "Some origins' forecasts: medians, with 50% and 95% intervals."
        shown = self._largest()[:MOST_PANELS]
        return [
            Section("Result", [*self._cell(), legend]),
            Section("By horizon", [*self._pictures("scores", ()), by_horizon]),
            Section("Calibration", self._pictures("calibration", ())),
            Section("Forecasts and counts", [bands, *self._pictures("forecasts", shown)]),
            Section("By region", [score_table(self.summary("location").loc[self.model])]),
            self._troubled("region"),
        ]

    def save(self, path: StrPath | None = None, *, folder: StrPath | None = None) -> Path:
        """Write forecasts.csv, scores.csv, summary.csv and report.html; return the last's path."""
        return super().save(renamed("path", path, "folder", folder))

    def _more_tables(self) -> dict[str, pd.DataFrame]:
        return {"forecasts.csv": self.forecasts, "scores.csv": self.scores}

    def diagnose(self) -> Verdict:
        """Say whether its fits can be trusted, it beats the baseline and its intervals hold."""
        row = self.summary().loc[self.model]
        found = [Finding("fits", "caution", "sampler", text) for text in self.doubts()]
        if not row["relative_wis"] < 1:
            found.append(Finding("skill", "caution", "model", "It does not beat the baseline."))
        if row["coverage_95"] < LEAST_COVERAGE:
            found.append(Finding("coverage", "caution", "model", "Its intervals are too narrow."))
        return Verdict.of(found + assumed_in(self.verdicts.values()), self._headline())

    def _lines(self) -> list[object]:
        table = self.summary().rename(columns=_HEADERS)
        table.index.names = [None] * table.index.nlevels
        scored = table.to_string(float_format="{:.2f}".format, na_rep="")
        return [scored, self._headline(), *self.notes]

    def _cell(self) -> list[Any]:
        return [self.diagnose().callout(), score_table(self.summary()), self.notes]


def score_table(summary: pd.DataFrame) -> Table:
    """Lay out mean scores for a page."""
    shares = {name: summary[name].map("{:.0%}".format) for name in ("coverage_50", "coverage_95")}
    ratios = {name: summary[name].map("{:.2f}".format) for name in ("relative_wis", "bias")}
    return Table(summary.assign(**shares, **ratios).rename(columns=_HEADERS))
