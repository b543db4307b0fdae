"""A nowcast in words, tables and figures."""

import functools
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from epibayes.data.counts import DATE
from epibayes.data.gridding import label
from epibayes.data.notes import counted
from epibayes.models.blueprint import Blueprint
from epibayes.models.components.late_reports import checks
from epibayes.models.components.late_reports.eventual import eventual_counts
from epibayes.models.components.late_reports.part import LearnedDelay
from epibayes.models.components.rt_summaries import interval_text
from epibayes.models.reporter import Reporter
from epibayes.report import Picture, Section, panels
from epibayes.report.panels import COLOURS

_LITTLE_REPORTED = 0.1
_LEAST_SHOWN, _MOST_ROWS, _MOST_PANELS = 28, 14, 16


def describe(blueprint: Blueprint, part: LearnedDelay) -> None:
    """Give the blueprint the nowcast's headlines, checks, tables, figures and notes."""
    triangle, own = part.triangle, functools.partial
    blueprint.streams = [stream._replace(is_incomplete=True) for stream in blueprint.streams]
    tables = {"Nowcast by date": own(_by_date, part)}
    if part.dims:
        tables[f"Nowcast of the last week, by {part.dims[0]}"] = own(_by_stratum, part)
    said = own(_headlines, part), own(checks.doubts, part), own(_delay_sections, part)
    blueprint.reporters.append(Reporter(*said, tables, pictures=own(_nowcast_pictures, part)))
    blueprint.notes.append(
        f"The reporting delay is learned from the dates since {label(triangle.dates[0])}, as "
        f"reported by {label(triangle.reports.as_of)}. It is at most "
        f"{counted(triangle.max_delay, triangle.unit)}."
    )
    if triangle.revised_down:
        blueprint.notes.append(
            f"Downward revisions, which are {triangle.revised_down:.2%} of the counts, are taken "
            "out of the latest reports before them."
        )


def _draws(part: LearnedDelay, posterior: xr.Dataset) -> tuple[Any, Any]:
    """Return the eventual counts by draw, stratum and date, and those so far."""
    so_far = part.triangle.latest
    return eventual_counts(part, posterior).values.reshape(-1, *so_far.shape), so_far


def _headlines(part: LearnedDelay, posterior: xr.Dataset) -> list[str]:
    triangle, reports = part.triangle, part.triangle.reports
    draws, so_far = (item.sum(axis=-2) for item in _draws(part, posterior))
    week, last = triangle.week, label(reports.dates[-1])
    total, now = draws[:, -week:].sum(axis=1), so_far[-week:].sum()
    when = f"The week of {last}" if week == 1 else f"The {min(week, len(so_far))} days to {last}"
    lines = [f"{when} will come to {interval_text(total, ',.0f')}; {now:,.0f} are reported so far."]
    if len(so_far) >= 2 * week and (earlier := so_far[-2 * week : -week].sum()) > 0:
        change = total / draws[:, -2 * week : -week].sum(axis=1) - 1
        lines[0] += (
            f" That is {interval_text(change, '+.0%')} on the week before, where the counts so "
            f"far show {now / earlier - 1:+.0%}."
        )
    shares = posterior["proportion_reported"].median(("chain", "draw"))
    shares = shares.mean(part.dims) if part.dims else shares
    if len(thin := shares[DATE].values[shares.values < _LITTLE_REPORTED]):
        lines.append(
            f"Under {_LITTLE_REPORTED:.0%} is reported from {label(pd.Timestamp(thin[0]))} on, so "
            "the nowcast of those dates mostly carries the trend forward."
        )
    sizes = np.nansum(triangle.cells, axis=(1, 2))
    means = posterior["reporting_delay_mean"].values.reshape(-1, len(sizes)) @ sizes / sizes.sum()
    lines.append(f"The mean reporting delay is now {interval_text(means, '.1f')} days.")
    return [*lines, "Figures are medians with 90% intervals."]


def _rows(draws: np.ndarray, so_far: np.ndarray, index: pd.Index) -> pd.DataFrame:
    reported = so_far / np.maximum(np.median(draws, axis=0), 1e-9)
    columns = {
        "reported so far": [f"{count:,.0f}" for count in so_far],
        "nowcast (90% interval)": [interval_text(own, ",.0f") for own in draws.T],
        "proportion reported": [f"{share:.0%}" if share else "" for share in reported],
    }
    return pd.DataFrame(columns, index)


def _by_date(part: LearnedDelay, posterior: xr.Dataset) -> pd.DataFrame:
    last = slice(-min(_MOST_ROWS, part.triangle.max_delay + 1), None)
    draws, so_far = (item[..., last].sum(axis=-2) for item in _draws(part, posterior))
    return _rows(draws, so_far, part.triangle.reports.dates[last].rename(DATE))


