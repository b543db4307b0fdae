"""A yardstick with no epidemiology in it: each count predicted from the one before."""

import functools
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from epibayes.data.counts import Counts
from epibayes.report import Finding

# A model this far behind, in log units, has missed something that the yardstick has not.
POOR_GAP = 5.0
REMEDY = (
    "Do not read the rates as facts about the disease. Look at the log-likelihood by date to see "
    "where the model fails, and try change points, a shorter stretch of data or other noise."
)


class Benchmark(NamedTuple):
    """The best fit of count ~ NegBin(intercept + slope × the previous count, dispersion)."""

    log_likelihood: float
    by_date: np.ndarray
    intercept: float
    slope: float
    dispersion: float

    def beats(self, log_likelihood: float) -> bool:
        """Whether a model with this log-likelihood is plainly the worse."""
        return log_likelihood < self.log_likelihood - POOR_GAP

    def finding(self, log_likelihood: float) -> Finding:
        """Return the comparison as one of a verdict's checks."""
        text = self.compare(log_likelihood)
        return Finding.graded("benchmark", "model", text, REMEDY, self.beats(log_likelihood))

    def compare(self, log_likelihood: float) -> str:
        """Say in a sentence how a model's log-likelihood stands against this one."""
        gap = log_likelihood - self.log_likelihood
        stated = f"A negative binomial autoregression reaches {self.log_likelihood:,.2f}"
        if not np.isfinite(gap):
            return f"{stated} on the same counts."
        if self.beats(log_likelihood):
            return (
                f"{stated} on the same counts, {-gap:,.1f} higher: the previous count alone "
                "predicts them better than this model does."
            )
        return f"{stated} on the same counts, {abs(gap):,.1f} {'lower' if gap > 0 else 'higher'}."


@functools.lru_cache(maxsize=8)
def fit_autoregression(counts: Counts) -> Benchmark:
    """Maximise the likelihood of every observed count.

    The previous count is the last one observed, per interval. The first stands in for its own
    predecessor, much as a mechanistic model is free to choose its starting state.
    """
    y, spans = counts.values[counts.observed], counts.spans[counts.observed]
    previous = np.append(y[0] / spans[0], (y / spans)[:-1])

    def terms(logs: np.ndarray) -> np.ndarray:
        intercept, slope, k = np.exp(logs)
        mean = spans * (intercept + slope * previous)
        ways = special.gammaln(y + k) - special.gammaln(k) - special.gammaln(y + 1)
        return ways + y * np.log(mean / k) - (y + k) * np.log1p(mean / k)

    level = max(float(np.mean(y / spans)), 1e-3)
    starts = [(1.0, 1.0, 2.0), (0.1 * level, 0.9, 10.0), (level, 0.1, 1.0)]
    limits = [(-20, 30), (-20, 5), (-10, 16)]
    search = functools.partial(optimize.minimize, lambda logs: -terms(logs).sum(), jac="3-point")
    best = min((search(np.log(start), bounds=limits) for start in starts), key=lambda at: at.fun)
    by_date = np.zeros(len(counts))
    by_date[counts.observed] = terms(best.x)
    return Benchmark(float(by_date.sum()), by_date, *np.exp(best.x).tolist())


def stationary_basis(size: int, kept: float) -> np.ndarray:
    """Return the map from independent normals to an AR(1) with their sd and this correlation."""
    order = np.arange(size)
    basis = np.tril(kept ** abs(order[:, None] - order))
    basis[:, 1:] *= np.sqrt(1 - kept**2)
    return basis
