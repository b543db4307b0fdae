"""A part of a delay whose parameters have priors."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

from epibayes.dynamics.delays.parts import FAMILIES, Part, of_family
from epibayes.dynamics.priors import Prior
from epibayes.errors import OptionError, check_choice, check_number

_PRIOR_POINTS = 1024


class UncertainPart(NamedTuple):
    """A family with two named parameters, of which one or both have a prior.

    `correlation` is that of their logs, where both priors are log-normal.
    """

    family: str
    names: tuple[str, ...]
    values: tuple[Prior | float, ...]
    correlation: float = 0.0

    @property
    def priors(self) -> dict[str, Prior]:
        """The parameters that have a prior."""
        return {n: v for n, v in zip(self.names, self.values, strict=True) if isinstance(v, Prior)}

    @property
    def central(self) -> Part:
        """The known part that has each parameter at the median of its prior."""
        medians = {n: float(prior.quantile(0.5, least(n))) for n, prior in self.priors.items()}
        return of_family(self.family, dict(zip(self.names, self.values, strict=True)) | medians)

    def at_scores(self, scores: np.ndarray) -> list[np.ndarray]:
        """Turn independent standard normals, a row for each of `priors`, into their values."""
        if rho := self.correlation:
            scores = np.array([scores[0], rho * scores[0] + math.sqrt(1 - rho**2) * scores[1]])
        pairs = zip(self.priors.items(), special.ndtr(scores), strict=True)
        return [prior.quantile(levels, least(name)) for (name, prior), levels in pairs]

    def written(self, digits: str) -> str:
        """Write the part, with its numbers in the format `digits`."""

        def text(value: Prior | float) -> str:
            if not isinstance(value, Prior):
                return format(value, digits)
            return f"{value.family}({', '.join(f'{n}={text(v)}' for n, v in value.items)})"

        named = [*zip(self.names, self.values, strict=True)]
        named += [("correlation", self.correlation)] * bool(self.correlation)
        return f"{self.family}({', '.join(f'{name}={text(value)}' for name, value in named)})"


def least(name: str) -> float:
    """Return the bound at which the prior of a delay's parameter is truncated."""
    return -math.inf if name == "mu" else 0.0


def with_priors(family: Any, arguments: Mapping[str, Any]) -> UncertainPart:
    """Check a family's arguments, some of which are priors."""
    check_choice("delay family", family, FAMILIES)
    given = dict(arguments)
    rho = check_number("correlation of a delay", given.pop("correlation", 0.0), -0.9999, 0.9999)
    for name, value in given.items():
        if isinstance(value, Prior):
            value.check_possible(f"{name} of a {family} delay", least(name), math.inf)
        else:
            given[name] = check_number(f"{name} of a {family} delay", value)
    plain = (isinstance(v, Prior) and set(v.arguments) == {"mu", "sigma"} for v in given.values())
    if rho and not (all(plain) and {value.family for value in given.values()} == {"LogNormal"}):
        raise OptionError("A delay's correlation needs two LogNormal priors with no bounds.")
    names = tuple(sorted(given, key=lambda name: name not in ("mean", "mu", "shape")))
    part = UncertainPart(family, names, tuple(given[name] for name in names), rho)
    _ = part.central  # which checks the names and the numbers
    return part


def prior_values(parts: Sequence[UncertainPart]) -> np.ndarray:
    """Return values that cover the priors evenly, with a column for each, the same every time."""
    sizes = [len(part.priors) for part in parts]
    levels = stats.qmc.Sobol(sum(sizes), scramble=False).random(_PRIOR_POINTS)
    scores = np.split(special.ndtri(levels.T + 0.5 / _PRIOR_POINTS), np.cumsum(sizes)[:-1])
    pairs = zip(parts, scores, strict=True)
    return np.column_stack([column for part, own in pairs for column in part.at_scores(own)])
