"""What ArviZ's LOO and predictive plots need of a fit's groups."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.distributions.custom import CustomSymbolicDistRV
from pytensor.graph.traversal import toposort

from epibayes import compat
from epibayes.errors import warn
from epibayes.models.blueprint import Blueprint, blueprint_of, is_stochastic
from epibayes.models.components.draws import for_each_draw, labelled
from epibayes.models.registry import traits_of

_COUNTED = ("observed_data", "posterior_predictive")
_TIED = 1e-10


def for_arviz(
    model: pm.Model, groups: Mapping[str, xr.Dataset], rng: np.random.Generator
) -> dict[str, xr.Dataset]:
    """Return the groups under the same names, in the form in which ArviZ can use them."""
    groups, blueprint = dict(groups), blueprint_of(model)
    if blueprint and "predictions" in groups and (more := _lacking_replicas(model, groups, rng)):
        drawn = groups.get("posterior_predictive", xr.Dataset())
        groups["posterior_predictive"] = drawn.assign(labelled(model, more).data_vars)
    if is_stochastic(model) and all(name in groups for name in _COUNTED):
        groups |= _as_integers({name: groups[name] for name in _COUNTED})
    if "log_likelihood" in groups:
        terms = groups["log_likelihood"]
        if reason := why_no_loo(blueprint, groups):
            terms = terms.assign({n: terms[n].assign_attrs({compat.NO_LOO: reason}) for n in terms})
        elif blueprint is not None:
            terms = terms.assign({name: _without_ties(terms[name]) for name in terms})
        groups["log_likelihood"] = terms
    return groups


def why_no_loo(blueprint: Blueprint | None, groups: Mapping[str, xr.Dataset]) -> str:
    """Say why no observation can be left out of a fit alone; nothing if each can."""
    if blueprint is not None:
        if blueprint.process is not None:
            return "its counts share a hidden random process"
        if any(stream.cumulative for stream in blueprint.streams):
            return "it is fitted to running totals, each of which holds the earlier counts"
        if not traits_of(blueprint.call.factory).loo:
            return "each count enters the mean of later ones"
    terms, observed = groups.get("log_likelihood", {}), groups.get("observed_data", {})
    if not observed:
        return "it has no observed variable, or eb.fit warned that none could be recorded"
    for name, seen in observed.items():
        if name not in terms:
            return f"eb.fit could not record the pointwise log-likelihood of {name}"
        shape = terms[name].shape[2:]
        if np.prod(shape) == 1 and (seen.size > 1 or len(observed) == 1):
            return f"the likelihood of {name} is one term for all counts"
        if shape != seen.shape[: len(shape)]:
            return f"the terms of the likelihood of {name} do not match its observations"
    return ""


def _lacking_replicas(
    model: pm.Model, groups: Mapping[str, xr.Dataset], rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """Return posterior predictive draws of a factory's observed variables that are no stream."""
    predictions, replicas = groups["predictions"], {}
    streams = [stream for stream in model.blueprint.streams if stream.name in predictions]
    counts = np.concatenate([each.counts.values[each.counts.observed] for each in streams])
    for rv in model.observed_RVs:
        if rv.name in groups.get("posterior_predictive", ()):
            continue
        seen = groups["observed_data"][rv.name]
        if np.array_equal(seen, counts):  # one variable holds every region's stream
            parts = [predictions[each.name].values[..., each.counts.observed] for each in streams]
            replicas[rv.name] = np.concatenate(parts, axis=-1).astype(seen.dtype)
            continue
        try:
            (replicas[rv.name],) = for_each_draw(model, [_opened(rv)], groups["posterior"], rng)
        except Exception as error:  # the fit is worth more than this
            warn(f"The posterior predictive draws of {rv.name} could not be computed: {error}")
    return replicas


def _opened(rv: Any) -> Any:
    """Return the plain random graph inside a ``CustomDist``, which is drawn with no compiling."""
    op = rv.owner.op
    if not isinstance(op, CustomSymbolicDistRV):
        return rv
    # Node by node, since a clone of the whole would copy the parameters, and so draw them anew.
    outer = dict(zip(op.inner_inputs, rv.owner.inputs, strict=True))
    for node in toposort([op.inner_outputs[rv.index]]):
        if hasattr(node.op, "inner_outputs"):
            return rv  # only PyMC knows how to advance the generators of a loop
        made = node.op.make_node(*(outer.get(item, item) for item in node.inputs))
        outer.update(zip(node.outputs, made.outputs, strict=True))
    return outer[op.inner_outputs[rv.index]]


def _without_ties(terms: xr.DataArray) -> xr.DataArray:
    """Spread by `_TIED` each term that is alike at every draw, as a 0 before any infection is.

    ArviZ fits a tail to each term. With ties, version 0.23 gives NaN and version 1 an error.
    """
    values = terms.values
    with np.errstate(invalid="ignore"):
        tied = np.ptp(values, axis=(0, 1)) < _TIED
    if not tied.any():
        return terms
    spread = np.linspace(0, _TIED, values.shape[0] * values.shape[1]).reshape(values.shape[:2])
    return terms.copy(data=values - np.multiply.outer(spread, tied))


def _as_integers(groups: dict[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    """ArviZ tells counts by their type, and a hidden process keeps its counts as floats."""
    counts = {name: group["counts"] for name, group in groups.items() if "counts" in group}
    if not all(((v == np.round(v)) & (abs(v) < 2**53)).all() for v in counts.values()):
        return {}
    return {name: groups[name].assign(counts=v.astype(np.int64)) for name, v in counts.items()}
