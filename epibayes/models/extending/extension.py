"""The function given as ``extend=``: applying it, and knowing it again for a saved fit."""

import collections
import hashlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from epibayes.compiling.interpreter import evaluate
from epibayes.errors import EpibayesError, OptionError, warn
from epibayes.models.extending.adapting import adapted, restore_deterministics
from epibayes.models.extending.changes import (
    DATA,
    FREE,
    OBSERVED,
    Changes,
    changes_of,
    is_marked,
    source_of,
    value_of,
    variables_of,
)
from epibayes.models.extending.graphs import digests, named_in, repointed
from epibayes.models.transforms.shear import unsheared

Extend = Callable[[pm.Model], Any]
_ANY_DATES = 'The function must suit any dates, which model.coords["date"] holds.'
# Only these may stand in for the function that a file names, so a file chooses no other code.
_USED: collections.deque[Extend] = collections.deque(maxlen=32)


@dataclass(frozen=True)
class Extension:
    """A function, the variables that it added or set, and a hash of their graphs."""

    function: Extend
    variables: tuple[str, ...]
    digest: str


def name_of(extend: Any) -> str:
    """Return what messages and saved fits call the function."""
    return getattr(getattr(extend, "func", extend), "__name__", type(extend).__name__)


def used_before(name: str) -> list[Extend]:
    """Return the functions of this name that factories were lately given, the latest first."""
    return [extend for extend in list(_USED)[::-1] if name_of(extend) == name]


def check_extend(extend: Any) -> None:
    """Refuse what is no function."""
    if extend is not None and not callable(extend):
        raise OptionError(
            f"extend must be a function that takes the model, not {extend!r}. It can be given only "
            "in Python: the command line and study files hold no code."
        )


def extended(model: pm.Model, extend: Extend) -> tuple[pm.Model, Extension]:
    """Apply the function to a factory's new model. Return the result, with its blueprint."""
    blueprint, name = model.blueprint, f"extend={name_of(extend)}"
    try:
        with model:
            returned = extend(model)
    except EpibayesError:
        raise
    except Exception as error:
        raise OptionError(
            f"{name} raised {error!r} on the model of {len(blueprint.counts)} counts. It takes the "
            f"model as its one argument. {_ANY_DATES}"
        ) from error
    result = returned if isinstance(returned, pm.Model) else model
    source = source_of(result)  # a copy has its own once it takes the name of a quantity
    if source is None or source.streams is not blueprint.streams:
        raise OptionError(f"{name} must add to the model that it is given, or return a copy of it.")
    restore_deterministics(result)
    changes, variables = changes_of(result), variables_of(result)
    own = {key: variables[key][1] for key in (*changes.added, *changes.held)}
    if fault := next(_faults(model, result, changes, own), None):
        raise OptionError(f"{name} {fault}")
    if not changes:
        warn(f"{name} changed nothing. If it calls pm.do or pm.observe, it must return the result.")
    result.blueprint = adapted(source, result, changes)
    if extend not in _USED:
        _USED.append(extend)

    seen = {f"{v.name} =": result.rvs_to_values[v] for v in result.observed_RVs if v.name in own}
    leaves = {item: key for key, (_, item) in variables.items() if key not in own}
    parts = [sorted(digests(own | seen, leaves).items()), sorted(changes.added.items())]
    digest = hashlib.sha256(repr([parts, changes.adjusted]).encode()).hexdigest()
    return result, Extension(extend, tuple(sorted(own)), digest)


def _faults(given: pm.Model, result: pm.Model, changes: Changes, own: Any) -> Iterator[str]:
    """Say what an extension did that would not have the effect that was meant."""
    built = given.blueprint.call.built
    for name in sorted(given.named_vars.keys() - {*built.named_vars, *result.named_vars}):
        yield (
            f"added {name} to the model that it was given, and returned another. Make the "
            "additions first, and call pm.do or pm.observe last."
        )
    for name in (name for name in given.blueprint.parameters if f"do_{name}" in changes.added):
        yield (
            f"sets {name} to a function of itself, which forecasts could not follow. Declare a new "
            f"variable, and set {name} to a function of that."
        )
    has_own_simulator = given.blueprint.simulator is not built.blueprint.simulator
    for name in [*changes.replaced, *["the simulator"] * has_own_simulator]:
        yield (
            f"replaces {name}, which forecasts and checks could not follow. It may add to the "
            "model and set its parameters; for more, write a factory."
        )
    for item in named_in(list(own.values()), built.named_vars):
        if is_marked(item) and item is not result[item.name]:
            yield f"uses {item.name} of another model. Take it from the function's argument."
    for name in (name for name, kind in changes.added.items() if kind in (DATA, OBSERVED)):
        shape = value_of(result.rvs_to_values.get(own[name], own[name])).shape
        for dim, length in zip(result.named_vars_to_dims.get(name, ()), shape, strict=False):
            if (labels := built.coords.get(dim)) and len(labels) != length:
                yield f"gives {name} {length} values, and {dim} has {len(labels)}. {_ANY_DATES}"


def values_at(
    model: pm.Model, extension: Extension, posterior: xr.Dataset, constants: Mapping[str, Any]
) -> dict[str, list[float]]:
    """Return a number for each of the extension's variables, at each of a few draws.

    Unlike the digest, these see Python code within the graph, and outlast an upgrade of PyMC.
    """
    variables = variables_of(model)
    inputs = {rv.name: rv.type() for rv in model.basic_RVs}
    graphs = []
    for name in extension.variables:
        kind, item = variables[name]
        item = unsheared(item) if kind in (FREE, OBSERVED) else item
        if kind != DATA:
            item = repointed(item, {key: v for key, v in inputs.items() if key != name})
        graphs.append(pm.logp(item, inputs[name], warn_rvs=False) if name in inputs else item)
    known = {rv.name: value_of(model.rvs_to_values[rv]) for rv in model.observed_RVs}
    found: dict[str, list[float]] = {name: [] for name in extension.variables}
    for draw in np.linspace(0, posterior.sizes["draw"] - 1, 3).astype(int):
        point = {name: posterior[name].values[0, draw] for name in inputs if name in posterior}
        point |= known | dict(constants)
        given = {item: np.asarray(point[name], item.dtype) for name, item in inputs.items()}
        for name, value in zip(
            found, evaluate(graphs, given, np.random.default_rng(0)), strict=True
        ):
            finite = np.nan_to_num(np.ravel(value).astype(float), posinf=1e100, neginf=-1e100)
            found[name].append(float(finite @ np.linspace(1, 2, finite.size)))
    return found
