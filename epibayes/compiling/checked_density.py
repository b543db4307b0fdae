"""A model's log density, from the compiler that suits it, and checked before a sampler gets it."""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable
from pytensor.graph.utils import MethodNotDefined
from pytensor.tensor.random.type import RandomGeneratorType

from epibayes.compiling import by_pymc, fence, internals
from epibayes.compiling.by_pymc import PyMCDensity
from epibayes.compiling.c_density import CDensity
from epibayes.compiling.density import Density
from epibayes.compiling.graphs import total
from epibayes.compiling.interpreter import Steps
from epibayes.errors import EpibayesError, OptionError, SamplingError, first_line, warn

_STEP = 1e-4  # of a central difference, in nats
_ROUNDING = 100 * np.finfo(float).eps
_MOST_MOVES = 3  # from a point where rounding decides the density


class OutOfBounds(SamplingError, IndexError):
    """A model's index lies beyond its array."""


def checked_density(
    graph: Variable,
    free: Sequence[Variable],
    shapes: Sequence[tuple[int, ...]],
    gradient: bool,
    points: Sequence[np.ndarray],
    terms: Mapping[str, Variable],
) -> Density:
    """Compile a log density as `CDensity` does. `terms` are its parts by name, for messages.

    The graph as it is written is first evaluated in NumPy, at the first of `points` where it is
    finite. Compiled code, PyMC's included, might read beyond an array and end the process.
    """
    is_listed = not fence.obstacle([graph], free)

    def as_written(output: Variable) -> Callable[[np.ndarray], float]:
        return _in_numpy(output, free, shapes, is_listed)

    suspects = terms if pm.pytensorf.find_rng_nodes([graph]) else {}
    if random := [name for name, term in suspects.items() if _is_random(term, free)]:
        raise OptionError(
            f"The log density of {random[0]} is random, as with pm.Minibatch, pm.Simulator or a "
            "draw from .dist(), so these samplers would not find the posterior. Give all the "
            "data and name every random variable, or use pm.fit or pm.sample_smc."
        )
    reference = as_written(graph)
    try:
        point, value = _first_finite(reference, points)
    except EpibayesError:
        raise
    except (NotImplementedError, MethodNotDefined):  # an operation that has only compiled code
        return PyMCDensity(graph, free, shapes, gradient)
    except Exception as error:
        failed = (n for n, term in terms.items() if _fails(as_written(total([term])), points[-1]))
        name = next(failed, "the model")
        kind = OutOfBounds if isinstance(error, IndexError) else SamplingError
        raise kind(
            f"The log density of {name} cannot be computed: {first_line(error)}. "
            "Check its indices and the lengths of its data, above all after pm.set_data."
        ) from error

    if is_listed and fence.emitter_allowed():
        try:
            ours = CDensity(graph, free, shapes, gradient)
        except EpibayesError:
            raise
        except Exception as error:  # a change in Numba, or a fault of ours
            instead = PyMCDensity(graph, free, shapes, gradient)
            internals.report(f"its own compiler failed on a model ({first_line(error)})")
            return instead
        for moves_left in range(_MOST_MOVES, -1, -1):
            if _has_value_and_slope(ours, reference, point, value, gradient):
                return ours
            if not moves_left or not _is_mostly_rounding(reference, point, value):
                break
            value = reference(point := _uphill(ours, point, value, gradient))
        # NumPy may have overflowed, or the difference met a kink, so PyMC has the last word.
        theirs = PyMCDensity(graph, free, shapes, gradient, by_pymc.STABLE)
        if all(_agree(ours, theirs, at) for at in ([point] if np.isfinite(value) else points)):
            return ours
        warn(
            "The compiled log density of this model differed from PyMC's, so PyMC's is used. The "
            "results are right, but the fit is slower. Please report this model."
        )
    return PyMCDensity(graph, free, shapes, gradient)


