"""Delays in whole days. Lag 0 is the same day."""

import ast
import functools
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import optimize, special

from epibayes.dynamics.delays.estimates import is_fit, of_estimate
from epibayes.dynamics.delays.parts import (
    FAMILIES,
    PRESETS,
    Part,
    discretised,
    of_family,
    of_masses,
    trimmed,
    written,
)
from epibayes.dynamics.delays.uncertain import UncertainPart, prior_values, with_priors
from epibayes.dynamics.priors import Prior, parse_call
from epibayes.errors import OptionError, unknown


@dataclass(frozen=True, init=False)
class Delay:
    """The days from one event to another, such as from infection to death.

    Lag 0 is the same day. Delays that follow one another are added with ``+``.

    Parameters
    ----------
    kind : str, sequence or number
        One of

        - a family: ``"LogNormal"``, ``"Gamma"`` or ``"Weibull"``;
        - a preset: ``"covid_incubation"``, ``"covid_onset_to_death"`` or
          ``"covid_generation_interval"``;
        - the probabilities of lags 0, 1, 2, ..., or a Series of them indexed by lag;
        - a fixed number of days;
        - text that adds any of these: ``"covid_incubation + Gamma(mean=3, sd=2)"``;
        - the fit that `estimate_delay` returns. The delay is then uncertain, with a bivariate
          normal distribution on the logs of its mean and sd that matches the posterior.
    **arguments : float or Prior
        For a family, ``mean`` and ``sd`` in days, or its own parameters: ``mu`` and ``sigma`` of
        the log; a gamma's ``shape`` and ``rate`` (or ``scale``); a Weibull's ``shape`` and
        ``scale``. A `Prior` in place of either makes the delay uncertain; in text, write
        ``"Gamma(mean=Normal(5, 1), sd=2)"``. Two LogNormal priors may have a ``correlation``,
        which is that of their logs.

    Examples
    --------
    >>> round((Delay("covid_incubation") + Delay("covid_onset_to_death")).mean, 1)
    24.3
    >>> Delay("Gamma", mean=Prior("Normal", 5, 0.5), sd=2)
    Delay('Gamma(mean=Normal(mu=5, sigma=0.5), sd=2)')
    """

    parts: tuple[Part | UncertainPart, ...] = field(init=False)

    def __init__(self, kind: Any, **arguments: Any) -> None:
        parts: list[Part | UncertainPart]
        if arguments or (isinstance(kind, str) and kind in FAMILIES):
            parts = [_family(kind, arguments)]
        elif isinstance(kind, Delay):
            parts = list(kind.parts)
        elif isinstance(kind, str):
            parts = _parse(kind)
        elif is_fit(kind):
            parts = [of_estimate(kind)]
        else:
            parts = [of_masses(kind)]
        object.__setattr__(self, "parts", tuple(parts))

    def __add__(self, other: Any) -> "Delay":
        return self._of(self.parts + Delay(other).parts)

    def _of(self, parts: Iterable[Part | UncertainPart]) -> "Delay":
        other = Delay(self)
        object.__setattr__(other, "parts", tuple(parts))
        return other

    @property
    def uncertain_parts(self) -> list[UncertainPart]:
        """The parts that have a prior."""
        return [part for part in self.parts if isinstance(part, UncertainPart)]

    @property
    def is_uncertain(self) -> bool:
        """Whether any of its parameters has a prior."""
        return bool(self.uncertain_parts)

    @property
    def known(self) -> "Delay":
        """The sum of the parts that have no prior; 0 days if there are none."""
        return self._of([part for part in self.parts if isinstance(part, Part)] or [of_masses(0)])

    @property
    def central(self) -> "Delay":
        """The known delay that has each parameter at the median of its prior."""
        return self._of(part if isinstance(part, Part) else part.central for part in self.parts)

    @property
    def pmf(self) -> np.ndarray:
        """The probability of each lag from 0. An uncertain delay has none; see `central`.

        A continuous delay starts at a time that is uniform within its day, which keeps its mean.
        """
        if self.is_uncertain:
            raise OptionError(
                f"The delay {self} is uncertain, so it has no single set of probabilities. Its "
                "attribute `central` is the known delay at the medians of its priors."
            )
        return functools.reduce(np.convolve, map(discretised, self.parts), np.ones(1))

    @property
    def mean(self) -> float:
        """The mean lag, in days; for an uncertain delay, that of `central`."""
        pmf = self.central.pmf
        return float(pmf @ np.arange(len(pmf)))

    @property
    def sd(self) -> float:
        """The standard deviation of the lag, in days; for an uncertain delay, that of `central`."""
        pmf = self.central.pmf
        return math.sqrt(pmf @ (np.arange(len(pmf)) - self.mean) ** 2)

    @property
    def sources(self) -> list[str]:
        """The papers behind the presets in this delay."""
        return [source for part, source in PRESETS.values() if part in self.parts]

    def plot(self, ax: Any = None) -> Any:
        """Draw the probability of each lag, on `ax` or a new figure, and return the figure.

        For an uncertain delay the bars are those of `central`, with 95% prior intervals.
        """
        import matplotlib.pyplot as plt

        ax = ax or plt.subplots(figsize=(6, 2.8), layout="constrained")[1]
        pmf = trimmed(self.central.pmf, 1e-3)
        label = f"mean {self.mean:.1f}, sd {self.sd:.1f} days"
        ax.bar(np.arange(len(pmf)), pmf, width=0.85, alpha=0.7, label=label)
        if self.is_uncertain:
            from epibayes.dynamics.delays.probabilities import Lags  # which imports PyTensor

            rows = Lags.of(self, 1e-6).at(prior_values(self.uncertain_parts))[:, : len(pmf)]
            low, high = np.quantile(rows, [0.025, 0.975], axis=0)
            ax.vlines(np.arange(len(low)), low, high, "0.2", lw=1, label="95% prior interval")
        ax.set(xlabel="lag in days (0 is the same day)", ylabel="probability")
        ax.spines[["top", "right"]].set_visible(False)
        ax.legend(frameon=False)
        return ax.figure

    def to_text(self) -> str:
        """Write the delay as text that `Delay` reads back exactly."""
        return " + ".join(_written(part, "") for part in self.parts)

    def __str__(self) -> str:
        return " + ".join(_written(part, ".4g") for part in self.parts)

    def __repr__(self) -> str:
        return f"Delay({str(self)!r})"


