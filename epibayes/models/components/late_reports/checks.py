"""What can make a nowcast wrong although its sampler has converged."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from epibayes.data.gridding import label
from epibayes.data.notes import counted
from epibayes.models.components.late_reports.eventual import delay_chances, released
from epibayes.models.components.late_reports.part import SHARES, LearnedDelay
from epibayes.models.components.late_reports.terms import RELEASES
from epibayes.models.components.late_reports.triangle import Triangle, empirical_shares
from epibayes.report import Finding

# Proportions of the counts: left out, or resting on the prior; taken back; worth a remark
_MUCH, _MUCH_REVISED, _NOTICEABLE = 0.1, 0.02, 0.01
# Fewer reports than this of the oldest dates do not show the delays that only they can have.
_FEWEST = 20
# A release is odd if it is so many times too large or small, and so many sds from the others.
_ODD_RATIO, _ODD_SCORE = 1.5, 4.0
# The trend pulls if it changes the last week's proportion reported so many times, and so many sds.
_PULL_RATIO, _PULL_SCORE = 1.1, 1.0
# The ratio of the ends of that proportion's 90% interval, beyond which it is all but unknown
_MOST_RANGE = 5
_DRAWS = 100


class Releases(NamedTuple):
    """Each release's new reports within the longest delay, and those that the model expects."""

    dates: pd.DatetimeIndex
    counts: np.ndarray
    expected: np.ndarray


