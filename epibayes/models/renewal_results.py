"""What a renewal fit says in words and tables, and where its counts are too few."""

import functools
import math

import numpy as np
import pandas as pd
import xarray as xr

from epibayes.data.counts import label
from epibayes.data.notes import listed, quoted
from epibayes.models.blueprint import Blueprint
from epibayes.models.delay_parts import unseen_days
from epibayes.models.renewal_design import Design, Source
from epibayes.models.reproduction import by_region, chance_text, interval_text, r_sentence, r_table

# With fewer counts than this, chance alone moves an estimate of R by more than 30%.
FEWEST_COUNTS = 12


def describe(blueprint: Blueprint, design: Design, regions: list[str]) -> None:
    """Give the blueprint its headlines, its tables and its doubts about the data."""
    counts = blueprint.counts
    days = counts.step * np.arange(len(counts))
    seen_until = max(
        source.offset + item.observed[-1] * item.step - unseen_days(source.delay, 0.5)
        for source in design.sources
        for item in source.counts
    )
    timely = days <= seen_until
    if not timely.all():
        blueprint.uninformed_from = counts.dates_at([max(seen_until + 1, 0)])[0]
    enough = np.array([_counts_near(design, i, days) for i in range(design.regions)])
    enough = enough >= FEWEST_COUNTS
    for region, plenty in zip(regions or [""], enough, strict=True):
        _say_where_few(blueprint, f"{region}: " if region else "", ~plenty[timely])

    latest = counts.dates[timely][-1:]
    blueprint.headlines = functools.partial(_headlines, counts.dates[-1], latest)
    table = functools.partial(r_table, informed=enough & timely, step=counts.step)
    blueprint.tables["R by date"] = table
    blueprint.figures.append("reproduction:delay_sections")
    if design.regressors.names:
        blueprint.tables["Effects on R"] = effect_table
        blueprint.figures.insert(0, "reproduction:regression_sections")
        _check_regressors(blueprint, design, seen_until)


def _daily(source: Source, region: int) -> np.ndarray:
    """Spread each count evenly over its days. Blanks give nothing."""
    counts = source.counts[region]
    running = np.interp(
        np.arange(len(counts) * counts.step + 1) / counts.step,
        *_corners(
            counts.observed + 1, counts.spans[counts.observed], counts.values[counts.observed]
        ),
    )
    return np.diff(running)


def _corners(ends: np.ndarray, spans: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, ...]:
    totals = values.cumsum()
    return np.c_[ends - spans, ends].ravel(), np.c_[totals - values, totals].ravel()


def _counts_near(design: Design, region: int, days: np.ndarray) -> np.ndarray:
    """Return how many of the counted were infected within a week or so around each day.

    Near either end the window slides inwards, so that only a lack of counts makes it small.
    """
    mean_interval = design.weights @ np.arange(len(design.weights))
    total = np.zeros(len(days))
    for source in design.sources:
        running = np.append(0, _daily(source, region).cumsum())
        own = source.counts[region]
        first, last = (own.observed[0] + 1 - own.spans[own.observed[0]], own.observed[-1] + 1)
        width = max(7, math.ceil(2 * mean_interval), own.step)
        centre = days + round(source.mean_delay) - source.days[0]
        end = np.minimum(np.maximum(centre + width // 2, first * own.step + width), last * own.step)
        total += running[end] - running[np.maximum(end - width, 0)]
    return total


def _say_where_few(blueprint: Blueprint, prefix: str, few: np.ndarray) -> None:
    dates = blueprint.counts.dates
    if not len(few):
        text = f"{prefix}The series is shorter than its delay, so it says little of R on its dates."
        blueprint.cautions.append((text, "Give a longer series, or counts with a shorter delay."))
    if not few.any():
        return
    stretches = np.flatnonzero(np.diff(np.r_[False, few, False])).reshape(-1, 2)
    when = listed(
        stretches, lambda ends: f"{label(dates[ends[0]])} to {label(dates[ends[1] - 1])}", 4
    )
    text = (
        f"{prefix}The counts are too low to say much about R from {when}: fewer than "
        f"{FEWEST_COUNTS} people in about two generations. There R drifts towards its prior."
    )
    # A thin beginning is the rule. It matters if it is long, or if it reaches the present.
    if few[-1] or few.mean() > 0.25:
        remedy = "Do not quote R for those dates. Pool areas, or add a stream with more counts."
        blueprint.cautions.append((text, remedy))
    else:
        blueprint.notes.append(text)


def _check_regressors(blueprint: Blueprint, design: Design, seen_until: int) -> None:
    names = design.regressors.names
    informed = np.arange(design.start, max(seen_until, design.start) + 1)
    columns = design.regressors.on(informed).reshape(-1, len(names))
    if idle := [name for name, column in zip(names, columns.T, strict=True) if not column.any()]:
        text = f"Nothing is learnt of the effect of {listed(idle)}: no change falls on a date that"
        blueprint.cautions.append(
            (f"{text} the counts inform.", "Check its dates, or leave it out.")
        )
    for i, j in zip(*np.triu_indices(len(names), 1), strict=True):
        if columns[:, i].any() and np.array_equal(columns[:, i], columns[:, j]):
            text = f"{quoted(names[i])} and {quoted(names[j])} always change together."
            remedy = "Only the sum of their effects is learnt. Give them as one, or add regions."
            blueprint.cautions.append((text, remedy))


def _headlines(today: object, latest: pd.Index, posterior: xr.Dataset) -> list[str]:
    lines = []
    for region, draws in by_region(posterior):
        lines.append(f"{region}{': ' if region else ''}{r_sentence(draws, today)}")
        if not region and len(latest) and latest[0] != today:
            lines.append(
                f"Most people infected after {label(latest[0])} are yet to be counted, so later "
                f"values mostly carry that day's forward. {r_sentence(draws, latest[0])}"
            )
    for name in posterior["effect"].indexes["covariate"] if "effect" in posterior else ():
        change = np.expm1(posterior["effect"].sel(covariate=name))
        lines.append(f"{name} goes with a change in R of {interval_text(change, '+.0%')}.")
    return [*lines, "Figures are medians with 90% intervals."]


def effect_table(posterior: xr.Dataset) -> pd.DataFrame:
    """Tabulate each policy's or covariate's effect; for several regions, its mean among them."""
    rows = {}
    for name in posterior["effect"].indexes["covariate"] if "effect" in posterior else ():
        draws = posterior.sel(covariate=name)
        rows[name] = {
            "change in R (90% interval)": interval_text(np.expm1(draws["effect"]), "+.0%"),
            "P(it lowers R)": chance_text(float((draws["effect"] < 0).mean())),
        }
        if "effect_sd" in draws:
            rows[name]["sd among regions, on log R"] = interval_text(draws["effect_sd"])
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("policy or covariate")
