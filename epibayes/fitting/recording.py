"""From draws of the free variables to ArviZ's groups. No failure here costs the draws."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.distributions.custom import CustomSymbolicDistRV
from pytensor.graph.traversal import ancestors, toposort

from epibayes.compiling.interpreter import evaluate
from epibayes.dynamics.noise import whole
from epibayes.errors import first_line, warn
from epibayes.fitting.presentation.for_arviz import for_arviz
from epibayes.fitting.sampling import Sampled
from epibayes.models.blueprint import Stream, blueprint_of, is_stochastic
from epibayes.models.components.draws import (
    at_the_data,
    dated,
    for_each_draw,
    labelled,
    log_densities,
)

Key = tuple[str, str]  # a group and a variable
_TERMS = "potentials"  # those that are log-likelihoods already
_IN_WORDS = {
    _TERMS: "The pointwise log-likelihood",
    "posterior": "The draws",
    "log_likelihood": "The pointwise log-likelihood",
    "posterior_predictive": "The posterior predictive draws",
    "predictions": "The posterior predictive draws",
}


def record(model: pm.Model, sampled: Sampled, rng: np.random.Generator) -> dict[str, xr.Dataset]:
    """Add derived quantities, predictions and pointwise log-likelihoods to the draws."""
    try:
        groups = _derived_groups(model, sampled, rng)
    except Exception as error:
        warn(f"Only the draws of the free variables were recorded ({first_line(error)}).")
        groups = {"posterior": labelled(model, sampled.draws)}
    groups = {"posterior": None, "sample_stats": labelled(model, sampled.statistics), **groups}
    for name, group in sampled.groups.items():
        groups[name] = groups.get(name, xr.Dataset()).assign(group.data_vars)
    groups = {name: group for name, group in groups.items() if group.data_vars}
    try:
        return for_arviz(model, groups)
    except Exception as error:
        warn(f"The draws could not be made ready for ArviZ's LOO ({first_line(error)}).")
        return groups


def left_out(model: pm.Model, groups: Mapping[str, xr.Dataset]) -> list[str]:
    """Name a factory's derived quantities and predictions that could not be recorded."""
    if (blueprint := blueprint_of(model)) is None:
        return []
    names = [item.name for item in model.deterministics if item.name not in groups["posterior"]]
    names += [s.name for s in blueprint.streams if s.name not in groups.get("predictions", ())]
    return [name for name in names if name not in blueprint.changes.added]


def _derived_groups(model: pm.Model, sampled: Sampled, rng: Any) -> dict[str, xr.Dataset]:
    blueprint, given = blueprint_of(model), sampled.groups
    streams = blueprint.streams if blueprint and "predictions" not in given else []
    observed = [] if is_stochastic(model) else model.observed_RVs
    derived = [v for v in model.deterministics if v.name not in given.get("posterior", ())]

    found: dict[str, dict[str, np.ndarray]] = {group: {} for group in _IN_WORDS}
    replicas, drawn = found["posterior_predictive"], found["predictions"]

    def values_of(wanted: Mapping[Key, Any]) -> dict[Key, np.ndarray]:
        graphs = dict(wanted)
        for group, transform in (("posterior", at_the_data), ("log_likelihood", log_densities)):
            if keys := [key for key in wanted if key[0] == group]:
                graphs.update(zip(keys, transform(model, [wanted[k] for k in keys]), strict=True))
        values = for_each_draw(model, list(graphs.values()), {**sampled.draws, **replicas}, rng)
        return dict(zip(graphs, values, strict=True))

    def find(wanted: Mapping[Key, Any]) -> None:
        for (group, name), values in _all_that_can_be_had(values_of, wanted).items():
            found[group][name] = values

    # One pass, so that a solver runs once for each draw.
    wanted = {("posterior", variable.name): variable for variable in derived}
    wanted |= {("log_likelihood", rv.name): rv for rv in observed}
    wanted |= {(_TERMS, name): model[name] for name in getattr(blueprint, "likelihoods", ())}
    find(wanted | {("predictions", stream.name): stream.predictive for stream in streams})

    data = {rv.name: model.rvs_to_values[rv] for rv in model.observed_RVs}
    seen = dict(zip(data, map(np.asarray, evaluate(list(data.values()))), strict=True))
    parts = {rv: _streams_in(rv.name, seen[rv.name], streams) for rv in observed}
    for rv, own in parts.items():
        if own and all(stream.name in drawn for stream in own):
            columns = [drawn[stream.name][..., stream.counts.observed] for stream in own]
            replicas[rv.name] = np.concatenate(columns, axis=-1)
    # These come apart, since many distributions can be drawn from only by PyMC, or not at all.
    for generation in _parents_first(model, [rv for rv in observed if not parts[rv]]):
        find({("posterior_predictive", rv.name): _opened(rv) for rv in generation})

    predictions = {name: whole(v).reshape(-1, v.shape[-1]) for name, v in drawn.items()}
    posterior = labelled(model, {**sampled.draws, **found["posterior"]})
    return {
        "posterior": posterior,
        "log_likelihood": labelled(model, found["log_likelihood"] | found[_TERMS]),
        "posterior_predictive": labelled(model, replicas),
        "predictions": dated(model, predictions, posterior) if predictions else xr.Dataset(),
        "observed_data": labelled(model, seen, ()),
    }


def _streams_in(name: str, seen: np.ndarray, streams: list[Stream]) -> list[Stream]:
    """Return the stream that an observed variable is, or those of the groups or regions in it."""
    if own := [stream for stream in streams if name in (stream.name, stream.part_of)]:
        return own
    counts = [stream.counts.values[stream.counts.observed] for stream in streams]
    return streams if len(streams) > 1 and np.array_equal(seen, np.concatenate(counts)) else []


def _parents_first(model: pm.Model, waiting: list[Any]) -> Iterator[list[Any]]:
    """Order observed variables so that one can take the new values of those that it depends on."""
    above = {rv: set(ancestors(rv.owner.inputs, model.free_RVs)) for rv in waiting}
    while waiting:
        yield (ready := [rv for rv in waiting if above[rv].isdisjoint(waiting)])
        waiting = [rv for rv in waiting if rv not in ready]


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


def _all_that_can_be_had(
    values_of: Callable[[Mapping[Key, Any]], dict[Key, np.ndarray]], wanted: Mapping[Key, Any]
) -> dict[Key, np.ndarray]:
    """Evaluate all at once or, if that fails, each half by itself; warn of what is left out."""
    try:
        return values_of(wanted) if wanted else {}
    except Exception as error:
        if len(wanted) == 1:
            ((group, name),) = wanted
            warn(
                f"{_IN_WORDS[group]} of {name} could not be computed ({first_line(error)}). The "
                "rest of the fit is kept."
            )
            return {}
    items, middle = list(wanted.items()), len(wanted) // 2
    first, second = (
        _all_that_can_be_had(values_of, dict(h)) for h in (items[:middle], items[middle:])
    )
    return first | second
