"""The change in Rt from the week before each policy to the week after."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from epibayes.data.counts import DATE, REGION
from epibayes.data.policies import choose_region, entry_for, read_policies, start_positions
from epibayes.errors import OptionError
from epibayes.models.blueprint import Blueprint
from epibayes.models.components.rt_summaries import by_region
from epibayes.report import Picture, Section, Table
from epibayes.report.effect_figures import effects_figure

WINDOW_DAYS = 7
LEVELS = {"q5": 0.05, "q25": 0.25, "q50": 0.5, "q75": 0.75, "q95": 0.95}
BEFORE_AND_AFTER = (
    "The change from mean R over the 7 days before a policy to the mean over its first 7 days, cut "
    "short at the next policy. Boxes hold 50% of the draws and whiskers 90%. The week before is "
    "not cut, so a policy inherits the fall of one just before it, and any change in behaviour "
    "at the time: this is not its causal effect."
)


def before_and_after(
    r: xr.DataArray, starts: Mapping[str, Sequence[int]], uninformed_from: Any
) -> pd.DataFrame:
    """Tabulate the percent change in mean R from the week before each policy to the week from it.

    Policies of one day count as one, and the second week stops short of the next policy. Those
    without a week of R before them are left out.

    Parameters
    ----------
    r : xarray.DataArray
        Daily R by chain, draw and date.
    starts : mapping
        The positions among the dates at which each policy starts.
    uninformed_from : date or None
        From when the counts say little.
    """
    dates, values = r.indexes[DATE], r.values.reshape(-1, r.sizes[DATE])
    days = sorted({day for listed in starts.values() for day in listed if day < len(dates)})
    rows = []
    for day, following in zip(days, [*days[1:], len(dates)], strict=False):
        before, end = values[:, max(day - WINDOW_DAYS, 0) : day], min(day + WINDOW_DAYS, following)
        if day < WINDOW_DAYS or np.isnan(before).any():
            continue
        change = 100 * (values[:, day:end].mean(axis=1) / before.mean(axis=1) - 1)
        together = tuple(name for name, listed in starts.items() if day in listed)
        informed = uninformed_from is None or dates[end - 1] < uninformed_from
        quantiles = np.quantile(change, list(LEVELS.values()))
        rows.append((dates[day], together, end - day, change.mean(), *quantiles, informed))
    return pd.DataFrame(rows, columns=[DATE, "policies", "days", "mean", *LEVELS, "informed"])


def effects_as_text(effects: pd.DataFrame) -> pd.DataFrame:
    """Return a table from `before_and_after` as a reader wants it."""
    shown = effects.drop(columns=["mean", *LEVELS, "informed", "days"])
    shown["policies"] = effects["policies"].map(" and ".join)
    shown["days after"] = effects["days"]
    shown["change in R (90% interval)"] = [
        f"{row.q50:+.0f}% ({row.q5:+.0f}% to {row.q95:+.0f}%)" for row in effects.itertuples()
    ]
    shown["rests on"] = np.where(effects["informed"], "the counts", "mostly the prior")
    return shown


def changes_by_region(
    blueprint: Blueprint | None, posterior: xr.Dataset, policies: Any = None, region: Any = None
) -> list[pd.DataFrame]:
    """Return `before_and_after` for each region that has a policy: by default, the model's own."""
    rt = blueprint and blueprint.with_role("Rt")
    if not blueprint or not rt or "policies" not in blueprint.options or blueprint.counts.step != 1:
        raise OptionError(
            "policy_effects takes fits of death_deconvolution, or of renewal on daily counts."
        )
    counts, options, tables = blueprint.counts, blueprint.options, []
    known = read_policies(options["policies"] if policies is None else policies, counts.is_dated)
    for name, draws in by_region(posterior):
        chosen = choose_region(known, name or region or options.get("region"), counts, "policies")
        starts = start_positions(entry_for(known, chosen, "policies", []) or {}, counts)
        tables.append(before_and_after(draws[rt], starts, blueprint.uninformed_from))
        tables[-1].insert(0, REGION, chosen)
    return [table for table in tables if len(table)]


def policy_sections(blueprint: Blueprint, posterior: xr.Dataset) -> list[Section]:
    """Return the report's section on R before and after each policy, if there are any."""
    sections = []
    for effects in changes_by_region(blueprint, posterior, region="Policies in order of date"):
        figure = effects_figure(effects, REGION, shown=False)
        picture = Picture(figure, "The change in R after each policy")
        table = Table(effects_as_text(effects.drop(columns=REGION)))
        sections.append(Section("Policies", [BEFORE_AND_AFTER, picture, table]))
    return sections
