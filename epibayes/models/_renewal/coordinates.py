"""Coordinates in which the renewal model's posterior is nearly a standard normal.

Counts depend on the double sum of the walk's steps, so the posterior of the steps is a needle,
whose width changes with ``walk_sd``. In a linearised model the steps are normal given the scales
and effects, and the first R is normal given the steps. Samplers move in the standard scores of
those normals, which also removes the ridge between the first R and the walk. What the linear model
gets wrong adds up to an error in the level, so the coordinate of ``initial_infections`` is the
level of the counts that the true recursion gives.

All are PyMC transforms with their Jacobians: a poor rough fit slows the sampler and leaves the
posterior as it is.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt

from epibayes.compiling.graphs import as_data
from epibayes.dynamics.band import Band, blocks, picking
from epibayes.models._renewal.design import Design
from epibayes.models._renewal.rough_fit import Conditional, RoughFit, is_logged
from epibayes.models.components.reporting import observed_totals
from epibayes.models.parameters import Parameter
from epibayes.models.transforms.scores import LoggedRV, scored


class RenewalCoordinates:
    """The rough fit of every region, and the coordinates that follow from it."""

    def __init__(self, design: Design, parameters: Mapping[str, Parameter]) -> None:
        self._design = design
        with np.errstate(all="ignore"):
            regions = map(design.of_region, range(design.regions))
            self.fits = [RoughFit(region, parameters).run() for region in regions]

    def _joined(self, attribute: str) -> Any:
        return as_data(np.hstack([getattr(fit, attribute) for fit in self.fits]))

    def _linear(self, parts: Sequence[Conditional], value: Mapping[str, Any]) -> tuple[Any, Any]:
        """Return the regions' linear functions at `value`, and their precisions."""
        total = as_data(np.hstack([part.base for part in parts]))
        for name in parts[0].leans:
            working = pt.log(value[name]) if is_logged(name) else value[name]
            leans = blocks(np.array([part.leans[name] for part in parts]))
            total -= leans @ working if working.ndim else as_data(leans.weights[:, 0]) * working
        return total, as_data(np.hstack([part.precision for part in parts]))

    def _trust(self, value: Mapping[str, Any]) -> Any:
        """Return each region's information, relative to that at the rough fit's k."""
        trust = 0.0
        for i, source in enumerate(self._design.sources):
            share, poisson, extra = np.array([fit.noise[i] for fit in self.fits]).T
            k = value[f"k{source.suffix}"]
            trust += as_data(share * (poisson + extra)) / (as_data(poisson) + 1 / k)
        return trust

    def walk(self, steps: Any, step_sd: Any, value: Mapping[str, Any]) -> Any:
        """Return `steps`, a vector of normals with the sd `step_sd`, in standard scores."""
        design, axes = self._design, np.array([fit.axes for fit in self.fits])
        pull, precision = self._linear([fit.walk for fit in self.fits], value)
        trust = picking(np.repeat(np.arange(design.regions), design.walk.steps)) @ self._trust(
            value
        )
        squares = axes.transpose(0, 2, 1) ** 2
        if step_sd.ndim:
            prior = blocks(squares) @ step_sd**-2
        else:
            prior = as_data(squares.sum(axis=2).ravel()) / step_sd**2
        return scored(steps, trust * pull, trust * precision + prior, axes)

    def initial_r(self, variable: Any, value: Mapping[str, Any]) -> Any:
        """Return ``initial_R``, given the walk, in standard scores."""
        parts = [fit.initial_r for fit in self.fits if fit.initial_r]
        centre, precision = self._linear(parts, value)
        normal = [centre, 1 / pt.sqrt(self._trust(value) * precision)]
        return LoggedRV.of(variable, *(g if variable.ndim else g[0] for g in normal))

    def weekdays(self, contrasts: Any, name: str) -> Any:
        """Return weekday contrasts about their rough fit.

        From 0, a chain could settle for calling every nearly empty Sunday a stray report.
        """
        centre, variance = np.hstack([fit.weekdays[name] for fit in self.fits])
        pull, precision = as_data(centre / variance), as_data(1 / variance)
        return scored(contrasts, pull, precision, np.ones((len(centre), 1, 1)))

    def effect_scores(self, scores: Any, mean: Any, sd: Any) -> Any:
        """Return the regions' standard normal `scores`, whose effects are ``mean + sd * scores``.

        The coordinates are centred where a region's counts say much, and not where they say little.
        """
        precision = self._joined("effect_precision")
        pull = sd * (self._joined("effect_pull") - precision * mean)
        size = self._design.regions * len(self._design.regressors.names)
        return scored(scores, pull, 1 + precision * sd**2, np.ones((size, 1, 1)))

    def level_shift(self, log_r: Any, value: Mapping[str, Any]) -> Any:
        """Return the shift of each region's ``initial_infections``, given everything else."""
        design, log_level = self._design, self._joined("log_level")
        sums = [self._level_sum(i) for i in range(len(design.sources))]
        # Counts are in proportion to the level unless susceptibles run short. Then it takes a
        # second Newton step to find the level that suits them.
        for _ in range(1 + np.isfinite(design.population).any()):
            course = design.course(log_r, {**value, "initial_infections": pt.exp(log_level)})
            means = design.expected(course, value)
            total = pt.add(1e-100, *(band @ mean for band, mean in zip(sums, means, strict=True)))
            log_level -= self._joined("level_gain") * pt.log(total)
        return -log_level

    def _level_sum(self, position: int) -> Band:
        """Return the map from a source's expected counts to their part in each region's level."""
        counts = self._design.sources[position].counts
        totals, _, _ = observed_totals(counts)
        weights = np.hstack([fit.level_weights[position] for fit in self.fits])
        rows, columns = np.nonzero(totals.weights)
        summed = np.bincount(totals.starts[rows] + columns, weights[rows], sum(map(len, counts)))
        return blocks(summed.reshape(len(counts), 1, -1))
