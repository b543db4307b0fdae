"""A model's free variables as one flat vector."""

import functools
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pymc.initial_point import make_initial_point_expression
from pymc.logprob.basic import transformed_conditional_logp
from pymc.logprob.utils import replace_rvs_by_values
from pymc.vartypes import continuous_types
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable

from epibayes.compiling.checked_density import checked_density
from epibayes.compiling.density import Density
from epibayes.compiling.graphs import merged, total
from epibayes.compiling.interpreter import Program, evaluate, evaluate_draws
from epibayes.models.components.draws import at_the_data
from epibayes.models.transforms.joint import JointCoordinates
from epibayes.models.transforms.shear import unsheared

Draws = Mapping[str, np.ndarray]


class Space:
    """The coordinates in which a sampler moves, and the log density in them.

    Parameters
    ----------
    model : pymc.Model
    natural : collection of str
        Variables to keep on their own scale. The others take PyMC's transforms, and the density
        takes the Jacobians of those.
    joint : JointCoordinates, optional
        In place of the transforms of its variables.
    """

    _left_out: Collection[str] = ()  # variables whose density is no part of this one

    def __init__(
        self, model: pm.Model, natural: Collection[str] = (), joint: JointCoordinates | None = None
    ) -> None:
        self.model, self.variables, self._joint = model, list(model.free_RVs), joint
        self._joined = [model[name] for name in joint.names] if joint else []
        plain = {*natural, *(rv.name for rv in self._joined)}
        self._transforms = {
            rv: None if rv.name in plain else model.rvs_to_transforms[rv] for rv in self.variables
        }
        initial = make_initial_point_expression(
            free_rvs=self.variables,
            rvs_to_transforms=self._transforms,
            initval_strategies=model.rvs_to_initial_values,
            jitter_rvs=set(),
            return_transformed=True,
        )
        values = evaluate(merged(initial), rng=np.random.default_rng(0))
        self.shapes = [np.shape(value) for value in values]
        self.initial_point = self._join(values)
        ends = np.cumsum([0, *(np.size(value) for value in values)])
        self.slices = {rv.name: slice(*ends[i : i + 2]) for i, rv in enumerate(self.variables)}
        self.size = int(ends[-1])

        self._inputs = [pt.tensor(dtype="float64", shape=[None] * len(s)) for s in self.shapes]
        self._values = {
            rv: _typed_like(free, like)
            for rv, free, like in zip(self.variables, self._inputs, initial, strict=True)
        }
        self._joint_terms = {}
        if joint:
            joined, log_jacobian = joint.backward(*(self._values[rv] for rv in self._joined))
            self._values.update(zip(self._joined, joined, strict=True))
            self._joint_terms = {"the change of coordinates": log_jacobian}
            self.initial_point[[self.slices[name].start for name in joint.names]] = joint.start
        self._densities: dict[bool, Density] = {}

    @staticmethod
    def _join(values: list[Any]) -> np.ndarray:
        return np.concatenate([np.ravel(value) for value in values]).astype(float)

    def _in_coordinates(self, graphs: list[Any]) -> list[Any]:
        values = {**self.model.rvs_to_values, **self._values}
        return replace_rvs_by_values(
            graphs, rvs_to_values=values, rvs_to_transforms=self._transforms
        )

    @functools.cached_property
    def _terms(self) -> dict[str, Any]:
        """The log density of each variable, and each potential."""
        model = self.model
        # PyMC 5 lists the observed variables once more at each sample_posterior_predictive.
        variables = [rv for rv in dict.fromkeys(model.basic_RVs) if rv.name not in self._left_out]
        terms = transformed_conditional_logp(
            variables,
            rvs_to_values={**model.rvs_to_values, **self._values},
            rvs_to_transforms=self._transforms,
        )
        terms += self._in_coordinates(model.potentials) if model.potentials else []
        names = [variable.name for variable in (*variables, *model.potentials)]
        return dict(zip(names, terms, strict=True)) | self._joint_terms

    @functools.cached_property
    def _log_density(self) -> Any:
        return total(self._terms.values())

    def density(self, gradient: bool) -> Density:
        """Return the compiled log density; the first call for a new structure compiles it."""
        if gradient not in self._densities:
            self._densities[gradient] = checked_density(
                self._log_density,
                self._inputs,
                self.shapes,
                gradient,
                self._points_to_check(),
                self._terms,
            )
        return self._densities[gradient]

    def _points_to_check(self) -> list[np.ndarray]:
        """Step off the initial point, where zeros and symmetry hide errors, and then back."""
        start = self.initial_point
        sizes = np.where(start == 0, 1, np.minimum(abs(start), 1))
        for rv in self.variables:
            sizes[self.slices[rv.name]] *= rv.dtype in continuous_types
        offset = sizes * np.random.default_rng(0).uniform(-1, 1, self.size)
        return [start + spread * offset for spread in (0.1, 0.001, 0)]

    @functools.cached_property
    def _backward(self) -> list[Any]:
        return merged(self._in_coordinates(self.variables))

    @functools.cached_property
    def _forward(self) -> list[Any]:
        coordinates = {
            rv: rv if transform is None else transform.forward(rv, *rv.owner.inputs)
            for rv, transform in self._transforms.items()
        }
        if self._joint:
            coordinates.update(zip(self._joined, self._joint.forward(*self._joined), strict=True))
        return at_the_data(self.model, list(coordinates.values()))

    def to_natural(self, positions: np.ndarray) -> dict[str, np.ndarray]:
        """Turn rows of positions into rows of each variable on its own scale."""
        rows = {
            free: positions[:, self.slices[rv.name]].reshape(-1, *shape)
            for rv, free, shape in zip(self.variables, self._inputs, self.shapes, strict=True)
        }
        return dict(zip(self.slices, evaluate_draws(self._backward, rows), strict=True))

    def from_natural(self, draws: Draws) -> np.ndarray:
        """Turn rows of each variable into rows of positions."""
        results = evaluate_draws(self._forward, {rv: draws[rv.name] for rv in self.variables})
        return np.hstack([result.reshape(len(result), -1) for result in results]).astype(float)

    def converter(self, other: "Space") -> Any:
        """Return a quick function from one position here to the same point in `other`."""
        backward = Program(self._inputs, self._backward)
        forward = Program(other.variables, other._forward)

        def convert(position: np.ndarray) -> np.ndarray:
            return self._join(forward(*map(np.asarray, backward(*self.split(position)))))

        return convert

    def split(self, position: np.ndarray) -> list[np.ndarray]:
        """Cut one position into an array for each variable."""
        parts = zip(self.slices.values(), self.shapes, strict=True)
        return [position[part].reshape(shape) for part, shape in parts]


