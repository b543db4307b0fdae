"""What a backtest of nowcasts found, as tables, figures and a page."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import pandas as pd

from epibayes.data.counts import DATE
from epibayes.data.gridding import label
from epibayes.data.notes import counted
from epibayes.data.reports import STRATUM
from epibayes.report import Finding, Picture, Section, Verdict
from epibayes.report.forecast_figures import nowcast_scores, nowcasts_over_truth
from epibayes.report.verdict import assumed_in
from epibayes.workflows.forecasts.backtest_results import (
    LEAST_COVERAGE,
    LEGEND,
    MOST_PANELS,
    Backtest,
    score_table,
)
from epibayes.workflows.forecasts.nowcasts import COUNT, targets

# What one nowcast is of
TASK = ["origin", STRATUM, "target", DATE]
_NARROW = "Do not take them at face value. Look for the origins that miss, in summary('origin')."
_WORSE = "Look for downward revisions, or for a change in reporting, at the origins that miss."


@dataclass(frozen=True, eq=False, repr=False)
class NowcastBacktest(Backtest):
    """The nowcasts of a backtest, and their scores beside those of the uncorrected counts.

    Attributes
    ----------
    forecasts : pandas.DataFrame
        A row for each ``model``, ``origin``, ``stratum``, ``target`` ("count" or, for daily
        reports, the "7-day sum" up to the date) and ``date``. It has the ``steps_back`` from the
        origin's last date, what was then ``reported``, what was ``observed`` in the end, and the
        quantiles. `nowcasts` is another name for it.
    truth : pandas.DataFrame
        The counts within `max_delay`, a column a stratum; NaN where they are not yet complete.
    max_delay : int
        In steps.
    step : int
        The days in a step.
    scores, verdicts, failures, resumed, baseline, total, notes
        As for any `Backtest`.
    """

    max_delay: int = field(kw_only=True)
    step: int = field(kw_only=True)

    _PLACE: ClassVar[str] = STRATUM
    _GROUPS: ClassVar[Sequence[str]] = ("target", "steps_back", STRATUM, "origin")
    _TASK: ClassVar[Sequence[str]] = TASK
    _PLOTS: ClassVar[Sequence[str]] = ("nowcasts", *Backtest._PLOTS)

    @property
    def nowcasts(self) -> pd.DataFrame:
        """The quantiles of every nowcast."""
        return self.forecasts

    @property
    def _unit(self) -> str:
        return "day" if self.step == 1 else "week"

    @property
    def _targets(self) -> list[str]:
        return list(self.scores["target"].unique())

    def summary(self, by: str | Sequence[str] = (), *, baseline: str | None = None) -> pd.DataFrame:
        """Average the scores of each model, for single dates and for any 7-day sums.

        Parameters
        ----------
        by : str or list of str, optional
            Any of "steps_back", "stratum" and "origin".
        baseline : str, optional
            Another model for relative WIS to refer to.

        Returns
        -------
        pandas.DataFrame
            By model, target and `by`: the number of ``nowcasts``, and the scores that
            `Backtest.summary` lists.
        """
        groups = list(dict.fromkeys(["target", *([by] if isinstance(by, str) else by)]))
        table = super().summary(groups, baseline=baseline)
        models = table.index.unique("model")
        order = [(model, target) for model in models for target in self._targets]
        rows = sorted(range(len(table)), key=lambda at: order.index(table.index[at][:2]))
        return table.iloc[rows].rename(columns={"forecasts": "nowcasts"})

    def diagnose(self) -> Verdict:
        """Say whether the fits can be trusted, the intervals hold and the correction helps."""
        failed = self.doubts()[: bool(self.failures)]  # the other doubt is among `_of_fits`
        found, means = [Finding("fits", "caution", "sampler", t) for t in failed], self.summary()
        for target, row in means.loc[self.model].iterrows():
            # Unlike relative WIS, this is defined where the uncorrected counts are exact.
            if row["wis"] > means.loc[self.baseline].loc[target, "wis"]:
                text = f"For the {target}, the nowcast does worse than the uncorrected counts."
                found.append(Finding("skill", "caution", "model", text, _WORSE))
            found += self._coverage(str(target))
        found += [*self._of_fits(), *assumed_in(self.verdicts.values())]
        return Verdict.of(found, self._headline())

    def _coverage(self, target: str) -> list[Finding]:
        rows = self._without_total(self.scores)
        rows = rows[(rows["model"] == self.model) & (rows["target"] == target)]
        # Older dates are nearly complete, and would hide misses on those that matter most.
        steps = 7 if self.step == 1 else 2
        latest = rows[rows["steps_back"] < steps]
        for own, where in ((rows, ""), (latest, f" on the last {counted(steps, self._unit)}")):
            if (held := own["coverage_95"].mean()) < LEAST_COVERAGE:
                text = f"The 95% intervals of the {target} hold only {held:.0%} of the truths"
                return [Finding("coverage", "caution", "model", f"{text}{where}.", _NARROW)]
        return []

    def _of_fits(self) -> list[Finding]:
        """Give each check that some fits did not pass once, by its worst case."""
        by_check: dict[str, dict[Any, Finding]] = {}
        for (origin, _), verdict in self.verdicts.items():
            for finding in verdict.problems:
                by_check.setdefault(finding.check, {}).setdefault(origin, finding)
        found, fits = [], counted(len(self.verdicts), "fit")
        for cases in by_check.values():
            origin, worst = max(cases.items(), key=lambda case: case[1].level == "fail")
            bad = sum(finding.level == "fail" for finding in cases.values())
            graded = f" ({bad} not to be trusted)" if bad else ""
            text = f"In {len(cases)} of {fits}{graded}, as at {label(origin)}: {worst.text}"
            # The scores of a doubtful fit are still its true scores.
            found.append(worst._replace(level="caution", text=text))
        return found

    def _headline(self) -> str:
        said = []
        for target, row in self.summary().loc[self.model].iterrows():
            ratio = f"{row['relative_wis']:.2f} times that of the uncorrected counts"
            if pd.isna(row["relative_wis"]):
                ratio = f"{row['wis']:.2f}, while the uncorrected counts were exact"
            said.append(
                f"Over {counted(int(row['nowcasts']), 'nowcast')} of the {target}, WIS is {ratio}, "
                f"and the 50% and 95% intervals hold {row['coverage_50']:.0%} and "
                f"{row['coverage_95']:.0%} of the truths."
            )
        return " ".join([*said, self._about_fits()])

    def _pictures(self, kind: str, locations: Sequence[str]) -> list[Picture]:
        if kind == "calibration":
            return super()._pictures(kind, locations)
        if kind == "scores":
            table = self.summary("steps_back")
            each = {target: table.xs(target, level="target") for target in self._targets}
            return [p for t, rows in each.items() for p in nowcast_scores(rows, t, self._unit)]
        ours, pictures = self.forecasts[self.forecasts["model"] == self.model], []
        for name in locations:
            for target, values in targets(self.truth[name].to_numpy(), self.step).items():
                rows = ours[(ours[STRATUM] == name) & (ours["target"] == target)]
                title = name if target == COUNT else f"{name}: {target}"
                if len(rows):
                    truth = pd.Series(values, self.truth.index)
                    pictures.append(nowcasts_over_truth(rows, truth, title, self.step))
        return pictures

    def _headings(self) -> tuple[str, str]:
        first, last = map(label, self.forecasts["origin"].agg(["min", "max"]))
        return f"Backtest of {self.model}", f"Nowcasts from {first} to {last}"

    def _about_truth(self) -> str:
        return f"The truth is the count reported within {counted(self.max_delay, self._unit)}."

    def _sections(self) -> list[Section]:
        def table(by: str) -> Any:
            return score_table(self.summary(by).loc[self.model])

        legend = f"{LEGEND} {self._about_truth()} The baseline is the count reported so far."
        bands = "Some origins' nowcasts: medians, with 50% and 95% intervals."
        shown = self._largest()[: MOST_PANELS // 2]
        return [
            Section("Result", [*self._cell(), legend]),
            Section("Nowcasts and counts", [bands, *self._pictures("nowcasts", shown)]),
            Section(f"By {self._unit}s back", [*self._pictures("scores", ()), table("steps_back")]),
            Section("Calibration", self._pictures("calibration", ())),
            Section("By stratum", [table(STRATUM)] if self.truth.shape[1] > 1 else []),
            Section("By origin", [table("origin")]),
            self._troubled("fit of"),
        ]

    def _more_tables(self) -> dict[str, pd.DataFrame]:
        return {"nowcasts.csv": self.forecasts, "scores.csv": self.scores}

    def _lines(self) -> list[object]:
        scored, _, *notes = super()._lines()
        return [scored, self.diagnose(), self._about_truth(), *notes]
