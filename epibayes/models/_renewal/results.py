"""What a renewal fit says in words and tables, and where its counts are too few."""

import functools
import math
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from epibayes.data.counts import Counts
from epibayes.data.gridding import label
from epibayes.data.notes import listed
from epibayes.data.unreported import runs
from epibayes.models._renewal.design import Design, period_days
from epibayes.models._renewal.effects import effects_reporter, fixed_effects
from epibayes.models._renewal.imports import Imports
from epibayes.models._renewal.last_days import abrupt_shifts
from epibayes.models.blueprint import Blueprint
from epibayes.models.components.delays import delay_reporter, unseen_days
from epibayes.models.components.reporting import Reporting
from epibayes.models.components.rt_summaries import (
    FEWEST_COUNTS,
    by_region,
    interval_text,
    r_sentence,
    r_table,
)
from epibayes.models.reporter import Caution, Reporter
from epibayes.report import Finding

_LEAST_DOUBLING_DAYS = 1.5
# Two months, which can still follow a season
_LONGEST_TELLING_DAYS = 62
_OF_LOCAL_R = (
    "R is that of local transmission: the people infected here by each local or imported case. "
    "Growth, doubling and halving are what it would bring with no more imports."
)


def describe(blueprint: Blueprint, design: Design, regions: list[str], marks: list[Any]) -> None:
    """Give the blueprint its headlines, its tables and its doubts about the data."""
    counts = blueprint.counts
    days = counts.ends
    seen_until = max(
        source.offset + item.ends[item.observed[-1]] - unseen_days(source.delay, 0.5)
        for source in design.sources
        for item in source.counts
    )
    if (main := design.sources[0]).late:  # dates that are mostly unreported say little more
        seen_until -= int(np.sum(main.reported[: counts.elapsed[counts.observed[-1] + 1]] < 0.5))
    timely = days <= seen_until
    enough = np.array([_counts_near(design, i, days) for i in range(design.regions)])
    enough = enough >= FEWEST_COUNTS
    begun = int(np.searchsorted(days, design.start))
    cautions = []
    for region, plenty in zip(regions or [""], enough, strict=True):
        cautions += _where_few(blueprint, f"{region}: " if region else "", ~plenty[timely], begun)
    if period_days(design.sources) > _LONGEST_TELLING_DAYS:
        text = (
            f"Counts by {counts.interval} show only the slow trend of R. An outbreak or a season "
            "within one is not seen, so on any one date R may lie far from the estimate."
        )
        cautions.append((text, "Read R as a long-run average, or fit monthly or weekly counts."))
    thin = [not plenty[timely][-1:].all() or not timely.any() for plenty in enough]
    table = functools.partial(r_table, informed=enough & timely, step=counts.step)
    fixed = fixed_effects(design, blueprint.parameters)
    rt = Reporter(
        headlines=functools.partial(_headlines, counts, counts.dates[timely][-1:], thin, fixed),
        tables={"R by date": table},
        cautions=cautions,
        marks=marks,
        uninformed_from=None if timely.all() else counts.dates_at([max(seen_until + 1, 0)])[0],
    )
    effects = [effects_reporter(design, seen_until, fixed)] if design.regressors.names else []
    delays = delay_reporter(blueprint, design.uncertain)
    shifts = [
        Reporter(checks=functools.partial(abrupt_shifts, blueprint, s)) for s in design.sources
    ]
    if design.imports:
        said = Finding.remark("assumptions", design.imports.assumption())
        doubts = [said, *_where_none_are_local(design, design.imports, regions)]
        imports = Reporter(headlines=lambda _: [_OF_LOCAL_R], checks=lambda _: doubts)
        blueprint.reporters.append(imports)
    blueprint.reporters += [rt, *shifts, *effects, delays]


def _where_none_are_local(design: Design, imports: Imports, regions: list[str]) -> list[Finding]:
    """Say what a series with no local case shows, which the fit may put down to dispersion."""
    found, source = [], design.sources[0]
    for region, counts, daily in zip(regions or [""], source.counts, imports.daily, strict=True):
        if np.nansum(counts.values):
            continue
        # The imports, each weighted by the share of its infections that would be counted by now
        exposure = np.convolve(daily, design.weights)[: len(daily)].sum()
        text = (
            f"{f'{region}: ' if region else ''}There is no local case, which a low R explains but "
            "so does great overdispersion, and the fit cannot tell them apart."
        )
        remedy = "Do not quote the fitted R."
        if exposure >= 3:
            remedy += f" If cases infect independently, R is below {3 / exposure:.2g} (95% limit)."
        found.append(Finding("data", "caution", "model", text, remedy))
    return found


