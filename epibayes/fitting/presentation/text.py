"""A fit in words and tables."""

import collections
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from epibayes.data.counts import DATE, REGION
from epibayes.data.gridding import UNIT_DAYS, label
from epibayes.fitting.residuals.streams import by_series, series_name
from epibayes.fitting.summary import entries
from epibayes.models.parameters import as_shown, labels_in
from epibayes.report.page import number_text

_METHODS = {
    "nuts": "NUTS",
    "metropolis": "adaptive Metropolis-Hastings",
    "paper": "the paper's Metropolis-Hastings",
}
_LONGEST_VARIABLE = 24


def describe(fit: Any) -> tuple[str, str]:
    """Return a title, and a sentence on the data and the sampler."""
    settings, blueprint = fit.settings, fit._blueprint_at_hand
    method = _METHODS.get(settings["method"], settings["method"])
    run = f"{settings['chains']} × {settings['draws']:,} draws by {method}, seed {fit.seed}."
    if blueprint is None:
        title = f"Saved {fit._about['factory']} fit" if fit._obstacle else "PyMC model"
        return fit._saved_words.get("heading", (title, run))
    firsts = [parts[0] for parts in by_series(blueprint.streams)]
    names = [series_name(stream) + " by group" * bool(stream.group) for stream in firsts]
    fitted = ", ".join(names) if len(names) <= 3 else f"{len(names)} series"
    counts = blueprint.counts
    fitted = fitted or counts.name  # a model may observe no series
    span = " to ".join(map(label, counts.dates[[0, -1]]))
    if counts.unit != "day":
        is_assumed = counts.unit != "week" and not counts.own_clock
        length = f", taken as {UNIT_DAYS[counts.unit]} days each" if is_assumed else ""
        span = f"{counts.unit.capitalize()}s {span}{length}"
    elif counts.months:
        span = f"By {counts.interval}, {label(counts.dates_at([counts.edges[0] + 1])[0])} to "
        span += label(counts.dates[-1])
    return f"{blueprint.title} fitted to {fitted}", f"{span}; {run}"


def small_names(fit: Any, names: Sequence[str]) -> list[str]:
    """Keep the variables that are not curves over time, long vectors or a model's inner parts."""
    posterior, is_described = fit.posterior, fit._blueprint_at_hand or fit._saved_words
    variables = (posterior[name] for name in names if meaning_of(fit, name) or not is_described)
    return [
        str(v.name)
        for v in variables
        if v[0, 0].size <= _LONGEST_VARIABLE and not any(str(dim).endswith(DATE) for dim in v.dims)
    ]


def labels_of(fit: Any) -> dict[str, str]:
    """Return what readers see in place of the names that would mislead them."""
    blueprint = fit._blueprint_at_hand
    return labels_in(blueprint.parameters) if blueprint else fit._saved_words.get("labels", {})


def shown(fit: Any, named: Any) -> Any:
    """Give a mapping's keys, or a frame's rows, their labels."""
    relabel = functools.partial(as_shown, labels=labels_of(fit))
    if isinstance(named, pd.DataFrame):
        return named.rename(index=relabel)
    return {relabel(entry): item for entry, item in named.items()}


def evenly(named: Mapping[str, Any], most: int) -> dict[str, Any]:
    """Keep at most so many entries, in their order, with no second of a variable before a first."""
    seen: collections.Counter[str] = collections.Counter()
    ranks = {}
    for entry in named:
        ranks[entry] = seen[name := entry.partition("[")[0]]
        seen[name] += 1
    kept = sorted(named, key=ranks.__getitem__)[:most]
    return {entry: item for entry, item in named.items() if entry in kept}


