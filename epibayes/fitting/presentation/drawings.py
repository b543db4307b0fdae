"""Drawings of one fit: counts against predictions, curves over time, prior against posterior."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import ticker
from matplotlib.figure import Figure

from epibayes import compat
from epibayes.data.gridding import grid_labels
from epibayes.dynamics.compartments import GROUP
from epibayes.errors import OptionError
from epibayes.fitting.presentation.by_group import FEW_GROUPS, draw_groups, draw_residual_map
from epibayes.fitting.presentation.later import later_by_stream
from epibayes.fitting.presentation.text import evenly
from epibayes.fitting.residuals.patterns import Residuals
from epibayes.fitting.residuals.streams import by_series, series_name, streams_of
from epibayes.models.blueprint import Blueprint, Stream
from epibayes.models.reporter import Curve
from epibayes.report import Picture, panels
from epibayes.report.panels import COLOURS
from epibayes.text import plot_text

MOST_IN_ARVIZ_PLOTS = 6
_LEAST_SHOWN, _MOST_RESIDUAL_PANELS = 80, 12


def _dates(values: xr.DataArray) -> pd.Index:
    return values.indexes[values.dims[-1]]


def _frame_stream(axes: Any, stream: Stream, title: str, log: bool) -> None:
    counts = stream.counts
    panels.points(axes, counts.dates, counts.values)
    panels.from_zero(axes, log)
    unit = "running total" if stream.cumulative else f"count per {counts.interval}"
    panels.name_dated(axes, counts.dates, f"{counts.name}: {title}", unit, by=counts.unit)


def _mark(axes: Any, dates: Sequence[Any]) -> None:
    for date in dates:
        axes.axvline(date, color="grey", linewidth=0.7, linestyle="--")


def draw_stream(
    axes: Any,
    stream: Stream,
    predicted: xr.DataArray,
    marks: Sequence[Any] = (),
    ahead: xr.DataArray | None = None,
    later: pd.Series | None = None,
    whole: bool = False,
) -> None:
    """Draw counts against their predictive bands, with a forecast and what came `later`."""
    if (
        ahead is not None and not whole
    ):  # after a long series, a short forecast would be too small to see
        length, shown = len(stream.counts), max(_LEAST_SHOWN, 4 * ahead.shape[-1])
        counts = stream.counts.window(max(length - shown, 0), length)
        if len(counts.observed):
            stream, predicted = stream._replace(counts=counts), predicted[..., -shown:]
    panels.bands(axes, _dates(predicted), predicted.values, label="fitted")
    _mark(axes, [date for date in marks if date >= stream.counts.dates[0]])
    if ahead is not None:
        values, dates = ahead.values, _dates(ahead)
        if stream.cumulative:
            last = stream.counts.observed[-1]
            medians = np.median(predicted.values, axis=(0, 1))  # for any blanks at the end
            so_far = stream.counts.values[last] + medians[-1] - medians[last]
            values = so_far + values.cumsum(axis=-1)
        # The forecast begins at the last fitted date, so that even one interval has a width.
        joined = np.concatenate([predicted.values[..., -1:], values], axis=-1)
        from_last = _dates(predicted)[-1:].append(dates)
        first = int(stream.is_incomplete)  # a count so far does not lead on to an eventual one
        panels.bands(axes, from_last[first:], joined[..., first:], COLOURS[1], label="forecast")
        if later is not None and not isinstance(later, pd.Series):
            later = pd.Series(dict(zip(dates, later, strict=False)), dtype=float)
        later = None if later is None else stream.counts.dated_alike(later)
        if later is not None and not stream.cumulative and later.index.isin(dates).any():
            panels.points(axes, dates, later.reindex(dates).to_numpy(), "not fitted", hollow=True)
    log = stream.cumulative or axes.dataLim.y1 > 25 * np.nanmax(stream.counts.values)
    fit = "fit to the reports so far" if stream.is_incomplete else "fit"
    _frame_stream(axes, stream, fit if ahead is None else f"{fit} and forecast", log)


def draw_prior_predictive(axes: Any, stream: Stream, simulated: np.ndarray) -> None:
    """Draw counts against those that the priors alone would give."""
    panels.bands(axes, stream.counts.dates, np.maximum(simulated, 0), COLOURS[6], label="prior")
    _frame_stream(axes, stream, "before fitting", log=True)


def stream_pictures(
    blueprint: Blueprint,
    predictions: xr.Dataset,
    ahead: xr.Dataset | None,
    later: Any = None,
    for_page: bool = True,
) -> list[Picture]:
    """Return a picture of each observed series with any forecast, and on a page one without.

    On a page a group has one picture for both, and many groups share a figure.
    """
    if not blueprint.streams:
        return []
    pictures, came = [], later_by_stream(blueprint.streams, later)
    for parts in by_series(blueprint.streams):
        own = []
        for stream in parts:
            about = f"{stream.counts.name} against the model's predictive bands"
            fitted = about, draw_stream, stream, predictions[stream.name], blueprint.marks
            whole = for_page and bool(stream.group)
            if ahead is None or (for_page and not whole):
                own.append(Picture.of(*fitted))
            if ahead is not None:  # a series that the user added has no forecast
                own.append(
                    Picture.of(*fitted, ahead.get(stream.name), came.get(stream.name), whole)
                )
        if for_page and len(parts) > FEW_GROUPS:
            figure = panels.small_multiples([picture.content for picture in own], shown=False)
            own = [Picture(figure, f"{series_name(parts[0])} by group, with predictive bands")]
        pictures += own
    return pictures


def draw_residuals(axes: Any, residuals: Residuals, marks: Sequence[Any]) -> None:
    """Draw quantile residuals over time, against the band that should hold 95% of them."""
    counts, scores = residuals.stream.counts, np.clip(residuals.tail_scores(), -6, 6)
    axes.axhspan(-1.96, 1.96, color=COLOURS[0], alpha=0.15, linewidth=0)
    axes.axhline(0, color=COLOURS[0], linewidth=1)
    axes.vlines(residuals.dates, 0, scores, color="grey", linewidth=0.6)
    panels.points(axes, residuals.dates, scores, label="")
    _mark(axes, marks)
    axes.set_ylim(*np.array([-1, 1]) * max(3.2, 1.08 * abs(scores).max()))
    title = f"{counts.name}: residuals"
    panels.name_dated(axes, counts.dates, title, "sds above the fit", by=counts.unit)


def residual_pictures(fit: Any) -> list[Picture]:
    """Return a picture of each observed series' residuals."""
    (streams, predictions), marks = streams_of(fit), getattr(fit.blueprint, "marks", ())
    about, pictures = "The residuals of {} over time".format, []
    for parts in by_series(streams)[:_MOST_RESIDUAL_PANELS]:
        found = [own for s in parts if (own := Residuals.of(s, predictions)).predicted.size]
        if len(found) > FEW_GROUPS:
            pictures.append(Picture.of(about(series_name(parts[0])), draw_residual_map, found))
        else:
            pictures += [
                Picture.of(about(r.stream.counts.name), draw_residuals, r, marks) for r in found
            ]
    return pictures


