"""The log weight of each cell of a triangle, as a sum of linear terms.

A date's delays have probabilities in proportion to those weights. Whatever changes with time does
so at a few bands of delay, evenly spaced in log(1 + delay), between which it is interpolated.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from epibayes.compiling.graphs import as_data
from epibayes.dynamics.band import picking, repeated
from epibayes.dynamics.weekdays import BASIS
from epibayes.models.components.autoregression import stationary_basis
from epibayes.models.components.late_reports.triangle import Triangle

_MOST_BANDS, _MOST_RELEASES = 6, 80
# The drift has a knot every so many steps. Beyond _FINE_KNOTS into the past, they thin out.
_KNOT_STEPS, _FINE_KNOTS, _THINNING = {1: 7, 7: 4}, 18, 1.5
# Before any data, a delay's weight falls by this much, on the log scale, up to the longest delay.
_FALL = 3.0
# The prior sds of that fall and of the power of (1 + delay). Then those of a delay of 0, which is
# part of a step, and of the longest, under which files often put all later reports.
_CURVE_SDS = (1.0, 1.5, 2.0, 1.0)
# The correlation of one release's effect with the next one's
_PERSISTENCE = 0.6
BY_DELAY, BY_EVENT, BY_REPORT = range(3)
RELEASES = "release_effects"


class Term(NamedTuple):
    """Independent normal coefficients, and how they enter the log weights.

    Attributes
    ----------
    name, sd : str
        Their variable, and the parameter that is their sd. With none, that is 1.
    axis : int
        Whether it varies with the delay, the date of the event or the date of the report.
    basis : numpy.ndarray
        The map from a set of coefficients to its values at some knots.
    places : numpy.ndarray
        Where each delay or date lies among those knots, which are numbered from 0.
    bands : numpy.ndarray
        For dates, the map to the bands from several sets of coefficients. By default there is one
        set, alike in all bands.
    is_shared : bool
        False if each stratum has its own.
    """

    name: str
    sd: str
    axis: int
    basis: np.ndarray
    places: np.ndarray
    bands: np.ndarray = np.ones((1, 1))
    is_shared: bool = True

    @property
    def size(self) -> int:
        """How many coefficients it has, for one stratum."""
        return self.basis.shape[1] * self.bands.shape[1]

    def table(self, coefficients: Any, copies: int) -> Any:
        """Return its values by stratum, any band, and delay or date, as a flat tensor."""
        values = repeated(np.kron(self.bands, self.basis), 0, self.size, copies) @ coefficients
        knots, rest = np.divmod(self.places, 1)
        weights = np.c_[1 - rest, rest][:, : 1 + rest.any()]
        return repeated(weights, knots, len(self.basis), copies * len(self.bands)) @ values


def _hats(places: np.ndarray, knots: int) -> np.ndarray:
    """Return the weights of linear interpolation."""
    return np.maximum(1 - abs(places[:, None] - np.arange(knots)), 0)


@dataclass(frozen=True)
class Terms:
    """All terms of one triangle, those that are shared first.

    Attributes
    ----------
    each : list of Term
    places : numpy.ndarray
        Where each delay lies among the bands, which are numbered from 0.
    dates, strata : int
    """

    each: list[Term]
    places: np.ndarray
    dates: int
    strata: int

    @classmethod
    def of(cls, triangle: Triangle, weekdays: bool) -> "Terms":
        """Lay out the terms."""
        last, dates = triangle.max_delay, triangle.window
        delays, bands = np.arange(last + 1), min(_MOST_BANDS, math.ceil(last / 2))
        logs = np.log1p(delays)
        places = np.minimum(bands * logs / logs[-1], bands - 1e-9)
        # Neighbouring bands move together, and the sd is that of the last against the first.
        linked = np.tri(bands + 1, bands, -1) / math.sqrt(bands)
        drift = _drift_basis(dates, last, triangle.reports.step)
        each = [Term("reporting_drift", "reporting_drift_sd", BY_REPORT, *drift, linked)]
        each.append(Term(RELEASES, "release_sd", BY_REPORT, *_release_basis(triangle)))
        if weekdays:
            event, report = _weekdays(triangle)
            sd = "reporting_weekday_sd"
            each.append(Term("reporting_by_event_day", sd, BY_EVENT, BASIS, event, linked))
            each.append(Term("reporting_by_report_day", sd, BY_REPORT, BASIS, report))
        steps = np.tri(last + 1, last, -1) * np.sqrt(np.diff(logs))
        # The power leaves both ends as they are, since max_delay is meant to cover the delay.
        curve = np.c_[delays / last, logs - logs[-1] * delays / last, delays == 0, delays == last]
        each.append(Term("reporting_shape", "reporting_shape_sd", BY_DELAY, steps, delays))
        each.append(Term("reporting_curve", "", BY_DELAY, curve * _CURVE_SDS, delays))
        if triangle.strata > 1:
            each.append(Term("group_drift", "group_drift_sd", BY_REPORT, *drift, linked, False))
            each.append(
                Term("group_delay", "group_delay_sd", BY_DELAY, linked, places, is_shared=False)
            )
        return cls(each, places, dates, triangle.strata)

    @property
    def bands(self) -> int:
        """How many there are, with that of a delay of 0."""
        return math.ceil(self.places[-1]) + 1

    @property
    def offset(self) -> np.ndarray:
        """The log weight of each delay when all coefficients are 0."""
        return np.linspace(0, -_FALL, len(self.places))

    def design(self, term: Term, dates: slice = slice(None)) -> np.ndarray:
        """Return the map from a term's coefficients to the log weights by date and delay."""
        at, delays = np.arange(self.dates)[dates, None], np.arange(len(self.places))
        rows = np.broadcast_arrays(delays, at, at + delays)[term.axis]
        values = (_hats(term.places, len(term.basis)) @ term.basis)[rows]
        if len(term.bands) == 1:
            return values
        by_delay = _hats(self.places, self.bands) @ term.bands
        return (by_delay[:, :, None] * values[:, :, None]).reshape(*rows.shape, -1)

    def tables(self, value: Mapping[str, Any]) -> list[Any]:
        """Return the sums of the terms by delay, by event and by report, for the kernel."""
        lengths, tables = (len(self.places), self.dates, self.dates + len(self.places) - 1), []
        for axis, length in enumerate(lengths):
            bands, total = (1, self.bands)[axis != BY_DELAY], None
            if axis == BY_DELAY:
                total = as_data(self.offset)
            # Sums are repeated for each band, and then for each stratum, only once they must be.
            terms, size = [term for term in self.each if term.axis == axis], length
            for term in sorted(terms, key=lambda term: (not term.is_shared, len(term.bands))):
                copies = 1 if term.is_shared else self.strata
                own, wanted = (
                    term.table(value[term.name], copies),
                    len(term.bands) * copies * length,
                )
                total, size = own if total is None else own + _tiled(total, size, wanted), wanted
            whole = self.strata * bands * length
            tables.append(as_data(np.zeros(whole)) if total is None else _tiled(total, size, whole))
        return tables


