"""A change of the samplers' coordinates that leaves the prior alone.

Where the data fix a product such as a·b, the posterior of (log a, log b) is a thin ridge. Moving
in ``log b + shift``, with ``shift = log a``, runs along it. The shift depends only on earlier
variables, so the map is a shear and adds nothing to the Jacobian. It is a PyMC transform, so
``pm.sample`` gains from it too, and prior draws do not see it.
"""

from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point, support_point
from pymc.distributions.transforms import _default_transform
from pymc.logprob.abstract import _logprob
from pymc.logprob.transforms import Transform


class ShearedRV(SymbolicRandomVariable):
    """A variable as it is, with a second input that only its transform reads."""

    inline_logprob = False
    epibayes_listed = True
    extended_signature = "(),()->()"
    _print_name = ("Sheared", "\\operatorname{Sheared}")

    @classmethod
    def of(cls, variable: Any, *for_transform: Any) -> Any:
        """Return `variable` with these further inputs."""
        arguments = [variable, *map(pt.as_tensor_variable, for_transform)]
        inputs = [item.type() for item in arguments]
        return cls(inputs=inputs, outputs=[inputs[0].copy()], on_unused_input="ignore")(*arguments)

    def infer_shape(self, *arguments: Any) -> list[Any]:
        """Return the variable's shape. PyTensor would work through all other inputs for it."""
        return [arguments[-1][0]]


def unsheared(variable: Any) -> Any:
    """Return the plain random variable behind one that may be sheared."""
    return variable.owner.inputs[0] if isinstance(variable.owner.op, ShearedRV) else variable


class Shear(Transform):
    """The usual transform of a bounded variable, plus the shift."""

    name = "sheared"
    ndim_supp = 0

    def __init__(self, usual: Transform) -> None:
        self.usual = usual

    def forward(self, value: Any, variable: Any, shift: Any) -> Any:
        """Return the samplers' coordinate."""
        return self.usual.forward(value, *variable.owner.inputs) + shift

    def backward(self, value: Any, variable: Any, shift: Any) -> Any:
        """Return the parameter."""
        return self.usual.backward(value - shift, *variable.owner.inputs)

    def log_jac_det(self, value: Any, variable: Any, shift: Any) -> Any:
        """Return the usual Jacobian, at the unshifted coordinate."""
        return self.usual.log_jac_det(value - shift, *variable.owner.inputs)


@_logprob.register(ShearedRV)
def _log_density(op: ShearedRV, values: Any, variable: Any, *_: Any, **__: Any) -> Any:
    density = pm.logp(variable, values[0], warn_rvs=False)
    return density.sum() if op.ndim_supp else density


@_support_point.register(ShearedRV)
def _support(op: ShearedRV, _: Any, variable: Any, shift: Any) -> Any:
    return support_point(variable)


@_default_transform.register(ShearedRV)
def _transform(op: ShearedRV, sheared_variable: Any) -> Transform:
    variable = unsheared(sheared_variable)
    return Shear(_default_transform(variable.owner.op, variable))