def draw_curve(
    axes: Any, curve: Curve, title: str, values: Mapping[str, xr.DataArray], blueprint: Blueprint
) -> None:
    """Draw variables over time, and mark where the data end or cease to inform them."""
    alone, legend = len(values) == 1, {"ncols": 1 + len(values) // 5}
    for index, (name, draws) in enumerate(values.items()):
        dates, colour = _dates(draws), COLOURS[index % len(COLOURS)]
        if GROUP in draws.dims:
            legend = draw_groups(axes, draws)
        else:
            style = {"label": None if alone else name, "inner": alone}
            panels.bands(axes, dates, draws.values, colour, **style)
    _mark(axes, blueprint.marks)
    if curve.reference is not None:
        axes.axhline(curve.reference, color="black", linewidth=0.7)
    if curve.log_scale and curve.unit == "people":
        panels.from_zero(axes, log=True)
    elif curve.log_scale:
        axes.set_yscale("log")
        if axes.dataLim.y1 < 100 * axes.dataLim.y0:
            axes.yaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    last = blueprint.counts.dates[-1]
    if blueprint.uninformed_from is not None:
        panels.shade_uninformed(axes, blueprint.uninformed_from, last)
    if dates[-1] > last:
        axes.axvline(last, color="black", linewidth=0.7, linestyle=":", label="last count")
    panels.name_dated(axes, dates, title, curve.unit, by=blueprint.counts.unit, **legend)


def curve_pictures(
    blueprint: Blueprint, posterior: xr.Dataset, ahead: xr.Dataset | None
) -> list[Picture]:
    """Return a picture of each curve, or one for each region.

    The groups of one variable share its panel. Those of several variables are added up.
    """
    pictures = []
    for curve in blueprint.curves:
        values = {name: posterior[name] for name in curve.variables if name in posterior}
        if ahead is not None and all(name in ahead for name in values):
            values = {n: xr.concat([v, ahead[n]], v.dims[-1]) for n, v in values.items()}
        for title, part in _split(curve.title, values):
            about = f"{title} over time"
            pictures.append(Picture.of(about, draw_curve, curve, title, part, blueprint))
    return pictures


def _split(title: str, values: dict[str, xr.DataArray]) -> Iterator[tuple[str, dict[str, Any]]]:
    for first in list(values.values())[:1]:
        if first.ndim == 3:
            yield title, values
            return
        if GROUP in first.dims and len(values) == 1:
            yield f"{title}, by group", values
            return
        if GROUP in first.dims:
            totals = {name: v.sum(GROUP, skipna=False) for name, v in values.items()}
            yield f"{title}, in all groups", totals
            return
        for entry in first.indexes[dim := first.dims[2]]:
            yield f"{entry}: {title}", {name: v.sel({dim: entry}) for name, v in values.items()}


def draw_context(axes: Any, series: pd.Series, blueprint: Blueprint) -> None:
    """Draw a series that is no part of the model. Each value holds until the next."""
    dates, known = blueprint.counts.dates, series.dropna().sort_index()
    held = known.reindex(dates, method="ffill").where(dates <= known.index[-1])
    axes.plot(dates, held, drawstyle="steps-post")
    _mark(axes, blueprint.marks)
    ends = axes.convert_xunits(dates[[0, -1]])  # so that it lines up with the counts
    axes.update_datalim([(end, 0) for end in ends], updatey=False)
    axes.autoscale_view()
    panels.name_dated(
        axes, dates, "" if series.name is None else series.name, by=blueprint.counts.unit
    )


def context_pictures(blueprint: Blueprint, beside: Any) -> list[Picture]:
    """Return a picture of each column of `beside`, which is dated as the counts are."""
    if isinstance(beside, Mapping) and all(isinstance(v, pd.Series) for v in beside.values()):
        return [
            p for name, v in beside.items() for p in context_pictures(blueprint, v.rename(name))
        ]
    if not isinstance(beside, pd.Series | pd.DataFrame):
        raise OptionError(f"beside must be a Series or a DataFrame, not a {type(beside).__name__}.")
    beside = beside.set_axis(grid_labels(beside.index))
    dated = isinstance(beside.index, pd.DatetimeIndex)
    if dated != blueprint.counts.is_dated or beside.index.has_duplicates:
        raise OptionError("beside needs one row for each date, indexed as the counts are.")
    columns = [beside] if isinstance(beside, pd.Series) else [c for _, c in beside.items()]
    for column in columns:
        if not pd.api.types.is_numeric_dtype(column) or column.isna().all():
            raise OptionError(f"In beside, {column.name!r} holds no numbers to draw.")
    return [Picture.of(str(c.name), draw_context, c.astype(float), blueprint) for c in columns]


def draw_prior_and_posterior(
    axes: Any, name: str, meaning: str, prior: Any, posterior: Any
) -> None:
    """Draw how the data moved one parameter."""
    log = panels.wants_log_scale(posterior, *([] if prior is None else [prior]))
    if prior is not None:
        panels.density(axes, prior, log=log, fill=False, color=COLOURS[6], ls="--", label="prior")
    panels.density(axes, posterior, log=log, color=COLOURS[0], label="posterior")
    panels.name_density(axes, name, meaning)


def arviz_plot(
    kind: str, groups: Mapping[str, xr.Dataset], entries: Mapping[str, np.ndarray]
) -> Figure:
    """Return ArviZ's "trace", "rank", "pair" or "energy" plot of entries by chain and draw."""
    # A DataTree takes "/" for a path, so a region's or a policy's becomes a division slash.
    shown = {n.replace("/", "\u2215"): entries[n] for n in evenly(entries, MOST_IN_ARVIZ_PLOTS)}
    statistics = groups["sample_stats"]
    posterior = xr.Dataset(
        {plot_text(name): (("chain", "draw"), values) for name, values in shown.items()},
        coords={dim: statistics[dim] for dim in ("chain", "draw")},
    )
    parts = {"posterior": posterior, "sample_stats": statistics}
    if kind != "energy":
        # More points only hide each other. The test of ranks also takes draws to be independent.
        most = 500.0
        if kind == "rank":
            sizes = compat.convergence(np.stack(list(shown.values()), axis=-1))["ess_bulk"]
            most = max(50.0, np.nanmin([*sizes, np.inf]) / (2 * posterior.sizes["chain"]))
        kept = np.arange(posterior.sizes["draw"]) % max(1, posterior.sizes["draw"] // most) == 0
        if "diverging" in statistics and kind != "rank":
            kept |= statistics["diverging"].values.any(axis=0)
        parts = {name: part.isel(draw=kept) for name, part in parts.items()}
    if kind == "rank" and posterior.sizes["chain"] == 1:  # ArviZ 1 needs two, so take its halves
        half = parts["posterior"].sizes["draw"] // 2
        halves = parts["posterior"].isel(chain=0, draw=slice(2 * half), drop=True)
        split = {name: (("chain", "draw"), x.values.reshape(2, half)) for name, x in halves.items()}
        parts = {"posterior": xr.Dataset(split, {"chain": [0, 1], "draw": np.arange(half)})}
    names: Sequence[str] = list(posterior.data_vars)
    with matplotlib.rc_context({**panels.STYLE, "axes.titlelocation": "center"}):
        figure = compat.arviz_figure(kind, compat.make_idata(parts), names)
    for axes in figure.axes if kind == "pair" else ():
        axes.tick_params(axis="x", labelrotation=45, labelsize=8)
    return figure
