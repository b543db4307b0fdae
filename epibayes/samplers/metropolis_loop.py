"""The compiled inner loop of Metropolis-Hastings. One compilation serves every model."""

import numpy as np
from numba import types

from epibayes.compiling.density import SIGNATURE
from epibayes.compiling.kernels import caller, given, inlined, kernel, owned
from epibayes.samplers import proposals

# The cells of a chain's `scalars`
LOG_DENSITY, LOG_SCALE, ADAPTED = range(3)

_call_density = caller(SIGNATURE)
_call_proposal = caller(proposals.SIGNATURE)


@inlined
def _learn(
    position: np.ndarray,
    moving: np.ndarray,
    mean: np.ndarray,
    factor: np.ndarray,
    weight: float,
    gap: np.ndarray,
) -> None:
    """Fold a point into the running mean, and into the Cholesky factor of the covariance."""
    size = len(mean)
    for i in range(size):
        offset = position[moving[i]] - mean[i]
        mean[i] += weight * offset
        gap[i] = offset * np.sqrt(weight)
    # A rank-one update by rotations costs size², and cannot lose positive definiteness.
    shrink = np.sqrt(1 - weight)
    for j in range(size):
        diagonal = np.sqrt(factor[j, j] ** 2 + gap[j] ** 2)
        cosine, sine = factor[j, j] / diagonal, gap[j] / diagonal
        factor[j, j] = diagonal * shrink
        for i in range(j + 1, size):
            old = factor[j, i]
            factor[j, i] = (cosine * old + sine * gap[i]) * shrink
            gap[i] = cosine * gap[i] - sine * old


@kernel(
    types.void(
        types.int64,  # the density's address
        types.int64,  # its table's address
        owned(1),
        owned(1),
        owned(1),
        owned(2),
        owned(1, types.int64),
        given(1, types.int64),
        given(2, types.int64),
        owned(2),
        types.float64,
        owned(2),
        owned(2),
        owned(2),
        owned(2),
    )
)
def run(
    density: int,
    table: int,
    position: np.ndarray,
    scalars: np.ndarray,
    mean: np.ndarray,
    factor: np.ndarray,
    moving: np.ndarray,
    block_ends: np.ndarray,
    functions: np.ndarray,
    settings: np.ndarray,
    target: float,
    noise: np.ndarray,
    log_uniform: np.ndarray,
    draws: np.ndarray,
    statistics: np.ndarray,
) -> None:
    """Advance a chain by one sweep for each row of `noise`, and fill `draws` at even gaps.

    `moving` lists the coordinates to update, and `block_ends` cuts it into blocks that are
    accepted or rejected whole. Its first ``len(mean)`` entries take the adaptive walk, with the
    upper Cholesky `factor`; each other one has the addresses of its move and of that move's
    density in `functions`. The walk learns only if `target`, its acceptance rate, is above 0.
    `statistics` gets each draw's log density and the share of proposals accepted since the last.
    """
    size, adaptive, thin = len(position), len(mean), len(noise) // len(draws)
    proposed, unused, result = position.copy(), np.zeros(size), np.zeros(1)
    accepted = 0
    for sweep in range(len(noise)):
        first = 0
        for block in range(len(block_ends)):
            last = block_ends[block]
            hastings = 0.0
            if first < adaptive:
                scale = np.exp(scalars[LOG_SCALE])
                for j in range(adaptive):
                    step = scale * noise[sweep, j]
                    for i in range(j, adaptive):
                        proposed[moving[i]] += factor[j, i] * step
            else:
                for i in range(first, last):
                    old, own = position[moving[i]], settings.ctypes.data + i * settings.strides[0]
                    new = _call_proposal(functions[i, 0], (old, noise[sweep, i], np.int64(own)))
                    hastings += _call_proposal(functions[i, 1], (old, new, np.int64(own)))
                    hastings -= _call_proposal(functions[i, 1], (new, old, np.int64(own)))
                    proposed[moving[i]] = new

            arguments = (size, proposed.ctypes.data, unused.ctypes.data, result.ctypes.data, table)
            log_ratio = -np.inf
            if hastings > -np.inf and _call_density(density, arguments) == 0:
                log_ratio = result[0] - scalars[LOG_DENSITY] + hastings
            if log_uniform[sweep, block] < log_ratio:
                accepted += 1
                scalars[LOG_DENSITY] = result[0]
                for i in range(first, last):
                    position[moving[i]] = proposed[moving[i]]
            else:
                for i in range(first, last):
                    proposed[moving[i]] = position[moving[i]]

            if first < adaptive and target > 0:
                scalars[ADAPTED] += 1
                chance = np.exp(min(log_ratio, 0.0))
                scalars[LOG_SCALE] += (chance - target) * scalars[ADAPTED] ** -0.5
                # A weight of 2/n, not 1/n, lets the approach to the posterior be forgotten.
                weight = 2 / (scalars[ADAPTED] + 20 * adaptive**2)
                _learn(position, moving, mean, factor, weight, unused)
            first = last

        if (sweep + 1) % thin == 0:
            row = sweep // thin
            for i in range(size):
                draws[row, i] = position[i]
            statistics[row, 0] = scalars[LOG_DENSITY]
            statistics[row, 1] = accepted / (thin * len(block_ends))
            accepted = 0
    # Numba frees an array after its last use, and passing its address does not count as one.
    unused[0] = result[0] + proposed[0]
