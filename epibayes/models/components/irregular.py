"""Irregular reporting: days with no report, holidays and stray reports."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from scipy import special, stats

from epibayes.compiling.graphs import as_data
from epibayes.data.counts import DATE, Counts
from epibayes.data.gridding import label
from epibayes.data.holiday_calendar import Holidays, read_holidays
from epibayes.data.notes import counted, listed
from epibayes.data.unreported import ZEROS, Gaps, find_gaps, stretches
from epibayes.dynamics.noise import coupled_scatter, stray_probability
from epibayes.errors import OptionError, check_choice, check_flag
from epibayes.models.blueprint import Blueprint
from epibayes.models.components.late_reports.part import widened
from epibayes.models.components.projection import Future
from epibayes.models.observation import Noise, observe
from epibayes.models.parameters import Parameter
from epibayes.models.priors import Prior
from epibayes.models.reporter import Reporter
from epibayes.report import Finding

STRAY_SHARE = Parameter(
    "proportion of reports that are stray", Prior("Beta", 1, 49), upper=1, nuisance=True
)
# The chance that a count is stray on a holiday, and on the day after, which may catch up
_ON_A_HOLIDAY, _AFTER_A_HOLIDAY = 0.99, 0.5


@dataclass(frozen=True)
class Habits:
    """How one series is published.

    Attributes
    ----------
    gaps : Gaps
    holidays : Holidays or None
    robust : bool
        Whether any report may be stray, in a proportion that is estimated.
    judged : bool
        Whether the gaps were told by their neighbours, and not by the user.
    incomplete : tuple, optional
        For a triangle: a rough fit's proportion reported of each observed value, and the
        concentration about those.
    """

    gaps: Gaps
    holidays: Holidays | None = None
    robust: bool = False
    judged: bool = False
    incomplete: tuple[np.ndarray, float] | None = None

    @classmethod
    def read(cls, counts: Counts, zeros: Any, holidays: Any, robust: Any, **how: bool) -> "Habits":
        """Check a factory's options of these names, and find the days with no report."""
        check_choice("value of zeros", zeros, ZEROS)
        check_flag("robust", robust)
        gaps = find_gaps(counts, zeros, **how)
        return cls(gaps, read_holidays(holidays, counts), bool(robust), zeros == "auto")

    @property
    def counts(self) -> Counts:
        """The series to fit."""
        return self.gaps.counts

    @property
    def has_strays(self) -> bool:
        """Whether the likelihood allows for stray reports."""
        return self.robust or self.holidays is not None

    @property
    def parameters(self) -> dict[str, Parameter]:
        """Its parameters with their default priors, for the factory to declare."""
        return {"stray_share": STRAY_SHARE} if self.robust else {}

    def dispersion(self, k: Any) -> Any:
        """Return that of the observed values, which is below `k` where they are incomplete."""
        return k if self.incomplete is None else widened(k, *self.incomplete)

    def chances(self, share: Any) -> Any:
        """Return each report's chance of being stray, from ``stray_share`` if there is one."""
        share = pt.constant(0.0) if share is None else share
        return stray_chance(share, as_data(self.disturbed())) if self.has_strays else None

    def observe(
        self,
        expected: Any,
        noise: Noise,
        value: Mapping[str, Any],
        k: str,
        suffix: str = "",
        dim: str = DATE,
    ) -> None:
        """Do as `observation.observe` does, with these habits. `k` names the dispersion.

        For one of several series, `suffix` ends the names of its variables, and `dim` is its own.
        """
        self.check(noise)
        names: Any = {"name": f"counts{suffix}", "mean_name": f"expected{suffix}", "dim": dim}
        stray = self.chances(value.get(f"stray_share{suffix}"))
        observe(self.counts, expected, noise, stray=stray, **names)
        self.explain(noise, (k, f"stray_share{suffix}"), named=bool(suffix))

    def check(self, noise: Noise) -> None:
        """Refuse a noise that has no place for stray reports, if those are allowed for."""
        if self.has_strays and noise.with_strays is None:
            raise OptionError("robust and holidays need negative binomial noise.")

    def explain(self, noise: Noise, names: Sequence[str], named: bool) -> None:
        """Do as `describe` does for the current model or, if that changes nothing, `remark`."""
        blueprint = pm.modelcontext(None).blueprint
        blueprint.call.options["holidays"] = self.holidays and self.holidays.option
        if self.has_strays or (noise.with_strays and self.gaps.silent.any()):
            self.describe(blueprint, names, named=named)
        else:
            self.remark(blueprint, named)

    def remark(self, blueprint: Blueprint, named: bool = False) -> None:
        """Have the verdict say what was made of the zeros, where forecasts stay as they are."""
        prefix = f"{self.counts.name}: " * named
        found = [
            each._replace(text=prefix + each.text) for each in _of_gaps(self.gaps, self.judged)
        ]
        blueprint.reporters.append(Reporter(checks=lambda posterior: found))

    def disturbed(self, ahead: int = 0) -> np.ndarray:
        """Return the chance that holidays make each report stray, up to `ahead` past the end."""
        counts = self.counts.extended(ahead)
        if self.holidays is None:
            return np.zeros(len(counts))
        off = self.holidays.on(counts, np.arange(counts.edges[0], counts.edges[-1] + 1))
        daily = np.maximum(_ON_A_HOLIDAY * off[1:], _AFTER_A_HOLIDAY * off[:-1])
        return counts.over_spans(counts.interval_means(daily)) / counts.spans

    def _publish(self, names: Sequence[str], region: int, future: Future, mean: Any) -> np.ndarray:
        """Draw the reports to come, from the expected counts of past and future intervals.

        Days that have lately had no report go on having none, and the next report is their total.
        """
        k, share = _noise_of(future, names, region)
        rng, silent, length = future.rng, self.gaps.silent, len(self.counts)
        # The series may be padded to the dates of others, and its habits go on through those.
        last = self.counts.observed[-1] + 1
        known = last + int(np.argmin(np.r_[silent[last:], False]))
        quiet = self._quiet_days(silent[:known], len(mean), mean.shape[1] - known, rng)
        due, waiting = mean[:, known:].copy(), mean[:, last:known].sum(axis=1)
        for at in range(due.shape[1] if silent.any() else 0):
            due[:, at] += waiting
            waiting = due[:, at] * quiet[:, at]
        holiday = self.disturbed(mean.shape[1] - length)[length:]
        chance = stray_chance(share, holiday) if self.has_strays else None
        reports = coupled_scatter(due[:, length - known :], k, rng, chance)
        return np.where(quiet[:, length - known :], 0, reports)

    def _quiet_days(self, silent: np.ndarray, draws: int, ahead: int, rng: Any) -> np.ndarray:
        """Let each week to come repeat the habitual gaps of one of the last four."""
        weeks = np.r_[np.zeros(28, dtype=bool), silent][-28:].reshape(4, 7)
        weeks &= (weeks.sum(axis=0) >= 2) | (weeks[-1].sum() >= 4)
        weeks = weeks[~weeks.all(axis=1)]
        if self.counts.interval_days != 1 or not weeks.any():
            return np.zeros((draws, ahead), dtype=bool)
        weights = 2.0 ** np.arange(len(weeks))
        chosen = rng.choice(len(weeks), (draws, ahead // 7 + 1), p=weights / weights.sum())
        return weeks[chosen].reshape(draws, -1)[:, :ahead]

    def describe(
        self, blueprint: Blueprint, names: Sequence[str], region: int = 0, named: bool = False
    ) -> None:
        """Let the latest stream forecast its reports, and have the verdict speak of them.

        `names` are those of k and of the stray share. `named` puts the series' name first.
        """
        stream, prefix = blueprint.streams[-1], f"{self.counts.name}: " * named
        publish, model = functools.partial(self._publish, names, region), pm.modelcontext(None)
        blueprint.streams[-1] = stream._replace(publish=publish, robust=self.robust)

        def findings(posterior: xr.Dataset) -> list[Finding]:
            found = _of_gaps(self.gaps, self.judged)
            if self.robust:
                some = posterior.thin(draw=max(1, posterior.sizes["draw"] // 100))
                past = Future(model, some, 0, np.random.default_rng(0))
                chance = self.stray_probabilities(past, stream.expected, names, region)
                found += self._of_strays(past[stream.expected], chance.mean(axis=0))
            return [finding._replace(text=prefix + finding.text) for finding in found]

        blueprint.reporters.append(Reporter(checks=findings))

    def stray_probabilities(
        self, draws: Future, expected: str, names: Sequence[str], region: int
    ) -> np.ndarray:
        """Return the probability that each observed value is stray, with a row a draw."""
        counts, seen = self.counts, self.counts.observed
        k, share = _noise_of(draws, names, region)
        values, mean = counts.values[seen], counts.over_spans(draws[expected])[:, seen] + 1e-12
        chance, k = stray_chance(share, self.disturbed()[seen]), self.dispersion(k)
        odds = special.logit(chance) + np.log(stray_probability(values, mean))
        return special.expit(odds - stats.nbinom.logpmf(values, k, k / (k + mean)))

    def _of_strays(self, mean: np.ndarray, chance: np.ndarray) -> list[Finding]:
        counts, seen = self.counts, self.counts.observed
        values, holiday = counts.values[seen], self.disturbed()[seen]
        usual = np.median(counts.over_spans(mean)[:, seen], axis=0)
        recent = np.arange(len(seen)) >= len(seen) - 2  # no later reports bear these out yet
        stray = (chance > np.where(recent, 0.6, 0.9)) & (holiday == 0)

        def named(at: int) -> str:
            return f"{label(counts.dates[seen[at]])} ({values[at]:,.0f} for about {usual[at]:,.0f})"

        if not stray.any():
            return []
        text = (
            f"Stray reports, such as a backlog or a holiday gives, carry next to no weight: "
            f"{listed(np.flatnonzero(stray)[::-1], named, 5)}."
        )
        if not (stray & recent).any():
            remedy = "Give holidays=, or set such counts to 0 or missing if nothing was reported."
            return [Finding.remark("stray", text)._replace(remedy=remedy)]
        remedy = (
            "If the latest is a real change, the fit and its forecast miss it: fit again when more "
            "counts are in. Name holidays with holidays=."
        )
        return [Finding("stray", "caution", "model", text, remedy)]


def stray_chance(share: Any, holiday: Any) -> Any:
    """Return the chance that each report is stray. It is never 0, so no count is impossible."""
    return share * (1 - holiday) + (holiday + 1e-30)


def _noise_of(draws: Future, names: Sequence[str], region: int) -> tuple[Any, Any]:
    """Return a region's k, and the stray share, with a row a draw."""
    k, has_share = draws[names[0]], names[1] in draws.model.named_vars
    return k.reshape(len(k), -1)[:, [region]], draws[names[1]][:, None] if has_share else 0.0


def _of_gaps(gaps: Gaps, judged: bool) -> list[Finding]:
    counts, found = gaps.counts, []
    if gaps.silent.any():
        text = (
            f"{counted(int(gaps.silent.sum()), counts.interval)} had no report"
            f"{', to judge by the neighbouring counts' * judged}: "
            f"{stretches(counts, gaps.silent)}. The next report is fitted as the total since "
            "the last."
        )
        if gaps.opening is not None:
            first = label(counts.dates[gaps.opening])
            text += f" That of {first} is left out, as it may reach back before the series."
        text += ' zeros="observed" fits the counts as they stand.' * judged
        found.append(Finding.remark("unreported", text))
    if gaps.lost.any():
        text = (
            f"The zeros of {stretches(counts, gaps.lost)} lie between large counts, and no later "
            "report makes up for them. They are taken as missing."
        )
        found.append(
            Finding(
                "unreported", "caution", "model", text, 'If they are true, set zeros="observed".'
            )
        )
    if gaps.unsure.any():
        taken = "that total" if (gaps.silent & gaps.unsure).any() else "the count of its own date"
        text = (
            f"Reports are sparse from {stretches(counts, gaps.unsure)}, and the counts do not "
            f"show whether each is the total since the last. Each is taken as {taken}."
        )
        remedy = 'Say which: read the file with totals=True (--totals), or set zeros="observed".'
        found.append(Finding("unreported", "caution", "model", text, remedy))
    if gaps.stopped:
        zeros = np.flatnonzero(gaps.silent | (counts.values == 0))[-gaps.stopped :]
        taken = "unreported" if gaps.silent[zeros[0]] else "true zeros"
        text = (
            f"The counts drop abruptly to zero from {label(counts.dates[zeros[0]])} on. Either the "
            f"outbreak is over or the reports are late; they are taken as {taken}."
        )
        remedy = 'Say which with zeros="observed" or zeros="unreported".'
        found.append(Finding("unreported", "caution", "model", text, remedy))
    return found