def _by_stratum(part: LearnedDelay, posterior: xr.Dataset) -> pd.DataFrame:
    reports = part.triangle.reports
    draws, so_far = (x[..., -part.triangle.week :].sum(axis=-1) for x in _draws(part, posterior))
    return _rows(draws, so_far, pd.Index(reports.strata, name="".join(part.dims)))


def _draw_nowcast(axes: Any, dates: Any, draws: Any, so_far: Any, title: str, unit: str) -> None:
    width = 0.85 * pd.Series(dates).diff().max().days
    axes.bar(dates, so_far, width, color="0.7", linewidth=0, label="reported so far")
    panels.bands(axes, dates, draws, label="nowcast")
    panels.from_zero(axes, log=False)
    panels.cap_height(axes, 3 * max(np.median(draws, axis=0).max(), 1))
    axes.set_ylim(0, 1.18 * axes.get_ylim()[1])  # room for the legend
    panels.name_dated(axes, dates, title, unit, loc="upper left", ncols=2)


def _nowcast_pictures(part: LearnedDelay, posterior: xr.Dataset) -> list[Picture]:
    triangle, reports = part.triangle, part.triangle.reports
    (draws, so_far), shown = _draws(part, posterior), max(triangle.max_delay + 7, _LEAST_SHOWN)
    whole = reports.name + ", in total" * bool(part.dims)
    series: dict[str, Any] = {}
    series[f"{whole}: nowcast"] = draws.sum(axis=1), so_far.sum(axis=0), triangle.unit
    if reports.step == 1 and len(reports.dates) > 8:
        running = (np.cumsum(item.sum(axis=-2), axis=-1) for item in (draws, so_far))
        weeks = (item[..., 7:] - item[..., :-7] for item in running)
        series[f"{whole}: 7-day sums"] = (*weeks, "7 days")
    for at, name in enumerate(reports.strata[:_MOST_PANELS] if part.dims else ()):
        series[f"{name}: nowcast"] = draws[:, at], so_far[at], triangle.unit
    pictures = []
    for title, (own, seen, unit) in series.items():
        last = slice(-min(shown, len(seen)), None)
        parts = reports.dates[last], own[:, last], seen[last], title, f"count per {unit}"
        pictures.append(Picture.of(f"{title}, against the counts so far", _draw_nowcast, *parts))
    return pictures


def _draw_delay(axes: Any, part: LearnedDelay, pmf: np.ndarray) -> None:
    strata, delays = part.triangle.reports.strata[: len(COLOURS)], np.arange(pmf.shape[-1])
    for at, name in enumerate(strata):
        style = {"label": name, "inner": False} if part.dims else {}
        panels.bands(axes, delays, 100 * pmf[:, at].cumsum(axis=1), COLOURS[at], **style)
    axes.set(ylim=(0, 102), xlabel=f"delay, {part.triangle.unit}s")
    axes.locator_params("x", integer=True)
    panels.name_axes(axes, "The reporting delay now", "% reported")
    if part.dims:
        axes.legend(loc="lower right")


def _draw_drift(axes: Any, part: LearnedDelay, chances: np.ndarray) -> None:
    triangle, sizes = part.triangle, np.nansum(part.triangle.cells, axis=(1, 2))
    days = triangle.days
    means = np.average(chances @ days, axis=1, weights=sizes)
    panels.bands(axes, triangle.dates, means)
    panels.from_zero(axes, log=False)
    panels.name_dated(axes, triangle.dates, "Mean delay, by the date of the event", "days")


def _draw_releases(axes: Any, releases: checks.Releases) -> None:
    axes.plot(releases.dates, releases.expected, color=COLOURS[0], label="expected")
    panels.points(axes, releases.dates, releases.counts)
    panels.from_zero(axes, log=False)
    panels.name_dated(axes, releases.dates, "New reports in each release", "count")


def _delay_sections(part: LearnedDelay, posterior: xr.Dataset) -> list[Section]:
    shape = -1, part.triangle.strata, part.triangle.max_delay + 1
    pmf, chances = (
        posterior["reporting_delay"].values.reshape(shape),
        checks.some_chances(part, posterior),
    )
    releases = checks.by_release(part, posterior)
    parts = [
        "The delay is learned from the reports, and every interval above allows for its "
        "uncertainty. Proportions are of all that is reported within the longest delay.",
        Picture.of("The proportion reported by each delay", _draw_delay, part, pmf),
        Picture.of("The mean delay over time", _draw_drift, part, chances),
        Picture.of("Each release against what is expected of it", _draw_releases, releases),
    ]
    return [Section("Reporting delay", parts)]
