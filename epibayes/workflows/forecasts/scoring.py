"""Scores of forecasts given as quantiles. docs/forecasts.md defines each."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr
from scores.continuous import interval_score
from scores.probability import crps_for_ensemble

LEVELS = np.array([0.01, 0.025, *np.arange(1, 20) / 20, 0.975, 0.99])
QUANTILES = [f"q{level:g}" for level in LEVELS]
# What one forecast is of
TASK = ["reference_date", "location", "target_end_date"]
# So many evenly spaced quantiles stand in for all of a forecast's draws in its CRPS.
MEMBER_LEVELS = (np.arange(200) + 0.5) / 200

_PARTS = {
    "dispersion": "interval_width_penalty",
    "overprediction": "overprediction_penalty",
    "underprediction": "underprediction_penalty",
}
MEASURES = ["wis", *_PARTS, "crps", "coverage_50", "coverage_95", "bias"]


def weighted_interval_score(
    quantiles: np.ndarray, observed: np.ndarray, levels: np.ndarray = LEVELS
) -> pd.DataFrame:
    """Return WIS and its three parts, for a row of quantiles a forecast, at symmetric levels."""
    truth, middle = xr.DataArray(observed, dims="task"), len(levels) // 2
    error = quantiles[:, middle] - observed
    parts = dict(zip(_PARTS, (0, np.maximum(error, 0), np.maximum(-error, 0)), strict=True))
    for at, level in enumerate(levels[:middle]):
        lower, upper = (xr.DataArray(quantiles[:, end], dims="task") for end in (at, -1 - at))
        score = interval_score(lower, upper, truth, 1 - 2 * level, preserve_dims="all")
        parts = {name: parts[name] + 2 * level * score[key].values for name, key in _PARTS.items()}
    table = pd.DataFrame(parts) / len(levels)
    return table.assign(wis=table.sum(axis=1))


def crps(members: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Return the continuous ranked probability score, for a row of draws a forecast."""
    draws = xr.DataArray(members, dims=("task", "member"))
    truth = xr.DataArray(observed, dims="task")
    return crps_for_ensemble(draws, truth, "member", preserve_dims=["task"]).values


def bias(quantiles: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Return 1 where every quantile is too high, -1 where every one is too low, 0 at the median."""
    truth, median = observed[:, None], quantiles[:, len(LEVELS) // 2]
    below = np.where(quantiles <= truth, LEVELS, 0).max(axis=1)
    above = np.where(quantiles >= truth, LEVELS, 1).min(axis=1)
    return 1 - 2 * np.select([observed < median, observed > median], [below, above], 0.5)


def score(forecasts: pd.DataFrame, labels: Sequence[str] = (*TASK, "horizon")) -> pd.DataFrame:
    """Score each row that has a count in ``observed``. CRPS needs draws in ``members``."""
    rows = forecasts[forecasts["observed"].notna()].reset_index(drop=True)
    quantiles, observed = rows[QUANTILES].to_numpy(float), rows["observed"].to_numpy(float)
    table = weighted_interval_score(quantiles, observed).assign(crps=np.nan)
    if (drawn := rows["members"].notna().to_numpy()).any():
        table.loc[drawn, "crps"] = crps(np.stack(rows["members"][drawn].tolist()), observed[drawn])
    for width, (lower, upper) in {50: ("q0.25", "q0.75"), 95: ("q0.025", "q0.975")}.items():
        table[f"coverage_{width}"] = rows["observed"].between(rows[lower], rows[upper]) * 1.0
    table["bias"] = bias(quantiles, observed)
    return rows[["model", *labels, "observed"]].join(table[MEASURES])


def mean_scores(
    scores: pd.DataFrame, baseline: str, by: Sequence[str] = (), task: Sequence[str] = tuple(TASK)
) -> pd.DataFrame:
    """Average by model. Relative WIS is a ratio of sums over the tasks shared with `baseline`."""
    reference = scores.loc[scores["model"] == baseline, [*task, "wis"]]
    rows = scores.merge(reference.rename(columns={"wis": "theirs"}), on=list(task), how="left")
    rows["ours"] = rows["wis"].where(rows["theirs"].notna())
    order = pd.Categorical(rows["model"], rows["model"].unique())
    groups = rows.assign(model=order).groupby(["model", *by], observed=True)
    table = groups[MEASURES].mean()
    table.insert(
        0, "relative_wis", groups["ours"].sum() / groups["theirs"].sum().replace(0, np.nan)
    )
    table.insert(0, "forecasts", groups.size())
    return table
