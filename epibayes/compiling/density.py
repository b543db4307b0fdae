"""What the samplers ask of a log density, whoever compiled it."""

import ctypes
from collections.abc import Sequence
from typing import Any

import numpy as np
from numba import types

_DOUBLES = types.CPointer(types.float64)
# (dimension, position, gradient out, log density out, table) -> 0, or above 0 where not finite
SIGNATURE = types.int64(types.uint64, _DOUBLES, _DOUBLES, _DOUBLES, types.voidptr)
C_TYPE = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_uint64, *[ctypes.c_void_p] * 4)


class Density:
    """A function of one flat position, in which arrays of these shapes lie end to end.

    Attributes
    ----------
    address : int
        A C function with nutpie's `SIGNATURE`, to be given `table`.
    """

    address: Any

    def __init__(self, shapes: Sequence[tuple[int, ...]]) -> None:
        *self.starts, size = np.cumsum([0, *(np.prod(shape, dtype=int) for shape in shapes)])
        self.size, self.table = int(size), np.zeros(1, dtype=np.int64)

    @property
    def table_address(self) -> int:
        """Where `table` starts."""
        return self.table.ctypes.data

    def with_gradient(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the log density, -inf where it fails, and its gradient if that was compiled."""
        raise NotImplementedError

    def __call__(self, position: np.ndarray) -> float:
        """Return the log density at one position."""
        return self.with_gradient(position)[0]

    def failure(self) -> tuple[float, np.ndarray]:
        """Return what `with_gradient` gives where the density or its gradient is not finite."""
        return -np.inf, np.full(self.size, np.nan)

    def report_errors(self) -> None:
        """Pass on what went wrong in calls through `address`."""
