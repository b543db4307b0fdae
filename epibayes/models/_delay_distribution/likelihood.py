"""The likelihood of pairs, given each first window and that the second event came in time."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from epibayes.compiling.graphs import as_data
from epibayes.models._delay_distribution.families import form_of
from epibayes.models._delay_distribution.pairs import Pairs, added_up
from epibayes.models._delay_distribution.quadrature import WeightedSum, integrate

# Beyond any delay, and yet finite, so that sums and differences of it are numbers
FOREVER = 1e30


def terms_of(width: Any, start: Any, end: Any, least: Any = 0, most: Any = FOREVER) -> np.ndarray:
    """Return rows for `integrate`. Rounding lets those that differ in the last digits merge."""
    columns = np.broadcast_arrays(np.atleast_1d(width), start, end, least, most)
    return np.clip(np.column_stack(columns).astype(float), -FOREVER, FOREVER).round(9)


def seen_and_possible(pairs: Pairs, *delays: float) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's term for its second window, and that for any time up to the cutoff."""
    origin, _, start, end = pairs.windows.T
    width = pairs.widths[0]
    return (
        terms_of(width, start - origin, end - origin, *delays),
        terms_of(width, -FOREVER, pairs.cutoff - origin, *delays),
    )


def log_probabilities(
    terms: np.ndarray, family: str, one: float, two: float, growth_rate: float = 0.0
) -> np.ndarray:
    """Return the log probability of each term, under a family with its own two parameters."""
    *numbers, constant = form_of(family, one, two)
    return integrate(terms, np.empty(0), [*numbers, growth_rate])[0] + constant


class Likelihood:
    """The log-likelihood of pairs. Its cost grows with their distinct delays and follow-ups."""

    def __init__(self, pairs: Pairs) -> None:
        terms, possible = seen_and_possible(pairs)
        self.size, weights = pairs.size, pairs.counts
        if np.isfinite(pairs.cutoff):
            terms, weights = np.vstack([terms, possible]), np.append(weights, -weights)
        self.terms, self.weights = added_up(terms, weights)

    def __call__(self, family: str, one: float, two: float, growth_rate: float = 0.0) -> float:
        """Return it under a family with its own two parameters."""
        *numbers, constant = form_of(family, one, two)
        (total,), _ = integrate(self.terms, self.weights, [*numbers, growth_rate])
        return float(total + self.weights.sum() * constant)

    def observe(self, family: str, one: Any, two: Any, growth_rate: Any) -> None:
        """Add it to the current model, as the observed variable ``pairs``.

        That is one number, the cases, with one term: a term for each row and draw would fill the
        memory. Unlike a Potential, it leaves the priors to be drawn from and checked.
        """
        *numbers, constant = form_of(family, one, two)
        stacked = pt.stack([pt.cast(number, "float64") for number in (*numbers, growth_rate)])
        sums, _ = WeightedSum()(as_data(self.terms), as_data(self.weights), stacked)
        total = sums[0] + as_data(self.weights.sum()) * constant
        size = pm.Data("pairs_data", np.int64(self.size))
        pm.CustomDist("pairs", total, size, dist=_as_many, logp=_total, observed=size)


def _as_many(total: Any, cases: Any, size: Any) -> Any:
    return pm.Binomial.dist(cases, 1.0, size=size)


def _total(value: Any, total: Any, cases: Any) -> Any:
    return total
