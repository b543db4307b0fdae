"""Put a pandas series on a regular grid of days, weeks, months or numbers."""

import datetime
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from epibayes.data import months as calendar
from epibayes.data.vocabulary import unit_named
from epibayes.errors import DataError
from epibayes.text import shown_path

MAX_INTERVALS = 100_000
# What the numbers of a series without dates can count, and the days in each
UNIT_DAYS = {"day": 1, "week": 7, "month": 30, "year": 365}


def label(date: Any) -> str:
    """Write a grid point as text: an ISO date, or the number."""
    return date.strftime("%Y-%m-%d") if isinstance(date, datetime.date) else str(date)


def labels_after(first: Any, offsets: np.ndarray) -> pd.Index:
    """Return the dates some days after a date, or the numbers that far above a number."""
    shift = pd.to_timedelta(offsets, unit="D") if isinstance(first, pd.Timestamp) else offsets
    return pd.Index(first + shift, name="date")


def stated_unit(counts: pd.Series | pd.DataFrame) -> str | None:
    """Return what the numbers of an index count, if ``attrs["unit"]`` or its name says."""
    unit = counts.attrs.get("unit")
    if unit is None:
        return unit_named(str(counts.index.name))
    if not isinstance(unit, str) or unit not in UNIT_DAYS:
        raise DataError(
            f'attrs["unit"] says what the numbers of the index count, so it must be one of '
            f"{', '.join(UNIT_DAYS)}, not {unit!r}."
        )
    return unit


def unit_notes(unit: str) -> list[str]:
    """Say how long a unit is taken to be, where the calendar does not fix that."""
    said = f"A {unit} counts as {UNIT_DAYS[unit]} days wherever a rate or a delay is in days."
    return [said] if unit in ("month", "year") else []


def as_numbers(counts: Any) -> pd.Series:
    """Return a series, a sequence or a mapping of counts as a series of floats."""
    if isinstance(counts, pd.DataFrame):
        raise DataError("Give one series of counts, not a table: see read_counts(frame, column=).")
    if isinstance(counts, dict) and any(isinstance(v, pd.Series) for v in counts.values()):
        raise DataError("This model takes one series, not one for each region: see fit_regions.")
    if isinstance(counts, str) or hasattr(counts, "__fspath__"):
        raise DataError(
            f"Give counts, not a file's name: read_counts({shown_path(counts)!r}) reads one."
        )
    try:
        series = counts if isinstance(counts, pd.Series) else pd.Series(list(counts))
        if isinstance(counts, dict):
            series = pd.Series(counts)
        checked = pd.to_numeric(series).astype(float)
    except (TypeError, ValueError) as error:
        raise DataError(f"Counts must be a sequence of numbers: {error}") from None
    if checked.empty:
        raise DataError("The series is too short: it holds no counts.")
    checked.attrs = series.attrs
    return checked


def grid_labels(index: pd.Index) -> pd.Index:
    """Return an index as dates without a time of day, or as whole numbers."""
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp(how="end")
    if pd.api.types.is_numeric_dtype(index.dtype):
        if not (np.asarray(index, dtype=float) % 1 == 0).all():
            raise DataError("A series without dates must be numbered with whole numbers.")
        return index.astype(np.int64)
    try:
        dates = pd.DatetimeIndex(pd.to_datetime(index, format="ISO8601"))
    except (TypeError, ValueError):
        raise DataError(
            f"The index of a series must hold dates or whole numbers, not {index[0]!r}. "
            "read_counts understands other ways to write dates."
        ) from None
    if dates.hasnans:
        raise DataError("A count has no date.")
    return dates.tz_localize(None).normalize().as_unit("ns")


def on_grid(series: pd.Series) -> dict[str, Any]:
    """Return the fields of the `Counts` that a series stands for."""
    labels = grid_labels(series.index)
    if labels.has_duplicates:
        raise DataError(
            f"There is more than one count for {label(labels[labels.duplicated()][0])}."
        )
    name = "counts" if series.name is None else str(series.name)
    spans, is_even = series.attrs.get("spans", {}), series.attrs.get(calendar.EVEN)
    periods = None if is_even else calendar.periods_of(series.index, labels)
    if periods is not None and (fields := _by_month(series, labels, periods)):
        return fields | {"name": name}
    first = labels.min()
    dated = isinstance(labels, pd.DatetimeIndex)
    days = np.asarray((labels - first).days if dated else labels - first, dtype=np.int64)
    step = int(np.gcd.reduce(days)) or 1
    if dated and not (spans or is_even):
        calendar.refuse_unclear(days, step)
    length = int(days.max()) // step + 1
    if length > MAX_INTERVALS:
        raise DataError(
            f"The counts run from {label(first)} to {label(labels.max())}, which is more than "
            f"{MAX_INTERVALS:,} intervals. Is one of the two mistyped?"
        )
    values = np.full(length, np.nan)
    values[days // step] = series.to_numpy()
    unit = "day" if dated else stated_unit(series) or "day"
    dates = labels_after(first, step * np.arange(length))
    fields = {"step": step * UNIT_DAYS[unit], "name": name, "unit": unit}
    return fields | _with_spans(values, dates, spans)


def _by_month(
    series: pd.Series, given: pd.Index, periods: calendar.Periods
) -> dict[str, Any] | None:
    """Lay counts on their calendar periods; None if their spans show that they count days."""
    numbers, months = calendar.month_numbers(periods.ends), periods.months
    at = (numbers - numbers.min()) // months
    values = np.full(at.max() + 1, np.nan)
    values[at] = series.to_numpy()
    dates = calendar.month_ends(numbers.min(), len(values), months)
    spans = {}
    if stated := series.attrs.get("spans"):
        for end, date in zip(periods.ends, given, strict=True):
            spans[label(end)] = stated.get(label(date), stated.get(label(end), 1))
        seen = np.flatnonzero(~np.isnan(values))
        if (np.diff(seen) < [spans[label(date)] for date in dates[seen[1:]]]).any():
            return None  # as months, a total would cover the count before it
    fields = {"step": round(months * calendar.MONTH_DAYS), "months": months, "notes": periods.notes}
    return fields | _with_spans(values, dates, spans)


def _with_spans(values: np.ndarray, dates: pd.Index, stated: Mapping[str, int]) -> dict[str, Any]:
    spans = np.ones(len(values), dtype=np.int64)
    for at in np.flatnonzero(~np.isnan(values)) if stated else ():
        span = stated.get(label(dates[at]), 1)
        if span > at + 1:  # the series was cut inside this total, so part of it lies outside
            values[at] = np.nan
        else:
            spans[at] = span
    return {"values": values, "dates": dates, "spans": spans}
