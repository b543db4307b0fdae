"""The counts as they stood at each origin of a backtest, and the counts that came true."""

import datetime
import io
import os
import warnings
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from epibayes.data.counts import as_counts, label
from epibayes.data.reader.bytes.download import fetch, is_address
from epibayes.data.reader.bytes.sources import read_bytes
from epibayes.data.reading import read_counts, read_regions, read_vintages
from epibayes.errors import DataError, EpibayesWarning, OptionError, check_whole
from epibayes.models._pooled_trend.panel import named_series

Regions = dict[str, pd.Series]
_DEFAULT_ORIGINS = 10
_FEWEST_COUNTS = 6


def is_source(data: Any, *how: Any) -> bool:
    """Tell a file, or a table that comes with options for reading it, from counts."""
    return isinstance(data, str | os.PathLike) or hasattr(data, "read") or any(how)


def read_named(source: Any, by: str | None, reading: Mapping[str, Any]) -> Regions:
    """Read a series for each region. A single one is named after the filter that chose it."""
    if by is not None:
        return read_regions(source, by=by, **reading)
    series = read_counts(source, **reading)
    return {_chosen(reading) or str(series.name): series}


def _chosen(reading: Mapping[str, Any]) -> str | None:
    values = [x for v in (reading.get("where") or {}).values() for x in np.ravel(v)]
    return str(values[0]) if len(values) == 1 else None


def on_grids(counts: Any, weekly: bool) -> Regions:
    """Put each region on its grid, with days added up if `weekly`. A bad one is left out aloud."""
    regions, faults = {}, {}
    for name, given in named_series(counts).items():
        try:
            series = as_counts(given, minimum=0, allow_negative=True).to_series()
            series.attrs = {**getattr(given, "attrs", {}), **series.attrs}
            regions[name] = in_weeks(series) if weekly else series
        except DataError as error:
            faults[name] = str(error)
    if not regions:
        raise DataError(next(iter(faults.values())))
    rhythms = {name: _rhythm(series) for name, series in regions.items()}
    ((usual, _),) = Counter(rhythms.values()).most_common(1)
    for name in [name for name, rhythm in rhythms.items() if rhythm != usual]:
        faults[name] = "Its dates are not in step with those of most regions."
        del regions[name]
    for name, fault in faults.items():
        warnings.warn(f"{name!r} is left out. {fault}", EpibayesWarning, stacklevel=3)
    return regions


def _rhythm(series: pd.Series) -> tuple[bool, int, int]:
    """Return whether a series on a grid has dates, its step, and where in the step they fall."""
    dated = isinstance(series.index, pd.DatetimeIndex)
    first, *rest = (date.toordinal() if dated else int(date) for date in series.index[:2])
    step = rest[0] - first if rest else 1
    return dated, step, first % step


def in_weeks(series: pd.Series) -> pd.Series:
    """Add daily counts up into weeks that end on Saturday. A week that lacks a day is blank."""
    counts = as_counts(series, minimum=0, allow_negative=True)
    if not counts.is_dated or counts.step != 1:
        return series
    days = pd.DataFrame({"count": counts.values, "covered": counts.spans}, index=counts.dates)
    days = days.dropna()
    # A total over a gap counts only if the gap lies within one week.
    days = days[days["covered"] <= (pd.DatetimeIndex(days.index).day_of_week + 1) % 7 + 1]
    weeks = days.resample("W-SAT").sum()
    whole = weeks["count"].where(weeks["covered"] == 7).rename(series.name)
    if whole.isna().all():
        raise DataError("The daily counts hold no whole week from Sunday to Saturday.")
    whole = whole.loc[whole.first_valid_index() : whole.last_valid_index()]
    whole.attrs = {key: value for key, value in series.attrs.items() if key != "spans"}
    return whole


def common_dates(regions: Regions) -> tuple[pd.Index, int]:
    """Return the dates up to the last on which any region has a count, and their step."""
    stacked = pd.concat([pd.Series(s.to_numpy(), s.index) for s in regions.values()])
    grid = as_counts(stacked.groupby(level=0).max(), minimum=0, allow_negative=True)
    if not len(grid.observed):
        raise DataError("There are no counts: every value is blank.")
    return grid.dates[: grid.observed[-1] + 1], grid.step


