"""Banded linear maps: splines, sums over intervals and block products.

One compiled pair of loops serves them all, so a model made of them has little left to compile.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import types
from pytensor.gradient import grad_not_implemented
from scipy import sparse

from epibayes.compiling.graphs import as_data
from epibayes.compiling.internals import part_of_kernel
from epibayes.compiling.kernels import given, inlined, kernel, owned
from epibayes.compiling.ops import KernelOp

# Sums may be reordered, and indices are unsigned, so that these loops use vector instructions.
vectorised = part_of_kernel(fastmath={"reassoc", "contract"}, _nrt=False)
_VECTOR = types.Tuple([owned(1)])
_STARTS = given(1, types.int64)


@vectorised
def _gather(weights: np.ndarray, starts: np.ndarray, x: np.ndarray, y: np.ndarray) -> None:
    row, width = 0, weights.shape[1]
    for i in range(len(starts)):
        total, first = 0.0, np.uint64(starts[i])
        if 0 < width <= 2 and starts[i] + width <= len(x):  # a loop would cost more than its work
            total = weights[np.uint64(row), 0] * x[first]
            if width == 2:
                total += weights[np.uint64(row), 1] * x[first + np.uint64(1)]
        else:
            for j in range(min(width, len(x) - starts[i])):
                total += weights[np.uint64(row), np.uint64(j)] * x[first + np.uint64(j)]
        y[i] = total
        row = row + 1 if row + 1 < len(weights) else 0


@vectorised
def _scatter(weights: np.ndarray, starts: np.ndarray, y: np.ndarray, x: np.ndarray) -> None:
    i, row, width = 0, 0, weights.shape[1]
    while i < len(starts):
        value, first, taken = y[i], np.uint64(starts[i]), 1
        own, to = weights[np.uint64(row)], x[first:]
        if 0 < width <= 2 and width <= len(to):
            to[0] += own[0] * value
            if width == 2:
                to[1] += own[1] * value
        elif row + 3 < len(weights) and i + 3 < len(starts) and _are_alike(starts, i):
            # Four rows of a matrix at once, so that their sum is stored once
            second, third, fourth = weights[row + 1], weights[row + 2], weights[row + 3]
            b, c, d, taken = y[i + 1], y[i + 2], y[i + 3], 4
            for j in range(min(width, len(to))):
                to[j] += own[j] * value + second[j] * b + third[j] * c + fourth[j] * d
        else:
            for j in range(min(width, len(to))):
                to[j] += own[j] * value
        i, row = i + taken, row + taken if row + taken < len(weights) else 0


@inlined
def _are_alike(starts: np.ndarray, i: int) -> bool:
    return starts[i] == starts[i + 1] and starts[i] == starts[i + 2] and starts[i] == starts[i + 3]


@kernel(_VECTOR(given(2), _STARTS, given(1)))
def _product(weights: np.ndarray, starts: np.ndarray, x: np.ndarray) -> tuple[np.ndarray]:
    y = np.empty(len(starts))
    _gather(np.ascontiguousarray(weights), starts, np.ascontiguousarray(x), y)
    return (y,)


@kernel(_VECTOR(given(2), _STARTS, given(1), given(1)))
def _transposed(
    weights: np.ndarray, starts: np.ndarray, x: np.ndarray, y: np.ndarray
) -> tuple[np.ndarray]:
    if len(y) != len(starts):
        raise ValueError("A band's product is combined with something of another length.")
    slopes = np.zeros(len(x))
    _scatter(np.ascontiguousarray(weights), starts, y, slopes)
    return (slopes,)


class BandProduct(KernelOp):
    """The product of a `Band` and a vector."""

    kernel, gradient_kernels = _product, (_transposed,)
    gufunc_signature = "(r,w),(i),(n)->(i)"

    def for_rows(self, *inputs: np.ndarray) -> list[np.ndarray] | None:
        """Multiply every row by one sparse matrix, if the rows share their band."""
        weights, starts, x = inputs
        if len(weights) > 1 or len(starts) > 1:
            return None
        if weights.shape[1:] == (starts.shape[1], x.shape[1]) and not starts.any():
            return [x @ weights[0].T]  # it is a whole matrix
        columns = starts[0, :, None] + np.arange(weights.shape[2])
        inside = columns < x.shape[1]
        entries = np.resize(weights[0], columns.shape)[inside]
        parts = entries, columns[inside], np.r_[0, inside.sum(axis=1).cumsum()]
        return [(sparse.csr_array(parts, (len(columns), x.shape[1])) @ x.T).T]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        """Return the gradient in the vector."""
        fixed = [grad_not_implemented(self, i, item) for i, item in enumerate(inputs[:2])]
        return [*fixed, BandTransposed()(*inputs, cotangents[0])]


class BandTransposed(KernelOp):
    """The product of a `Band`'s transpose and a vector."""

    kernel = _transposed
    gufunc_signature = "(r,w),(i),(n),(i)->(n)"


class Band(NamedTuple):
    """The map y[i] = sum over j of weights[i, j] * x[starts[i] + j].

    The rows of `weights` are used over again if there are fewer than `starts`, and what lies
    beyond the end of x counts as 0. Write ``band @ tensor``.
    """

    weights: np.ndarray
    starts: np.ndarray

    def __matmul__(self, x: Any) -> Any:
        if self.starts.min() < 0:
            raise ValueError("A band cannot start before its vector.")
        weights = np.ascontiguousarray(self.weights, dtype=float)
        return BandProduct()(as_data(weights), as_data(self.starts.astype(np.int64).ravel()), x)


def picking(positions: Any, weights: Any = 1.0) -> Band:
    """Return the map to ``weights * x[positions]``."""
    return Band(np.reshape(weights, (-1, 1)), np.asarray(positions))


def summing(lengths: np.ndarray, starts: Any, weights: Any = 1.0) -> Band:
    """Return the map to the sums of runs of these lengths, with `weights` for all their entries."""
    inside = np.arange(lengths.max()) < lengths[:, None]
    rows = np.zeros(inside.shape)
    rows[inside] = weights
    return Band(rows, np.asarray(starts))


def blocks(matrices: np.ndarray) -> Band:
    """Return the block-diagonal map of matrices that are stacked along the first axis."""
    count, rows, columns = matrices.shape
    return Band(matrices.reshape(-1, columns), np.repeat(columns * np.arange(count), rows))


def repeated(weights: np.ndarray, starts: Any, size: int, times: int) -> Band:
    """Return one map from a vector of `size`, applied to each of so many that lie end to end."""
    starts = np.broadcast_to(starts, weights.shape[-2])
    return Band(weights.reshape(-1, weights.shape[-1]), size * np.arange(times)[:, None] + starts)
