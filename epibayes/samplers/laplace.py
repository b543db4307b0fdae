"""The modes of a posterior with many parameters, by Laplace's approximation. It knows no model.

A walk's steps and their sd have no joint mode: the density grows without end as both go to 0. So
the rest is optimised at a fixed sd, and the sd by its density with the rest integrated out.
"""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import optimize

from epibayes.compiling.density import Density
from epibayes.samplers.modes import Mode
from epibayes.samplers.whitening import MOST_PRIOR_SHARE, Walk

_ROUNDS = 25
# No coordinate moves further in one step, since a solve at absurd rates is slow and says nothing.
_LONGEST_STEP = 1.0
# The sd, in the samplers' coordinates, that a direction with no curvature is given
_WIDEST = 3.0
# An optimisation has ended when it has this many nats left to gain.
_CLOSE = 0.02
# A search is given up where a walk strays so far from 0: it has run into rates that are stiff.
_FURTHEST = 7.0
_CROSSINGS = 10


def find_modes(density: Density, starts: np.ndarray, walks: Sequence[Walk]) -> list[Mode]:
    """Optimise from each row of `starts`, and return the distinct modes, heaviest first."""
    modes: list[Mode] = []

    def finish(search: _Search) -> None:
        mode = search.run(modes)
        if mode and not any(_is_at(other, mode.position) for other in modes):
            modes.append(mode)

    searches = [_Search(density, start, walks) for start in starts]
    for search in searches:
        finish(search)
    highest = max(searches, key=lambda search: search.height)
    if highest.has_strayed():  # the counts may truly ask for so long a walk
        highest.furthest = np.inf
        finish(highest)
    return sorted(modes, key=lambda mode: -mode.log_mass)


def as_sampled(modes: Sequence[Mode], positions: np.ndarray) -> tuple[list[Mode], np.ndarray]:
    """Join the modes between which their chains passed often, and give each draw its nearest.

    `positions` are by chain and draw. Distances are in one set of marginal sds, since a draw on a
    bent ridge is far from its own mode by that mode's covariance.
    """
    variances = np.mean([np.diag(mode.covariance) for mode in modes], axis=0)
    distances = [((positions - mode.position) ** 2 / variances).sum(axis=-1) for mode in modes]
    homes, kept = np.argmin(distances, axis=0), dict(enumerate(modes))
    for heavier, lighter in itertools.combinations(range(len(modes)), 2):
        visits = (chain[(chain == heavier) | (chain == lighter)] for chain in homes)
        crossings = [np.count_nonzero(np.diff(own)) for own in visits if len(own)]
        if min(crossings, default=0) >= _CROSSINGS:
            homes[homes == lighter] = heavier
            mass = np.logaddexp(kept[heavier].log_mass, kept.pop(lighter).log_mass)
            kept[heavier] = replace(kept[heavier], log_mass=mass)
    order = sorted(kept, key=lambda index: -kept[index].log_mass)
    return [kept[index] for index in order], np.argmax(homes.reshape(-1, 1) == order, axis=1)


def _is_at(mode: Mode, position: np.ndarray) -> bool:
    """Say whether every coordinate is within one of the mode's sds."""
    return bool(np.all((position - mode.position) ** 2 < np.diag(mode.covariance)))


class Ascent:
    """An optimisation along some `axes`, which times their transpose guess at the covariance."""

    def __init__(self, density: Density, start: np.ndarray, axes: np.ndarray) -> None:
        self.density, self.axes = density, axes.copy()
        self.move(start)

    def move(self, position: np.ndarray) -> None:
        """Go on from elsewhere."""
        self.position = position
        self.height, self.slope = self.density.with_gradient(position)

    def extent(self, step: np.ndarray) -> float:
        """Return the most that a step changes anything."""
        return float(abs(step).max())

    def has_strayed(self) -> bool:
        """Say whether it is of no use to go on."""
        return False

    def ascend(self) -> None:
        """Take BFGS steps, which learn the curvature for far less than measuring it costs."""
        for _ in range(50 + 3 * self.axes.shape[1]):
            pull = self.slope @ self.axes
            if not pull @ pull > _CLOSE / 10 or self.has_strayed():
                return
            length = min(1.0, _LONGEST_STEP / self.extent(self.axes @ pull))
            for _ in range(20):
                trial = self.position + length * self.axes @ pull
                height, slope = self.density.with_gradient(trial)
                if height > self.height + 1e-4 * length * pull @ pull:
                    break
                length /= 3
            else:
                return
            step, change = length * pull, (self.slope - slope) @ self.axes
            self.position, self.height, self.slope = trial, height, slope
            # Powell's damping keeps the curvature positive where the density is not concave.
            square, bend = step @ step, step @ change
            if bend < 0.2 * square:
                change = step + 0.8 * square / (square - bend) * (change - step)
                bend = 0.2 * square
            self.axes += np.outer(self.axes @ step, step / np.sqrt(square * bend) - change / bend)


