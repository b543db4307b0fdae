"""A study of rolling SIRH updates."""

from pathlib import Path
from typing import Any

from epibayes.workflows.rolling_updates import Rolling, rolling
from epibayes.workflows.studies.files import Study
from epibayes.workflows.studies.published import published_section

TABLES = ("fit", "rolling")


def run(study: Study, out: Path, *, progress: bool, **_: Any) -> Rolling:
    """Run or continue the updates, and write their table and report."""
    scheme = study.table("rolling", ("window", "step", "last_day", "expanding"))
    settings = study.fit_options()
    scheme.update(seed=settings.pop("seed", None), fit_options=settings, out=out, progress=progress)
    result = rolling(study.counts(), study.model_name, options=study.model_options, **scheme)
    ours = {f"{name}, {day}": text for (name, day), text in result.intervals().stack().items()}
    result.report(out / "report.html", title=study.title, sections=[published_section(study, ours)])
    return result
