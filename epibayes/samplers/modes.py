"""Finding a posterior's modes and their masses. Nothing here knows a model."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize, special, stats

from epibayes.compiling.density import Density

# Two summits count as one mode unless the density dips by this many nats between them, which is
# about as much as a chain crosses by itself.
_VALLEY = 4.0
_IMPORTANCE_DRAWS, _HEAVY_DRAW = 1500, 0.05
# A line search tries absurd rates, at which one stiff solve costs more than the whole climb.
_LONGEST_STEP = 4.0
# A correlation matrix with an eigenvalue below this is singular, but for rounding.
_SINGULAR = 1e-11


@dataclass(frozen=True)
class Mode:
    """A summit of the density, the normal approximation there, and the log of its mass."""

    position: np.ndarray
    covariance: np.ndarray
    log_density: float
    log_mass: float = 0.0


def find_modes(density: Density, starts: np.ndarray, rng: np.random.Generator) -> list[Mode]:
    """Optimise from each row of `starts`, and return the distinct modes, heaviest first."""
    summits = sorted((_climb(density, start) for start in starts), key=lambda item: -item[1])
    modes: list[Mode] = []
    for position, height in summits:
        if not np.isfinite(height) or any(_joined(density, m, position, height) for m in modes):
            continue
        mode = _polish(density, position)
        if mode and not any(_joined(density, m, mode.position, mode.log_density) for m in modes):
            modes.append(mode)
    if len(modes) == 1:
        return modes
    weighed = [replace(m, log_mass=_log_mass(density, m, modes, rng)) for m in modes]
    return sorted(weighed, key=lambda mode: -mode.log_mass)


def _climb(density: Density, start: np.ndarray) -> tuple[np.ndarray, float]:
    best, top = start, density(start)
    if not np.isfinite(top):
        return start, -np.inf

    def cost(position: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best, top
        if np.max(abs(position - best) - abs(best)) < _LONGEST_STEP:
            value, slope = density.with_gradient(position)
            if value > top:
                best, top = position.copy(), value
            if np.isfinite(value):
                return -value, -slope
        return -top + abs(top) + 1e3, np.zeros_like(position)  # a wall to back away from

    settings = {"maxfun": 600, "maxcor": 20, "ftol": 1e-11, "gtol": 1e-3}
    found = optimize.minimize(cost, start, jac=True, method="L-BFGS-B", options=settings)
    return found.x, density(found.x)


def _curvature(density: Density, position: np.ndarray) -> np.ndarray:
    """Return minus the Hessian, from central differences of the gradient."""
    step = 1e-5
    rows = [
        density.with_gradient(position - offset)[1] - density.with_gradient(position + offset)[1]
        for offset in step * np.eye(len(position))
    ]
    return (np.array(rows) + np.array(rows).T) / (4 * step)


def _polish(density: Density, position: np.ndarray) -> Mode | None:
    """Finish with Newton steps; None if there is no summit, as on a plateau or in a funnel."""
    for _ in range(60):
        height, slope = density.with_gradient(position)
        curvature = _curvature(density, position)
        if not np.isfinite(curvature).all():
            return None
        bends, axes = np.linalg.eigh(curvature)
        covariance = (axes / np.maximum(abs(bends), 1e-4)) @ axes.T
        step = covariance @ slope
        if slope @ step < 1e-3:
            is_summit = bends.min() > 1e-4 and not _is_neck(slope, curvature, covariance)
            return Mode(position, covariance, height) if is_summit else None
        shorter = (position + step / 2**halvings for halvings in range(20))
        better = next((trial for trial in shorter if density(trial) > height), None)
        if better is None:
            return None
        position = better
    return None


def _is_neck(slope: np.ndarray, curvature: np.ndarray, covariance: np.ndarray) -> bool:
    """Tell a funnel's neck, whose largest bend is so great that the small ones are rounding.

    There the density still rises along some coordinate, or the effects are perfectly correlated.
    Neither sign depends on units, since a true mode may also have scales that are far apart.
    """
    sds = np.sqrt(np.diag(covariance))
    is_rising = (slope**2 > 0.01 * np.diag(curvature)).any()
    return is_rising or np.linalg.eigvalsh(covariance / np.outer(sds, sds))[0] < _SINGULAR


def _joined(density: Density, mode: Mode, position: np.ndarray, height: float) -> bool:
    path = np.linspace(mode.position, position, 13)[1:-1]
    return all(density(point) > min(height, mode.log_density) - _VALLEY for point in path)


def nearest(modes: list[Mode], positions: np.ndarray) -> np.ndarray:
    """Return, for each row, the mode that is closest in that mode's own standard deviations."""
    gaps = [positions - mode.position for mode in modes]
    distances = [
        np.sum(gap * np.linalg.solve(mode.covariance, gap.T).T, axis=1)
        for gap, mode in zip(gaps, modes, strict=True)
    ]
    return np.argmin(distances, axis=0)


def _log_mass(density: Density, mode: Mode, modes: list[Mode], rng: np.random.Generator) -> float:
    """Estimate the mass near a mode by importance sampling, with tails wide enough for skew."""
    guide = stats.multivariate_t(np.zeros(len(mode.position)), df=4)
    factor = np.linalg.cholesky(mode.covariance)
    noise = guide.rvs(_IMPORTANCE_DRAWS, random_state=rng).reshape(_IMPORTANCE_DRAWS, -1)
    points = mode.position + noise @ factor.T
    index = next(i for i, other in enumerate(modes) if other is mode)
    own = nearest(modes, points) == index
    points = points[own]
    weights = np.array([density(point) for point in points]) - guide.logpdf(noise[own])
    # One stray draw on the flank of a greater mode would swamp the sum, so climb from heavy ones.
    for at in np.argsort(-weights):
        if not weights[at] > special.logsumexp(weights) + np.log(_HEAVY_DRAW):
            break
        if nearest(modes, _climb(density, points[at])[0][None])[0] != index:
            weights[at] = -np.inf
    # A cap at the mean weight times the root of their number tames a bent ridge's far ends.
    weights = np.minimum(weights, special.logsumexp(weights) - np.log(_IMPORTANCE_DRAWS) / 2)
    return special.logsumexp(weights) - np.log(_IMPORTANCE_DRAWS) + np.log(np.diag(factor)).sum()


def shares(modes: list[Mode]) -> np.ndarray:
    """Return each mode's share of the mass that was found."""
    return special.softmax([mode.log_mass for mode in modes])


def assign_chains(modes: list[Mode], chains: int) -> list[Mode]:
    """Deal chains to modes in proportion to their mass."""
    edges = np.cumsum(shares(modes))
    return [modes[i] for i in np.searchsorted(edges, (np.arange(chains) + 0.5) / chains)]
