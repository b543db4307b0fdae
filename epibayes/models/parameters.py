"""A model's parameters, and the PyMC variables that their priors become."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from epibayes.compiling.graphs import as_data
from epibayes.data.counts import REGION
from epibayes.errors import OptionError, check_choice
from epibayes.models.priors import FAMILIES, Prior, Priors, as_prior
from epibayes.models.transforms.probit import Probit
from epibayes.models.transforms.shear import ShearedRV


class Quantity(NamedTuple):
    """A derived variable: its meaning, with its unit, and whether the summary shows it.

    Workflows find it by its `role`: "Rt", or "growth" in percent a week. Both are by date.
    """

    meaning: str
    role: str = ""
    summarised: bool = True


@dataclass(frozen=True)
class Parameter:
    """An unknown of a model.

    Attributes
    ----------
    meaning : str
        What it is, with its unit.
    prior : Prior, float or None
        A number holds it fixed. None means that the user must choose.
    lower, upper : float
        Its range.
    nuisance : bool
        It is no result, as a dispersion is not, so the verdict lets it rest on its prior.
    label : str
        What readers see in place of a name that would mislead them.
    external : bool
        Its prior is other evidence, as a delay's is, so power-scaling leaves that prior as it is.
    """

    meaning: str
    prior: Prior | float | None
    lower: float = 0.0
    upper: float = math.inf
    nuisance: bool = False
    label: str = ""
    external: bool = False

    @property
    def is_free(self) -> bool:
        """Whether it is estimated."""
        return isinstance(self.prior, Prior)

    @property
    def support(self) -> tuple[Any, Any]:
        """The least and the greatest value that the prior allows."""
        if isinstance(self.prior, Prior):
            return self.prior.bounds(self.lower, self.upper)
        return self.prior, self.prior

    def quantile(self, level: Any) -> Any:
        """Return quantiles of the prior within the range; for a fixed parameter, its value."""
        if isinstance(self.prior, Prior):
            return self.prior.quantile(level, self.lower, self.upper)
        return self.prior

    @property
    def typical(self) -> float:
        """The prior's median."""
        return float(self.quantile(0.5))


def with_priors(defaults: Mapping[str, Parameter], priors: Priors | None) -> dict[str, Parameter]:
    """Put the user's priors in place of the defaults, and check them all."""
    if not isinstance(priors, Mapping | None):
        raise OptionError(f"priors must map names to priors or numbers, not {priors!r}.")
    chosen = dict(defaults)
    for name, value in (priors or {}).items():
        check_choice("parameter", name, defaults)
        chosen[name] = replace(defaults[name], prior=as_prior(value, name))
    if missing := [name for name, parameter in chosen.items() if parameter.prior is None]:
        raise OptionError(f"Give a prior or a fixed value in priors= for: {', '.join(missing)}.")
    for name, parameter in chosen.items():
        prior, lower, upper = parameter.prior, parameter.lower, parameter.upper
        if isinstance(prior, Prior):
            prior.check_possible(name, lower, upper)
        elif prior is not None and not lower <= prior <= upper:
            raise OptionError(
                f"{name} cannot be fixed at {prior:g}: it lies between {lower:g} and {upper:g}."
            )
    return chosen


def declare(
    name: str,
    parameter: Parameter,
    *,
    dims: str | tuple[str, ...] | None = None,
    below: Any = None,
    shift: Any = None,
) -> Any:
    """Add a parameter to the current model: a random variable, or data if it is fixed.

    Parameters
    ----------
    name : str
    parameter : Parameter
    dims : str or tuple of str, optional
        Make one independent value for each entry of these dimensions.
    below : tensor, optional
        A further upper bound, which may depend on other variables. The posterior is expected to
        lean against it, so the variable takes the `Probit` transform.
    shift : tensor, optional
        Added to the coordinate that samplers move; see `shear`. The prior stays as it is.
    """
    model = pm.modelcontext(None)
    axes = (dims,) if isinstance(dims, str) else dims or ()
    shape = tuple(model.dim_lengths[dim] for dim in axes) or None
    if not isinstance(parameter.prior, Prior):
        value = np.full([len(model.coords[dim]) for dim in axes], parameter.prior, dtype=float)
        return pm.Data(name, value, dims=axes or None)
    variable = distribution(parameter.prior, parameter, below, shape)
    variable = variable if shift is None else ShearedRV.of(variable, shift)
    transform = {} if below is None else {"default_transform": Probit()}
    return model.register_rv(variable, name, dims=axes or None, **transform)


def distribution(prior: Prior, parameter: Parameter, below: Any, shape: Any) -> Any:
    """Build the prior with its numbers as data, so that other numbers need no new compilation."""
    least, most = prior.uncut.support()
    lower, upper = prior.bounds(parameter.lower, parameter.upper)
    bounds = {
        side: as_data(value) if math.isfinite(value) else None
        for side, value in (("lower", lower), ("upper", upper))
    }
    if below is not None:
        bounds["upper"] = below if bounds["upper"] is None else pt.minimum(bounds["upper"], below)
    if prior.family == "Uniform":
        return pm.Uniform.dist(**bounds, shape=shape)
    arguments = {name: as_data(prior.arguments[name]) for name in FAMILIES[prior.family].arguments}
    family = getattr(pm, prior.family.removeprefix("Truncated"))
    if (lower, upper) == (least, most) and below is None:
        return family.dist(**arguments, shape=shape)
    if family is pm.Normal:
        return pm.TruncatedNormal.dist(**arguments, **bounds, shape=shape)
    if family is pm.HalfNormal:
        return pm.TruncatedNormal.dist(0, **arguments, **bounds, shape=shape)
    return pm.Truncated.dist(family.dist(**arguments), **bounds, shape=shape)


def declare_normals(name: str, count: int, sd: Any, coordinates: Any = None) -> Any:
    """Add a flat vector of independent normals, of every region in turn, to the current model.

    `coordinates` takes the distribution, and returns it with the transform that samplers use.
    """
    model = pm.modelcontext(None)
    model.add_coord(dim := f"{name}_index", np.arange(count))
    # With a size in place of the zeros, PyTensor cannot draw it for many values of sd at once.
    variable = pm.Normal.dist(as_data(np.zeros(count)), sd)
    return model.register_rv(coordinates(variable) if coordinates else variable, name, dims=(dim,))


def record(name: str, flat: Any, dim: str | None, by: str | None = REGION) -> Any:
    """Record a flat vector over the dimension `by`, if the model has it, and over `dim`."""
    model = pm.modelcontext(None)
    dims = [item for item in (by, dim) if item in model.coords]
    shape = tuple(len(model.coords[item]) for item in dims)
    return pm.Deterministic(name, flat.reshape(shape) if shape else flat[0], dims=dims)


def is_fixed_at_zero(term: str | float, parameters: Mapping[str, Parameter]) -> bool:
    """Say whether a number, or the parameter behind a label such as ``beta[1]``, is 0."""
    return (parameters[term.partition("[")[0]].prior if isinstance(term, str) else term) == 0


def labels_in(parameters: Mapping[str, Parameter]) -> dict[str, str]:
    """Return the label of each parameter that has one."""
    return {name: parameter.label for name, parameter in parameters.items() if parameter.label}


def as_shown(entry: Any, labels: Mapping[str, str]) -> str:
    """Put any label in place of the name of an entry such as ``R0[40+]``."""
    name, *rest = str(entry).partition("[")
    return "".join([labels.get(name, name), *rest])
