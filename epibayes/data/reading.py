"""Read a series of new counts from a plain CSV file."""

from typing import Any

import pandas as pd

from epibayes.data.counts import as_counts
from epibayes.data.examples import EXAMPLES, example


def read_counts(
    source: Any,
    *,
    column: str | None = None,
    date_column: str | None = None,
    where: dict[str, Any] | None = None,
    cumulative: bool = False,
    start: Any = None,
    end: Any = None,
    by: None = None,
) -> pd.Series:
    """Read new counts from a plain CSV file or a built-in example."""
    if isinstance(source, str) and source in EXAMPLES:
        return example(source).loc[start:end]
    table = pd.read_csv(source, dtype=str)
    for name, wanted in (where or {}).items():
        table = table[table[name].isin([wanted] if isinstance(wanted, str) else wanted)]
    times = table[date_column or table.columns[0]]
    dates = times.astype(int) if times.str.isdigit().all() else pd.to_datetime(times)
    series = table[column or table.columns[-1]].astype(float).groupby(dates).sum(min_count=1)
    if cumulative:
        series = series[::-1].cummin()[::-1].diff().fillna(series.iloc[0])
    return as_counts(series, minimum=0, allow_negative=True).to_series().loc[start:end]
