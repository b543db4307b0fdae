"""Public holidays, as the user's own dates or as a country's."""

import datetime
import numbers
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from epibayes.data.counts import Counts
from epibayes.data.gridding import label
from epibayes.errors import OptionError


class Holidays(NamedTuple):
    """A country's code, perhaps with a subdivision's, or else dates as a series labels them."""

    country: str = ""
    dates: tuple[Any, ...] = ()

    @property
    def option(self) -> Any:
        """The plain form that a saved fit holds."""
        return self.country or [label(d) if isinstance(d, datetime.date) else d for d in self.dates]

    def on(self, counts: Counts, days: np.ndarray) -> np.ndarray:
        """Mark the holidays among some days, which count from the series' first date."""
        dates = self.dates
        if self.country:
            first, last = counts.dates_at([days.min(), days.max()])
            dates = tuple(_calendar(self.country, range(first.year, last.year + 1)))
        return np.isin(days, [counts.day_of(date, "holidays") for date in dates])


def _calendar(country: str, years: Any = None) -> Any:
    import holidays  # it takes a tenth of a second

    known = {code.lower(): code for code in holidays.registry.EntityLoader.get_country_codes()}
    known |= {names[0].lower(): names[1] for names in holidays.registry.COUNTRIES.values()}
    bare = re.sub(r"[ _]", "", country.lower())
    whole = bare.replace("-", "")  # as in Guinea-Bissau
    name, _, part = (whole if whole in known and len(whole) > 5 else bare).partition("-")
    try:
        code = known[name]
        return holidays.country_holidays(code, subdiv=part.upper() or None, years=years)
    except (KeyError, NotImplementedError):
        raise OptionError(
            f"holidays: {country!r:.60} is not a known country or subdivision. Write its ISO 3166 "
            'code, such as "DE" or "US-NY", or give dates such as 2020-12-25.'
        ) from None


def read_holidays(given: Any, counts: Counts) -> Holidays | None:
    """Check a country, a date or several dates against the series that they are for."""
    if given is None:
        return None
    if isinstance(given, str) and not given.strip()[:1].isdigit():
        if not counts.is_dated:
            raise OptionError("holidays: a country's holidays need counts with calendar dates.")
        _calendar(given.strip())
        return Holidays(given.strip())
    if country := getattr(given, "country", None):  # a calendar of the holidays package
        return read_holidays("-".join(filter(None, (country, given.subdiv))), counts)
    dates = list(given) if pd.api.types.is_list_like(given) else [given]
    if counts.is_dated and (bare := [date for date in dates if isinstance(date, numbers.Real)]):
        raise OptionError(f"holidays: {bare[0]!r} is not a date such as 2020-12-25.")
    days = sorted({counts.day_of(date, "holidays") for date in dates})
    return Holidays(dates=tuple(counts.dates_at(days).tolist())) if days else None
