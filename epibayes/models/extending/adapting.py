"""A factory's blueprint, made true of a model that was changed since."""

import copy
import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import xarray as xr
from pymc.util import treelist
from pytensor.compile.ops import view_op

from epibayes.errors import OptionError
from epibayes.models.components.draws import SAMPLE_DIMS, labelled
from epibayes.models.extending.changes import (
    DETERMINISTIC,
    FREE,
    OBSERVED,
    POTENTIAL,
    Changes,
    as_it_is,
    changes_of,
    data_of,
    mark,
    source_of,
    variables_of,
)
from epibayes.models.extending.graphs import repointed
from epibayes.models.parameters import Quantity


def described(model: pm.Model) -> tuple[pm.Model, Changes]:
    """Return the model as it is now, and what was changed by hand since its factory returned it.

    The model has a blueprint of its own, unless a part that the blueprint describes was replaced.
    """
    kept, source = as_it_is(model), source_of(model)
    if source is None:
        return kept, Changes()
    restore_deterministics(kept)
    changes = changes_of(kept)
    if source.process is not None:
        every = source.changes.then(changes)
        _check_particles_follow(source.simulator.hidden, every)
        # The filter reads fixed values by name, whichever way they were set.
        kept.named_vars |= {name: pytensor.shared(v, name) for name, v in every.constants.items()}
    kept.blueprint = None if changes.replaced else adapted(source, kept, changes)
    if kept.blueprint is not None:
        kept.blueprint.call = replace(source.call, by_hand=source.call.by_hand.then(changes))
    return kept, changes


def _check_particles_follow(hidden: Any, changes: Changes) -> None:
    """Refuse what the filter, which runs outside the graph, would leave out."""
    if changes.replaced or len(changes.constants) < len(changes.held):
        raise OptionError(
            f"A stochastic model's particle filter cannot follow this change: {changes}. Add to "
            'the model, set its parameters to numbers, or build it with process="ode".'
        )
    if taken := sorted(changes.added.keys() & {*hidden}):
        raise OptionError(f"{taken[0]} is a hidden path of this model. Give yours another name.")


def restore_deterministics(model: pm.Model) -> None:
    """Put back what PyMC's copies lose, as when two Deterministics of one tensor become one."""
    names = [name for name, item in model.named_vars.items() if item in model.deterministics]
    for name in names:
        if model.named_vars[name].name != name:
            model.named_vars[name] = view_op(model.named_vars[name], name=name)
            model.deterministics.append(model.named_vars[name])
    model.deterministics = treelist(dict.fromkeys(model.deterministics))
    if (built := source_of(model).call.built) is not None:  # ``prune_vars`` drops some
        for lost in (item for item in built.deterministics if item.name not in model.named_vars):
            again = repointed(lost, _sources(model, built))
            model.deterministics.append(again)
            again.name, model.named_vars[lost.name] = lost.name, again
            if dims := built.named_vars_to_dims.get(lost.name):
                model.named_vars_to_dims[lost.name] = dims


def _sources(model: pm.Model, built: pm.Model) -> dict[str, Any]:
    """Return what stands in `model` for each random variable and each piece of data."""
    derived = {item.name for item in built.deterministics}
    return {
        name: model.rvs_to_values[item] if kind == OBSERVED else item
        for name, (kind, item) in variables_of(model).items()
        if kind != POTENTIAL and name not in derived
    }


def keep_as_built(model: pm.Model, call: Any) -> None:
    """Record the call that made the model, and the model as it is, to tell later changes by."""
    built = as_it_is(model)
    model.blueprint.call = replace(call, built=built, built_with=data_of(model))
    built.blueprint = _copy_of(model.blueprint)
    mark(model, model.named_vars.values())


def _copy_of(blueprint: Any) -> Any:
    """Return a blueprint that later additions to this one do not reach."""
    new = copy.copy(blueprint)
    new.streams, new.reporters = list(blueprint.streams), list(blueprint.reporters)
    new.parameters, new.quantities = dict(blueprint.parameters), dict(blueprint.quantities)
    return new


def adapted(blueprint: Any, model: pm.Model, changes: Changes) -> Any:
    """Return the blueprint of `model`, which differs by `changes` from the one it was made for."""
    new, built = _copy_of(blueprint), blueprint.call.built
    new.changes = blueprint.changes.then(changes)
    if built is not None and not all(item in model.basic_RVs for item in built.basic_RVs):
        own, sources = {s.name for s in built.blueprint.streams}, _sources(model, built)
        streams = (s for s in blueprint.streams if s.name in own or s.name in model.named_vars)
        new.streams = [_stream_in(stream, sources) for stream in streams]
    for name in changes.held.keys() & new.parameters.keys():
        values: Any = () if changes.held[name] is None else np.unique(changes.held[name])
        prior = float(values[0]) if len(values) == 1 else None
        new.parameters[name] = replace(new.parameters[name], prior=prior)
    for name, kind in changes.added.items():
        if kind in (FREE, DETERMINISTIC):
            is_number = name in model.named_vars and not model[name].ndim
            new.quantities.setdefault(name, Quantity("added to the model", summarised=is_number))
    joint = new.sampling.coordinates
    if joint is not None and {*changes.held, *changes.adjusted} & set(joint.names):
        new.sampling = new.sampling._replace(coordinates=None)
    follow = functools.partial(_following, model, blueprint.counts, changes.constants)
    new.reporters = [
        part._replace(
            headlines=follow(part.headlines),
            checks=follow(part.checks),
            sections=follow(part.sections),
            pictures=follow(part.pictures),
            tables={title: follow(make) for title, make in part.tables.items()},
        )
        for part in blueprint.reporters
        if not (part.exact and (changes.evidence or changes.held or changes.adjusted))
    ]
    return new


def _stream_in(stream: Any, sources: dict[str, Any]) -> Any:
    graphs = {name: getattr(stream, name) for name in ("predictive", "increments")}
    return stream._replace(**{n: repointed(g, sources) for n, g in graphs.items() if g is not None})


def _following(model: pm.Model, counts: Any, constants: Any, say: Callable[..., Any]) -> Any:
    """Return a reporter's function for `model`. It still finds draws of what was set."""

    def for_model(item: Any) -> Any:
        if isinstance(item, functools.partial):
            return functools.partial(item.func, *map(for_model, item.args), **item.keywords)
        is_earlier = isinstance(item, pm.Model) and getattr(source_of(item), "counts", 0) is counts
        return model if is_earlier else item

    say = for_model(say)
    return functools.partial(_with_constants, model, constants, say) if constants else say


def _with_constants(model: pm.Model, constants: Any, say: Any, posterior: xr.Dataset) -> Any:
    lead = [posterior.sizes[dim] for dim in SAMPLE_DIMS]
    rows = {name: np.broadcast_to(v, (*lead, *np.shape(v))) for name, v in constants.items()}
    draws = labelled(model, rows).assign_coords({dim: posterior[dim] for dim in SAMPLE_DIMS})
    return say(draws.assign(posterior.data_vars))
