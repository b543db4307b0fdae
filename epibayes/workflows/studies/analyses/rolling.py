"""A study of rolling SIRH updates."""

from pathlib import Path
from typing import Any

from epibayes.errors import check_choice
from epibayes.workflows.rolling_updates import Rolling, rolling
from epibayes.workflows.studies.files import Study
from epibayes.workflows.studies.running import fit_settings, published_section

TABLES = ("fit", "rolling")


def run(study: Study, out: Path, *, progress: bool, **_: Any) -> Rolling:
    """Run or continue the updates, and write their table and report."""
    check_choice("model for rolling updates", study.model_name, ["sirh"])
    scheme = study.table("rolling", ("window", "step", "last_day", "expanding"))
    settings = fit_settings(study)
    scheme.update(seed=settings.pop("seed", None), settings=settings, folder=out, progress=progress)
    result = rolling(study.counts(), **scheme, **study.model_options)
    ours = {f"{name}, {day}": text for (name, day), text in result.intervals().stack().items()}
    result.report(out / "report.html", title=study.title, sections=[published_section(study, ours)])
    return result