class _Search(Ascent):
    """The search for one mode. Its axes leave out the walks' scales."""

    def __init__(self, density: Density, start: np.ndarray, walks: Sequence[Walk]) -> None:
        self.walks, self.furthest = walks, _FURTHEST
        self.free = np.setdiff1d(np.arange(len(start)), [walk.scale for walk in walks])
        super().__init__(density, start, 0.01 * np.eye(len(start))[:, self.free])

    def _reach(self, point: np.ndarray) -> float:
        heights = (float(abs(point[walk.steps].cumsum()).max()) for walk in self.walks)
        return max(heights, default=0.0)

    def extent(self, step: np.ndarray) -> float:
        """Count the change in a walk's height too."""
        return max(super().extent(step), self._reach(step))

    def has_strayed(self) -> bool:
        """Say whether a walk has gone too far."""
        return self._reach(self.position) > self.furthest

    def run(self, known: Sequence[Mode]) -> Mode | None:
        """Return the mode; None if the search strays, or comes to one that is known.

        One that does not settle gives the point that it reached, lest a lesser mode stand alone.
        """
        for rounds_left in reversed(range(_ROUNDS)):
            if not np.isfinite(self.height):
                break
            self.ascend()
            if self.has_strayed() or any(_is_at(mode, self.position) for mode in known):
                break
            self._measure()
            left = np.sum((self.slope @ self.axes) ** 2) / 2
            moves = np.reshape([self._best_scale(walk) for walk in self.walks], (-1, 2))
            if not rounds_left or (left < _CLOSE and all(abs(moves[:, 0]) < 0.25 * moves[:, 1])):
                return self._mode(moves[:, 1])
            moved = self.position.copy()
            moved[[walk.scale for walk in self.walks]] += moves[:, 0]
            self.move(moved)
        return None

    def _measure(self) -> None:
        """Take the curvature from differences along the axes, on which it is well conditioned."""
        step = 1e-3
        slopes = [self.density.with_gradient(self.position + step * a)[1] for a in self.axes.T]
        curvature = (self.slope - np.array(slopes)) @ self.axes / step
        if not np.isfinite(curvature).all():  # at an edge of what can be solved
            return
        bends, turn = np.linalg.eigh((curvature + curvature.T) / 2)
        axes = self.axes @ turn
        self.axes = axes / np.sqrt(np.maximum(abs(bends), (axes**2).sum(axis=0) / _WIDEST**2))

    def _best_scale(self, walk: Walk) -> tuple[float, float]:
        """Return how far a walk's scale should move, and its posterior sd."""
        usual = self.position[walk.scale]
        turn, sds, _ = np.linalg.svd(self.axes[walk.steps] / walk.sd(usual), full_matrices=False)
        shares = np.minimum(sds**2, MOST_PRIOR_SHARE)
        squares = (turn.T @ self.position[walk.steps] / walk.sd(usual)) ** 2

        def cost(move: float) -> float:
            trial = self.position.copy()
            trial[walk.scale] += move
            more = (walk.sd(usual) / walk.sd(usual + move)) ** 2 - 1
            gains = more**2 * shares * squares / (1 + more * shares) - np.log1p(more * shares)
            return -self.density(trial) - gains.sum() / 2

        reach = (-_LONGEST_STEP, _LONGEST_STEP)
        best = optimize.minimize_scalar(cost, bounds=reach, options={"xatol": 0.01})
        bend = (cost(best.x - 0.3) + cost(best.x + 0.3) - 2 * best.fun) / 0.3**2
        return best.x, bend**-0.5 if 1 < bend < np.inf else 1.0

    def _mode(self, scale_sds: np.ndarray) -> Mode:
        covariance, scales = self.axes @ self.axes.T, [walk.scale for walk in self.walks]
        covariance[scales, scales] = scale_sds**2
        volume = np.linalg.slogdet(self.axes[self.free])[1] + np.log(scale_sds).sum()
        return Mode(self.position, covariance, self.height, self.height + volume)