def _typed_like(free: Any, like: Any) -> Any:
    """Give a coordinate the lengths, the data type and any labels of PyMC's variable."""
    if any(length is not None for length in like.type.shape):
        free = pt.specify_shape(free, like.type.shape)
    free = free.astype(like.dtype)
    if hasattr(like.type, "dims"):  # of pymc.dims, whose import is slow and warns
        from pytensor.xtensor import as_xtensor

        return as_xtensor(free, dims=like.type.dims)
    return free


def draw_prior(model: pm.Model, count: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Draw every free variable from its prior. A flat prior raises NotImplementedError."""
    if not all(isinstance(unsheared(rv).owner.op, RandomVariable) for rv in model.free_RVs):
        drawn = pm.draw(model.free_RVs, draws=max(count, 2), random_seed=rng)  # this compiles
        return {rv.name: value[:count] for rv, value in zip(model.free_RVs, drawn, strict=True)}
    draws: dict[Any, np.ndarray] = {}
    for rv in model.free_RVs:
        plain = unsheared(rv)
        if any(parent in draws for parent in ancestors([plain])):
            draws[rv] = evaluate_draws([plain], draws, rng)[0]
        else:
            draws[rv] = evaluate([change_dist_size(plain, count, expand=True)], rng=rng)[0]
    return {rv.name: value for rv, value in draws.items()}