def main_entries(fit: Any) -> dict[str, np.ndarray]:
    """Return the sampled numbers worth a panel: small variables, then a few from the others."""
    small = small_names(fit, fit.free_names)
    rest = entries(fit.posterior, [name for name in fit.free_names if name not in small])
    few = list(rest)[len(rest) // 8 :: max(1, len(rest) // 4)]
    return shown(fit, entries(fit.posterior, small) | {name: rest[name] for name in few})


def meaning_of(fit: Any, entry: str) -> str:
    """Say what an entry such as ``beta[0]`` is."""
    name, blueprint = entry.partition("[")[0], fit._blueprint_at_hand
    if blueprint is None:
        return fit._saved_words.get("meanings", {}).get(name, "")
    known = blueprint.parameters.get(name) or blueprint.quantities.get(name)
    return known.meaning if known else ""


def parameter_table(fit: Any) -> pd.DataFrame:
    """Return the summary of the small variables as text, to the digits that are known."""
    summary = fit.summary()
    # Rounding gives a constant an sd, which would ask for 15 digits.
    summary["sd"] = summary["sd"].mask(summary["sd"] < 1e-12 * abs(summary["mean"]), 0)
    names = small_names(fit, list(dict.fromkeys(e.partition("[")[0] for e in summary.index)))
    rows = {
        entry: {
            "mean": number_text(row["mean"], row["sd"]),
            "sd": number_text(row["sd"]),
            "95% interval": " to ".join(number_text(row[q], row["sd"]) for q in ("q2.5", "q97.5")),
            "ESS": number_text(np.floor(row["ess_bulk"])).partition(".")[0],
            "R-hat": "" if np.isnan(row["r_hat"]) else f"{min(row['r_hat'], 99):.3f}",
            "meaning": meaning_of(fit, entry),
        }
        for entry, row in summary.iterrows()
        if entry.partition("[")[0] in names
    }
    return pd.DataFrame.from_dict(shown(fit, rows), orient="index").rename_axis("variable")


def headlines(fit: Any) -> list[str]:
    """Return the model's main results as sentences."""
    if (blueprint := fit._blueprint_at_hand) is None or "unrecorded" in fit._about:
        return list(fit._saved_words.get("headlines", ()))
    lines = [line for part in blueprint.reporters for line in part.headlines(fit.posterior)]
    return [line for at, line in enumerate(lines) if line not in lines[at + 1 :]]


def words_to_save(fit: Any) -> dict[str, Any]:
    """Return what a saved fit needs to print as it does now, where its model cannot be built."""
    return {
        "heading": describe(fit),
        "headlines": [str(line) for line in headlines(fit)],
        "meanings": {name: str(meaning_of(fit, name)) for name in fit.shown_names},
        "labels": labels_of(fit),
    }


def model_missing(fit: Any) -> list[str]:
    """Say why a loaded fit has no model, and what that rules out; nothing if it has one."""
    ruled_out = (
        "forecast, refit or draw its counts" if fit._obstacle else "refit or draw its priors"
    )
    return [f"{fit._lack} Without the model, the fit cannot {ruled_out}."] if fit._lack else []


def quantile_table(draws: xr.DataArray) -> pd.DataFrame:
    """Return the mean and quantiles of draws, with a row for each date."""
    rows, levels = draws.values.reshape(-1, draws.shape[-1]), (2.5, 5, 25, 50, 75, 95, 97.5)
    columns = {f"q{level:g}": np.percentile(rows, level, axis=0) for level in levels}
    dates = draws.indexes[draws.dims[-1]].rename("date")
    return pd.DataFrame({"mean": rows.mean(axis=0), **columns}, index=dates)


def forecast_table(fit: Any, ahead: xr.Dataset) -> pd.DataFrame:
    """Tabulate new counts by date, and by stream if there are several, with any region or group."""
    streams = [stream for stream in fit.blueprint.streams if stream.name in ahead]
    streams = [s for s in streams if ahead[s.name].size]  # a weekly one may have no date so soon
    tables = {stream.name: quantile_table(ahead[stream.name]) for stream in streams}
    if REGION in ahead.dims:  # the streams are numbered
        tables = {s.name: tables[s.name].assign(region=s.counts.name) for s in streams}
    if any(stream.group for stream in streams):
        tables = {s.name: tables[s.name].assign(group=s.group) for s in streams}
    is_several = sum(stream.name in ahead for stream in fit.blueprint.streams) > 1
    return pd.concat(tables, names=["stream"]) if is_several else tables.popitem()[1]
