"""The files that a fit leaves in a folder."""

from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from epibayes.errors import warn
from epibayes.files import StrPath, write_table
from epibayes.fitting import Fit
from epibayes.fitting.presentation.text import forecast_table
from epibayes.report.page import Section


def write_outputs(
    fit: Fit,
    folder: StrPath,
    *,
    forecast: int | None = None,
    later: pd.Series | None = None,
    title: str | None = None,
    sections: Sequence[Section] = (),
    comparison: pd.DataFrame | None = None,
) -> Path:
    """Write posterior.nc, summary.csv, report.html and, if asked, forecast.csv and comparison.csv.

    Returns the report's path. The posterior goes first, as it is the costliest to make again.
    """
    folder = Path(folder)
    fit.save(folder / "posterior.nc")
    write_table(folder / "summary.csv", fit.summary())
    ahead = forecast_table(fit, fit.project(forecast)) if forecast else None
    for path, table in ((folder / "forecast.csv", ahead), (folder / "comparison.csv", comparison)):
        if table is not None:
            write_table(path, table)
        elif path.exists():
            message = f"{path} is from an earlier run, and is left as it was."
            warn(message)
    shown = forecast or None
    return fit.report(
        folder / "report.html", forecast=shown, later=later, title=title, sections=sections
    )
