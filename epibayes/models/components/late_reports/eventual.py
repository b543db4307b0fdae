"""Draws of the eventual counts, given those reported so far; and of whole triangles."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from epibayes.data.counts import DATE
from epibayes.data.reports import Reports
from epibayes.dynamics.noise import LARGEST_RATE
from epibayes.errors import check_seed
from epibayes.models.components.late_reports.part import LearnedDelay

_SWEEPS, _LEAST_SHAPE = 5, 1e-6
# A stray count's rate is all but exponential, so its own reports say what is still to come.
_STRAY_K = 1.0


def still_to_come(
    counts: Any, means: Any, shares: Any, k: Any, concentration: Any, rng: np.random.Generator
) -> np.ndarray:
    """Draw what is yet to be reported of counts, for arrays that broadcast together.

    A date's eventual count is Poisson about a gamma rate, with this mean and the shape `k`. A beta
    proportion, with the mean `shares` and this concentration, is reported so far. The posterior of
    its logit has one mode. A beta's logit, moved there, proposes a few Metropolis-Hastings steps.
    """
    counts, means, shares, k, kappa = np.broadcast_arrays(counts, means, shares, k, concentration)
    seen, rest = kappa * shares + counts + _LEAST_SHAPE, kappa * (1 - shares) + _LEAST_SHAPE
    gain = 1 + means / k

    def height(logit: np.ndarray) -> np.ndarray:
        plain, moved = np.logaddexp(0, logit), np.logaddexp(0, logit + np.log(gain))
        return seen * logit - (seen + rest) * plain - (k + counts) * (moved - plain)

    # The odds at the mode solve a quadratic. Each form of its root is exact for one sign.
    linear = seen * gain - rest - (k + counts) * means / k
    root = np.sqrt(linear**2 + 4 * gain * rest * seen) + abs(linear)
    odds = np.where(linear > 0, root / (2 * gain * rest), 2 * seen / root)
    bend = (seen + rest - k - counts) * odds / (1 + odds) ** 2
    bend += (k + counts) * gain * odds / (1 + gain * odds) ** 2
    scale = np.maximum(0.9 * bend * (1 / seen + 1 / rest), 1e-9)
    first, second, shift = scale * seen, scale * rest, np.log(odds * rest / seen)

    def proposed() -> tuple[np.ndarray, np.ndarray]:
        own = _log_gammas(first, rng) - _log_gammas(second, rng)
        return own + shift, height(own + shift) - first * own + (first + second) * np.logaddexp(
            0, own
        )

    logit, excess = proposed()
    for _ in range(_SWEEPS):
        other, there = proposed()
        moves = -rng.standard_exponential(logit.shape) < there - excess
        logit, excess = np.where(moves, other, logit), np.where(moves, there, excess)
    rate = rng.standard_gamma(k + counts) * means / (k + means * special.expit(logit))
    return rng.poisson(np.minimum(rate * special.expit(-logit) * (shares < 1), LARGEST_RATE))


def _log_gammas(shapes: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw the logs of gamma variates, which for a small shape would themselves underflow."""
    return np.log(rng.standard_gamma(shapes + 1)) - rng.standard_exponential(shapes.shape) / shapes


def eventual_counts(part: LearnedDelay, posterior: xr.Dataset, seed: Any = None) -> xr.DataArray:
    """Return draws of each date's eventual count. Without a seed, one fit gives the same draws."""
    triangle, dims = part.triangle, ("chain", "draw", *part.dims)
    lead, reports = [posterior.sizes[dim] for dim in dims], triangle.reports
    unfinished = np.flatnonzero(~triangle.seen[:, -1]) - triangle.window

    def rows(name: str) -> np.ndarray:
        return posterior[name].values.reshape(lead[0] * lead[1], triangle.strata, -1)

    noise, shares = rows("nowcast_dispersions"), rows("proportion_reported")[..., unfinished]
    counts = np.nansum(triangle.cells[:, unfinished], axis=2)
    own = np.ascontiguousarray(shares[0, 0, -4:], float).view(np.uint64)
    rng = np.random.default_rng(own if seed is None else check_seed(seed))
    draws = np.tile(triangle.latest, (len(shares), 1, 1))
    means, k = rows("nowcast")[..., unfinished], noise[..., :1]
    if part.strays:
        k = np.where(rng.random(means.shape) < part.strays(posterior)[..., unfinished], _STRAY_K, k)
    draws[..., unfinished] += still_to_come(counts, means, shares, k, noise[..., 1:], rng)
    coords = {dim: posterior[dim].values for dim in dims} | {DATE: reports.dates.to_numpy()}
    return xr.DataArray(draws.reshape(*lead, -1), coords, list(coords), name="nowcast")


def delay_chances(part: LearnedDelay, draws: Mapping[str, np.ndarray]) -> np.ndarray:
    """Return each delay's probability by draw, stratum and date, from rows of the coefficients."""
    terms = part.terms
    logs: Any = terms.offset
    for term in terms.each:
        own = np.reshape(draws[term.name], (-1, 1 if term.is_shared else terms.strata, term.size))
        logs = logs + np.tensordot(own, terms.design(term), (2, 2))
    shape = (len(logs), terms.strata, *logs.shape[2:])
    return np.broadcast_to(special.softmax(logs, axis=-1), shape)


def split_among(totals: np.ndarray, shapes: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw Dirichlet-multinomial counts, on the last axis of `shapes`."""
    logs = _log_gammas(np.maximum(shapes, 1e-100), rng)
    return rng.multinomial(totals.astype(np.int64), special.softmax(logs, axis=-1))


def released(part: LearnedDelay, cells: np.ndarray) -> np.ndarray:
    """Return whole triangles, on the last two axes, as the releases so far would show them."""
    had = ~np.isnan(part.triangle.cells[0])
    known = np.maximum.accumulate(cells.cumsum(axis=-1) * had, axis=-1)
    return np.where(had, np.diff(known, prepend=0), np.nan)


def simulated_reports(
    part: LearnedDelay, totals: np.ndarray, truth: Mapping[str, Any], concentration: Any, rng: Any
) -> Reports:
    """Return new reports of eventual `totals`, by stratum and date of the window."""
    shapes = delay_chances(part, truth)[0] * np.reshape(concentration, (-1, 1, 1))
    return part.triangle.with_cells(released(part, split_among(totals, shapes, rng)))
