"""Coordinates in which the renewal model's posterior is nearly a standard normal.

Counts depend on the double sum of the walk's steps, so the posterior of the steps is a needle,
whose width changes with ``walk_sd``. In a linearised model the steps are normal given the other
parameters, and samplers move in their standard scores. That also removes the ridge between the
first R and the walk. What the linear model gets wrong adds up to an error in the level, so the
coordinate of ``initial_infections`` is the level of the counts that the true recursion gives.

Both are PyMC transforms with their Jacobians: a poor guide slows the sampler and leaves the
posterior as it is.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import _support_point
from pymc.distributions.transforms import _default_transform
from pymc.logprob.abstract import _logprob
from pymc.logprob.basic import logp
from pymc.logprob.transforms import Transform

from epibayes.compiling.graphs import as_data
from epibayes.dynamics.band import BandProduct, blocks, picking
from epibayes.models.parameters import Parameter
from epibayes.models.renewal_design import Design, observed_totals
from epibayes.models.renewal_rough_fit import RoughFit, is_logged
from epibayes.models.shear import ShearedRV


class GuidedRV(ShearedRV):
    """A vector as it is, with inputs that only its transform reads: centres, scales and axes."""

    extended_signature = "(n),(n),(n),(n,m),(n,m),(n)->(n)"


class _Standardise(Transform):
    name = "scores"
    ndim_supp = 1

    def forward(self, value: Any, *inputs: Any) -> Any:
        _, centre, scale, _, transposed, starts = inputs
        return (BandProduct()(transposed, starts, value) - centre) / scale

    def backward(self, value: Any, *inputs: Any) -> Any:
        _, centre, scale, axes, _, starts = inputs
        return BandProduct()(axes, starts, centre + scale * value)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return pt.log(inputs[2]).sum()


@_logprob.register(GuidedRV)
def _log_density(op: GuidedRV, values: Any, variable: Any, *_: Any, **__: Any) -> Any:
    return logp(variable, values[0], warn_rvs=False).sum()


@_support_point.register(GuidedRV)
def _support(op: GuidedRV, _: Any, *inputs: Any) -> Any:
    return _Standardise().backward(0.0, *inputs)


@_default_transform.register(GuidedRV)
def _transform(op: GuidedRV, _: Any) -> Transform:
    return _Standardise()


class Guide:
    """The rough fit of every region, and the coordinates that follow from it."""

    def __init__(self, design: Design, parameters: Mapping[str, Parameter]) -> None:
        self._design = design
        with np.errstate(all="ignore"):
            regions = map(design.of_region, range(design.regions))
            self._fits = [RoughFit(region, parameters).run() for region in regions]

    def _joined(self, attribute: str) -> Any:
        return as_data(np.hstack([getattr(fit, attribute) for fit in self._fits]))

    def walk(self, steps: Any, step_sd: Any, value: Mapping[str, Any]) -> Any:
        """Return `steps`, a vector of normals with the sd `step_sd`, in guided coordinates."""
        design, fits, pull = self._design, self._fits, self._joined("pull")
        for name in fits[0].leans:
            working = pt.log(value[name]) if is_logged(name) else value[name]
            leans = blocks(np.array([fit.leans[name] for fit in fits]))
            pull -= as_data(leans.weights[:, 0]) * working if working.ndim == 0 else leans @ working
        # A smaller k than the rough fit's makes the counts say less.
        trust = 0.0
        for i, source in enumerate(design.sources):
            share, poisson, extra = np.array([fit.noise[i] for fit in fits]).T
            k = value[f"k{source.suffix}"]
            trust += as_data(share * (poisson + extra)) / (as_data(poisson) + 1 / k)
        trust = picking(np.repeat(np.arange(design.regions), design.steps)) @ trust
        precision = trust * self._joined("precision") + step_sd**-2
        axes = np.array([fit.axes for fit in fits])
        forth, back = blocks(axes), blocks(axes.transpose(0, 2, 1))
        arguments = [steps, trust * pull / precision, 1 / pt.sqrt(precision)]
        arguments += [as_data(item) for item in (forth.weights, back.weights, forth.starts)]
        inputs = [item.type() for item in arguments]
        op = GuidedRV(inputs=inputs, outputs=[inputs[0].copy()], on_unused_input="ignore")
        return op(*arguments)

    def level_shift(self, log_r: Any, value: Mapping[str, Any]) -> Any:
        """Return the shift of each region's ``initial_infections``, given everything else."""
        design, fitted = self._design, self._joined("level")
        infections = design.infections(log_r, {"initial_infections": fitted})[0]
        total = 0.0
        for i, source in enumerate(design.sources):
            totals, _, _ = observed_totals(source.counts)
            length, width = len(source.counts[0]), totals.weights.shape[1]
            weights = (
                totals.weights * np.hstack([fit.level_weights[i] for fit in self._fits])[:, None]
            )
            by_interval = np.bincount(
                (totals.starts[:, None] + np.arange(width)).ravel(),
                weights.ravel(),
                design.regions * length + width,
            )[: design.regions * length]
            summed = blocks(by_interval.reshape(design.regions, 1, length))
            total += summed @ design.expected(source, infections, value)
        return self._joined("level_gain") * pt.log(total + 1e-100) - pt.log(fitted)