def _running_total(source: Reporting, region: int) -> np.ndarray:
    """Return the total before each day, with each count spread evenly over its days."""
    counts = source.counts[region]
    seen = counts.observed
    values, totals = counts.values[seen], counts.values[seen].cumsum()
    edges = counts.elapsed[np.c_[seen + 1 - counts.spans[seen], seen + 1].ravel()]
    days = np.arange(counts.elapsed[-1] + 1)
    return np.interp(days, edges, np.c_[totals - values, totals].ravel())


def _counts_near(design: Design, region: int, days: np.ndarray) -> np.ndarray:
    """Return how many of the counted were infected within a week or so around each day.

    Near either end the window slides inwards, so that only a lack of counts makes it small.
    """
    mean_interval = design.weights @ np.arange(len(design.weights))
    total = np.zeros(len(days))
    for source in design.whole_sources:
        running = _running_total(source, region)
        own = source.counts[region]
        seen = own.observed
        first, last = own.elapsed[[seen[0] + 1 - own.spans[seen[0]], seen[-1] + 1]]
        width = max(7, math.ceil(2 * mean_interval), own.step)
        centre = days + round(source.mean_delay) - source.days[0]
        end = np.minimum(np.maximum(centre + width // 2, first + width), last)
        total += running[end] - running[np.maximum(end - width, 0)]
    return total


def _where_few(blueprint: Blueprint, prefix: str, few: np.ndarray, begun: int) -> list[Caution]:
    """Report the dates with few counts; those before position `begun` precede the epidemic."""
    dates = blueprint.counts.dates
    if not len(few):
        text = f"{prefix}The series is shorter than its delay, so it says little of R on its dates."
        return [(text, "Give a longer series, or counts with a shorter delay.")]
    if not few.any():
        return []
    when = listed(runs(few), lambda at: f"{label(dates[at[0]])} to {label(dates[at[1] - 1])}", 4)
    text = (
        f"{prefix}The counts are too low to say much about R from {when}: fewer than "
        f"{FEWEST_COUNTS} people in about two generations. There R drifts towards its prior."
    )
    # A thin beginning is the rule. It matters if it is long, or if it reaches the present.
    if few[-1] or few[begun:].sum() > len(few[begun:]) / 4:
        remedy = "Do not quote R for those dates. Pool areas, or add a stream with more counts."
        return [(text, remedy)]
    blueprint.notes.append(text)
    return []


def _headlines(
    counts: Counts, latest: pd.Index, thin: list[bool], fixed: list[str], posterior: xr.Dataset
) -> list[str]:
    lines, today, unit = [], counts.dates[-1], counts.unit
    for (region, draws), few in zip(by_region(posterior), thin, strict=True):
        lines.append(f"{region}{': ' if region else ''}{r_sentence(draws, today, few, unit)}")
        if not region and len(latest) and latest[0] != today:
            after = label(latest[0]) if unit == "day" else f"{unit} {latest[0]}"
            lines.append(
                f"Most people infected after {after} are yet to be counted, so later "
                f"values mostly carry that one forward. {r_sentence(draws, latest[0], False, unit)}"
            )
    for name in posterior["effect"].indexes["covariate"] if "effect" in posterior else ():
        change = np.expm1(posterior["effect"].sel(covariate=name))
        if name in fixed:
            lines.append(f"{name} is assumed to change R by {float(change.mean()):+.0%}.")
        else:
            lines.append(f"{name} goes with a change in R of {interval_text(change, '+.0%')}.")
    fastest = posterior["growth_rate"].median(("chain", "draw")).max()
    if fastest > math.log(2) / _LEAST_DOUBLING_DAYS:
        lines.append(
            f"At their fastest, infections seem to double in {math.log(2) / float(fastest):.1f} "
            "days. A rise in testing or reporting looks just the same. It inflates R then, and "
            "widens today's interval: if so, begin the series later."
        )
    return [*lines, "Figures are medians with 90% intervals."]
