"""Releases that were read before, as one long table."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from epibayes.data.counts import DATE
from epibayes.data.gridding import label
from epibayes.data.notes import Notes, listed, quoted
from epibayes.data.reader.reports.request import Request
from epibayes.data.reports import REPORT_DATE, STRATUM
from epibayes.errors import DataError, OptionError


def stack_releases(
    releases: Mapping[Any, Any], request: Request, notes: Notes
) -> tuple[pd.DataFrame, Request]:
    """Return the rows of all releases, and the request that reads them.

    A release is a series, or several by name, which become strata. Whatever ``where`` calls
    them, it chooses among those names.
    """
    options = request.options
    named = options.date_column, options.column, request.report_column, request.delay_column
    if any(name is not None for name in named) or request.shape == "changes":
        raise OptionError(
            "A mapping holds whole releases and has no columns, so leave out date_column, "
            "report_column, delay_column, column and shape."
        )
    pieces, names = {}, set()
    for at, (date, release) in enumerate(releases.items()):
        for stratum, series in _by_name(date, release).items():
            pieces[at, label(date), str(stratum)] = pd.Series(series.array, series.index)
            names.add(series.name)
        if skipped := list(getattr(release, "skipped", ())):
            notes.say(f"The release of {label(date)} lacks {listed(skipped)}.")
    if not pieces:
        raise DataError("The mapping holds no release.")
    key = str(request.by or next(iter(options.where or ()), STRATUM))
    name = names.pop() if len(names) == 1 else None
    if not isinstance(name, str) or name in ("", REPORT_DATE, key, DATE):
        name = "counts"
    stacked = pd.concat(pieces, names=[None, REPORT_DATE, key, DATE]).droplevel(0)
    is_split = len({stratum for _, _, stratum in pieces}) > 1 and not options.summed()
    if not options.where and not request.by and not is_split and not options.summed():
        stacked = stacked.droplevel(key)
    chosen = options.filters().get(key)
    by = key if request.by or (is_split and (chosen is None or len(chosen) > 1)) else None
    options = replace(options, date_column=DATE, column=name, sum_over=options.sum_over and key)
    request = replace(request, options=options, report_column=REPORT_DATE, by=by, shape="releases")
    return stacked.rename(name).reset_index(), request


def _by_name(date: Any, release: Any) -> dict[Any, pd.Series]:
    """Return the series of one release, once they are seen to be dated."""
    several = isinstance(release, Mapping | pd.DataFrame)
    found = dict(release.items()) if several else {"": release}
    for series in found.values():
        if not isinstance(series, pd.Series) or series.index.dtype.kind in "iuf":
            raise DataError(
                f"The release {quoted(label(date))} is not a series of counts by date. A mapping "
                "goes from the date of each release to such a series, or to several by name."
            )
        if series.attrs.get("spans"):
            raise DataError(
                f"The release of {label(date)} has totals over several dates, which a reporting "
                "triangle cannot hold. Read the releases from a later start."
            )
    return found
