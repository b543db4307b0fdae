"""The reading options, checked once."""

import numbers
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from epibayes.data.gridding import UNIT_DAYS
from epibayes.data.unreported import ZEROS
from epibayes.errors import OptionError, check_choice, unknown

_SWITCHES = ("cumulative", "dayfirst", "totals", "mend_revisions", "line_list", "partial_sums")


@dataclass(frozen=True)
class Options:
    """The keywords of `read_counts`, which documents them."""

    column: str | None = None
    date_column: str | None = None
    where: Mapping[str, Any] | None = None
    cumulative: bool = False
    start: Any = None
    end: Any = None
    dayfirst: bool | None = None
    totals: bool = False
    mend_revisions: bool = False
    line_list: bool = False
    sum_over: Any = None
    partial_sums: bool = False
    zeros: str | None = None
    weeks: str | None = None
    dated_by: str | None = None
    unit: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None

    @classmethod
    def of(cls, keywords: Mapping[str, Any]) -> "Options":
        """Build the options; a misspelt keyword is an error that lists the right ones."""
        names = [option.name for option in fields(cls)]
        for name in keywords.keys() - names:
            raise unknown("reading option", name, names)
        return cls(**keywords)

    def __post_init__(self) -> None:
        for name in _SWITCHES:
            value = getattr(self, name)
            if value is not None and not isinstance(value, bool | np.bool_):
                raise OptionError(f"{name} must be True or False, not {value!r}.")
        for name in ("column", "date_column", "sheet"):
            value = getattr(self, name)
            if value is not None and not isinstance(value, str | numbers.Integral):
                raise OptionError(f"{name} must be one name, not {value!r}.")
        if self.encoding is not None and not isinstance(self.encoding, str):
            raise OptionError(f"encoding must be a name such as 'cp1252', not {self.encoding!r}.")
        if self.zeros is not None:
            check_choice("value of zeros", self.zeros, ZEROS[1:])
        if self.weeks is not None:
            check_choice("calendar of weeks", self.weeks, ("iso", "mmwr"))
        if self.dated_by is not None:
            check_choice("value of dated_by", self.dated_by, ("start", "end"))
        if not all(isinstance(name, str | numbers.Integral) for name in self.summed()):
            raise OptionError(f"sum_over must be a name or a list of names, not {self.sum_over!r}.")
        if self.unit is not None:
            check_choice("unit", self.unit, UNIT_DAYS)
        if self.decimal is not None:
            check_choice("decimal mark", self.decimal, (".", ","))
        if self.where is not None and not isinstance(self.where, Mapping):
            raise OptionError(
                f"where must map columns to values, as in {{'state': 'Ohio'}}, not {self.where!r}."
            )
        if sum(map(bool, (self.cumulative, self.totals, self.line_list))) > 1:
            raise OptionError("Give only one of cumulative, totals and line_list.")

    @property
    def needs_history(self) -> bool:
        """Whether counts from `start` on depend on the rows before it."""
        return bool(
            self.cumulative or self.totals or self.mend_revisions or self.zeros == "unreported"
        )

    def filters(self) -> dict[str, list[Any]]:
        """Return `where` with a list of values for every column."""
        return {name: _as_list(values) for name, values in (self.where or {}).items()}

    def summed(self) -> list[Any]:
        """Return `sum_over` as a list."""
        return [] if self.sum_over is None else _as_list(self.sum_over)


def _as_list(values: Any) -> list[Any]:
    return (
        list(values) if isinstance(values, Iterable) and not isinstance(values, str) else [values]
    )
