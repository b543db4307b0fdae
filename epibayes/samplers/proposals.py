"""Proposals for Metropolis-Hastings: a move for one number, and that move's density."""

import functools
import math
from dataclasses import astuple, dataclass
from typing import Any, ClassVar

import numba
from numba import types

from epibayes.compiling.kernels import Kernel, sources
from epibayes.errors import OptionError, check_number

SIGNATURE = types.float64(types.float64, types.float64, types.CPointer(types.float64))


@dataclass(frozen=True)
class Proposal:
    """Base class of the proposals that act on a variable's own scale, one number at a time.

    To add one, subclass this as a frozen dataclass of floats and write the two static methods in
    the Python that Numba compiles. ``settings[i]`` is the i-th field.
    """

    keeps_sign: ClassVar[bool] = False

    @staticmethod
    def move(current: float, noise: float, settings: Any) -> float:
        """Return the proposed value, given a standard normal draw."""
        raise NotImplementedError

    @staticmethod
    def log_density(proposed: float, current: float, settings: Any) -> float:
        """Return the log density of that move, up to a term that depends on neither value."""
        raise NotImplementedError

    @property
    def settings(self) -> tuple[float, ...]:
        """The fields, in order."""
        return tuple(float(value) for value in astuple(self))

    def _check_positive(self, name: str) -> None:
        if check_number(f"{name} of {type(self).__name__}", getattr(self, name)) <= 0:
            raise OptionError(f"{name} of {type(self).__name__} must be positive.")


@functools.cache
def compiled(function: Any) -> Kernel:
    """Return a proposal's method as a C function. Only our own are kept on disk."""

    def identity() -> object:
        return function.__qualname__, sources(__name__)

    ours = function.__module__ == __name__
    return Kernel(lambda: function, SIGNATURE, identity if ours else None, c_interface=True)


@numba.extending.register_jitable
def _log_normal_density(value: float, mean: float, sd: float) -> float:
    return -0.5 * ((value - mean) / sd) ** 2 - math.log(sd)


@dataclass(frozen=True)
class NormalWalk(Proposal):
    """Add a normal step whose `sd` is in the variable's units."""

    sd: float

    def __post_init__(self) -> None:
        self._check_positive("sd")

    @staticmethod
    def move(current: float, noise: float, settings: Any) -> float:
        """Return the proposed value."""
        return current + settings[0] * noise

    @staticmethod
    def log_density(proposed: float, current: float, settings: Any) -> float:
        """Return the log density of the move."""
        return -0.5 * ((proposed - current) / settings[0]) ** 2


@dataclass(frozen=True)
class LogNormalWalk(Proposal):
    """Multiply a positive variable by ``exp(Normal(0, sd))``."""

    sd: float
    keeps_sign = True

    def __post_init__(self) -> None:
        self._check_positive("sd")

    @staticmethod
    def move(current: float, noise: float, settings: Any) -> float:
        """Return the proposed value."""
        return current * math.exp(settings[0] * noise)

    @staticmethod
    def log_density(proposed: float, current: float, settings: Any) -> float:
        """Return the log density of the move."""
        return -0.5 * (math.log(proposed / current) / settings[0]) ** 2 - math.log(proposed)


@dataclass(frozen=True)
class BoundedWalk(Proposal):
    """Add a normal step whose sd is `fraction` of the distance to the nearer bound (Orme)."""

    fraction: float
    lower: float = 0.0
    upper: float = 1.0

    def __post_init__(self) -> None:
        self._check_positive("fraction")
        if not self.lower < self.upper:
            raise OptionError("lower of BoundedWalk must be below its upper.")

    @staticmethod
    def move(current: float, noise: float, settings: Any) -> float:
        """Return the proposed value."""
        return current + settings[0] * min(current - settings[1], settings[2] - current) * noise

    @staticmethod
    def log_density(proposed: float, current: float, settings: Any) -> float:
        """Return the log density of the move; there is no move from beyond a bound."""
        sd = settings[0] * min(current - settings[1], settings[2] - current)
        return _log_normal_density(proposed, current, sd) if sd > 0 else -math.inf


@dataclass(frozen=True)
class SigmoidLogNormal(Proposal):
    """Draw from ``LogNormal(mu, extra_sd + sigmoid(1 / current))``.

    This is the proposal of Battalahalli Sreenath, Johnston and Kwon. Only its spread depends on
    the current value, so it seldom hits a narrow posterior.
    """

    mu: float
    extra_sd: float = 0.0
    keeps_sign = True

    def __post_init__(self) -> None:
        check_number("mu of SigmoidLogNormal", self.mu)
        check_number("extra_sd of SigmoidLogNormal", self.extra_sd, lower=0)

    @staticmethod
    def move(current: float, noise: float, settings: Any) -> float:
        """Return the proposed value."""
        return math.exp(settings[0] + (settings[1] + 1 / (1 + math.exp(-1 / current))) * noise)

    @staticmethod
    def log_density(proposed: float, current: float, settings: Any) -> float:
        """Return the log density of the move."""
        sd = settings[1] + 1 / (1 + math.exp(-1 / current))
        return _log_normal_density(math.log(proposed), settings[0], sd) - math.log(proposed)


@dataclass(frozen=True)
class AdaptiveWalk:
    """A joint normal walk on the unconstrained scale, which learns its covariance while tuning.

    It is symmetric, so its density cancels. `initial_sd` is the step before any learning, and
    the step's size is tuned towards the acceptance rate `target`.
    """

    initial_sd: float = 0.1
    target: float = 0.25

    def __post_init__(self) -> None:
        check_number("initial_sd of AdaptiveWalk", self.initial_sd, lower=1e-300)
        check_number("target of AdaptiveWalk", self.target, 0.01, 0.99)
