"""The files that a fit leaves in a folder."""

from pathlib import Path
from typing import Any

from epibayes.errors import warn
from epibayes.files import StrPath, expanded, write_table
from epibayes.fitting import Fit
from epibayes.fitting.presentation.text import forecast_table


def write_outputs(
    fit: Fit, folder: StrPath, *, forecast: int | None = None, comparison: Any = None, **page: Any
) -> Path:
    """Write posterior.nc, summary.csv, report.html and, if asked, forecast.csv and comparison.csv.

    `page` is for `Fit.report`, whose path is returned. The posterior goes first, as it is the
    costliest to make again.
    """
    folder = expanded(folder)
    fit.save(folder / "posterior.nc")
    write_table(folder / "summary.csv", fit.summary())
    ahead = forecast_table(fit, fit.project(forecast)) if forecast else None
    for path, table in ((folder / "forecast.csv", ahead), (folder / "comparison.csv", comparison)):
        write_optional(path, table)
    return fit.report(folder / "report.html", forecast=forecast or None, **page)


def write_optional(path: Path, table: Any) -> None:
    """Write a table. With none, warn of a file in its place, which may be the user's own."""
    if table is not None:
        write_table(path, table)
    elif path.exists():
        warn(f"{path} is from an earlier run, and is left as it was.")
