"""The package's dynamics for any PyMC model: tensors in, tensors out. See docs/ops.md."""

from epibayes.ops._convolve import convolve
from epibayes.ops._renew import renew
from epibayes.ops._solve_ode import solve_ode

__all__ = ["convolve", "renew", "solve_ode"]