def until(regions: Regions, origin: Any, step: int, window: int | None = None) -> Regions:
    """Cut each series after `origin`, or fill it with blanks up to there."""
    cut = {}
    for name, series in regions.items():
        if series.loc[:origin].notna().any():
            if isinstance(origin, pd.Timestamp):
                dates: pd.Index = pd.date_range(series.index[0], origin, freq=f"{step}D")
            else:
                dates = pd.Index(np.arange(series.index[0], origin + 1, step))
            dates = dates[-window:] if window else dates
            cut[name] = part = series.reindex(dates.rename("date"))
            # Notes speak of the whole file, and would tie a finished task to later counts.
            part.attrs = {key: v for key, v in series.attrs.items() if key == "population"}
            labels = set(map(label, dates)) if "spans" in series.attrs else ()
            if spans := {k: v for k, v in series.attrs.get("spans", {}).items() if k in labels}:
                part.attrs["spans"] = spans
    return cut


class Rounds(NamedTuple):
    """The counts known at each origin, the latest counts, and the days from one to the next."""

    known: dict[Any, Regions]
    latest: Regions
    step: int


def read_rounds(
    data: Any,
    by: str | None,
    as_of_column: str | None,
    reading: Mapping[str, Any],
    weekly: bool,
    choose: Callable[[pd.Index, int, bool], list[Any]],
) -> Rounds:
    """Gather the rounds. `choose` is `choose_origins`, short of its last three arguments."""
    if as_of_column is not None:
        data = read_vintages(data, as_of_column=as_of_column, by=by, **reading)
        if by is None and (name := _chosen(reading)):
            data = {day: {name: release.popitem()[1]} for day, release in data.items()}
    if isinstance(data, Mapping) and data and all(isinstance(k, datetime.date) for k in data):
        return _from_releases(data, weekly, choose)
    if not is_source(data, by, reading):
        latest = on_grids(data, weekly)
    else:
        source = _readable_again(data)
        latest = on_grids(read_named(source(), by, reading), weekly)
    dates, step = common_dates(latest)
    known = dict.fromkeys(choose(dates, step, False), latest)
    # Mending a revision changes the counts before it, so each origin needs a reading of its own.
    if any(reading.get(name) for name in ("cumulative", "mend_revisions", "totals")):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", EpibayesWarning)  # said for the whole file
            for origin in known:
                early = read_named(source(), by, {**reading, "end": label(origin)})
                known[origin] = on_grids(early, weekly)
    return Rounds(known, latest, step)


def _readable_again(source: Any) -> Callable[[], Any]:
    if hasattr(source, "read") or (isinstance(source, str) and source == "-"):
        _, content = read_bytes(source)
        return lambda: io.BytesIO(content)
    local = fetch(source) if is_address(source) else source
    return lambda: local


def _from_releases(
    releases: Mapping[Any, Any], weekly: bool, choose: Callable[[pd.Index, int, bool], list[Any]]
) -> Rounds:
    known: dict[Any, Regions] = {}
    for day in sorted(releases):
        latest = on_grids(releases[day], weekly)
        dates, step = common_dates(latest)
        if not isinstance(dates, pd.DatetimeIndex):
            raise DataError("Counts that come in releases need calendar dates.")
        if len(dates := dates[dates <= pd.Timestamp(day)]):
            # Of two releases that end alike, the first is what a forecaster would have had.
            known.setdefault(dates[-1], latest)
    if not known:
        raise DataError("Every release is dated before its own counts.")
    chosen = choose(pd.Index(sorted(known)), step, True)
    return Rounds({origin: known[origin] for origin in chosen}, latest, step)


def choose_origins(
    origins: Any, every: int | None, horizons: int, dates: pd.Index, step: int, releases: bool
) -> list[Any]:
    """Return the origins that the user asks for among `dates`: some by name, or the last few."""
    if origins is None or isinstance(origins, int | np.integer):
        daily = step == 1 and isinstance(dates, pd.DatetimeIndex) and not releases
        every = (7 if daily else 1) if every is None else check_whole("every", every)
        usable = dates if releases else dates[_FEWEST_COUNTS - 1 : -horizons]
        if usable.empty:
            raise DataError(
                f"The series is too short for a backtest: it has {len(dates)} counts, and needs "
                f"{_FEWEST_COUNTS} before an origin and {horizons} after it."
            )
        count = len(usable) if releases else _DEFAULT_ORIGINS
        count = count if origins is None else check_whole("origins", origins)
        return list(usable[::-every][:count][::-1])
    by_label = {label(date): date for date in dates}
    wanted = [origins] if isinstance(origins, str | datetime.date) else list(origins)
    kind = "the last date of a release" if releases else "a date of the counts"
    for origin in wanted or [None]:
        if label(origin) not in by_label:
            raise OptionError(
                f"The origin {label(origin)} is not {kind}. "
                f"Those run from {label(dates[0])} to {label(dates[-1])}."
            )
    return sorted({by_label[label(origin)] for origin in wanted})
