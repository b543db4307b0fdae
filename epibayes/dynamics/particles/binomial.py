"""Exact binomial draws for a block of particles.

Means below 10 invert the distribution function. The rest take the transformed rejection of
Hörmann, "The generation of binomial random variates" (BTRS). Each part of it is one branch-free
loop over the draws that still need that part.
"""

import math

import numpy as np

from epibayes.compiling.kernels import inlined
from epibayes.dynamics.particles.vector_math import exp, log, log1p, padded, stage, uniforms

# The rows of `work`, which describe the unsettled draws. A height of 0 marks one as accepted.
_TRIALS, _CHANCE, _DRAW, _HEIGHT, _MASS = range(5)
WORK_ROWS = 5
_LEAST_MEAN_TO_REJECT = 10.0
_FIRST_TAILS = tuple(
    math.lgamma(z) - (z - 0.5) * math.log(z) + z - 0.5 * math.log(2 * math.pi) for z in (1, 2, 3, 4)
)


@inlined
def _stirling_series(inverse: float) -> float:
    """Return what Stirling's formula leaves out of log Γ(z), given 1/z, for a z of 5 or more."""
    w = inverse * inverse
    return inverse * (1 / 12 - w * (1 / 360 - w * (1 / 1260 - w * (1 / 1680 - w * (1 / 1188)))))


@inlined
def _stirling_tail(z: float, inverse: float) -> float:
    """Do the same for any whole z."""
    tail = _stirling_series(inverse)
    tail = _FIRST_TAILS[3] if z == 4 else tail
    tail = _FIRST_TAILS[2] if z < 3.5 else tail
    tail = _FIRST_TAILS[1] if z < 2.5 else tail
    return _FIRST_TAILS[0] if z < 1.5 else tail


@stage
def _invert(
    out: np.ndarray, count: int, stream: np.ndarray, work: np.ndarray, places: np.ndarray
) -> None:
    """Count how many of the masses, from 0 upwards, fit inside a uniform draw."""
    trials, odds, draw = work[_TRIALS], work[_CHANCE], work[_DRAW]
    left, mass, lanes = work[_HEIGHT], work[_MASS], padded(count)
    uniforms(stream, left, lanes)
    for i in range(count, lanes):
        trials[i], odds[i] = 0, 0
    for i in range(lanes):
        p = odds[i]
        mass[i], odds[i], draw[i] = exp(trials[i] * log1p(-p)), p / (1 - p), 0
    k, going = 0.0, count
    while going:
        going, over_next = 0, 1 / (k + 1)
        for i in range(lanes):
            left[i] = rest = left[i] - mass[i]
            following = mass[i] * (trials[i] - k) * odds[i] * over_next
            # Rounding can leave a sliver of the uniform over when the masses run out.
            passed = (rest > 0) & (following > 1e-30)
            mass[i] = following * passed
            draw[i] += passed
            going += passed
        k += 1
    for i in range(count):
        out[places[i]] = draw[i]


@stage
def _propose(count: int, stream: np.ndarray, work: np.ndarray) -> None:
    """Draw a point under the hat, and accept it at once if it lies in the box under the masses."""
    trials, chance, draw, height = work[_TRIALS], work[_CHANCE], work[_DRAW], work[_HEIGHT]
    uniforms(stream, draw, count)
    uniforms(stream, height, count)
    for i in range(count):
        n, p, u, v = trials[i], chance[i], draw[i] - 0.5, height[i]
        sd = np.sqrt(n * p * (1 - p))
        b = 1.15 + 2.53 * sd
        a = -0.0873 + 0.0248 * b + 0.01 * p
        edge = 0.5 - abs(u)
        over_b, over_edge = 1 / b, 1 / edge
        draw[i] = np.floor((2 * a * over_edge + b) * u + n * p + 0.5)
        reached = v * (2.83 + 5.1 * over_b) * sd / (a * over_edge * over_edge + b)
        height[i] = reached * (1.0 - ((edge >= 0.07) & (v <= 0.92 - 4.2 * over_b)))