def _written(part: Part | UncertainPart, digits: str) -> str:
    return written(part, digits) if isinstance(part, Part) else part.written(digits)


def _family(family: Any, arguments: Mapping[str, Any]) -> Part | UncertainPart:
    """Read a family's arguments, of which any may be a prior or the text of one."""
    given = dict(arguments)
    for name, value in arguments.items():
        if isinstance(value, str) and "(" in value:
            kind, positional, named = parse_call(value)
            given[name] = Prior(kind, *positional, **named)
    has_priors = any(isinstance(value, Prior) for value in given.values())
    return with_priors(family, given) if has_priors else of_family(family, given)


def _parse(text: str) -> list[Part | UncertainPart]:
    """Read a sum of presets, families, lists and numbers, evaluating nothing."""

    def parts(node: ast.expr) -> list[Part | UncertainPart]:
        match node:
            case ast.BinOp(left=left, op=ast.Add(), right=right):
                return parts(left) + parts(right)
            case ast.Name(id=name) if name in PRESETS:
                return [PRESETS[name][0]]
            case ast.Name(id=name):
                raise unknown("delay", name, [*PRESETS, *(f"{f}(mean=, sd=)" for f in FAMILIES)])
            case ast.Call(func=ast.Name(id=name), args=positional, keywords=named):
                given = {} if positional else {str(k.arg): argument(k.value) for k in named}
                return [_family(name, given)]
            case ast.List(elts=items) | ast.Tuple(elts=items):
                return [of_masses([number(item) for item in items])]
        return [of_masses(number(node))]

    def argument(node: ast.expr) -> float | str:
        return ast.unparse(node) if isinstance(node, ast.Call) else number(node)

    def number(node: ast.expr) -> float:
        return float(ast.unparse(node))

    try:
        return parts(ast.parse(text.strip()[:100_000], mode="eval").body)
    except OptionError:
        raise
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise OptionError(
            f"Cannot read {text!r:.80} as a delay. Write, say, Gamma(mean=5, sd=2), "
            "[0, 0.4, 0.6] or covid_incubation + 2."
        ) from None


def as_delay(value: Any, option: str, *, uncertain: bool = False) -> Delay:
    """Return `value` as a `Delay`, which has priors only if `uncertain`. Errors name the option."""
    try:
        if isinstance(value, Mapping) and "family" in value:
            delay = Delay(value["family"], **{k: v for k, v in value.items() if k != "family"})
        else:
            delay = Delay(value)
    except OptionError as error:
        raise OptionError(f"{option}: {error}") from None
    if delay.is_uncertain and not uncertain:
        raise OptionError(
            f"{option} must be a known delay here, but {delay} is uncertain. Only "
            "generation_interval and delay of renewal and death_deconvolution carry that "
            f"uncertainty. To leave it out, give its central value, {delay.central}."
        )
    return delay


def generation_weights(delay: Delay) -> np.ndarray:
    """Return a generation interval's probabilities, with none at lag 0.

    Given probabilities with mass at lag 0 are refused. What a continuous family puts there moves
    to lag 1, and the whole is then tilted to get its mean back.
    """
    pmf = trimmed(delay.pmf, 1e-5)
    if pmf[0] == 0:
        return pmf
    if all(part.family == "mass" for part in delay.parts) or pmf[0] > 0.2 or delay.mean < 1.1:
        raise OptionError(
            f"generation_interval puts {pmf[0]:.3g} at lag 0, the day of infection itself, where "
            "the renewal equation can have nothing. Give probabilities that begin with 0; if "
            "yours begin at lag 1, put a 0 in front."
        )
    lags = np.arange(1, len(pmf))
    logs = np.log(np.append(pmf[0] + pmf[1], pmf[2:]) + 1e-300)
    tilt = optimize.brentq(lambda t: special.softmax(logs + t * lags) @ lags - delay.mean, -50, 1)
    return np.append(0.0, special.softmax(logs + tilt * lags))
