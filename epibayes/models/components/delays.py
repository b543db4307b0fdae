"""The delays that a model assumes: their defaults, notes and figures."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from epibayes.data.counts import Counts, as_counts
from epibayes.data.revisions import mend_revisions
from epibayes.dynamics.delays import Delay
from epibayes.models import observation
from epibayes.models.blueprint import Blueprint
from epibayes.models.components.uncertain_delays import UncertainDelay
from epibayes.models.priors import Prior
from epibayes.models.reporter import Reporter
from epibayes.report import Picture, Section, Table, panels

# From wild to all but Poisson. With a heavier tail, weekly counts send NUTS to values of k at which
# the curve must pass through every one of them.
DISPERSION = replace(observation.DISPERSION, prior=Prior("LogNormal", 3.5, 2))
_DELAYS = {
    "generation_interval": "Generation interval",
    "delay": "From infection to the counted date",
    "reporting_delay": "Reporting delay",
}


def mended_counts(counts: Any, minimum: int = 3) -> tuple[Counts, pd.Series, list[str]]:
    """Return the counts with negative ones mended, the series as given, and what was done."""
    given = as_counts(counts, minimum=minimum, allow_negative=True)
    series = given.to_series()
    series.attrs |= {
        k: v for k, v in getattr(counts, "attrs", {}).items() if k in ("zeros", "line_list")
    }
    if not (given.values < 0).any():
        return given, series, []
    mended = mend_revisions(series)
    return replace(as_counts(mended), notes=given.notes), series, mended.attrs["notes"]


def delay_note(role: str, delay: Delay, sources: list[str] | None = None) -> str:
    """Describe a delay, with its papers."""
    cited = f" ({'; '.join(papers)})" if (papers := sources or delay.sources) else ""
    text = f"{str(delay)[:200]}, with"
    if delay.is_uncertain:
        text = f"{str(delay)[:400]}. It is uncertain, and at its priors' medians has"
    return f"{role}: {text} a mean of {delay.mean:.1f} days and an sd of {delay.sd:.1f}{cited}."


def unseen_days(pmf: np.ndarray, share: float) -> int:
    """Count the latest days of whose infections less than `share` have had time to be counted."""
    return int(np.searchsorted(np.cumsum(pmf), share))


def _draw_delay(axes: Any, delay: Delay, title: str) -> None:
    delay.plot(axes)
    panels.name_axes(axes, title, "probability")


def delay_sections(
    blueprint: Blueprint, posterior: xr.Dataset, uncertain: Sequence[UncertainDelay] = ()
) -> list[Section]:
    """Return the report's section on the delays, of which all but the `uncertain` are known."""
    known, unsure = [], []
    by_place = {(item.option, item.stream): item for item in uncertain}
    for option, role in _DELAYS.items():
        texts = blueprint.options.get(option) or {}
        for stream, text in texts.items() if isinstance(texts, dict) else [("", texts)]:
            title = f"{stream}: {role.lower()}" if stream else role
            if own := by_place.get((option, stream)):
                unsure.append(Picture.of(title, own.draw, posterior, title))
            else:
                known.append(Picture.of(title, _draw_delay, Delay(text), title))
    parts: list[Any] = []
    if unsure:
        legend = (
            "These are uncertain, and the intervals above allow for that. Counts say little of a "
            "delay, so its posterior is usually close to its prior. The table has medians and 95% "
            "intervals."
        )
        parts += [legend, *unsure, Table(pd.concat([item.table(posterior) for item in uncertain]))]
    if known:
        parts += [
            "These are taken as known, so no interval above allows for errors in them.",
            *known,
        ]
    return [Section("Delays", parts)]


def delay_reporter(blueprint: Blueprint, uncertain: Sequence[UncertainDelay]) -> Reporter:
    """Show the delays, and doubt an uncertain one that the fit pulls far from its prior."""
    return Reporter(
        sections=functools.partial(delay_sections, blueprint, uncertain=uncertain),
        checks=lambda posterior: [f for item in uncertain for f in item.conflicts(posterior)],
    )
