"""Series spread over later days by a delay, and the adjoint of that."""

from typing import Any

import numpy as np
from numba import types
from pytensor.gradient import grad_not_implemented

from epibayes.compiling.kernels import filled, given, kernel, owned
from epibayes.compiling.ops import KernelOp
from epibayes.dynamics.band import vectorised
from epibayes.errors import OptionError

_PROBLEM = (
    given(2),  # a series in each row
    given(1),  # the probability of each lag, the longest first
    given(0, types.int64),  # how many of the first days to leave out of the result
)


@vectorised
def _gather(x: np.ndarray, weights: np.ndarray, y: np.ndarray) -> None:
    for row in range(len(x)):
        for i in range(y.shape[1]):
            first, total = i + x.shape[1] - y.shape[1] + 1 - len(weights), 0.0
            for j in range(max(-first, 0), len(weights)):
                total += weights[np.uint64(j)] * x[np.uint64(row), np.uint64(first + j)]
            y[row, i] = total


@vectorised
def _scatter(
    x: np.ndarray, weights: np.ndarray, y: np.ndarray, slopes: np.ndarray, of_weights: int
) -> None:
    for row in range(len(x)):
        for i in range(y.shape[1]):
            first, value = i + x.shape[1] - y.shape[1] + 1 - len(weights), y[row, i]
            if of_weights:
                for j in range(max(-first, 0), len(weights)):
                    slopes[0, np.uint64(j)] += x[np.uint64(row), np.uint64(first + j)] * value
            else:
                for j in range(max(-first, 0), len(weights)):
                    slopes[np.uint64(row), np.uint64(first + j)] += weights[np.uint64(j)] * value


@kernel(types.Tuple([owned(2)])(*_PROBLEM))
def _convolve(x: np.ndarray, weights: np.ndarray, lead: np.ndarray) -> tuple[np.ndarray]:
    if len(weights) == 0 or not 0 <= lead[()] < x.shape[1]:
        raise OptionError("convolve needs a delay with a lag, and a series longer than lead_days.")
    y = filled((len(x), x.shape[1] - lead[()]), 0.0)
    _gather(np.ascontiguousarray(x), np.ascontiguousarray(weights), y)
    return (y,)


@kernel(types.Tuple([owned(2)])(*_PROBLEM, given(2), given(0, types.int64)))
def _adjoint(
    x: np.ndarray, weights: np.ndarray, lead: np.ndarray, y: np.ndarray, of_weights: np.ndarray
) -> tuple[np.ndarray]:
    """Return the gradient in the series or, as one row, that in the weights."""
    if len(y) != len(x) or lead[()] < 0 or y.shape[1] != x.shape[1] - lead[()]:
        raise OptionError("The result of convolve is combined with something of another length.")
    slopes = filled((np.int64(1), len(weights)) if of_weights[()] else x.shape, 0.0)
    _scatter(x, np.ascontiguousarray(weights), y, slopes, of_weights[()])
    return (slopes,)


class Convolve(KernelOp):
    """The sum over lags s of ``pmf[s] * x[t - s]`` in each row, with nothing before its start."""

    kernel, gradient_kernels = _convolve, (_adjoint,)
    gufunc_signature = "(g,t),(w),()->(g,u)"

    def for_rows(self, *inputs: np.ndarray) -> list[np.ndarray] | None:
        """Take all draws as rows of one call, if they share their delay."""
        x, weights, lead = inputs
        if len(weights) > 1 or len(lead) > 1:
            return None
        (y,) = self.kernel(x.reshape(len(x) * x.shape[1], x.shape[2]), weights[0], lead[0])
        return [y.reshape(*x.shape[:2], y.shape[1])]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        """Return the gradients in the series and in the delay."""
        by_x, by_weights = (ConvolveAdjoint()(*inputs, *cotangents, np.int64(i)) for i in (0, 1))
        return [by_x, by_weights[0], grad_not_implemented(self, 2, inputs[2])]


class ConvolveAdjoint(KernelOp):
    """One of the gradients of `Convolve`."""

    kernel = _adjoint
    gufunc_signature = "(g,t),(w),(),(g,u),()->(a,b)"
