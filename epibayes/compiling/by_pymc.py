"""Graphs compiled and evaluated by PyMC itself, behind the interfaces of our own compiler."""

import contextlib
import threading
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Variable

from epibayes.compiling.density import PythonDensity
from epibayes.compiling.graphs import substituted, with_slopes

# Both run in NumPy, which checks every index and length and has nothing to compile.
STABLE = Mode("py", "fast_run").excluding("fusion", "inplace", "BlasOpt", "cxx_only")
AS_WRITTEN = Mode("py", "fast_compile")


@contextlib.contextmanager
def _compiling(mode: Mode | None) -> Iterator[None]:
    """Keep the graphs inside a scan in NumPy too, where the outer one is."""
    flags = {} if mode is None else {"cxx": "", "mode": "FAST_COMPILE"}
    with pytensor.config.change_flags(**flags), warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Numba will use object mode")
        yield


class Function:
    """A function of any variables of a graph, in PyMC's default mode or in `mode`."""

    def __init__(
        self, inputs: Sequence[Variable], outputs: Sequence[Variable], mode: Mode | None = None
    ) -> None:
        self._mode, self._lock = mode, threading.Lock()  # it keeps its values in its own storage
        self._stand_ins = [item.type() for item in inputs]
        outputs = substituted(outputs, dict(zip(inputs, self._stand_ins, strict=True)))
        self._generators = pm.pytensorf.find_rng_nodes(outputs)
        with _compiling(mode):
            self.compiled = pm.pytensorf.compile(
                self._stand_ins, outputs, mode=mode, on_unused_input="ignore"
            )

    def __call__(self, *inputs: Any, rng: np.random.Generator | None = None) -> list[Any]:
        """Evaluate the outputs. `rng` seeds the graph's random generators."""
        return self.for_rows([[item] for item in inputs], 1, rng)[0]

    def for_rows(self, columns: Sequence[Any], rows: int, rng: Any = None) -> list[list[Any]]:
        """Return the outputs at each row of the inputs."""
        with self._lock, _compiling(self._mode), np.errstate(all="ignore"):
            if rng is not None and self._generators:
                pm.pytensorf.reseed_rngs(self._generators, int(rng.integers(2**62)))
            pairs = list(zip(columns, self._stand_ins, strict=True))
            return [
                self.compiled(*(np.asarray(column[row], like.dtype) for column, like in pairs))
                for row in range(rows)
            ]


def evaluate_draws(
    outputs: Sequence[Variable], draws: Mapping[Variable, Any], rng: Any = None
) -> list[np.ndarray]:
    """Evaluate `outputs` for every row of the arrays in `draws`, a row at a time."""
    columns = list(draws.values())
    try:  # in NumPy first, since compiled code may read beyond an array and end the process
        Function(list(draws), outputs, AS_WRITTEN).for_rows(columns, 1)
    except Exception as error:
        if isinstance(error, IndexError):
            raise
    rows = Function(list(draws), outputs).for_rows(columns, len(columns[0]), rng)
    return [np.array(column) for column in zip(*rows, strict=True)]


class PyMCDensity(PythonDensity):
    """A log density from PyMC's compiler.

    It takes the arguments of `CDensity`, and a `mode` in place of PyMC's default.
    """

    _rejected = (Exception,)

    def __init__(
        self,
        log_density: Variable,
        free: Sequence[Variable],
        shapes: Sequence[tuple[int, ...]],
        gradient: bool,
        mode: Mode | None = None,
    ) -> None:
        super().__init__(shapes)
        position = pt.vector(dtype="float64", shape=(self.size,))
        parts = [
            position[start : start + np.prod(shape, dtype=int)].reshape(shape)
            for start, shape in zip(self.starts, shapes, strict=True)
        ]
        with _compiling(mode):
            (output,) = substituted([log_density], dict(zip(free, parts, strict=True)))
            outputs = with_slopes(output, [position]) if gradient else [output]
        self._function = Function([position], outputs, mode).compiled
        self._function.trust_input = True
        self._lock = threading.Lock()

    def with_gradient(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the log density, -inf where it fails, and its gradient if that was compiled."""
        try:
            return self._evaluate(np.array(position, dtype=float))
        except Exception:  # a search for modes goes far into the tails
            return self.failure()

    def _evaluate(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        with self._lock, np.errstate(all="ignore"):
            value, *slopes = self._function(position)
        gradient = slopes[0] if slopes else np.zeros(self.size)
        is_finite = np.isfinite(value) and np.isfinite(gradient).all()
        return (float(value), gradient) if is_finite else self.failure()
