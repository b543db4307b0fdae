"""The options of `read_reports`, checked once."""

import numbers
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from epibayes.data.reader.dates.axis import Axis
from epibayes.data.reader.options import Options
from epibayes.errors import OptionError, check_choice

DAYS = Axis(dated=True, unit="day")


@dataclass(frozen=True)
class Request:
    """The keywords of `read_reports`, which documents them. It shares those in `options`."""

    options: Options
    report_column: str | None
    delay_column: str | None
    by: str | None
    as_of: Any
    shape: str | None
    step: int | None
    releases: Any
    backlog: bool | None

    def __post_init__(self) -> None:
        for name in ("report_column", "delay_column", "by"):
            value = getattr(self, name)
            if value is not None and not isinstance(value, str | numbers.Integral):
                raise OptionError(f"{name} must be one name, not {value!r}.")
        if self.report_column is not None and self.delay_column is not None:
            raise OptionError("Give report_column or delay_column, but not both.")
        if self.shape is not None:
            check_choice("shape", self.shape, ("changes", "releases"))
        if isinstance(self.step, bool) or self.step not in (None, 1, 7):
            raise OptionError(f"step must be 1, for days, or 7, for weeks, not {self.step!r}.")
        if self.backlog is not None and not isinstance(self.backlog, bool | np.bool_):
            raise OptionError(f"backlog must be True or False, not {self.backlog!r}.")
        if self.releases is not None and (
            isinstance(self.releases, str) or not isinstance(self.releases, Iterable)
        ):
            raise OptionError(f"releases must be a list of dates, not {self.releases!r}.")
        if self.first_day > self.last_day:
            raise OptionError(f"start ({self.options.start}) is after as_of ({self.as_of}).")

    @property
    def first_day(self) -> float:
        """``start`` in days since 1970, or minus infinity."""
        start = self.options.start
        return -np.inf if start is None else DAYS.bound("start", start)

    @property
    def last_day(self) -> float:
        """``as_of`` in days since 1970, or infinity."""
        return np.inf if self.as_of is None else DAYS.bound("as_of", self.as_of)

    def release_days(self) -> np.ndarray | None:
        """Return ``releases`` as sorted days since 1970."""
        if self.releases is None:
            return None
        return np.unique([DAYS.bound("releases", date) for date in self.releases]).astype(np.int64)
