"""A smooth random walk over days, such as that of log Rt."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from epibayes.compiling.graphs import as_data
from epibayes.dynamics.band import repeated
from epibayes.models.parameters import declare_normals

# The log of the local scale is a stationary process with an sd of 1, whose correlation falls by a
# factor of e in _SCALE_MEMORY days. It has one term for every _SCALE_DAYS.
_SCALE_MEMORY, _SCALE_DAYS = 60, 21


@dataclass(frozen=True)
class RandomWalk:
    """A walk from 0 on day 0 to the day `last`, with a step every `knot_days`, in each region.

    Its tensors are flat: they hold one region's values, then the next one's. With `local_scale`
    the steps' sd changes over time, so that one wild stretch does not set that of the rest. It
    changes `slowness` times more slowly than usual, for counts that show only slow changes.
    """

    last: int
    knot_days: int
    regions: int = 1
    local_scale: bool = False
    slowness: float = 1

    @property
    def steps(self) -> int:
        """How many steps each region takes."""
        return math.ceil(self.last / self.knot_days)

    @property
    def step_scale(self) -> float:
        """The sd of a step at which a week's steps have an sd of 1."""
        return math.sqrt(self.knot_days / 7)

    @property
    def scale_basis(self) -> np.ndarray:
        """The map from standard normals to the log of one region's local scale at each step.

        Its columns are cosines, weighted by that process's spectrum. There is no constant among
        them, which would trade off against the walk's own sd.
        """
        days = self.last / self.slowness
        waves = np.pi * np.arange(1, 1 + self.local_scale * math.ceil(days / _SCALE_DAYS))
        memory = _SCALE_MEMORY / days
        weights = np.sqrt(4 * memory / (1 + (waves * memory) ** 2))
        return weights * np.cos(np.outer((np.arange(self.steps) + 0.5) / self.steps, waves))

    @property
    def scale_offset(self) -> np.ndarray:
        """What is added to that log, so that the scale's mean square under the prior is 1."""
        return -(self.scale_basis**2).sum(axis=1)

    def declare(self, name: str, sd: Any, coordinates: Any = None) -> Any:
        """Add the steps to the current model. `sd` is that of the change over a week.

        `coordinates` takes their distribution and their sd, and gives them a transform.
        """
        if self.local_scale:
            declare_normals(f"{name}_scales", self.scale_basis.shape[1] * self.regions, 1.0)
        step_sd = self.local_sd(pm.modelcontext(None), name, sd) * as_data(self.step_scale)
        transformed = coordinates and (lambda steps: coordinates(steps, step_sd))
        return declare_normals(name, self.steps * self.regions, step_sd, transformed)

    def local_sd(self, model: pm.Model, name: str, sd: Any) -> Any:
        """Return the sd over a week at each step. Under the prior its root mean square is `sd`."""
        if not self.local_scale:
            return sd
        basis = self.scale_basis
        logs = repeated(basis, 0, basis.shape[1], self.regions) @ model[f"{name}_scales"]
        return sd * pt.exp(logs + as_data(np.tile(self.scale_offset, self.regions)))

    def path(self, steps: Any, days: np.ndarray) -> Any:
        """Return the walk on some days from 0 to `last`.

        The knots' heights are the running sums of the steps, after two that are 0. Quadratic
        B-splines join them, so the walk leaves 0 with no kink.
        """
        knot, rest = np.divmod(days, self.knot_days)
        u, knots = rest / self.knot_days, self.steps + 2
        spline = np.stack([(1 - u) ** 2 / 2, 0.5 + u * (1 - u), u**2 / 2], axis=1)
        heights = repeated(np.tri(knots, self.steps, -2), 0, self.steps, self.regions) @ steps
        return repeated(spline, knot, knots, self.regions) @ heights

    @staticmethod
    def ahead(now: np.ndarray, sd: np.ndarray, days: int, damping: float, rng: Any) -> np.ndarray:
        """Draw its change from `now` over some days to come, on a new last axis.

        It keeps the share `damping` of its distance from 0 from one week to the next. `now` and
        `sd` have a row a draw.
        """
        sd = sd.reshape(*sd.shape, *[1] * (now.ndim + 1 - sd.ndim)) / math.sqrt(7)
        return damped(now, rng.standard_normal((*now.shape, days)) * sd, damping) - now[..., None]


def damped(start: np.ndarray, changes: np.ndarray, damping: Any) -> np.ndarray:
    """Add up daily changes, on the last axis, keeping the share `damping` from week to week."""
    path, kept = np.empty(changes.shape), damping ** (1 / 7)
    for day in range(changes.shape[-1]):
        start = path[..., day] = kept * start + changes[..., day]
    return path
