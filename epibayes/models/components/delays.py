"""The delays that a model takes as known: their defaults, notes and figures."""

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
from epibayes.models.priors import Prior
from epibayes.report import Picture, Section, panels

# From wild to all but Poisson. With a heavier tail, weekly counts send NUTS to values of k at which
# the curve must pass through every one of them.
DISPERSION = replace(observation.DISPERSION, prior=Prior("LogNormal", 3.5, 2))
_DELAYS = {
    "generation_interval": "Generation interval",
    "delay": "From infection to the counted date",
    "reporting_delay": "Reporting delay",
}


def mended_counts(counts: Any) -> tuple[Counts, pd.Series, list[str]]:
    """Return the counts with negative ones mended, the series as given, and what was done."""
    given = as_counts(counts, allow_negative=True)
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
    return (
        f"{role}: {str(delay)[:200]}, with a mean of {delay.mean:.1f} days and an sd of "
        f"{delay.sd:.1f}{cited}."
    )


def unseen_days(pmf: np.ndarray, share: float) -> int:
    """Count the latest days of whose infections less than `share` have had time to be counted."""
    return int(np.searchsorted(np.cumsum(pmf), share))


def _draw_delay(axes: Any, delay: Delay, title: str) -> None:
    delay.plot(axes)
    panels.name_axes(axes, title, "probability")


def delay_sections(blueprint: Blueprint, posterior: xr.Dataset) -> list[Section]:
    """Return the report's section on the delays that the model takes as known."""
    pictures = []
    for option, role in _DELAYS.items():
        texts = blueprint.options.get(option) or {}
        for stream, text in texts.items() if isinstance(texts, dict) else [("", texts)]:
            title = f"{stream}: {role.lower()}" if stream else role
            pictures.append(Picture.of(title, _draw_delay, Delay(text), title))
    known = "These are taken as known, so no interval above allows for errors in them."
    return [Section("Delays", [known, *pictures])]