@stage
def _test(count: int, work: np.ndarray) -> None:
    """Accept the points that lie below their own mass, relative to that of the mode."""
    trials, chance, draw, height = work[_TRIALS], work[_CHANCE], work[_DRAW], work[_HEIGHT]
    for i in range(count):
        n, p, k = trials[i], chance[i], draw[i]
        mode, odds = np.floor((n + 1) * p), p / (1 - p)
        # Division is the slow step, so one serves all four of the factorials' arguments.
        a, b, c, d = mode + 1, n - mode + 1, k + 1, n - k + 1
        over_all = 1 / (a * b * (c * d))
        over_ab, over_cd = over_all * (c * d), over_all * (a * b)
        over_a, over_b, over_c, over_d = b * over_ab, a * over_ab, d * over_cd, c * over_cd
        log_mass = (
            (n + 1) * log1p((k - mode) * over_d)
            + (k + 0.5) * log(odds * d * over_c)
            - (mode + 0.5) * log(odds * b * over_a)
            + (_stirling_series(over_a) + _stirling_series(over_b))
            - (_stirling_tail(c, over_c) + _stirling_tail(d, over_d))
        )
        height[i] = 1.0 - ((log(height[i]) <= log_mass) & (k >= 0) & (k <= n))


@stage
def _settle(out: np.ndarray, count: int, work: np.ndarray, places: np.ndarray) -> np.int64:
    """Write out the draws, close ranks over those accepted, and return how many are left."""
    trials, chance, draw, height = work[_TRIALS], work[_CHANCE], work[_DRAW], work[_HEIGHT]
    left = np.uint64(0)
    for i in range(count):
        n, p, k, h, place = trials[i], chance[i], draw[i], height[i], places[i]
        out[place] = k
        trials[left], chance[left], draw[left], height[left], places[left] = n, p, k, h, place
        left += np.uint64(h != 0)
    return np.int64(left)


@inlined
def _mean(n: float, p: float) -> float:
    return n * min(p, 1 - p)


@stage
def _gather(
    n: np.ndarray,
    p: np.ndarray,
    count: int,
    means: tuple[float, float],
    work: np.ndarray,
    places: np.ndarray,
) -> int:
    """Copy the draws whose means lie in a range into `work`, and return how many there are."""
    trials, chance, (least, limit), found = work[_TRIALS], work[_CHANCE], means, 0
    for i in range(count):
        trials[i], chance[i], places[i] = n[i], min(p[i], 1 - p[i]), i
        found += (_mean(n[i], p[i]) >= least) & (_mean(n[i], p[i]) < limit)
    if 0 < found < count:
        at = np.uint64(0)
        for i in range(count):
            size, share = trials[i], chance[i]
            trials[at], chance[at], places[at] = size, share, i
            at += np.uint64((size * share >= least) & (size * share < limit))
    return found


@stage
def binomials(
    n: np.ndarray,
    p: np.ndarray,
    out: np.ndarray,
    count: int,
    stream: np.ndarray,
    work: np.ndarray,
    places: np.ndarray,
) -> None:
    """Draw ``out[i]`` from Binomial(``n[i]``, ``p[i]``) for each i below `count`.

    `work` has WORK_ROWS rows and `places` holds unsigned integers; both are a BLOCK long.
    """
    for i in range(count):
        out[i] = 0
    small = _gather(n, p, count, (1e-300, _LEAST_MEAN_TO_REJECT), work, places)
    _invert(out, small, stream, work, places)
    left = _gather(n, p, count, (_LEAST_MEAN_TO_REJECT, np.inf), work, places)
    while left:
        _propose(padded(left), stream, work)
        left = _settle(out, left, work, places)
        _test(padded(left), work)
        left = _settle(out, left, work, places)
    for i in range(count):
        out[i] += (p[i] > 0.5) * (n[i] - 2 * out[i])  # the rarer outcome was drawn