def _in_numpy(
    output: Variable, free: Sequence[Variable], shapes: Sequence[Any], is_listed: bool
) -> Callable[[np.ndarray], float]:
    run = (
        Steps(free, [output]) if is_listed else by_pymc.Function(free, [output], by_pymc.AS_WRITTEN)
    )
    ends = np.cumsum([np.prod(shape, dtype=int) for shape in shapes])[:-1]
    return lambda position: float(run(*map(np.reshape, np.split(position, ends), shapes))[0])


def _is_random(term: Variable, free: Sequence[Variable]) -> bool:
    if not pm.pytensorf.find_rng_nodes([term]):
        return False
    # A random variable may be there for its shape alone, and is then rewritten away.
    graph = by_pymc.Function(free, [term], by_pymc.STABLE).compiled.maker.fgraph
    used = [item for node in graph.toposort() for item in node.inputs]
    return any(isinstance(item.type, RandomGeneratorType) for item in used)


def _first_finite(reference: Any, points: Sequence[np.ndarray]) -> tuple[np.ndarray, float]:
    """Return a point and its value. Only an error at the last point is taken as the model's."""
    for point in points[:-1]:
        with contextlib.suppress(Exception):
            if np.isfinite(value := reference(point)):
                return point, value
    return points[-1], reference(points[-1])


def _fails(reference: Any, point: np.ndarray) -> bool:
    try:
        reference(point)
    except Exception:
        return True
    return False


def _has_value_and_slope(
    density: Density, reference: Any, point: np.ndarray, value: float, gradient: bool
) -> bool:
    found, slopes = density.with_gradient(point)
    if not np.isfinite(value) or not np.isclose(found, value, rtol=1e-8, atol=1e-6):
        return False
    if not gradient:
        return True
    # Every coordinate adds about as much along this direction, so that none hides another's error.
    direction = np.random.default_rng(0).uniform(0.5, 1, len(point)) / np.maximum(abs(slopes), 1)
    step = _STEP * direction
    change = (reference(point + step) - reference(point - step)) / 2
    return bool(abs(change - slopes @ step) <= 1e-3 * _STEP + _ROUNDING * abs(value))


def _is_mostly_rounding(reference: Any, point: np.ndarray, value: float) -> bool:
    """Say whether a position's last digits move the density, so that no two codes would agree.

    This happens far from the data: once a modelled epidemic has ended, its incidence is the
    difference of two nearly equal totals.
    """
    # Over such short ways a smooth density is a straight line.
    near, far = (reference(point * (1 + h)) - reference(point * (1 - h)) for h in (1e-9, 1e-6))
    return bool(np.isfinite(value) and abs(near - far / 1000) > 1e-3 * _STEP)


def _uphill(density: Density, point: np.ndarray, value: float, gradient: bool) -> np.ndarray:
    """Go a few steps towards the data, and stop short of the mode, where slopes vanish."""
    from scipy import optimize

    def cost(position: np.ndarray) -> Any:
        found, slopes = density.with_gradient(position)
        if not np.isfinite(found):  # the line search backs off only from a finite value
            found, slopes = value - abs(value), np.zeros(len(point))
        return (-found, -slopes) if gradient else -found

    options = {"maxiter": 5, "eps": 1e-3}
    return optimize.minimize(cost, point, jac=gradient, method="L-BFGS-B", options=options).x


def _agree(ours: Density, theirs: Density, point: np.ndarray) -> bool:
    (value, slopes), (wanted, wanted_slopes) = (
        ours.with_gradient(point),
        theirs.with_gradient(point),
    )
    # Constants of single precision stay so in PyMC's arithmetic, and not in ours.
    rounding = 1e-6 + 1e-10 * np.nan_to_num(abs(wanted_slopes)).max(initial=0)
    return np.allclose(value, wanted, rtol=1e-6, atol=1e-6) and np.allclose(
        slopes, wanted_slopes, rtol=1e-5, atol=rounding, equal_nan=True
    )
