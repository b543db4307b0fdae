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

_SWEEPS = 4
_TINY = 1e-300


def still_to_come(
    counts: Any, means: Any, shares: Any, k: Any, concentration: Any, rng: np.random.Generator
) -> np.ndarray:
    """Draw what is yet to be reported of counts, for arrays that broadcast together.

    A date's eventual count is Poisson about a gamma rate, with this mean and the shape `k`. A beta
    proportion, with the mean `shares` and this concentration, is reported so far. That proportion's
    posterior is close to another beta, which proposes a few Metropolis-Hastings steps.
    """
    counts, means, shares, k, concentration = np.broadcast_arrays(
        counts, means, shares, k, concentration
    )
    seen, rest = concentration * shares + counts + 1e-12, concentration * (1 - shares) + 1e-12
    mode = seen / (seen + rest)
    for _ in range(8):  # towards the mode of the logit, where the proposal has the same slope
        pull = (k + counts) * means * mode / (k + means * mode)
        slope = seen * (1 - mode) - rest * mode - pull * (1 - mode)
        bend = mode * (1 - mode) * (seen + rest - pull) + (1 - mode) * pull * k / (k + means * mode)
        step = slope / np.maximum(bend, 0.5 * np.minimum(seen, rest))
        mode = special.expit(special.logit(mode.clip(1e-14, 1 - 1e-14)) + step.clip(-1, 1))
    size = np.maximum(bend / (mode * (1 - mode) + _TINY), 1e-9).clip(max=seen + rest)
    # No lighter in either tail than the posterior
    first, second = np.minimum(size * mode, seen) + 1e-12, np.minimum(size * (1 - mode), rest)

    def proposed() -> tuple[np.ndarray, np.ndarray]:
        share = rng.beta(first, second + 1e-12)
        ends = (seen - first) * np.log(share + _TINY) + (rest - second) * np.log(1 - share + 1e-16)
        return share, ends - (k + counts) * np.log1p(means * share / k)

    share, height = proposed()
    for _ in range(_SWEEPS):
        other, there = proposed()
        moves = np.log(rng.random(share.shape)) < there - height
        share, height = np.where(moves, other, share), np.where(moves, there, height)
    rate = rng.standard_gamma(k + counts) * means / (k + means * share)
    return rng.poisson(np.minimum(rate * (1 - share) * (shares < 1), LARGEST_RATE))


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
    draws = np.tile(reports.latest().fillna(0).to_numpy().T, (len(shares), 1, 1))
    means = rows("nowcast")[..., unfinished]
    draws[..., unfinished] += still_to_come(
        counts, means, shares, noise[..., :1], noise[..., 1:], rng
    )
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
    # By logs, since a gamma variate of a small shape underflows
    shapes = np.maximum(shapes, 1e-100)
    logs = np.log(rng.standard_gamma(shapes + 1)) + np.log(rng.random(shapes.shape)) / shapes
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
