"""Options of a model that name another column of the counts' own file."""

import os
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from epibayes.data.vocabulary import means_local

_OPTIONS = ("imported",)


def named_columns(
    options: Mapping[str, Any], series: Collection[str], folder: Path = Path()
) -> dict[str, str]:
    """Return the column of each option whose text is no file, and none of the `series`."""
    texts = {name: options[name] for name in _OPTIONS if isinstance(options.get(name), str)}
    return {
        name: text
        for name, text in texts.items()
        # Unlike that of Path, this raises no error on text that cannot be a path.
        if text not in series and not os.path.isfile(folder / text)  # noqa: PTH113
    }


def said_by_column(options: Mapping[str, Any], column: Any) -> dict[str, Any]:
    """Return the option that the counts' column implies, since a label or a region renames them."""
    is_open = "imported" in options and "local_only" not in options
    return {"local_only": True} if is_open and means_local(str(column)) else {}


def reading_of(column: str) -> dict[str, Any]:
    """Return the options of `read_counts` that differ from the counts'. Most of its days are 0."""
    return {"column": column, "zeros": "observed"}
