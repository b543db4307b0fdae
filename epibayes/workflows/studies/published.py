"""A study's published figures, set beside ours."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from epibayes.errors import OptionError
from epibayes.report import Section, Table
from epibayes.workflows.studies.files import Study


def published_section(study: Study, ours: Mapping[str, Any]) -> Section:
    """Set the figures of the study's ``[published]`` table beside ours of the same names."""
    published = study.table("published", ("source", "values", "why"))
    values, why = published.get("values", {}), published.get("why", [])
    if not isinstance(values, Mapping) or not isinstance(why, list):
        raise OptionError("In [published], values must be a table and why a list of sentences.")
    rows = {name: (str(value), ours.get(name, "")) for name, value in values.items()}
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["published", "here"])
    parts = [
        study.content.get("about"),
        published.get("source") and f"Published by {published['source']}.",
        Table(table.rename_axis("quantity")) if rows else None,
        "Why they differ:" if why else None,
        why,
    ]
    return Section("Beside the published figures" if published else "About this study", parts)
