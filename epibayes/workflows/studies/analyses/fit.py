"""The plain study: one fit, perhaps by several samplers, with a forecast and scenarios."""

import contextlib
from pathlib import Path
from typing import Any

import numpy as np

from epibayes.data.limits import MAX_INTERVALS_AHEAD
from epibayes.data.reports import Reports
from epibayes.errors import DataError, check_whole, quietly
from epibayes.fitting import Fit, fit
from epibayes.fitting.presentation.text import parameter_table
from epibayes.models.registry import factory_named
from epibayes.report.page import number_text
from epibayes.workflows.comparison import compare_samplers
from epibayes.workflows.outputs import write_outputs
from epibayes.workflows.scenarios import planned, read_scenarios
from epibayes.workflows.studies.files import Study
from epibayes.workflows.studies.published import published_section

TABLES = ("fit", "report", "scenarios")


def run(study: Study, out: Path, *, workers: int | None, progress: bool, **_: Any) -> Fit:
    """Fit the study's model, and write its outputs."""
    settings, wanted = study.fit_options(), study.table("report", ("forecast", "compare"))
    settings |= {} if workers is None else {"cores": workers}
    intervals = check_whole("forecast", wanted.get("forecast", 0), 0, MAX_INTERVALS_AHEAD)
    build, counts = factory_named(study.model_name), study.counts()
    model, sections, later = build(counts, **study.model_options), [], None
    plan = planned(model, read_scenarios(study.table("scenarios")), wanted.get("forecast"))
    reports = counts if isinstance(counts, Reports) else None
    if intervals and not isinstance(counts, dict | Reports):
        with contextlib.suppress(DataError), quietly():  # they are only drawn
            later = study.counts(end=None)
    if others := wanted.get("compare"):
        first = settings.pop("sampler", "nuts")
        others = others if isinstance(others, list) else [others]
        samplers = [first, *others] if others != [first] else [first, "nuts"]
        comparison = compare_samplers(model, samplers, progress=progress, **settings)
        result, sections = comparison.fits[first], [comparison.section()]
    else:
        result = fit(model, progress=progress, **settings)

    table = parameter_table(result)
    ours = {name: f"{row['mean']} ({row['95% interval']})" for name, row in table.iterrows()}
    if intervals:
        totals = result.forecast(intervals)
        totals = totals.sum(set(totals.dims) - {"chain", "draw"}).values  # dates, and any groups
        ends = " to ".join(map(number_text, np.quantile(totals, [0.025, 0.975])))
        ours["forecast total"] = f"{number_text(totals.mean())} ({ends})"
    sections.insert(0, published_section(study, ours))
    page: dict[str, Any] = {"later": later, "title": study.title, "sections": sections}
    write_outputs(result, out, forecast=wanted.get("forecast"), plan=plan, reports=reports, **page)
    return result
