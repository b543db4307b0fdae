"""The probabilities of an uncertain delay's lags, as a function of its parameters."""

import functools
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from epibayes.compiling.graphs import as_data
from epibayes.dynamics.delays import kernel
from epibayes.dynamics.delays.parts import MOST_DAYS
from epibayes.dynamics.delays.uncertain import UncertainPart, prior_values
from epibayes.dynamics.priors import Prior
from epibayes.errors import OptionError

if TYPE_CHECKING:
    from epibayes.dynamics.delays.delay import Delay

_FAMILIES = {"LogNormal": kernel.LOGNORMAL, "Gamma": kernel.GAMMA, "Weibull": kernel.WEIBULL}
# The most that any of a thousand values from the priors has beyond the longest lag
_MOST_LOST = 1e-3


class Lags(NamedTuple):
    """The arguments of the kernel, but for the parameters that have priors."""

    table: np.ndarray
    known: np.ndarray
    tail: float
    is_generation: int

    @staticmethod
    @functools.lru_cache(maxsize=32)
    def of(delay: "Delay", tail: float, is_generation: bool = False) -> "Lags":
        """Choose the longest lag. Each draw leaves off a `tail` of its own, as `trimmed` does."""
        parts, known = delay.uncertain_parts, delay.known.pmf
        table, values = np.array([_row(part) for part in parts]), prior_values(parts)
        for room in (125, 500, 2 * MOST_DAYS):
            padded = np.pad(known, (0, room))
            rows = Lags(table, padded, tail, 0).at(values)
            beyond = np.cumsum(rows[:, ::-1], axis=1)[:, ::-1]
            # Up to `tail` in 19 draws of 20, and a little more in the rest
            needed = (np.quantile(beyond, 0.95, axis=0) > 0) | ~(beyond.max(axis=0) < _MOST_LOST)
            if (length := max(int(needed.sum()), 2)) <= len(known) + room // 2:
                return Lags(table, padded[:length], tail, int(is_generation))
        raise OptionError(
            f"The priors of the delay {delay} allow lags beyond {MOST_DAYS:,} days. Narrow them, "
            "or give them bounds, as in Normal(5, 2, lower=2, upper=10)."
        )

    def at(self, values: np.ndarray) -> np.ndarray:
        """Return a row of probabilities for each row of parameters."""
        run = kernel.LagProbabilities.kernel
        return np.array([run(row, *self)[0] for row in values])

    def graph(self, values: Any) -> Any:
        """Return the probabilities as a tensor, from a vector of the parameters."""
        return kernel.LagProbabilities()(values, *map(as_data, self))


def _row(part: UncertainPart) -> list[float]:
    form = kernel.MOMENTS if "mean" in part.names else kernel.OWN
    if part.family == "Gamma" and "scale" in part.names:
        form = kernel.SHAPE_AND_SCALE
    values = (np.nan if isinstance(value, Prior) else value for value in part.values)
    return [_FAMILIES[part.family], form, *values]
