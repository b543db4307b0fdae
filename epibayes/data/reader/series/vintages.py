"""The releases of a table, each of which holds the series as they stood on its date."""

from collections import defaultdict

import numpy as np
import pandas as pd

from epibayes.data.gridding import label
from epibayes.data.notes import Notes, quoted
from epibayes.data.reader.dates.parsing import parse_dates
from epibayes.data.reader.options import Options
from epibayes.data.reader.series.by_region import Outcome, Regions, gather
from epibayes.data.reader.series.results import Packed
from epibayes.data.reader.series.sums.releases import changes
from epibayes.errors import DataError

_REGIONS_CHECKED = 20


def by_release(
    outcomes: list[Outcome], column: str, options: Options, notes: Notes
) -> dict[pd.Timestamp, Regions]:
    """Sort series whose first label, from `column`, is the date of their release."""
    texts = list(dict.fromkeys(outcome.labels[0] for outcome in outcomes))
    dates = parse_dates(
        pd.Series(texts, texts, name=column), dayfirst=options.dayfirst, weeks=options.weeks
    ).to_dict()
    if "" in dates or len(set(dates.values())) < len(dates) or pd.isna(list(dates.values())).any():
        raise DataError(
            f"In the column {quoted(column)} every row needs a date, and every release a day of "
            "its own."
        )
    name = next(o.result.name for o in outcomes if isinstance(o.result, Packed))
    releases, histories = defaultdict(list), defaultdict(list)
    for labels, result, doubts in sorted(outcomes, key=lambda outcome: dates[outcome.labels[0]]):
        releases[dates[labels[0]]].append(Outcome(labels[1:] or (name,), result, doubts))
        if isinstance(result, Packed):
            histories[labels[1:]].append(result)
    _check_whole(list(histories.values())[:_REGIONS_CHECKED], column, notes)
    found = {date: gather(own) for date, own in releases.items()}
    for date, regions in found.items():
        regions.update({name: _released(series, date) for name, series in regions.items()})
    return found


def _check_whole(histories: list[list[Packed]], column: str, notes: Notes) -> None:
    """Refuse releases that hold only what is new, in which the count of a date dies away."""
    slots, orders, values, lengths = [], [], [], np.zeros(2)
    for region, history in enumerate(histories):
        for at, packed in enumerate(history):
            slots.append(np.array(packed.times) * len(histories) + region)
            orders.append(np.full(len(packed.times), at))
            values.append(np.nan_to_num(packed.unpack(np.empty(len(packed.times)))))
        lengths += len(history[-1].times), len(np.unique(np.concatenate(slots[-len(history) :])))
    slot, order, value = map(np.concatenate, (slots, orders, values))
    found = changes(slot, order, value)
    advice = (
        "Each release must hold the whole series. To add up late reports, use read_counts with "
        "line_list=True (--line-list) and, if there is a column of counts, column= (--column)."
    )
    said = f"The count of a date falls from one {quoted(column)} to the next, as if each held"
    if found and found.kept < 0.6:
        # One release may well correct all counts downwards. Late reports fall every time.
        pairs = (np.isin(order, (at, at + 1)) for at in range(min(order.max(), 30)))
        steps = [changes(slot[pair], order[pair], value[pair]) for pair in pairs]
        falling = [step.falls > 0.1 for step in steps if step]
        if np.mean(falling) > 0.5 and (len(falling) > 1 or found.pairs < 3):
            raise DataError(f"{said} only the cases that were new. {advice}")
    if found and (found.kept < 0.8 or found.falls > 0.1):
        notes.doubt("increments", f"{said} only the cases that were new. {advice}")
    elif lengths[0] < lengths[1] / 2:
        notes.doubt(
            "increments",
            f"The last release in {quoted(column)} lacks most of the dates of those before it, "
            "which are not carried forward.",
        )


def _released(series: pd.Series, date: pd.Timestamp) -> pd.Series:
    """Drop a line list's quiet days after its release, of which that release knows nothing."""
    if "line_list" not in series.attrs:
        return series
    if not isinstance(series.index, pd.DatetimeIndex) or date < series.index[0]:
        return series
    cut = series.loc[: max([date, *series.index[series != 0][-1:]])]
    if len(cut) < len(series):
        said = f"This release is cut at {label(cut.index[-1])}, as it knows nothing of later days."
        cut.attrs = {**series.attrs, "notes": [*series.attrs["notes"], said]}
    return cut