def some_chances(part: LearnedDelay, posterior: xr.Dataset) -> np.ndarray:
    """Return the delays' probabilities at a few of the draws, by stratum and date of the window."""
    rows = {
        t.name: posterior[t.name].stack(row=("chain", "draw")).values.T for t in part.terms.each
    }
    count = min(_DRAWS, max(2_000_000 // part.triangle.cells.size, 10))
    return delay_chances(part, {n: v[:: max(len(v) // count, 1)] for n, v in rows.items()})


def by_release(part: LearnedDelay, posterior: xr.Dataset) -> Releases:
    """Add up the triangle's diagonals, and what usual releases would make of each date's total."""
    triangle, reports = part.triangle, part.triangle.reports
    usual = posterior.assign({name: 0 * posterior[name] for name in {RELEASES} & {*posterior}})
    chances = np.nan_to_num(released(part, some_chances(part, usual).mean(axis=0)))
    counts = np.nan_to_num(triangle.cells)
    expected = chances * (counts.sum(axis=2) / (chances.sum(axis=2) + 1e-100))[..., None]
    at = np.add.outer(np.arange(triangle.window), np.arange(triangle.max_delay + 1)).ravel()
    out = np.flatnonzero(reports.released[-triangle.window :])
    sums = (np.bincount(at, cells.sum(axis=0).ravel())[out] for cells in (counts, expected))
    return Releases(triangle.dates[out] + pd.Timedelta(days=reports.lag), *sums)


def doubts(part: LearnedDelay, posterior: xr.Dataset) -> list[Finding]:
    """Make every check."""
    pmf = posterior["reporting_delay"].mean(("chain", "draw")).values
    sizes = np.nansum(part.triangle.cells, axis=(1, 2))
    pmf = np.average(pmf.reshape(len(sizes), -1), axis=0, weights=sizes)
    logs, alone = _reported_lately(part, posterior)
    return [
        *_long_delays(part.triangle, pmf),
        *_odd_releases(by_release(part, posterior), part.triangle.reports.step),
        *_revisions(part.triangle),
        *_unknown_proportion(part.triangle, logs),
        *(_pulled_by_the_trend(part.triangle, logs, alone) if part.feedback else ()),
    ]


def _long_delays(triangle: Triangle, pmf: np.ndarray) -> Iterator[Finding]:
    reports, last, unit = triangle.reports, triangle.max_delay, triangle.unit
    shares, longest = empirical_shares(reports), counted(last, unit)
    later = 1 - shares[min(last, len(shares) - 1)]
    if later > _NOTICEABLE:
        text = (
            f"About {later:.0%} of reports come more than {longest} late, which is max_delay. The "
            "nowcast does not predict those, so the counts will in the end be higher."
        )
        remedy = "Raise max_delay, unless the counts at that delay are what you want."
        caution = Finding("max_delay", "caution", "model", text, remedy)
        yield caution if later > _MUCH else Finding.remark("max_delay", text)
    totals = triangle.latest.sum(axis=0).cumsum()
    age = len(totals) - 1 - int(np.argmax(totals >= min(_FEWEST, totals[-1] / 2)))
    # Reports that go on up to the longest delay that can be seen are likely to go on after it.
    unseen = pmf[int(min(age, 0.75 * last)) + 1 :].sum() if age < 1.5 * last else 0.0
    if unseen > _MUCH and later <= _MUCH:
        text = (
            f"Few dates with reports are more than {counted(age, unit)} old, and the delay has not "
            "died away by then. The data cannot show how many reports come later still, so the "
            "nowcast may be far too low or too high."
        )
        remedy = "Give earlier dates too, or try other values of max_delay and report the range."
        yield Finding("long_delays", "caution", "model", text, remedy)


def _odd_releases(releases: Releases, step: int) -> Iterator[Finding]:
    counts, expected = releases.counts, releases.expected
    logs, chance = np.log((counts + 1) / (expected + 1)), 1 / (expected + 1)
    scatter = max(stats.median_abs_deviation(logs, scale="normal") ** 2 - np.median(chance), 0)
    # On the scale of roots, a small count scatters as a normal does.
    scores = 2 * np.expm1(logs / 2) / np.sqrt(scatter + chance)
    is_recent = (releases.dates[-1] - releases.dates).days < max(3, step + 1)
    odd = is_recent & (abs(scores) > _ODD_SCORE) & (abs(logs) > np.log(_ODD_RATIO))
    if not odd.any():
        text = "The latest releases are of the size that the reporting delay leads one to expect."
        yield Finding("release", "ok", "model", text)
        return
    at = int(np.argmax(abs(scores) * odd))
    cause, effect = ("a backlog", "high") if logs[at] > 0 else ("a holiday or an outage", "low")
    text = (
        f"The release of {label(releases.dates[at])} adds {counts[at]:,.0f} reports, where about "
        f"{expected[at]:,.0f} were to be expected, as with {cause}. The nowcast allows for "
        f"only part of that, so it may be too {effect}."
    )
    remedy = "Compare with a nowcast as of an earlier date, or wait for the next releases."
    yield Finding("release", "caution", "model", text, remedy)


def _reported_lately(part: LearnedDelay, posterior: xr.Dataset) -> tuple[np.ndarray, float]:
    """Return the log of the last week's proportion reported by draw, and the rough fit's own."""
    lately = part.triangle.lately
    means, shares = (
        posterior[name].values[..., -lately:].reshape(-1, part.triangle.strata * lately)
        for name in ("nowcast", SHARES)
    )
    weights = np.median(means, axis=0) / np.median(means, axis=0).sum()
    return np.log(shares @ weights + 1e-100), weights @ part.rough_shares(lately).ravel()


def _unknown_proportion(triangle: Triangle, logs: np.ndarray) -> Iterator[Finding]:
    low, high = np.exp(np.quantile(logs, [0.05, 0.95]))
    if high > _MOST_RANGE * low:
        text = (
            f"The reports hardly show how complete the latest "
            f"{counted(triangle.lately, triangle.unit)} are: between {100 * low:.2g}% and "
            f"{100 * high:.2g}% (90% interval). The upper bounds of the results for those dates "
            "rest on the priors of the delay."
        )
        remedy = (
            "Quote medians and not means. Wait for more releases or, if reporting is known to be "
            "steady now, give smaller priors for release_sd and reporting_drift_sd."
        )
        yield Finding("completeness", "caution", "model", text, remedy)


def _pulled_by_the_trend(triangle: Triangle, logs: np.ndarray, alone: float) -> Iterator[Finding]:
    """Compare the last week's proportion reported with the rough fit's, which knows no trend."""
    pull = np.log(alone + 1e-100) - np.median(logs)
    if abs(pull) > max(np.log(_PULL_RATIO), _PULL_SCORE * logs.std()):
        text = (
            f"By their delays alone, the latest {counted(triangle.lately, triangle.unit)} are "
            f"{alone:.0%} reported. The fit makes that {np.exp(np.median(logs)):.0%} to keep "
            f"their trend smooth, so the nowcast is too {'high' if pull > 0 else 'low'} if the "
            f"counts have truly {'fallen' if pull > 0 else 'risen'}, as they may on a holiday or "
            "at a peak."
        )
        remedy = "Fit it with feedback=False, which rests on the delays alone, and compare."
        yield Finding("trend", "caution", "model", text, remedy)


def _revisions(triangle: Triangle) -> Iterator[Finding]:
    if (share := triangle.revised_down) > _MUCH_REVISED:
        text = (
            f"Later releases take back {share:.0%} of the reports. The model only adds to a count, "
            "so the nowcast of dates that have yet to be revised is too high."
        )
        remedy = "Read its lower bound with care, and backtest it."
        yield Finding("revisions", "caution", "model", text, remedy)
