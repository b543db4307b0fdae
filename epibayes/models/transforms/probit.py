"""A transform for a bounded variable whose posterior leans against a bound."""

import math
from typing import Any

import pytensor.tensor as pt
from pymc.logprob.transforms import Transform


class Probit(Transform):
    """Maps the real line onto the bounds, a variable's last two inputs, by the normal CDF.

    Mass at a bound becomes a normal tail. PyMC's logistic makes it a long exponential one, in
    which chains linger.
    """

    name = "probit"
    ndim_supp = 0

    def forward(self, value: Any, *inputs: Any) -> Any:
        """Return the samplers' coordinate."""
        lower, upper = inputs[-2:]
        return -math.sqrt(2) * pt.erfcinv(2 * (value - lower) / (upper - lower))

    def backward(self, value: Any, *inputs: Any) -> Any:
        """Return the parameter."""
        lower, upper = inputs[-2:]
        return pt.minimum(lower + (upper - lower) * pt.erfc(-value / math.sqrt(2)) / 2, upper)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        """Return the log of the slope of `backward`."""
        lower, upper = inputs[-2:]
        return pt.log(upper - lower) - value**2 / 2 - math.log(2 * math.pi) / 2
