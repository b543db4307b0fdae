"""What one part of a model has to say of a fit."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd
import xarray as xr

from epibayes.report import Finding, Picture, Section

# A doubt, and its remedy
Caution = tuple[str, str]


class Curve(NamedTuple):
    """Variables over time that share one panel of the report."""

    title: str
    unit: str
    variables: tuple[str, ...]
    reference: float | None = None
    log_scale: bool = False


def _nothing(posterior: xr.Dataset) -> list[Any]:
    return []


class Reporter(NamedTuple):
    """One part's share of the verdict and the report. Its functions take the posterior.

    Attributes
    ----------
    headlines, checks, sections : callable
        They return main results as sentences, more `cautions` or whole findings, and sections of
        the report.
    tables : mapping
        For each title, a function that returns a frame.
    curves : sequence of Curve
    cautions : sequence of (str, str)
        Doubts about these data, each with its remedy. They enter the verdict.
    marks : sequence of dates
        To mark in figures, such as change points.
    uninformed_from : date, optional
        The first date on which the counts say next to nothing about the curves.
    exact : bool
        It rests on the factory's own posterior, such as a closed form of it, and so is left out
        once a Potential or an observation is added or a parameter is set.
    remedies : mapping
        What to try, in place of the general advice, if the model is too "rigid" for the counts or
        misses a "weekly" pattern.
    subject : str
        The quantity without which it is left out; see `Blueprint.offer`.
    pictures : callable
        Returns the panels of a main result, which come before the counts in reports and plots.
    """

    headlines: Callable[[xr.Dataset], list[str]] = _nothing
    checks: Callable[[xr.Dataset], Sequence[Caution | Finding]] = _nothing
    sections: Callable[[xr.Dataset], list[Section]] = _nothing
    tables: Mapping[str, Callable[[xr.Dataset], pd.DataFrame]] = {}
    curves: Sequence[Curve] = ()
    cautions: Sequence[Caution] = ()
    marks: Sequence[Any] = ()
    uninformed_from: Any = None
    exact: bool = False
    remedies: Mapping[str, str] = {}
    subject: str = ""
    pictures: Callable[[xr.Dataset], list[Picture]] = _nothing
