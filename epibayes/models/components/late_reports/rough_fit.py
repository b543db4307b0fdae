"""A quick fit of the delay by Fisher scoring, from which the samplers' coordinates follow."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from epibayes.models.components.late_reports.terms import Terms
from epibayes.models.components.late_reports.triangle import Triangle
from epibayes.models.parameters import Parameter
from epibayes.models.transforms.normal_blocks import Block, NormalBlocks

_MOST_ROUNDS, _LONGEST_STEP, _CLOSE = 25, 2.0, 0.05
_LEVELS = special.ndtr(np.linspace(-3, 3, 19))


class RoughDelay(NamedTuple):
    """The coefficients' coordinates, the proportions reported, and each stratum's concentration."""

    blocks: NormalBlocks
    shares: np.ndarray
    concentration: np.ndarray


class Releases:
    """The cells of a triangle that had a release, each with the missed ones before it.

    Attributes
    ----------
    dates, delays : numpy.ndarray
        Those of each.
    counts : numpy.ndarray
        By stratum.
    joining, by_date : sparse arrays
        The sums from all cells, by date and then delay, to these; and from these to their dates.
    """

    def __init__(self, triangle: Triangle) -> None:
        had = ~np.isnan(triangle.cells[0])
        (self.dates, self.delays), self.counts = np.nonzero(had), triangle.cells[:, had]
        seen, ones = np.flatnonzero(triangle.seen), np.ones(len(self.dates))
        places = np.searchsorted(np.flatnonzero(had), seen), seen
        self.joining = sparse.csr_array((np.ones(len(seen)), places), (len(ones), had.size))
        places = self.dates, np.arange(len(ones))
        self.by_date = sparse.csr_array((ones, places), (triangle.window, len(ones)))


def rough_fit(triangle: Triangle, terms: Terms, parameters: Mapping[str, Parameter]) -> RoughDelay:
    """Fit the coefficients, their sds and the concentrations in turn."""
    unit, releases = Parameter("", 1.0), Releases(triangle)
    each = [Block(t.name, t.size, parameters.get(t.sd, unit), t.is_shared) for t in terms.each]
    fit, prior = NormalBlocks(each, triangle.strata), parameters["reporting_concentration"]
    design = np.hstack([terms.design(term).reshape(-1, term.size) for term in terms.each])
    concentration = np.full(triangle.strata, min(prior.typical, 100))
    for _ in range(_MOST_ROUNDS):
        logs = (fit.means @ design.T).reshape(triangle.cells.shape) + terms.offset
        chances = special.softmax(logs, axis=2) + 1e-100
        parts = zip(chances, releases.counts, concentration, strict=True)
        scores = [_scores(releases, design, own.ravel(), *rest) for own, *rest in parts]
        step = fit.newton_step(*map(np.array, zip(*scores, strict=True)))
        moves = step @ design.T
        fit.means += step * min(1, _LONGEST_STEP / (abs(moves).max() + 1e-12))
        pairs = zip(chances, releases.counts, strict=True)
        concentration = np.array([_concentration(releases, *pair, prior) for pair in pairs])
        if np.sum(chances.ravel() * abs(moves).ravel()) < _CLOSE * chances[..., 0].size / 5:
            break
    return RoughDelay(fit, (chances * triangle.seen).sum(axis=2), concentration)


def _scores(
    releases: Releases, design: np.ndarray, chances: np.ndarray, counts: np.ndarray, kappa: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the information and the slope of one stratum's overdispersed multinomials."""
    joined, dates = releases.joining @ chances, releases.dates
    shares, totals = (releases.by_date @ joined)[dates], (releases.by_date @ counts)[dates]
    rows = (sparse.diags_array(1 / joined) @ releases.joining * chances).tocsr() @ design
    rows -= ((releases.by_date * (joined / shares)).tocsr() @ rows)[dates]
    trust, means = (1 + kappa * shares) / (totals + kappa * shares), totals * joined / shares
    slope = (trust * (counts - means) * (totals > 0)) @ rows
    rows *= np.sqrt(trust * means)[:, None]
    return rows.T @ rows, slope


def _concentration(
    releases: Releases, chances: np.ndarray, counts: np.ndarray, prior: Parameter
) -> float:
    def rising(weights: np.ndarray, counts: np.ndarray) -> np.ndarray:
        shapes, counts = np.outer(tried, weights[counts > 0]), counts[counts > 0]
        return (special.gammaln(shapes + counts) - special.gammaln(shapes)).sum(axis=1)

    if not prior.is_free:
        return prior.typical
    tried, joined = prior.quantile(_LEVELS), releases.joining @ chances.ravel()
    logs = rising(joined, counts) - rising(releases.by_date @ joined, releases.by_date @ counts)
    weights = special.softmax(logs + np.log(np.gradient(_LEVELS)))
    return float(np.exp(weights @ np.log(tried)))
