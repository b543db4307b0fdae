"""What the samplers ask of a log density, whoever compiled it."""

import ctypes
from collections.abc import Sequence
from typing import Any

import numpy as np
from numba import types

from epibayes.errors import first_line, warn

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


class PythonDensity(Density):
    """A density that the samplers' compiled loops reach by calling back into Python."""

    # Errors that count as a density of zero. After any other, nothing more is evaluated.
    _rejected: tuple[type[BaseException], ...] = ()

    def __init__(self, shapes: Sequence[tuple[int, ...]]) -> None:
        super().__init__(shapes)
        self._error: BaseException | None = None
        self._callback = C_TYPE(self._from_compiled_code)
        self.address = ctypes.cast(self._callback, ctypes.c_void_p).value

    def _evaluate(self, position: np.ndarray) -> tuple[float, Any]:
        """Return the log density and its gradient, for a sampler."""
        raise NotImplementedError

    def _from_compiled_code(self, size: int, position: int, slopes: int, out: int, _: int) -> int:
        # An exception cannot cross the compiled loop, so it waits for `report_errors`.
        if self._error is not None and not isinstance(self._error, self._rejected):
            return 1
        vector = ctypes.c_double * size
        try:
            value, gradient = self._evaluate(np.array(vector.from_address(position)))
            np.ctypeslib.as_array(vector.from_address(slopes))[:] = gradient
            ctypes.c_double.from_address(out).value = value
        except BaseException as error:
            self._error = error
            return 1
        return int(not np.isfinite(value))

    def report_errors(self) -> None:
        """Warn of an error that a sampler took for a density of zero, and raise any other."""
        error, self._error = self._error, None
        if isinstance(error, self._rejected):
            warn(
                f"The model raised an error at some of the values tried ({first_line(error)}). "
                "They were rejected, so the posterior leaves out wherever that happens."
            )
        elif error is not None:
            raise error
