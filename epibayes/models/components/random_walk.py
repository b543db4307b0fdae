"""A smooth random walk over days, such as that of log Rt."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import signal

from epibayes.compiling.graphs import as_data
from epibayes.dynamics.band import repeated
from epibayes.models.parameters import declare_normals


@dataclass(frozen=True)
class RandomWalk:
    """A walk from 0 on day 0 to the day `last`, with a step every `knot_days`, in each region.

    Its tensors are flat: they hold one region's values, then the next one's.
    """

    last: int
    knot_days: int
    regions: int = 1

    @property
    def steps(self) -> int:
        """How many steps each region takes."""
        return math.ceil(self.last / self.knot_days)

    @property
    def step_scale(self) -> float:
        """The sd of a step at which a week's steps have an sd of 1."""
        return math.sqrt(self.knot_days / 7)

    def declare(self, name: str, sd: Any, coordinates: Any = None) -> Any:
        """Add the steps to the current model. `sd` is that of the change over a week.

        `coordinates` takes their distribution and one step's sd, and gives them a transform.
        """
        step_sd = sd * as_data(self.step_scale)
        transformed = coordinates and (lambda steps: coordinates(steps, step_sd))
        return declare_normals(name, self.steps * self.regions, step_sd, transformed)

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
        kept, daily_sd = damping ** (1 / 7), sd.reshape(-1, *[1] * now.ndim) / math.sqrt(7)
        shocks = signal.lfilter([1], [1, -kept], rng.standard_normal((*now.shape, days)) * daily_sd)
        return shocks - now[..., None] * (1 - kept ** np.arange(1, days + 1))