def _tiled(flat: Any, size: int, wanted: int) -> Any:
    return flat if size == wanted else picking(np.arange(wanted) % size) @ flat


def _drift_basis(dates: int, max_delay: int, step: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the basis and the places of a walk over the dates of reports, 0 on the latest.

    A step's coefficient has the sd of the change over a week.
    """
    gap, back = _KNOT_STEPS[step], [0.0]
    while back[-1] < dates - 1:
        back.append(back[-1] + gap * _THINNING ** max(len(back) - _FINE_KNOTS, 0))
    knots = np.r_[-np.array(back[:0:-1]), np.arange(0, max_delay + gap, gap)]
    heights = np.tri(len(knots), len(knots) - 1, -1) * np.sqrt(np.diff(knots) * step / 7)
    places = np.interp(np.arange(1 - dates, max_delay + 1), knots, np.arange(len(knots)))
    return heights - heights[len(back) - 1], places


def _release_basis(triangle: Triangle) -> tuple[np.ndarray, np.ndarray]:
    """Return the basis and the places of an effect of each recent release, and of each to come.

    The dates of missed releases share the next one's. In a long window the earliest have none.
    """
    had = np.append(triangle.reports.released[-triangle.window :], [True] * triangle.max_delay)
    first = max(triangle.window - max(2 * triangle.max_delay, _MOST_RELEASES), 0)
    places = np.cumsum(np.append(1, had[first:-1]))
    basis = np.pad(stationary_basis(places[-1], _PERSISTENCE), ((1, 0), (0, 0)))
    return basis, np.append(np.zeros(first), places)


def _weekdays(triangle: Triangle) -> tuple[np.ndarray, np.ndarray]:
    """Return the weekday of each date of an event, and of each date of a report."""
    reports = triangle.reports
    days = pd.DatetimeIndex(triangle.dates).day_of_week.to_numpy()
    released = (reports.as_of.weekday() + np.arange(1 - len(days), triangle.max_delay + 1)) % 7
    # A weekday with no release is seen only in the next one's reports, so they share an effect.
    usual = np.unique(released[: len(days)][reports.released[-len(days) :]])
    usual = usual if len(days) >= 14 else np.arange(7)
    return days, usual[np.searchsorted(usual, released) % len(usual)]
