"""Coordinates for several variables at once."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple


class JointCoordinates(NamedTuple):
    """A one-to-one map from as many real numbers to some scalar variables.

    A PyMC transform serves one variable, and sees only those declared before it. That cannot
    straighten a ridge that ends on a bound which two variables share. `fit` moves in these
    coordinates in place of those transforms.

    Attributes
    ----------
    names : tuple of str
    backward : callable
        From the coordinates to the variables and the log of the Jacobian, all as tensors.
    forward : callable
        From the variables to the coordinates.
    start : tuple of float
        Coordinates near the posterior, for chains that no search has placed.
    """

    names: tuple[str, ...]
    backward: Callable[..., tuple[Sequence[Any], Any]]
    forward: Callable[..., Sequence[Any]]
    start: tuple[float, ...]
