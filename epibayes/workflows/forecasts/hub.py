"""Forecast files in the format of the FluSight hub."""

import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from epibayes.data.notes import listed
from epibayes.data.reading import parse_dates, read_table
from epibayes.errors import DataError, OptionError, warn
from epibayes.files import StrPath, expanded, write_text
from epibayes.text import csv_text, shown_path
from epibayes.workflows.forecasts.scoring import LEVELS, QUANTILES, TASK

TARGET = "wk inc flu hosp"
_KEYS = ["reference_date", "target", "horizon", "target_end_date", "location"]
_SATURDAY = 5


def hub_text(forecasts: pd.DataFrame, target: str = TARGET) -> str:
    """Return the text that `write_hub_file` writes."""
    if missing := [name for name in (*TASK, "horizon", *QUANTILES) if name not in forecasts]:
        lacking = listed(missing)
        raise DataError(f"The forecasts lack the columns {lacking}: see forecast_quantiles.")
    if forecasts.duplicated(TASK).any():
        raise DataError("A hub file holds one forecast of each date and place: choose one model.")
    values = np.round(forecasts[QUANTILES].to_numpy(float))
    if not (np.isfinite(values).all() and (np.diff(values, axis=1, prepend=0) >= 0).all()):
        raise DataError("Quantiles must be finite, at least 0, and rise with their level.")
    dates = forecasts["target_end_date"]
    weekly = dates.dtype.kind == "M" and (dates.dt.day_of_week == _SATURDAY).all()
    at_ends = dates.dtype.kind == "M" and dates.nunique() > 1 and dates.dt.is_month_end.all()
    if forecasts.attrs.get("monthly") or (at_ends and not weekly):
        if target.startswith("wk "):
            warn(
                f"These forecasts are of months or years, but the target {target!r} is a week's "
                'count. Name another with target= (--target), such as "month inc dengue".'
            )
    elif not weekly:
        warn(
            "FluSight takes weeks that end on Saturday. This file keeps the dates of the counts, "
            "which are not such weeks."
        )
    rows = forecasts.assign(target=target)[_KEYS].iloc[np.arange(len(values)).repeat(len(LEVELS))]
    table = rows.assign(
        output_type="quantile",
        output_type_id=np.tile(LEVELS, len(values)),
        value=values.ravel().astype(np.int64),
    )
    return csv_text(table)


def write_hub_file(forecasts: pd.DataFrame, path: StrPath, *, target: str = TARGET) -> Path:
    """Write forecasts as a FluSight submission, and return its path.

    Parameters
    ----------
    forecasts : pandas.DataFrame
        As `forecast_quantiles` gives them.
    path : path
        The hub names its files REFERENCE_DATE-TEAM-MODEL.csv.
    target : str
        The hub's name for what is forecast.
    """
    return write_text(path, hub_text(forecasts, target))


def read_forecasts(sources: Any, target: str = TARGET) -> pd.DataFrame:
    """Read other teams' forecasts, as a row for each model and task with a column a quantile.

    `sources` is a file, a folder or a frame, a list of those, or a mapping from models' names to
    those. A table has the hub's layout, or else the columns ``q0.01`` to ``q0.99``.
    """
    tables = [_one_table(source, name, target) for name, source in _sources(sources)]
    if not tables:
        raise OptionError(f"There is no CSV or Parquet file of forecasts in {sources}.")
    table = pd.concat(tables, ignore_index=True).drop_duplicates()
    if (twice := table.duplicated(["model", *TASK])).any():
        row = table[twice].iloc[0]
        raise DataError(
            f"{row['model']!r} has two different forecasts of {row['location']!r} for "
            f"{row['target_end_date']:%Y-%m-%d}."
        )
    sound = (np.diff(table[QUANTILES].to_numpy(), axis=1) >= 0).all(axis=1)
    if not sound.all():
        warn(
            f"{(~sound).sum():,} forecasts of {listed(table['model'][~sound].unique().tolist())} "
            f"are left out: they lack some of the {len(LEVELS)} quantiles, or those do not rise."
        )
    return table[sound]


def _sources(sources: Any, name: str | None = None) -> Iterator[tuple[str | None, Any]]:
    if isinstance(sources, Mapping):
        for key, source in sources.items():
            yield from _sources(source, str(key))
    elif isinstance(sources, list | tuple):
        for source in sources:
            yield from _sources(source, name)
    elif isinstance(sources, str | os.PathLike) and expanded(sources).is_dir():
        files = sorted(expanded(sources).rglob("*"))
        yield from ((name, file) for file in files if file.suffix in (".csv", ".parquet"))
    else:
        yield name, sources


def _one_table(source: Any, name: str | None, target: str) -> pd.DataFrame:
    is_file = isinstance(source, str | os.PathLike)
    path = Path(shown_path(source) if is_file else "other")
    shown = path.name if is_file else "The table of forecasts"
    rows = read_table(source).rename(columns=str.lower).rename(columns={"model_id": "model"})
    if name is not None or "model" not in rows:
        rows["model"] = name or re.sub(r"^\d{4}-\d\d-\d\d-", "", path.stem)
    is_long = "output_type" in rows
    needed = [*TASK, *(["output_type_id", "value"] if is_long else QUANTILES)]
    if missing := [column for column in needed if column not in rows]:
        raise DataError(f"{shown} is not in the hub's format: it lacks {listed(missing)}.")
    if is_long:
        rows = rows[rows["output_type"] == "quantile"]
    if "target" in rows and rows["target"].nunique() > 1:
        if target not in set(rows["target"]):
            raise OptionError(
                f"{shown} has several targets ({listed(rows['target'].unique().tolist())}). "
                "Choose one with target= (--target)."
            )
        rows = rows[rows["target"] == target]
    keys = rows[["model", *TASK]].assign(
        **{column: parse_dates(rows[column]) for column in ("reference_date", "target_end_date")}
    )
    if not is_long:
        return keys.join(rows[QUANTILES].apply(pd.to_numeric, errors="coerce"))
    level = pd.to_numeric(rows["output_type_id"], errors="coerce").map("q{:g}".format)
    long = keys.assign(level=level, value=pd.to_numeric(rows["value"], errors="coerce"))
    long = long.drop_duplicates()
    if long.duplicated(["model", *TASK, "level"]).any():
        raise DataError(f"{shown} gives two values for the same quantile of one forecast.")
    wide = long.set_index(["model", *TASK, "level"])["value"].unstack()
    return wide.reindex(columns=QUANTILES).rename_axis(columns=None).reset_index()
