"""Tell counts that each report adds from counts that each release states anew."""

import numpy as np

from epibayes.data.notes import Notes, quoted
from epibayes.data.reader.reports.labels import Entries
from epibayes.data.reader.reports.request import Request
from epibayes.data.reader.reports.rows import Rows
from epibayes.data.reader.series.sums.releases import changes
from epibayes.errors import DataError

_MEANINGS = {
    "changes": "what its report added to the count of its date",
    "releases": "all that was known of its date at its release",
}


def settle_shape(entries: Entries, rows: Rows, request: Request, notes: Notes) -> str:
    """Return "changes" or "releases": as it is stated, or else as the counts show it."""
    entries = entries.keep(np.isfinite(entries.values))
    seen, source = _seen(entries), rows.table.source
    if request.shape is not None:
        if seen not in (None, request.shape):
            notes.doubt(
                "shape",
                f"The counts are read as {request.shape}, but look like {seen}: each seems to be "
                f"{_MEANINGS[seen]}.",
            )
        return request.shape
    if rows.column is None or request.options.line_list:
        if seen == "releases":
            raise DataError(
                f"{source}: the cases of a date come back in each {quoted(rows.reports.names[0])}, "
                "as if each release listed them anew. If so, give shape='releases' (--shape); if "
                "each case is listed once, give shape='changes'."
            )
        return "changes"
    if not entries.follow().any():  # the counts are the same either way
        seen = "changes" if np.ptp(entries.reports) else "releases"
    if seen is None:
        raise DataError(
            f"{source}: the counts in {quoted(rows.column)} do not show what they are. Give "
            f"shape='changes' (--shape) if each is {_MEANINGS['changes']}, or shape='releases' if "
            f"it is {_MEANINGS['releases']}."
        )
    other = next(shape for shape in _MEANINGS if shape != seen)
    notes.say(f"Each count is read as {_MEANINGS[seen]}; shape={other!r} (--shape) says otherwise.")
    return seen


def _seen(entries: Entries) -> str | None:
    """Follow each date through its reports: changes die away, and releases level off."""
    follows = entries.follow()
    found = changes(np.cumsum(~follows), entries.reports, entries.values)
    if found is None:
        return None
    at = np.flatnonzero(follows)
    at = at[(entries.values[at] != 0) | (entries.values[at - 1] != 0)]
    before, after = entries.values[at - 1], entries.values[at]
    ranks = np.unique(entries.reports, return_inverse=True)[1]
    unbroken = np.mean(ranks[at] - ranks[at - 1] == 1)
    falling, equal = np.mean(after < before), np.mean(after == before)
    moves, sizes = np.abs(after - before), np.maximum(np.abs(before), np.abs(after))
    level = np.average(moves <= 0.02 * sizes, weights=np.sqrt(sizes))  # 1 is often 1 by chance
    # Releases that list only what they revise skip dates too, but nearly always raise the count.
    is_patchy = unbroken < 0.8 and (found.size < 3 or found.falls > 0.15)
    is_sparse = found.repeated < 0.5 and found.size < 3
    if found.kept < 0.6 or ((is_patchy or is_sparse) and falling + equal >= 0.3):
        return "changes"
    if found.kept < 0.85 or found.falls > 0.05 or len(at) < (3 if found.size >= 5 else 20):
        return None
    # Changes grow too, up to the commonest delay, but do not then stay where they are.
    ages = entries.reports[at] - entries.events[at]
    is_old = ages >= np.quantile(ages, 0.75)
    settles = moves[is_old].sum() <= 0.05 * sizes[is_old].sum()
    is_level = level >= 0.6 or (level >= 0.3 and falling <= equal / 4 and settles)
    levels_off = unbroken >= 0.9 and is_level
    is_long = len(at) >= (20 if level >= 0.2 else 50) and found.depth >= 3.5
    only_grows = is_long and falling <= 0.02 and settles
    return "releases" if levels_off or only_grows else None
