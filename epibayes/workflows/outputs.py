"""The files that a fit leaves in a folder."""

from pathlib import Path
from typing import Any

from epibayes.data.reports import Reports
from epibayes.errors import EpibayesError, warn
from epibayes.files import StrPath, expanded, write_table
from epibayes.fitting import Fit
from epibayes.fitting.presentation.text import forecast_table
from epibayes.report import Section
from epibayes.workflows.forecasts.nowcasts import nowcast_table
from epibayes.workflows.scenarios import Plan

_SCENARIO_FILES = {"scenarios.csv": "table", "scenario_paths.csv": "paths"}


def write_outputs(
    fit: Fit,
    folder: StrPath,
    *,
    forecast: int | None = None,
    comparison: Any = None,
    plan: Plan | None = None,
    reports: Reports | None = None,
    **page: Any,
) -> Path:
    """Write posterior.nc, summary.csv, report.html and the tables that are asked for.

    Those are forecast.csv, comparison.csv, nowcast.csv for the `reports` that were fitted and, for
    a `plan`, the scenarios'. `page` is for `Fit.report`, whose path is returned. The posterior goes
    first, as it is the costliest to make again, and scenarios that fail raise their error only
    when all else is written.
    """
    folder = expanded(folder)
    saved = fit.save(folder / "posterior.nc")
    write_table(folder / "summary.csv", fit.summary())
    if reports is not None:
        write_table(folder / "nowcast.csv", nowcast_table(fit.nowcast(), reports))
    ahead = forecast_table(fit, fit.project(forecast)) if forecast else None
    for path, table in ((folder / "forecast.csv", ahead), (folder / "comparison.csv", comparison)):
        write_optional(path, table)
    compared, fault = None, None
    try:
        compared = plan and fit.compare_scenarios(*plan)
    except EpibayesError as error:
        fault = error
        failed = Section("Scenarios", [f"They could not be compared. {error}"])
        page["sections"] = [*page.get("sections", ()), failed]
    for name, attribute in _SCENARIO_FILES.items():
        write_optional(folder / name, getattr(compared, attribute, None))
    page |= {"forecast": forecast if compared else forecast or None, "scenarios": compared}
    report = fit.report(folder / "report.html", **page)
    if fault is not None:
        raise type(fault)(
            f"{fault} The fit is kept, and its report is {report}. To try other scenarios with no "
            f"new fit, run: epibayes scenarios {saved} --scenario ..."
        )
    return report


def write_optional(path: Path, table: Any) -> None:
    """Write a table. With none, warn of a file in its place, which may be the user's own."""
    if table is not None:
        write_table(path, table)
    elif path.exists():
        warn(f"{path} is from an earlier run, and is left as it was.")
